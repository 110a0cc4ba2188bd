//! One read, write or sync of an application, from its admission until it is counted.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::file_rates::FileAttendance;
use super::reservations::ClassAttendance;
use crate::qos::Direction;
use crate::runtime::{Nanos, Runtime};
use crate::stats::ClassCounters;
use crate::throttle::{Abandoned, Pass, Throttle};

/// What a call asks for, with its length in bytes.
#[derive(Clone, Copy)]
pub enum Work {
    Read(u64),
    /// A read that passes the limits by, since it finds only holes that a mapping is about to fill.
    ReadOfHoles(u64),
    Write(u64),
    Sync,
}

/// A call that has passed its limits. Dropping it ends the call as failed, and counts nothing.
pub struct AdmittedCall<'a> {
    pub(super) runtime: &'a Runtime,
    pub(super) work: Work,
    pub(super) started: Nanos,
    pub(super) counters: Arc<ClassCounters>,
    pub(super) _for_class: Option<ClassAttendance<'a>>,
    pub(super) _for_file: Option<FileAttendance<'a>>,
}

impl Work {
    pub(super) fn direction(self) -> Direction {
        match self {
            Self::Read(_) | Self::ReadOfHoles(_) => Direction::Read,
            Self::Write(_) | Self::Sync => Direction::Write,
        }
    }

    pub(super) fn bytes(self) -> u64 {
        match self {
            Self::Read(bytes) | Self::ReadOfHoles(bytes) | Self::Write(bytes) => bytes,
            Self::Sync => 0,
        }
    }

    pub(super) fn is_reading_data(self) -> bool {
        self.direction() == Direction::Read && self.bytes() > 0
    }

    pub(super) async fn wait_for_limits(
        self,
        throttle: &Throttle,
        pass: &Pass,
    ) -> Result<(), Abandoned> {
        match self {
            Self::Sync | Self::Write(0) => Ok(()),
            Self::ReadOfHoles(_) => throttle.repay(pass).await,
            Self::Read(bytes) | Self::Write(bytes) => {
                throttle.pace(pass, self.direction(), bytes).await
            }
        }
    }
}

impl AdmittedCall<'_> {
    /// Counts the call as a success that moved `bytes`, with the time since it asked for admission.
    pub fn finish(self, bytes: u64) {
        let counters = &self.counters;
        let totals = match self.work {
            Work::Read(_) | Work::ReadOfHoles(_) => {
                Some((&counters.read_bytes, &counters.read_ops))
            }
            Work::Write(_) => Some((&counters.write_bytes, &counters.write_ops)),
            Work::Sync => None,
        };
        if let Some((all_bytes, calls)) = totals {
            all_bytes.fetch_add(bytes, Relaxed);
            calls.fetch_add(1, Relaxed);
        }
        let now = self.runtime.now();
        counters.record_latency(now, now - self.started);
    }
}
