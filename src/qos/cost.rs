//! What a request counts for when shares are reckoned.

use crate::config::CostKind;
use crate::runtime::{MILLISECOND, Nanos};

/// Every cost is given in nanoseconds, so that a policy's constants suit them all. Bytes and
/// requests are converted as on a nominal device, where 1 MiB is about one request.
pub const REQUEST_COST: Nanos = 10 * MILLISECOND;
const BYTE_COST: Nanos = 10;

/// What the device did, or is expected to do.
#[derive(Clone, Copy, Debug, Default)]
pub struct Effort {
    pub requests: u64,
    pub bytes: u64,
    pub time: Nanos,
}

/// A cost function, which the class file chooses with `cost`.
pub trait Cost: Sync {
    fn of(&self, effort: Effort) -> Nanos;
}

struct ByRequests;
struct ByBytes;
struct ByTime;

impl Cost for ByRequests {
    fn of(&self, effort: Effort) -> Nanos {
        effort.requests * REQUEST_COST
    }
}

impl Cost for ByBytes {
    fn of(&self, effort: Effort) -> Nanos {
        effort.bytes * BYTE_COST
    }
}

impl Cost for ByTime {
    fn of(&self, effort: Effort) -> Nanos {
        effort.time
    }
}

pub fn function(kind: CostKind) -> &'static dyn Cost {
    match kind {
        CostKind::Requests => &ByRequests,
        CostKind::Bytes => &ByBytes,
        CostKind::Time => &ByTime,
    }
}

impl Effort {
    pub fn of_time(time: Nanos) -> Self {
        Self {
            time,
            ..Self::default()
        }
    }
}
