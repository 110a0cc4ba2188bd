//! `.qosfs/`: files that the daemon makes up, so that reading them waits for no device.

use fuser::{Errno, FopenFlags, INodeNo, OpenFlags};

use super::Result;
use super::call::Call;
use super::control::Conversation;
use super::handles::Handle;
use super::names::Place;
use super::reply::Opened;
use super::server::Server;
use crate::fs::{Entry, FIRST_POSITION, InodeId, Kind, Metadata, RESERVED_NAME};
use crate::stats::Snapshot;
use crate::store::ObjectId;

/// The store counts its ids up from 1, and never gets here.
const FIRST_NUMBER: u64 = 1 << 62;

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

impl Pseudo {
    pub fn numbered(number: INodeNo) -> Option<Self> {
        match number.0.checked_sub(FIRST_NUMBER)? {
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

    pub fn open(self, call: &Call, flags: OpenFlags) -> Result<Opened> {
        if flags.0 & libc::O_ACCMODE != libc::O_RDONLY {
            return Err(Errno::EACCES.into());
        }
        let handle = match self {
            Self::Directory => return Err(Errno::EISDIR.into()),
            Self::Control => Handle::Control(Conversation::default()),
            Self::Table => Handle::Snapshot(snapshot(call).table().into()),
            Self::Json => Handle::Snapshot(snapshot(call).json().into()),
            Self::Metrics => {
                let directory = call.directory.to_string_lossy();
                Handle::Snapshot(snapshot(call).metrics(&directory).into())
            }
        };
        // Each reader has contents of its own, which must stay out of the page cache.
        let flags = FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_NOFLUSH;
        Ok(Opened(call.handles.add(handle), flags))
    }
}

fn snapshot(call: &Call) -> Snapshot {
    let mut snapshot = call.store().snapshot();
    call.classifier
        .add_processes(&mut snapshot, call.caller.uid);
    snapshot
}
