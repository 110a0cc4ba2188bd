//! The mount: a daemon that translates the kernel's requests into calls of the file system.

mod abort_watch;
mod adapter;
mod attributes;
mod background;
mod call;
pub mod control;
pub mod daemon;
mod data;
mod discover;
mod errno;
mod handles;
mod listing;
pub mod logging;
mod mapped;
mod mappings;
mod mount_table;
mod names;
mod negotiate;
mod nodes;
mod open;
mod options;
mod outcome;
mod page_cache;
mod parked;
mod plan;
mod polling;
mod pseudo;
mod recent;
mod reply;
mod server;
mod unmount;

pub use discover::{identify, resolve_tags};
pub use options::{MountOptions, OPTIONS_HELP};
pub use plan::Plan;
pub use unmount::{Unmounted, WhenBusy, unmount};

type Result<T> = std::result::Result<T, errno::Refusal>;
