//! Takes locks below, where they hold against everybody else who uses the files.
//!
//! The daemon is one process, so its own `fcntl` locks would never conflict. Each holder therefore
//! gets a descriptor of its own, and locks that belong to that descriptor. Closing it ends them.

use std::os::fd::AsFd;
use std::sync::{Arc, Weak};

use dashmap::DashMap;
use foldhash::fast::RandomState;
use nix::fcntl::{FcntlArg, fcntl};
use rangemap::RangeInclusiveSet;
use rustix::fs::{FlockOperation, OFlags, fcntl_getfl, flock};
use rustix::io::{Errno, fcntl_dupfd_cloexec};
use rustix::thread::CapabilitySet;

use super::core::{Below, Core};
use super::credentials::with_capability;
use super::descriptor::Descriptor;
use super::file::File;
use super::node::Node;
use super::source::from_nix;
use super::threads::CallKind;
use crate::backend::{Error, FileLock, InodeId, LockHolder, LockKind, Result};
use crate::throttle::Pass;

const LAST_BYTE: u64 = i64::MAX as u64;

pub struct Locks {
    core: Arc<Core>,
    holdings: DashMap<InodeId, Vec<Holding>, RandomState>,
}

struct Holding {
    holder: LockHolder,
    descriptor: Arc<Descriptor>,
    /// The open file through which it was first asked for. No holding outlasts that.
    through: Weak<Descriptor>,
    /// Only to name the process that is in another's way, which the kernel below cannot.
    bytes: RangeInclusiveSet<u64>,
    pid: u32,
}

impl Locks {
    pub fn new(core: Arc<Core>) -> Self {
        let holdings = DashMap::default();
        Self { core, holdings }
    }

    pub async fn try_lock(
        &self,
        pass: &Pass,
        file: &File,
        holder: LockHolder,
        lock: FileLock,
    ) -> Result<bool> {
        // A lock below must not outlive a caller who was told that it failed.
        let pass = &Pass {
            fate: None,
            ..pass.clone()
        };
        let node = file.node();
        let descriptor = match self.descriptor_of(node.id, holder) {
            Some(descriptor) => descriptor,
            None if lock.kind == LockKind::Free => return Ok(true),
            None => self.add_holding(pass, file, holder).await?,
        };
        let set = move |_: &Below| set(&descriptor, holder, lock);
        match self.core.call(pass, node.call(CallKind::Look), set).await {
            Err(Error::Os(libc::EAGAIN)) => return Ok(false),
            outcome => outcome?,
        }
        let mut holdings = self.holdings.get_mut(&node.id);
        let mut all = holdings.iter_mut().flat_map(|all| all.iter_mut());
        if let Some(holding) = all.find(|it| it.holder == holder) {
            match lock.kind {
                LockKind::Free => holding.bytes.remove(lock.first..=lock.last),
                _ => {
                    holding.bytes.insert(lock.first..=lock.last);
                    holding.pid = lock.pid;
                }
            }
        }
        Ok(true)
    }

    pub async fn test(
        &self,
        pass: &Pass,
        file: &File,
        holder: LockHolder,
        wanted: FileLock,
    ) -> Result<FileLock> {
        let node = file.node();
        let descriptor =
            (self.descriptor_of(node.id, holder)).map_or_else(|| file.descriptor(), Ok)?;
        let test = move |_: &Below| {
            let mut found = in_kernel_form(wanted);
            fcntl(descriptor.as_fd(), FcntlArg::F_OFD_GETLK(&mut found)).map_err(from_nix)?;
            Ok(found)
        };
        let found = self
            .core
            .call(pass, node.call(CallKind::Look), test)
            .await?;
        let first = found.l_start as u64;
        let is_in_the_way = |it: &&Holding| {
            let is_alike = matches!(it.holder, LockHolder::OfRanges(_)) && it.holder != holder;
            is_alike && it.bytes.contains(&first)
        };
        let holdings = self.holdings.get(&node.id);
        let own_pid = || holdings.and_then(|all| Some(all.iter().find(is_in_the_way)?.pid));
        Ok(FileLock {
            kind: LockKind::from_type(found.l_type.into()),
            first,
            last: if found.l_len == 0 {
                LAST_BYTE
            } else {
                first + found.l_len as u64 - 1
            },
            pid: (u32::try_from(found.l_pid).ok().or_else(own_pid)).unwrap_or(0),
        })
    }

    /// Returns once others can have the locks that `holder` had on the file.
    pub async fn end_holder(&self, pass: &Pass, file: &File, holder: LockHolder) -> Result<()> {
        let everything = FileLock {
            kind: LockKind::Free,
            first: 0,
            last: LAST_BYTE,
            pid: 0,
        };
        if self.descriptor_of(file.node().id, holder).is_none() {
            return Ok(());
        }
        let freed = Box::pin(self.try_lock(pass, file, holder, everything)).await;
        self.remove(file.node().id, |it| it.holder == holder);
        freed.map(drop)
    }

    /// Ends the locks that belong to the open file itself.
    pub fn end_file(&self, file: &File) {
        if let Ok(opened) = file.opened() {
            let through = Arc::as_ptr(&opened.descriptor);
            self.remove(file.node().id, |it| it.through.as_ptr() == through);
        }
    }

    fn remove(&self, id: InodeId, ends: impl Fn(&Holding) -> bool) {
        // They are closed only once the map is unlocked.
        let mut ended = Vec::new();
        self.holdings.remove_if_mut(&id, |_, holdings| {
            ended.extend(holdings.extract_if(.., |it| ends(it)));
            holdings.is_empty()
        });
    }

    fn descriptor_of(&self, id: InodeId, holder: LockHolder) -> Option<Arc<Descriptor>> {
        let holdings = self.holdings.get(&id)?;
        let holding = holdings.iter().find(|it| it.holder == holder)?;
        Some(holding.descriptor.clone())
    }

    async fn add_holding(
        &self,
        pass: &Pass,
        file: &File,
        holder: LockHolder,
    ) -> Result<Arc<Descriptor>> {
        let (node, open) = (file.node().clone(), file.descriptor()?);
        let (id, call, through) = (node.id, node.call(CallKind::Look), Arc::downgrade(&open));
        let reopen = move |below: &Below| reopen(below, &node, &open, holder);
        let descriptor = Arc::new(self.core.call(pass, call, reopen).await?);
        let mut holdings = self.holdings.entry(id).or_default();
        // Another thread of the holder may have come first.
        if let Some(holding) = holdings.iter().find(|it| it.holder == holder) {
            return Ok(holding.descriptor.clone());
        }
        holdings.push(Holding {
            holder,
            descriptor: descriptor.clone(),
            through,
            bytes: RangeInclusiveSet::new(),
            pid: 0,
        });
        Ok(descriptor)
    }
}

fn reopen(
    below: &Below,
    node: &Node,
    open: &Descriptor,
    holder: LockHolder,
) -> rustix::io::Result<Descriptor> {
    let access = fcntl_getfl(open)? & (OFlags::ACCMODE | OFlags::APPEND);
    // A process may go on to lock through another descriptor, of another mode.
    let may_need_more = matches!(holder, LockHolder::OfRanges(_));
    let reopen = |access| below.source.reopen(open, access);
    below.lasting(node, || {
        (reopen(if may_need_more { OFlags::RDWR } else { access }))
            // The file's mode may have changed since it was opened.
            .or_else(|_| with_capability(CapabilitySet::DAC_OVERRIDE, || reopen(access)))
            .or_else(|_| fcntl_dupfd_cloexec(open, 0))
    })
}

fn set(file: &Descriptor, holder: LockHolder, lock: FileLock) -> rustix::io::Result<()> {
    let LockHolder::OfFile(_) = holder else {
        return match fcntl(file.as_fd(), FcntlArg::F_OFD_SETLK(&in_kernel_form(lock))) {
            Err(nix::errno::Errno::EACCES) => Err(Errno::AGAIN),
            set => set.map(drop).map_err(from_nix),
        };
    };
    let operation = match lock.kind {
        LockKind::Shared => FlockOperation::NonBlockingLockShared,
        LockKind::Exclusive => FlockOperation::NonBlockingLockExclusive,
        LockKind::Free => FlockOperation::NonBlockingUnlock,
    };
    flock(file, operation)
}

fn in_kernel_form(
    FileLock {
        kind, first, last, ..
    }: FileLock,
) -> libc::flock {
    libc::flock {
        l_type: kind.as_type() as i16,
        l_whence: libc::SEEK_SET as i16,
        l_start: first as i64,
        l_len: if last >= LAST_BYTE {
            0
        } else {
            (last - first + 1) as i64
        },
        l_pid: 0,
    }
}
