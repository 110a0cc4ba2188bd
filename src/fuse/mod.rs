//! Translates the kernel's requests into calls of a [`Backend`](crate::backend::Backend).
//!
//! 1. The [`Adapter`] takes a request from fuser, makes a [`Call`] of it, which knows who the
//!    caller is. In the turn of the caller's class, it starts the function in `requests` that serves it.
//! 2. That function calls the backend with the caller's pass.
//! 3. `reply` puts the answer into the kernel's form, and `errno` the error.
//!
//! What has to be remembered between requests is in the parts of the [`Server`]: the inodes that
//! the kernel knows, the open files, the mappings, the pseudo-files and the parked requests.
//! Mounting, unmounting and commands are the business of the daemon, which is the [`Host`].

mod abort_watch;
mod adapter;
mod call;
mod connection;
mod errno;
mod host;
mod known;
mod listings;
mod mappings;
mod negotiate;
mod open_files;
mod own_mount;
mod page_cache;
mod parked;
mod polling;
mod prefetches;
mod pseudo;
mod pseudo_files;
mod recent;
mod recheck;
mod reply;
mod request;
mod requests;
mod server;
mod spill;
mod trails;
mod turns;

pub use adapter::Adapter;
pub use call::Call;
pub use host::Host;
pub use negotiate::MAX_REQUEST_BYTES;
pub use pseudo_files::{Answer, ioctl_number};
pub use server::{Server, Setup};
