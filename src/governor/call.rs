//! One read, write or sync of an application, from its admission until it is counted.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::file_rates::FileAttendance;
use super::reservations::ClassAttendance;
use crate::qos::Direction;
use crate::runtime::{Nanos, Runtime};
use crate::stats::ClassCounters;
use crate::throttle::{Abandoned, Pass, Throttle};

/// What a call asks for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Work {
    Read,
    /// A read that passes the limits by, since it finds only holes that a mapping is about to fill.
    ReadOfHoles,
    Write,
    Sync,
}

/// A call that has passed its limits. Dropping it ends the call as failed, and counts nothing.
pub struct AdmittedCall<'a> {
    pub(super) runtime: &'a Runtime,
    pub(super) work: Work,
    /// Its length as it was after the wait for limits.
    pub bytes: u64,
    pub(super) started: Nanos,
    pub(super) counters: Arc<ClassCounters>,
    pub(super) for_class: Option<ClassAttendance<'a>>,
    pub(super) for_file: Option<FileAttendance<'a>>,
}

impl Work {
    pub(super) fn direction(self) -> Direction {
        match self {
            Self::Read | Self::ReadOfHoles => Direction::Read,
            Self::Write | Self::Sync => Direction::Write,
        }
    }

    pub(super) async fn wait_for_limits(
        self,
        throttle: &Throttle,
        pass: &Pass,
        bytes: u64,
    ) -> Result<(), Abandoned> {
        match self {
            Self::Sync => Ok(()),
            Self::ReadOfHoles => throttle.repay(pass).await,
            Self::Read | Self::Write => throttle.pace(pass, self.direction(), bytes).await,
        }
    }
}

impl AdmittedCall<'_> {
    /// Counts the call as a success that moved `bytes`, with the time since it asked for admission.
    pub fn finish(self, bytes: u64) {
        let counters = &self.counters;
        let totals = match self.work {
            Work::Read | Work::ReadOfHoles => Some((&counters.read_bytes, &counters.read_ops)),
            Work::Write => Some((&counters.write_bytes, &counters.write_ops)),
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
