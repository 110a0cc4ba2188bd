//! What each class and device has done.

mod counters;

pub use counters::*;
