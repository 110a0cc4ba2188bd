//! What each class and device has done: live counters, a readout of them, its three forms, and what
//! can be concluded from it.
//!
//! A new figure takes a counter in `counters`, a field in `totals` or `readout`, a row in `metrics`,
//! and a line in docs/stats.md.

mod cause;
mod columns;
mod counters;
mod health;
mod latency;
mod metrics;
mod readout;
mod shares;
mod space;
mod table;
mod totals;
mod tree;
mod usage;
mod why;
mod words;

pub use cause::Cause;
pub use columns::Columns;
pub use counters::*;
pub use health::Condition;
pub use readout::*;
pub use totals::{Totals, seconds};
pub use tree::interleave;
pub use usage::{ClassUsage, SnapshotTotals, UNOWNED, UsageReport};
pub use words::{format_limits, format_percentage};

#[cfg(test)]
mod tests;
