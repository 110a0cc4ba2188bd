//! What the daemon needs of a backend, beyond the calls that requests make.

use nix::mount::MsFlags;

use crate::backend::{Backend, Eventually};
use crate::fs::FileSystem;
use crate::stats::DeviceReadout;

pub trait Mountable: Backend {
    /// For the commands that only a volume has, such as `scrub` and `device add`.
    fn volume(&self) -> Option<&FileSystem>;

    /// What the files are on, with the traffic so far. It waits for no I/O.
    fn devices(&self) -> Vec<DeviceReadout>;

    /// The flags that the mount has to keep, so that it allows no more than the one below it.
    fn required_flags(&self) -> Option<MsFlags> {
        None
    }

    /// Why the backend takes no more changes, if an error has brought that about.
    fn failure(&self) -> Option<String>;

    /// Whether that was asked for, at the mount or by [`Mountable::make_read_only`].
    fn is_read_only(&self) -> bool;

    /// Makes everything durable, and refuses every later change.
    fn make_read_only(&self) -> impl Eventually<()>;

    fn make_writable(&self) -> impl Eventually<()>;

    /// As [`Backend::sync_all`], with no device left idle for the sake of a rate. The limits of the
    /// classes stay in force, since the unmount may yet be refused.
    fn sync_for_unmount(&self) -> impl Eventually<()>;

    /// The mount is ending for good. Lifts the limits, and has whoever wants to open the same
    /// devices wait for them. Calls still work, and this one may come more than once.
    fn prepare_to_close(&self);

    /// Makes everything durable and lets go of the devices. No request is under way or will come.
    fn close(&self) -> impl Eventually<()>;
}
