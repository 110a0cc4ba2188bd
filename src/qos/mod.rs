//! Who goes next. Nothing here has a thread, a clock or I/O: time comes in as an argument. So the
//! same code runs in the daemon, in tests in virtual time, and in the cluster simulator.
//!
//! - A [`Scheduler`] orders the requests for one device, as its [`Policy`] chooses.
//! - The [`Limiter`] and the [`Watermark`] say when a call may start, for the whole volume.
//! - The [`Ledger`] says whether a reservation fits, and [`Attainment`] whether it is kept.
//! - [`placement`] says which device a stripe of a file goes to.

mod admission;
mod attainment;
mod barrier;
mod checkpoint;
mod cost;
mod decision;
mod elevator;
mod flushes;
mod immediate;
mod learn;
mod limiter;
mod load;
pub mod placement;
mod policy;
mod rates;
mod request;
mod scheduler;
mod scheduling;
mod stream;
mod tag;
#[cfg(test)]
mod tests;
mod watermark;
mod weights;

pub use admission::Ledger;
pub use attainment::Attainment;
pub use decision::{Dispatch, Next};
pub use limiter::{Limiter, Passage, PlaceInLine};
pub use load::Load;
pub use policy::{Choice, Classes, Policy, Served};
pub use rates::{Promise, bytes_covered, span, tightest_limit};
pub use request::*;
pub use scheduler::Scheduler;
pub use scheduling::Scheduling;
pub use stream::{Flow, Stream};
pub use tag::*;
pub use watermark::Watermark;
pub use weights::{ActiveWeights, lineage};
