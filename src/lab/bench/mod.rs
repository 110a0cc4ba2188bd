//! Benchmarks that drive real mounts with real processes.
//!
//! They use the product as a user does, through its commands. Whatever they start or mount is
//! held by a value that ends it when dropped, so an error or Ctrl-C leaves nothing behind.

pub mod ageing;
mod below;
pub mod decisions;
mod disk;
mod loop_device;
mod mount;
mod process;
mod rig;
pub mod scale;
mod settings;
pub mod sharing;
mod slow_share;
pub mod speed;
mod status_line;
mod stream;

pub use disk::SimulatedDisk;
pub use rig::{BelowKind, Rig, Testbed};
pub use settings::Setting;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;
const MB: f64 = 1e6;

/// How many seconds `action` takes.
fn timed<T>(action: impl FnOnce() -> anyhow::Result<T>) -> anyhow::Result<f64> {
    let started = std::time::Instant::now();
    action()?;
    Ok(started.elapsed().as_secs_f64())
}
