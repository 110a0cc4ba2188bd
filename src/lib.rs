//! A file system that gives each class of processes its share of the device.
//!
//! This library opens a qosfs volume inside a program, with no kernel and no mount. Every call
//! that can reach the device takes a [`Pass`], which names the class that it is charged to.
//!
//! ```
//! use qosfs::{Options, Volume};
//!
//! # let directory = tempfile::tempdir()?;
//! # let image = directory.path().join("disk.img");
//! Volume::create_image(&image, 64 << 20)?;
//! let options = Options::default().class_file("[class.database]\nweight = 400");
//! let volume = Volume::open([&image], &options)?;
//!
//! let database = volume.pass("database")?;
//! let journal = volume.create_file(&database, "/journal")?;
//! journal.append(&database, b"commit 1")?;
//! journal.sync(&database)?;
//!
//! assert_eq!(volume.metadata(&database, "/journal")?.len, 8);
//! volume.close()?;
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! Errors are [`std::io::Error`]s with the kinds that [`std::fs`] uses; damage to the volume is
//! [`InvalidData`](std::io::ErrorKind::InvalidData). The [`policy`] module lets a program decide
//! the order of requests itself.

mod backend;
mod classify;
#[doc(hidden)]
pub mod cli;
mod config;
mod daemon;
mod device;
mod directory;
mod dispatch;
mod fs;
mod fuse;
mod governor;
mod lab;
mod library;
mod profile;
mod qos;
mod runtime;
mod stats;
mod store;
#[cfg(test)]
mod testing;
mod throttle;

pub use backend::{Allocation, Kind, OnTarget};
pub use library::{DirEntry, File, Metadata, Options, ReadDir, Usage, Volume};
pub use throttle::Pass;

/// A scheduling policy of your own: implement [`Policy`](policy::Policy), and give it to
/// [`Options::policy`].
pub mod policy {
    pub use crate::config::ClassId;
    pub use crate::qos::{Choice, Classes, Kind, Load, Policy, Queued, Served};
}
