//! What each class and device has done: live counters, a snapshot of them, and its three forms.
//!
//! A new figure takes a counter in `counters`, a field in `snapshot`, a row in `metrics`, and a
//! line in docs/stats.md.

mod columns;
mod counters;
mod latency;
mod metrics;
mod shares;
mod snapshot;
mod table;

pub use columns::Columns;
pub use counters::*;
pub use snapshot::*;
pub use table::format_percentage;

#[cfg(test)]
mod tests;
