//! The store's objects as inodes: loading them, locking them, and what `stat` shows of them.

use super::known_paths::KnownPaths;
use crate::backend::{Error, InodeId, Kind, LoadedInode, Locks, Metadata, Result};
use crate::device::BLOCK_BYTES;
pub use crate::store::Object as Inode;
use crate::store::{self, Attributes, Store};
use crate::throttle::Pass;

pub const PERMISSION_BITS: u32 = 0o7777;

/// What every operation works on.
#[derive(Clone)]
pub struct Inodes {
    pub store: Store,
    /// An inode's lock covers its names, its entries, its mode and its xattrs.
    pub locks: Locks,
    pub known_paths: KnownPaths,
}

impl Inodes {
    pub fn new(store: Store) -> Self {
        Self {
            store,
            locks: Locks::default(),
            known_paths: KnownPaths::default(),
        }
    }

    pub async fn load(&self, pass: &Pass, id: InodeId) -> Result<Inode> {
        if id == InodeId::SNAPSHOTS {
            return Ok(self.directory_of_snapshots());
        }
        match self.store.object(pass, id).await {
            Err(store::Error::NoSuchObject(_)) => Err(Error::NotFound),
            other => Ok(other?),
        }
    }

    fn directory_of_snapshots(&self) -> Inode {
        let newest = self.store.newest_snapshot();
        let time = newest.map(|it| it.created).unwrap_or_default();
        let attributes = Attributes {
            mode: Kind::Directory.mode_bits() | 0o555,
            // Programs take this to mean that the subdirectories are not counted.
            links: 1,
            accessed: time,
            modified: time,
            changed: time,
            parent: InodeId::FIRST_RESERVED,
            next_position: u32::MAX.into(),
            ..Attributes::default()
        };
        self.store.stand_in(InodeId::SNAPSHOTS, attributes)
    }
}

impl LoadedInode for Inode {
    type Hold = store::Hold;

    fn id(&self) -> InodeId {
        store::Object::id(self)
    }

    fn metadata(&self) -> Metadata {
        let status = self.status();
        let attributes = status.attributes;
        let kind = kind_of(attributes.mode);
        let size = match kind {
            Kind::Directory => BLOCK_BYTES as u64,
            // A link has no entries to count, so the field holds the length of its target.
            Kind::Symlink => attributes.entries,
            Kind::File => status.size,
            _ => 0,
        };
        Metadata {
            id: self.id(),
            kind,
            permissions: attributes.mode & PERMISSION_BITS,
            uid: attributes.uid,
            gid: attributes.gid,
            links: attributes.links,
            rdev: attributes.rdev,
            size,
            allocated_bytes: status.blocks.saturating_mul(BLOCK_BYTES as u64),
            accessed: attributes.accessed,
            modified: attributes.modified,
            changed: attributes.changed,
            created: attributes.created,
            // An inode that a crash or `mkfs` has undone gives its number to a later one,
            // and so does a snapshot that is long gone.
            generation: attributes.created.low_nanos() ^ status.snapshot,
            parent: attributes.parent,
        }
    }

    fn kind(&self) -> Kind {
        kind_of(self.status().attributes.mode)
    }

    /// The store deletes an object that has neither links nor handles. Any other it can load again.
    fn needs_hold(metadata: &Metadata) -> bool {
        metadata.links == 0
    }

    fn hold(&self) -> store::Hold {
        store::Object::hold(self)
    }
}

/// A damaged mode reads as a regular file, so that the inode can still be read and removed.
pub fn kind_of(mode: u32) -> Kind {
    Kind::from_mode(mode).unwrap_or(Kind::File)
}

pub fn require_directory(inode: &Inode) -> Result<()> {
    match inode.kind() {
        Kind::Directory => Ok(()),
        _ => Err(Error::NotDirectory),
    }
}

pub fn require_file(inode: &Inode) -> Result<()> {
    match inode.kind() {
        Kind::File => Ok(()),
        Kind::Directory => Err(Error::IsDirectory),
        _ => Err(Error::invalid("not a regular file")),
    }
}
