//! What a mount needs from whatever holds its files: the trait [`Backend`], and the plain types
//! that cross it.

mod arguments;
mod contract;
mod error;
mod fetch;
mod foreign;
mod inode;
mod locks;
pub mod settings;
mod space;
mod time;

pub use arguments::{
    Allocation, Changes, Existing, NewInode, OnTarget, Rename, SetXattr, is_program,
};
pub use contract::{Backend, Eventually, LoadedInode, directions_of, nothing_mapped};
pub use error::{Error, Result, StorageError};
pub use fetch::{Fetch, fetched};
pub use foreign::{FileLock, Foreign, LockHolder, LockKind, OutsideChange};
pub use inode::{
    Entry, FIRST_POSITION, InodeId, Kind, MAX_FILE_BYTES, MAX_NAME_BYTES, Metadata, Owner,
    RESERVED_NAME, SNAPSHOTS_NAME,
};
pub use locks::Locks;
pub use space::{Occupancy, Statfs};
pub use time::{Atime, Timestamp};
