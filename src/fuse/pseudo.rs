//! The names and the inode numbers of `.qosfs/` and the files in it.

use fuser::{Errno, INodeNo};

use super::errno::Result;
use super::request::Name;
use crate::backend::{Entry, FIRST_POSITION, InodeId, Kind, RESERVED_NAME, SNAPSHOTS_NAME};

/// What is left of a number after dividing by this says which pseudo-file it is.
const KINDS: u64 = 8;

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
        match number.0.checked_sub(InodeId::FIRST_RESERVED.0)? % KINDS {
            0 => Some(Self::Directory),
            index => Some(FILES.get(index as usize - 1)?.1),
        }
    }

    /// `None` if the name is the backend's to look up.
    pub fn find(wanted: &Name) -> Option<Option<Self>> {
        if wanted.directory == INodeNo::ROOT && wanted.bytes == RESERVED_NAME {
            return Some(Some(Self::Directory));
        }
        Self::numbered(wanted.directory)?;
        let file = FILES
            .iter()
            .find(|(name, _)| name.as_bytes() == wanted.bytes);
        Some(file.map(|(_, file)| *file))
    }

    /// Whether `wanted` is `.qosfs/snapshots`, which is an inode of the backend if that has any.
    pub fn is_snapshots(wanted: &Name) -> bool {
        Self::numbered(wanted.directory).is_some() && wanted.bytes == SNAPSHOTS_NAME.as_bytes()
    }

    pub fn listing(has_snapshots: bool) -> Vec<Entry> {
        let entry = |(position, (name, file)): (u64, (&'static str, Self))| Entry {
            position,
            id: file.id(),
            kind: Kind::File,
            name: name.into(),
        };
        let snapshots = has_snapshots.then(|| Entry {
            position: FIRST_POSITION + FILES.len() as u64,
            id: InodeId::SNAPSHOTS,
            kind: Kind::Directory,
            name: SNAPSHOTS_NAME.into(),
        });
        let files = (FIRST_POSITION..).zip(FILES).map(entry);
        files.chain(snapshots).collect()
    }

    pub fn is_text(self) -> bool {
        !matches!(self, Self::Directory | Self::Control)
    }

    pub fn id(self) -> InodeId {
        InodeId(InodeId::FIRST_RESERVED.0 + self as u64)
    }

    /// The id of one more inode for the same pseudo-file.
    pub fn id_of_copy(self, copy: u64) -> InodeId {
        InodeId(self.id().0 + KINDS * copy)
    }
}

/// A pseudo-file is no inode of the backend, so whatever would change one ends here.
pub fn backend_id(number: INodeNo) -> Result<InodeId> {
    match Pseudo::numbered(number) {
        Some(_) => Err(Errno::EPERM.into()),
        None => Ok(InodeId(number.0)),
    }
}
