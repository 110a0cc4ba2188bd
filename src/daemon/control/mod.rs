//! The protocol of commands to the daemon, and its client.
//!
//! Commands go through the mount, so the kernel vouches for the caller.
//!
//! A client opens `.qosfs/control`, hands over one request in an ioctl, and reads lines of JSON
//! until the last. Unlike a write, an ioctl takes no lock on the file and works on a read-only mount.

mod client;
mod protocol;

pub use client::{Connection, DeadDaemon, call, locate, open_pseudo_file};
pub use protocol::Request;
pub(super) use protocol::{Message, Progress, RemountWishes};
