//! Finds the file of a node below, and the node of a file.
//!
//! A node has a descriptor only while its file is open, or is one of the directories that were
//! entered last. Any other is reached from its directory by its one name. No link is followed on the
//! way, and what is found has to be the same file, in a directory that is still in the source.
//! Otherwise the answer is ESTALE, at which the kernel looks the whole path up anew.
//!
//! Apart from [`Nodes::get`] and [`path_of`], all of this blocks.

use std::collections::VecDeque;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Instant;

use nix::mount::MsFlags;
use parking_lot::Mutex;
use rustix::io::{Errno, Result, fcntl_dupfd_cloexec};
use rustix::thread::CapabilitySet;

use super::credentials::with_capability;
use super::descriptor::{Descriptor, Payer};
use super::node::{Mount, Node, Place, Table};
use super::source::{Source, is_local, pin, restrictions_of};
use super::status::{Identity, Slot, Status};
use crate::backend::InodeId;
use crate::config::printable;

const OPEN_DIRECTORIES: usize = 1024;
/// How often a file is followed that is renamed through the mount while it is sought.
const MOST_ATTEMPTS: usize = 8;
/// [`Backend::path`](crate::backend::Backend::path) may leave out what lies beyond.
const LONGEST_PATH_BYTES: usize = 32 << 10;

pub struct Nodes {
    pub source: Source,
    pub root: Arc<Node>,
    /// Those of the qosfs mount. A mount in the source that has more cannot be entered.
    restrictions: MsFlags,
    restrictions_in_use: Mutex<MsFlags>,
    table: Arc<Table>,
    generations: AtomicU32,
    /// In the order in which they were opened.
    open_directories: Mutex<VecDeque<Weak<Node>>>,
    /// Held while a directory gets a new place, so that none comes to lie within itself.
    moving: Mutex<()>,
    /// The top of each mount that has been entered.
    mounts: Mutex<Vec<Arc<Node>>>,
}

impl Nodes {
    pub fn new(source: Source, restrictions: MsFlags, payer: &Payer) -> Result<Self> {
        let (table, fd) = (Arc::<Table>::default(), source.root());
        let status = Status::of(fd)?;
        let mount = Mount {
            id: status.slot.mount,
            is_local: is_local(fd)?,
        };
        let identity = Identity::of(&status, fd);
        let root = Arc::new(Node::new(
            &table,
            (InodeId::ROOT, 0),
            identity,
            mount,
            &status,
        ));
        let descriptor = Descriptor::new(fcntl_dupfd_cloexec(fd, 0)?, payer, mount.is_local, None);
        root.keep(Some(descriptor.into()));
        table.insert(root.id, Arc::downgrade(&root));
        Ok(Self {
            restrictions_in_use: source.restrictions().into(),
            source,
            mounts: Mutex::new(vec![root.clone()]),
            root,
            restrictions,
            table,
            // File handles of an earlier mount must not fit the files of this one.
            generations: AtomicU32::new(fastrand::u32(..)),
            open_directories: Mutex::default(),
            moving: Mutex::new(()),
        })
    }

    pub fn get(&self, id: InodeId) -> Option<Arc<Node>> {
        self.table.get(&id)?.upgrade()
    }

    pub fn id_of(&self, slot: Slot) -> InodeId {
        slot.id_beside(self.root.identity.slot)
    }

    pub fn restrictions_in_use(&self) -> MsFlags {
        *self.restrictions_in_use.lock()
    }

    pub fn mounts(&self) -> Vec<Arc<Node>> {
        self.mounts.lock().clone()
    }

    /// The node of `name` in `directory`, which `fd` leads to.
    pub fn find(&self, directory: &Arc<Node>, fd: impl AsFd, name: &[u8]) -> Result<Arc<Node>> {
        let status = Status::at(&fd, name)?;
        let is_on_same_mount = status.slot.mount == directory.mount.id;
        let Some(identity) = Identity::by_birth(&status).filter(|_| is_on_same_mount) else {
            return self.adopt(directory, Some(name), status.as_of, pin(fd, name)?);
        };
        let node = self.node_for(identity, directory.mount, &status);
        (self.place(&node, directory, name, status.as_of)).map(|()| node)
    }

    /// The node of the file `fd`, which has been opened or made in `directory` since `as_of`.
    pub fn adopt(
        &self,
        directory: &Arc<Node>,
        name: Option<&[u8]>,
        as_of: Instant,
        fd: impl AsFd,
    ) -> Result<Arc<Node>> {
        let status = Status::of(&fd)?;
        let is_top = status.slot.mount != directory.mount.id;
        let mount = match is_top {
            true => self.enter_mount(&status, &fd, name.unwrap_or_default())?,
            false => directory.mount,
        };
        let node = self.node_for(Identity::of(&status, fd), mount, &status);
        if let Some(name) = name {
            self.place(&node, directory, name, as_of)?;
        }
        if is_top && node.is_directory() {
            let mut mounts = self.mounts.lock();
            mounts.retain(|other| other.mount.id != node.mount.id || other.id == InodeId::ROOT);
            mounts.push(node.clone());
        }
        Ok(node)
    }

    fn enter_mount(&self, status: &Status, fd: impl AsFd, name: &[u8]) -> Result<Mount> {
        let needed = restrictions_of(&fd)?;
        if !self.restrictions.contains(needed) {
            log::warn!(
                "`{}` stays closed, since it is mounted with nosuid, nodev, noexec or nosymfollow; \
                 give the qosfs mount the same options",
                printable(name)
            );
            return Err(Errno::ACCESS);
        }
        *self.restrictions_in_use.lock() |= needed;
        Ok(Mount {
            id: status.slot.mount,
            is_local: is_local(fd)?,
        })
    }

    fn node_for(&self, identity: Identity, mount: Mount, status: &Status) -> Arc<Node> {
        let id = self.id_of(identity.slot);
        let mut entry = self.table.entry(id).or_default();
        let known = entry.upgrade();
        // Two files in one slot can be born within one tick of the clock.
        let may_be_same = |it: &Node| !it.has_no_name() || it.descriptor_exists();
        let is_same = |it: &&Arc<Node>| it.identity == identity && may_be_same(it);
        let root = (id == InodeId::ROOT).then_some(&self.root);
        let node = (root.or(known.as_ref().filter(is_same)).cloned()).unwrap_or_else(|| {
            let ids = (id, self.generations.fetch_add(1, Relaxed));
            Arc::new(Node::new(&self.table, ids, identity, mount, status))
        });
        *entry = Arc::downgrade(&node);
        // First, since dropping a node takes the table's lock.
        drop(entry);
        node.observe(status);
        node
    }

    /// The file has had that name at some time since `as_of`.
    pub fn place(
        &self,
        node: &Arc<Node>,
        directory: &Arc<Node>,
        name: &[u8],
        as_of: Instant,
    ) -> Result<()> {
        if node.is_at(directory, name) {
            return Ok(());
        }
        let is_new = node.place().is_none() && node.id != InodeId::ROOT;
        let only_move = (node.is_directory() && !is_new).then(|| self.moving.lock());
        if only_move.is_some() && ancestry(directory).any(|above| Arc::ptr_eq(&above, node)) {
            return Err(Errno::LOOP);
        }
        let (directory, name) = (directory.clone(), name.into());
        node.set_place(Place {
            directory,
            name,
            as_of,
        });
        Ok(())
    }

    /// A descriptor of the node's file, which may be one that only `O_PATH` has opened.
    pub fn reach(&self, node: &Arc<Node>, payer: &Payer) -> Result<Arc<Descriptor>> {
        for _ in 1..MOST_ATTEMPTS {
            let (mut reached, way) = self.way_to(node)?;
            let mut steps = way.iter().rev();
            let failure = loop {
                let Some((next, place)) = steps.next() else {
                    return Ok(reached);
                };
                match self.step(&reached, next, &place.name, payer) {
                    Ok(descriptor) => reached = descriptor,
                    // A rename through the mount has a descriptor until it has set the new place.
                    Err(_) if next.descriptor_exists() && !next.is_directory() => break None,
                    Err(_) if !next.is_at(&place.directory, &place.name) => break None,
                    Err(errno) => break Some(errno),
                }
            };
            failure.map_or(Ok(()), Err)?;
        }
        Err(Errno::STALE)
    }

    /// The nearest descriptor at or above the node, and the steps from the node up to it.
    fn way_to(&self, node: &Arc<Node>) -> Result<(Arc<Descriptor>, Vec<Step>)> {
        let (mut at, mut way) = (node.clone(), Vec::new());
        loop {
            let is_inside = |descriptor: &Arc<Descriptor>| {
                !at.is_directory() || at.id == InodeId::ROOT || self.source.contains(descriptor)
            };
            if let Some(descriptor) = at.descriptor().filter(is_inside) {
                return Ok((descriptor, way));
            }
            let place = at.place().filter(|_| !at.has_no_name());
            let place = place.ok_or(Errno::STALE)?;
            way.push((std::mem::replace(&mut at, place.directory.clone()), place));
        }
    }

    fn step(
        &self,
        directory: &Descriptor,
        node: &Arc<Node>,
        name: &[u8],
        payer: &Payer,
    ) -> Result<Arc<Descriptor>> {
        // The caller may have come to a directory, or to a file with several names, by another way.
        let has_other_ways = || node.is_directory() || node.metadata().links > 1;
        let fd = match pin(directory, name) {
            Err(Errno::ACCESS) if has_other_ways() => {
                with_capability(CapabilitySet::DAC_READ_SEARCH, || pin(directory, name))
            }
            // The caller may know it by a newer name. A look-up gives the refusal if it is due.
            Err(Errno::ACCESS) => Err(Errno::STALE),
            pinned => pinned,
        };
        let fd = fd.map_err(stale_if_missing)?;
        let status = Status::of(&fd)?;
        if Identity::of(&status, &fd) != node.identity {
            return Err(Errno::STALE);
        }
        node.observe(&status);
        let descriptor = Self::passing(node, fd, payer);
        if node.is_directory() {
            self.keep_open(node, descriptor.clone());
        }
        Ok(descriptor)
    }

    /// For a descriptor that no user keeps open.
    pub fn passing(node: &Node, fd: OwnedFd, payer: &Payer) -> Arc<Descriptor> {
        Descriptor::new(fd, payer, node.mount.is_local, None).into()
    }

    fn keep_open(&self, directory: &Arc<Node>, descriptor: Arc<Descriptor>) {
        directory.keep(Some(descriptor));
        let mut open = self.open_directories.lock();
        open.push_back(Arc::downgrade(directory));
        let is_full = open.len() > OPEN_DIRECTORIES;
        let oldest = open.pop_front_if(|_| is_full);
        drop(open);
        if let Some(oldest) = oldest.and_then(|it| it.upgrade()) {
            oldest.keep(None);
        }
    }
}

type Step = (Arc<Node>, Place);

fn stale_if_missing(errno: Errno) -> Errno {
    match errno {
        Errno::NOENT => Errno::STALE,
        other => other,
    }
}

/// The node, its directory, and so on up to the root.
fn ancestry(node: &Arc<Node>) -> impl Iterator<Item = Arc<Node>> {
    std::iter::successors(Some(node.clone()), |it| Some(it.place()?.directory))
}

/// By the names under which the file and its directories were last seen.
pub fn path_of(node: &Arc<Node>) -> Option<Vec<u8>> {
    if node.id == InodeId::ROOT {
        return Some(b"/".to_vec());
    }
    let first = node.place().filter(|_| !node.has_no_name())?;
    let places: Vec<_> = std::iter::successors(Some(first), |it| it.directory.place()).collect();
    let mut path = Vec::new();
    for (height, place) in places.iter().enumerate().rev() {
        if path.len() < LONGEST_PATH_BYTES || height == 0 {
            path.push(b'/');
            path.extend_from_slice(&place.name);
        }
    }
    Some(path)
}
