//! The unit of all times and spans.

/// A point on the runtime's clock, or a span, in nanoseconds.
pub type Nanos = u64;
pub const MICROSECOND: Nanos = 1_000;
pub const MILLISECOND: Nanos = 1_000_000;
pub const SECOND: Nanos = 1_000_000_000;
