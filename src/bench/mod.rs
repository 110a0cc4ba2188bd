//! Benchmarks that drive real mounts with real processes.
//!
//! They use the product as a user does, through its commands. Whatever they start or mount is
//! held by a value that ends it when dropped, so an error or Ctrl-C leaves nothing behind.

mod disk;
mod mount;
mod process;
mod progress;
mod rig;
pub mod sharing;

pub use rig::{Rig, Target};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;
const MB: f64 = 1e6;
