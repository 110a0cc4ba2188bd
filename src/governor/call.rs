//! One read, write or sync of an application, from its admission until it is counted.

use std::sync::Arc;

use super::file_rates::FileAttendance;
use super::reservations::ClassAttendance;
use crate::qos::Direction;
use crate::runtime::{Nanos, Runtime};
use crate::stats::{ClassCounters, Counter};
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
        let (counters, now) = (&self.counters, self.runtime.now());
        let totals = match self.work {
            Work::Read | Work::ReadOfHoles => Some((Counter::ReadBytes, Counter::ReadOps)),
            Work::Write => Some((Counter::WriteBytes, Counter::WriteOps)),
            Work::Sync => None,
        };
        if let Some((all_bytes, calls)) = totals {
            counters.add(now, all_bytes, bytes);
            counters.add(now, calls, 1);
        }
        counters.record_latency(now, now - self.started);
    }
}
