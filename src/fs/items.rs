//! The bytes of the file system's items.
//!
//! | Table     | Of          | Key                  | Value                |
//! |-----------|-------------|----------------------|----------------------|
//! | `Names`   | a directory | name                 | id, type, position   |
//! | `Listing` | a directory | position             | id, type, name       |
//! | `Names`   | other files | directory, position  | nothing              |
//! | `Xattrs`  | any file    | name, 0, piece index | a piece of the value |
//! | `Symlink` | a link      | nothing              | the target           |
//!
//! A file's record holds the place of one of its names, and its `Names` hold those of the others.
//! Numbers are big-endian, so that keys sort by them.

use bytes::Bytes;

use super::inodes::Inode;
use crate::backend::{
    Entry, Error, FIRST_POSITION, InodeId, Kind, LoadedInode, MAX_NAME_BYTES, Result,
};
use crate::store::{Attributes, Table};

/// An entry as a volume stores it.
pub trait StoredEntry: Sized {
    fn new(position: u64, name: &[u8], inode: &Inode) -> Self;
    fn from_names(name: &[u8], value: &[u8]) -> Result<Self>;
    fn from_listing(position: &[u8], value: &[u8]) -> Result<Self>;
    /// The table, the key and the value of each of its two items.
    fn items(&self) -> [(Table, Vec<u8>, Vec<u8>); 2];
    fn listing_value(&self) -> Vec<u8>;
    /// Changes the record of the directory that this entry is added to.
    fn count_in(&self, directory: &mut Attributes);
    fn count_out(&self, directory: &mut Attributes);
}

impl StoredEntry for Entry {
    fn new(position: u64, name: &[u8], inode: &Inode) -> Self {
        Self {
            position,
            id: inode.id(),
            kind: inode.kind(),
            name: Bytes::copy_from_slice(name),
        }
    }

    fn items(&self) -> [(Table, Vec<u8>, Vec<u8>); 2] {
        let position = self.position.to_be_bytes();
        [
            (Table::Names, self.name.to_vec(), value_of(self, &position)),
            (Table::Listing, position.to_vec(), self.listing_value()),
        ]
    }

    fn count_in(&self, directory: &mut Attributes) {
        directory.entries = directory.entries.saturating_add(1);
        directory.links = directory
            .links
            .saturating_add((self.kind == Kind::Directory).into());
        directory.next_position = directory.next_position.max(self.position.saturating_add(1));
    }

    fn count_out(&self, directory: &mut Attributes) {
        directory.entries = directory.entries.saturating_sub(1);
        // Even a damaged count must not reach 0, at which the store deletes the directory.
        directory.links = directory
            .links
            .saturating_sub((self.kind == Kind::Directory).into())
            .max(2);
    }

    fn listing_value(&self) -> Vec<u8> {
        value_of(self, &self.name)
    }

    fn from_names(name: &[u8], value: &[u8]) -> Result<Self> {
        let entry = split_value(value).and_then(|(head, position)| join(head, position, name));
        entry.ok_or_else(|| Error::damaged("a directory entry is malformed"))
    }

    fn from_listing(position: &[u8], value: &[u8]) -> Result<Self> {
        let entry = split_value(value).and_then(|(head, name)| join(head, position, name));
        entry.ok_or_else(|| Error::damaged("a directory's listing is malformed"))
    }
}

fn value_of(entry: &Entry, rest: &[u8]) -> Vec<u8> {
    [&entry.id.0.to_be_bytes()[..], &[entry.kind as u8], rest].concat()
}

fn join((id, kind): (InodeId, Kind), position: &[u8], name: &[u8]) -> Option<Entry> {
    check_name(name).ok()?;
    let position = u64::from_be_bytes(position.try_into().ok()?);
    // A position and the one after it have to fit a directory offset.
    (FIRST_POSITION..i64::MAX as u64)
        .contains(&position)
        .then(|| Entry {
            position,
            id,
            kind,
            name: Bytes::copy_from_slice(name),
        })
}

fn split_value(value: &[u8]) -> Option<((InodeId, Kind), &[u8])> {
    let (id, rest) = value.split_first_chunk()?;
    let (kind, rest) = rest.split_first()?;
    let head = (InodeId(u64::from_be_bytes(*id)), decode_kind(*kind)?);
    Some((head, rest))
}

/// A type is stored as the four bits that stand for it in a mode.
fn decode_kind(code: u8) -> Option<Kind> {
    let mode = u32::from(code) << libc::S_IFMT.trailing_zeros();
    Kind::from_mode(mode).filter(|kind| *kind as u8 == code)
}

pub(super) fn check_name(name: &[u8]) -> Result<()> {
    match name {
        b"" | b"." | b".." => Err(Error::invalid("a name cannot be empty, `.` or `..`")),
        _ if name.len() > MAX_NAME_BYTES => Err(Error::NameTooLong),
        _ if name.contains(&b'/') || name.contains(&0) => {
            Err(Error::invalid("a name cannot hold `/` or a NUL byte"))
        }
        _ => Ok(()),
    }
}

/// Where one of an inode's names is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub directory: InodeId,
    pub position: u64,
}

impl Place {
    pub fn new(directory: &Inode, position: u64) -> Self {
        Self {
            directory: directory.id(),
            position,
        }
    }

    pub fn in_record(attributes: &Attributes) -> Self {
        Self {
            directory: attributes.parent,
            position: attributes.position,
        }
    }

    pub fn record_in(self, attributes: &mut Attributes) {
        attributes.parent = self.directory;
        attributes.position = self.position;
    }

    pub fn key(self) -> Vec<u8> {
        [self.directory.0.to_be_bytes(), self.position.to_be_bytes()].concat()
    }

    pub fn from_key(key: &[u8]) -> Result<Self> {
        match key.as_chunks() {
            ([directory, position], []) => Ok(Self {
                directory: InodeId(u64::from_be_bytes(*directory)),
                position: u64::from_be_bytes(*position),
            }),
            _ => Err(Error::damaged("the place of a hard link is malformed")),
        }
    }
}

pub(super) fn xattr_key(name: &[u8], piece: usize) -> Vec<u8> {
    [name, &[0, piece as u8]].concat()
}

/// The xattr's name and the piece's index.
pub(super) fn split_xattr_key(key: &[u8]) -> Result<(&[u8], usize)> {
    match key {
        [name @ .., 0, piece] if !name.is_empty() && !name.contains(&0) => {
            Ok((name, usize::from(*piece)))
        }
        _ => Err(Error::damaged("an extended attribute's name is malformed")),
    }
}
