//! Who goes next. Pure: no thread, clock, lock or I/O.

mod barrier;
pub mod placement;
mod request;
mod scheduler;
mod shared;
mod tag;

pub use request::*;
pub use scheduler::Scheduler;
pub use shared::Shared;
pub use tag::*;
