//! `.qosfs/`: files that the daemon makes up, so that reading them waits for no device.
//!
//! `sendfile` and `splice` read through the page cache, up to the inode's size. So that each reader
//! has a readout of its own there too, every look-up of a text makes a new inode for the kernel,
//! which gets its size when it is opened. `stat` shows one number for all of them.

mod conversation;
mod readouts;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use dashmap::{DashMap, Entry as Slot};
use fuser::{Errno, FileHandle, FopenFlags, INodeNo, OpenFlags};

use self::conversation::Conversation;
pub use self::conversation::{Answer, ioctl_number};
use self::readouts::{Kept, Readouts};
use super::errno::Result;
use super::page_cache::PageCache;
use super::pseudo::Pseudo;
use super::reply::Opened;
use super::request::{Route, Target};
use crate::backend::{InodeId, Kind, Metadata, Owner, Timestamp};
use crate::classify::{Quota, Ticket};
use crate::runtime::Runtime;
use crate::stats::Readout;

/// A request through `control` counts as open until it has ended.
const MAX_OPENS_PER_USER: usize = 512;
const MAX_OPENS: usize = 2048;

pub struct PseudoFiles {
    runtime: Runtime,
    page_cache: Arc<PageCache>,
    owner: Owner,
    mounted_at: Timestamp,
    /// The mount point, which labels the metrics.
    directory: String,
    quota: Arc<Quota>,
    readouts: Readouts,
    opens: DashMap<u64, Open>,
    next_handle: AtomicU64,
    text_lookups: AtomicU64,
    /// By the kernel's inode.
    open_texts: DashMap<u64, OpenText>,
}

#[derive(Clone)]
enum Open {
    Text(Arc<(Kept, Ticket)>),
    Control(Arc<Conversation>),
}

/// It has several opens only if it is reached with no look-up, as through a bind mount.
struct OpenText {
    /// The one whose readout the page cache may hold.
    first_handle: FileHandle,
    size: u64,
    opens: usize,
}

impl PseudoFiles {
    pub fn new(
        runtime: Runtime,
        page_cache: Arc<PageCache>,
        owner: Owner,
        directory: String,
    ) -> Self {
        Self {
            mounted_at: runtime.wall_clock().into(),
            runtime,
            page_cache,
            owner,
            directory,
            quota: Quota::new(MAX_OPENS_PER_USER, MAX_OPENS),
            readouts: Readouts::default(),
            opens: DashMap::new(),
            next_handle: AtomicU64::new(0),
            text_lookups: AtomicU64::new(0),
            open_texts: DashMap::new(),
        }
    }

    pub fn look_up(&self, pseudo: Pseudo) -> Metadata {
        let id = match pseudo.is_text() {
            true => pseudo.id_of_copy(self.text_lookups.fetch_add(1, Relaxed)),
            false => pseudo.id(),
        };
        self.unopened(pseudo, id)
    }

    pub fn metadata(&self, pseudo: Pseudo, number: INodeNo) -> Metadata {
        Metadata {
            size: self.open_texts.get(&number.0).map_or(0, |text| text.size),
            ..self.unopened(pseudo, pseudo.id())
        }
    }

    pub fn unopened(&self, pseudo: Pseudo, id: InodeId) -> Metadata {
        let (kind, permissions, links) = match pseudo {
            // One link tells programs that the subdirectories are not counted.
            Pseudo::Directory => (Kind::Directory, 0o555, 1),
            _ => (Kind::File, 0o444, 1),
        };
        Metadata {
            id,
            kind,
            permissions,
            uid: self.owner.uid,
            gid: self.owner.gid,
            links,
            rdev: 0,
            size: 0,
            allocated_bytes: 0,
            accessed: self.mounted_at,
            modified: self.mounted_at,
            changed: self.mounted_at,
            created: self.mounted_at,
            generation: self.mounted_at.low_nanos(),
            parent: InodeId::ROOT,
        }
    }

    pub async fn open(
        &self,
        pseudo: Pseudo,
        number: INodeNo,
        flags: OpenFlags,
        uid: u32,
        readout: impl FnOnce() -> Readout,
    ) -> Result<Opened> {
        if flags.0 & libc::O_ACCMODE != libc::O_RDONLY {
            return Err(Errno::EACCES.into());
        }
        let ticket = self.quota.take(uid, [0, self.owner.uid].contains(&uid));
        let ticket = ticket.ok_or(Errno::EMFILE)?;
        let handle = match pseudo {
            Pseudo::Directory => return Err(Errno::EISDIR.into()),
            Pseudo::Control => self.add(Open::Control(Conversation::new(ticket).into())),
            Pseudo::Table => {
                self.open_text(number, uid, ticket, || readout().table(false))
                    .await
            }
            Pseudo::Json => {
                self.open_text(number, uid, ticket, || readout().json())
                    .await
            }
            Pseudo::Metrics => {
                let metrics = || readout().metrics(&self.directory);
                self.open_text(number, uid, ticket, metrics).await
            }
        };
        let flags = FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_NOFLUSH;
        Ok(Opened(handle, flags))
    }

    async fn open_text(
        &self,
        number: INodeNo,
        uid: u32,
        ticket: Ticket,
        make: impl FnOnce() -> String,
    ) -> FileHandle {
        let (kept, text) = self.readouts.make(uid, make).await;
        let handle = self.add(Open::Text(Arc::new((kept, ticket))));
        match self.open_texts.entry(number.0) {
            Slot::Occupied(mut open) => open.get_mut().opens += 1,
            Slot::Vacant(unopened) => {
                self.page_cache.set_size_of_unopened(number, &text);
                unopened.insert(OpenText {
                    first_handle: handle,
                    size: text.len() as u64,
                    opens: 1,
                });
            }
        }
        handle
    }

    pub async fn read(&self, target: Target, bytes: Range<u64>, route: Route) -> Result<Bytes> {
        let is_first = |text: &OpenText| text.first_handle == target.handle;
        if route == Route::PageCache
            && !(self.open_texts.get(&target.inode.0)).is_some_and(|text| is_first(&text))
        {
            // This is the answer after which programs fall back to `read`.
            return Err(Errno::EINVAL.into());
        }
        match self.get(target).ok_or(Errno::EBADF)? {
            Open::Text(open) => {
                let (kept, _ticket) = &*open;
                let text = kept.text().ok_or(Errno::ESTALE)?;
                let within = |offset: u64| offset.min(text.len() as u64) as usize;
                Ok(text.slice(within(bytes.start)..within(bytes.end)))
            }
            Open::Control(conversation) => {
                let len = (bytes.end - bytes.start) as usize;
                conversation.read(&self.runtime, len).await
            }
        }
    }

    /// `None` unless `target` is an open of `control`.
    pub fn conversation(&self, target: Target) -> Option<Arc<Conversation>> {
        match self.get(target)? {
            Open::Control(conversation) => Some(conversation),
            Open::Text(_) => None,
        }
    }

    pub fn release(&self, target: Target) {
        self.opens.remove(&target.handle.0);
        self.open_texts.remove_if_mut(&target.inode.0, |_, text| {
            text.opens -= 1;
            text.opens == 0
        });
    }

    pub fn release_all(&self) {
        self.opens.clear();
    }

    fn add(&self, open: Open) -> FileHandle {
        let handle = self.next_handle.fetch_add(1, Relaxed);
        self.opens.insert(handle, open);
        FileHandle(handle)
    }

    /// Files and directories number their handles apart from these, so the inode has to be checked.
    fn get(&self, target: Target) -> Option<Open> {
        Pseudo::numbered(target.inode).filter(|pseudo| *pseudo != Pseudo::Directory)?;
        Some(self.opens.get(&target.handle.0)?.clone())
    }
}
