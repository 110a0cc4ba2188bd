//! Commands to the daemon. They go through the mount, so the kernel vouches for the caller.
//!
//! A client opens `.qosfs/control`, hands over one request in an ioctl, and reads lines of JSON
//! until the last. Unlike a write, an ioctl takes no lock on the file and works on a read-only mount.

mod client;
mod conversation;
mod members;
mod protocol;
mod serve;

pub use client::{Connection, call, open_pseudo_file, root_above};
pub(super) use conversation::Conversation;
pub use protocol::Request;
