//! What a volume is stored on.

mod buffer;
mod error;
mod host;
mod local;
mod mailbox;
mod media;
mod open;
mod options;
mod profile;
mod queue;
mod rbd;
mod signatures;
#[cfg(test)]
mod simulated;
mod timing;

use std::fs::File;
use std::io;

pub use buffer::{AlignedBuffer, BLOCK_BYTES};
pub use error::Error;
pub use host::{remedy_for, warn_of_lack_of_room};
pub use local::{ProbesHeldOff, hold_off_probes, warn_of_shared_sectors};
pub use mailbox::Mailbox;
pub use media::Media;
pub use open::{absolute_name, create_image, open, refuse_repeats};
pub use options::{Access, OpenOptions};
pub use profile::Profile;
pub use queue::{Finished, Operation, Queue, Token};
pub use signatures::{QOSFS_VOLUME, foreign_content, starts_blank, wipe_signatures};
#[cfg(test)]
pub use simulated::{Faults, Power, SimulatedDevice, SimulatedOptions};
pub use timing::{Command, Model, Timing};

use crate::runtime::Runtime;

/// An open device. Others are kept out until it and its queues are dropped.
pub trait Device: Send + Sync + 'static {
    /// The device as the user named it.
    fn name(&self) -> &str;
    /// The size now, which may have grown since the device was opened.
    fn size_bytes(&self) -> u64;
    /// Makes a way to do I/O, with times by `runtime`'s clock.
    fn queue(&self, runtime: &Runtime) -> io::Result<Box<dyn Queue>>;
    /// Tells those who want the device that it will soon be free, so that they wait for it.
    fn announce_closing(&self) {}
    /// Lets the kernel claim a block device that was opened [`OpenOptions::for_kernel_mount`].
    fn yield_to_kernel(&self) {}
    /// The open block device or image file, if it is one.
    fn local_file(&self) -> Option<&File> {
        None
    }
}

fn require_real_time(runtime: &Runtime) -> io::Result<()> {
    if runtime.is_simulated() {
        return Err(io::Error::other("a real device cannot run in virtual time"));
    }
    Ok(())
}
