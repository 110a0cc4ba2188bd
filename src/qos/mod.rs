//! Who goes next. Pure: no thread, clock or I/O; time comes in as an argument.

mod admission;
mod attainment;
mod barrier;
mod checkpoint;
mod cost;
mod elevator;
mod learn;
mod limiter;
mod load;
pub mod placement;
mod policy;
mod rates;
mod request;
mod scheduler;
mod shared;
mod stream;
mod tag;
#[cfg(test)]
mod tests;
mod watermark;
mod weights;

pub use admission::Ledger;
pub use attainment::Attainment;
pub use limiter::{Limiter, Passage, Place};

pub use load::Load;
pub use policy::{Choice, Classes, Policy, Served};
pub use rates::{Promise, span};
pub use request::*;
pub use scheduler::Scheduler;
pub use shared::Shared;
pub use stream::{Flow, Stream};
pub use tag::*;
pub use watermark::Watermark;
pub use weights::lineage;
