//! Names, inodes and attributes over the store's objects. One file is one object.
//!
//! [`FileSystem`] is the volume as a [`Backend`](crate::backend::Backend). It hands each call to
//! the module for that family of operations. Those build on one another, from the bottom up:
//!
//! 1. `inodes`, `items` and `flags`: objects as inodes, and the bytes of what they store.
//!    `known_paths` remembers where directories are.
//! 2. `directory` reads names, and `edit` has the steps of which every change is made.
//! 3. `xattr`, then `newborn`, `change` and `file_settings`, which read or write xattrs.
//! 4. `create`, `remove`, `rename` and `data`.
//! 5. `snapshots`, `assign`, `defragment` and `scrub`, which are for the volume's administrator.
//!
//! Nothing here checks who may do what: the kernel does that for a mount, and a program that
//! holds the devices may do anything.

mod acl;
mod assign;
mod atime;
mod change;
mod check;
mod create;
mod data;
mod defragment;
mod directory;
mod edit;
mod file_settings;
mod file_system;
mod flags;
mod format;
mod inodes;
mod items;
mod known_paths;
mod newborn;
mod remove;
mod rename;
mod report;
mod scrub;
mod snapshots;
#[cfg(test)]
mod tests;
mod walk;
mod xattr;

pub use assign::Assigned;
pub use check::check;
pub use data::OpenFile;
pub use defragment::Defragmented;
pub use file_system::FileSystem;
pub use format::{FormatOptions, add_device, format};
pub use inodes::{Inode, require_file};
#[cfg(test)]
pub use newborn::root_attributes;
pub use report::{Finding, Report};
pub use snapshots::ListedSnapshot;
