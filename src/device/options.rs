//! What a device is opened for, and how to treat whoever holds it.

use std::time::Duration;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Access {
    /// Reading and writing, with everybody else kept out.
    #[default]
    Write,
    /// Reading only, with everybody else kept out.
    Read,
    /// A look at a device that may be in use and changing.
    Inspect,
}

#[derive(Clone, Copy, Debug)]
pub struct OpenOptions {
    pub access: Access,
    /// How long to keep trying a device whose holder has not announced that it is closing. It covers
    /// a daemon that was just killed or unmounted.
    pub busy_grace: Duration,
    /// Fence off whoever holds a Ceph image. A local device is never taken from its holder.
    pub takeover: bool,
    /// The device may be given to mount(2), after [`super::Device::yield_to_kernel`].
    pub for_kernel_mount: bool,
}

impl Default for OpenOptions {
    fn default() -> Self {
        Self {
            access: Access::Write,
            busy_grace: Duration::from_secs(2),
            takeover: false,
            for_kernel_mount: false,
        }
    }
}
