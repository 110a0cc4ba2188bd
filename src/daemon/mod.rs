//! The process that keeps a mount alive, and what the command line needs to reach it.
//!
//! 1. A [`Plan`] checks the options, the class file and the mount point, and finds the devices.
//! 2. `life` opens the `volume`, or the directory that it mounts `over`, puts a [`fuse::Server`](crate::fuse::Server) over it, and has
//!    `attach` mount that. The command that started the daemon returns at this point.
//! 3. While the mount is live, `follow` watches for remounts, `commands` carries out what comes
//!    through the [`control`] file, and `ending` waits for a signal or the unmount.
//! 4. The last flush follows, and `outcome` tells a waiting [`unmount()`] how it went.
//!
//! From step 3 on, the daemon knows its backend only as a `Mountable`.

mod attach;
mod background;
mod commands;
pub mod control;
mod dead;
mod discover;
mod ending;
mod flags;
mod follow;
mod life;
pub mod logging;
mod mount_table;
mod mountable;
mod mounted;
mod options;
mod outcome;
mod over;
mod own_proc;
mod plan;
mod remount;
mod shield;
mod temporary;
mod timeout;
mod unmount;
mod volume;

pub use discover::{identify, resolve_tags};
pub use life::{run_in_background, run_in_foreground};
pub use options::{MountOptions, OPTIONS_HELP};
pub use own_proc::enter_namespace;
pub use plan::Plan;
pub use remount::remount;
pub use unmount::{Unmounted, WhenBusy, unmount};
