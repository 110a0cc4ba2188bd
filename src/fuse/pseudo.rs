//! `.qosfs/`: files that the daemon makes up, so that reading them waits for no device.
//!
//! `sendfile` and `splice` read through the page cache, up to the inode's size. So that each reader
//! has a snapshot of its own there too, every look-up of a text makes a new inode for the kernel,
//! which gets its size when it is opened. `stat` shows one number for all of them.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use dashmap::{DashMap, Entry as Slot};
use fuser::{Errno, FileHandle, FopenFlags, INodeNo, OpenFlags};

use super::Result;
use super::call::Call;
use super::control::Conversation;
use super::data::Route;
use super::names::Place;
use super::open::Target;
use super::reply::Opened;
use super::server::Server;
use super::snapshots::Kept;
use crate::backend::{Entry, FIRST_POSITION, InodeId, Kind, Metadata, RESERVED_NAME};
use crate::classify::Ticket;
use crate::stats::Snapshot;
use crate::store::ObjectId;

/// The store counts its ids up from 1, and never gets here.
const FIRST_NUMBER: u64 = 1 << 62;
/// What is left of a number after dividing by this says which pseudo-file it is.
const KINDS: u64 = 8;
/// Of pseudo-files. A request through `control` counts as open until it has ended.
pub const MAX_OPENS_PER_USER: usize = 512;
pub const MAX_OPENS: usize = 2048;

#[derive(Clone, Copy, PartialEq)]
pub enum Pseudo {
    Directory,
    Control,
    Metrics,
    Table,
    Json,
}

const FILES: [(&str, Pseudo); 4] = [
    ("control", Pseudo::Control),
    ("metrics", Pseudo::Metrics),
    ("stats", Pseudo::Table),
    ("stats.json", Pseudo::Json),
];

pub enum PseudoHandle {
    Snapshot { text: Kept, _ticket: Ticket },
    Control(Conversation),
}

/// The kernel's inodes for the texts.
#[derive(Default)]
pub struct TextInodes {
    lookups: AtomicU64,
    open: DashMap<u64, OpenText>,
}

/// It has several opens only if it is reached with no look-up, as through a bind mount.
struct OpenText {
    /// The one whose snapshot the page cache may hold.
    first_handle: FileHandle,
    size: u64,
    opens: usize,
}

impl Pseudo {
    pub fn numbered(number: INodeNo) -> Option<Self> {
        match number.0.checked_sub(FIRST_NUMBER)? % KINDS {
            0 => Some(Self::Directory),
            index => Some(FILES.get(index as usize - 1)?.1),
        }
    }

    /// `None` if the name is the file system's to look up.
    pub fn find(place: &Place) -> Option<Option<Self>> {
        if place.directory == INodeNo::ROOT && place.name == RESERVED_NAME {
            return Some(Some(Self::Directory));
        }
        Self::numbered(place.directory)?;
        let file = FILES.iter().find(|(name, _)| name.as_bytes() == place.name);
        Some(file.map(|(_, file)| *file))
    }

    pub fn listing() -> Vec<Entry> {
        let entry = |(position, (name, file)): (u64, (&'static str, Self))| Entry {
            position,
            id: file.id(),
            kind: Kind::File,
            name: name.into(),
        };
        (FIRST_POSITION..).zip(FILES).map(entry).collect()
    }

    pub fn is_text(self) -> bool {
        !matches!(self, Self::Directory | Self::Control)
    }

    fn id(self) -> InodeId {
        ObjectId(FIRST_NUMBER + self as u64)
    }

    pub fn metadata(self, server: &Server) -> Metadata {
        let (kind, permissions, links) = match self {
            Self::Directory => (Kind::Directory, 0o555, 2),
            _ => (Kind::File, 0o444, 1),
        };
        Metadata {
            id: self.id(),
            kind,
            permissions,
            uid: server.owner.uid,
            gid: server.owner.gid,
            links,
            rdev: 0,
            size: 0,
            allocated_bytes: 0,
            accessed: server.mounted_at,
            modified: server.mounted_at,
            changed: server.mounted_at,
            created: server.mounted_at,
            parent: InodeId::ROOT,
        }
    }
}

impl Call {
    pub fn look_up_pseudo(&self, pseudo: Pseudo) -> Metadata {
        let mut metadata = pseudo.metadata(self);
        if pseudo.is_text() {
            metadata.id.0 += KINDS * self.texts.lookups.fetch_add(1, Ordering::Relaxed);
        }
        metadata
    }

    pub fn pseudo_metadata(&self, pseudo: Pseudo, number: INodeNo) -> Metadata {
        Metadata {
            size: self.texts.open.get(&number.0).map_or(0, |text| text.size),
            ..pseudo.metadata(self)
        }
    }

    pub async fn open_pseudo(
        &self,
        pseudo: Pseudo,
        number: INodeNo,
        flags: OpenFlags,
    ) -> Result<Opened> {
        if flags.0 & libc::O_ACCMODE != libc::O_RDONLY {
            return Err(Errno::EACCES.into());
        }
        let uid = self.caller.uid;
        let ticket = (self.pseudo_opens).take(uid, [0, self.owner.uid].contains(&uid));
        let ticket = ticket.ok_or(Errno::EMFILE)?;
        let handle = match pseudo {
            Pseudo::Directory => return Err(Errno::EISDIR.into()),
            Pseudo::Control => {
                let conversation = PseudoHandle::Control(Conversation::new(ticket));
                self.handles.add_pseudo(conversation)
            }
            Pseudo::Table => self.open_text(number, ticket, Snapshot::table).await,
            Pseudo::Json => self.open_text(number, ticket, Snapshot::json).await,
            Pseudo::Metrics => {
                let directory = self.directory.to_string_lossy();
                (self.open_text(number, ticket, |now| now.metrics(&directory))).await
            }
        };
        let flags = FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_NOFLUSH;
        Ok(Opened(handle, flags))
    }

    async fn open_text(
        &self,
        number: INodeNo,
        _ticket: Ticket,
        form: impl FnOnce(&Snapshot) -> String,
    ) -> FileHandle {
        let making = (self.snapshots).make(self.caller.uid, || form(&snapshot(self)));
        let (kept, text) = making.await;
        let handle = self.handles.add_pseudo(PseudoHandle::Snapshot {
            text: kept,
            _ticket,
        });
        match self.texts.open.entry(number.0) {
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

    pub async fn read_pseudo(
        &self,
        target: Target,
        bytes: Range<u64>,
        route: Route,
    ) -> Result<Bytes> {
        let is_first = |text: &OpenText| text.first_handle == target.handle;
        if route == Route::PageCache
            && !(self.texts.open.get(&target.inode.0)).is_some_and(|text| is_first(&text))
        {
            // This is the answer after which programs fall back to `read`.
            return Err(Errno::EINVAL.into());
        }
        match &*self.handles.pseudo(target.handle).ok_or(Errno::EBADF)? {
            PseudoHandle::Snapshot { text, .. } => {
                let text = text.text().ok_or(Errno::ESTALE)?;
                let within = |offset: u64| offset.min(text.len() as u64) as usize;
                Ok(text.slice(within(bytes.start)..within(bytes.end)))
            }
            PseudoHandle::Control(conversation) => {
                let len = (bytes.end - bytes.start) as usize;
                conversation.read(self.runtime(), len).await
            }
        }
    }
}

impl Server {
    pub fn release_pseudo(&self, target: Target) {
        self.handles.remove_pseudo(target.handle);
        self.texts.open.remove_if_mut(&target.inode.0, |_, text| {
            text.opens -= 1;
            text.opens == 0
        });
    }
}

fn snapshot(call: &Call) -> Snapshot {
    let mut snapshot = call.store().snapshot();
    call.classifier
        .add_processes(&mut snapshot, call.caller.uid);
    snapshot
}
