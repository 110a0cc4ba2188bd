//! Watches the files' queues on behalf of the mode changes.

use std::collections::BTreeMap;

use super::modes::{Demand, Observation};
use crate::qos::policy::floors::Floors;
use crate::qos::{Request, Stream, StreamId};
use crate::runtime::{MILLISECOND, Nanos, SECOND};

/// A file counts towards the demand for this long after its last request.
const LINGER: Nanos = SECOND;
/// Longer than a round over the queues, in which a stream that is short of its rate catches up once.
const RELAPSE: Nanos = SECOND;

/// For how long in a period something has had requests queued or in flight.
#[derive(Default)]
struct BusyTime {
    requests: usize,
    changed_at: Nanos,
    time: Nanos,
}

impl BusyTime {
    fn add(&mut self, now: Nanos, requests: isize) {
        if self.requests > 0 {
            self.time += now.saturating_sub(self.changed_at);
        }
        (self.requests, self.changed_at) = (self.requests.saturating_add_signed(requests), now);
    }

    /// Was it busy for most of the period, which ends now?
    fn end_period(&mut self, now: Nanos, period: Nanos) -> bool {
        self.add(now, 0);
        std::mem::take(&mut self.time) >= period / 5 * 4
    }
}

#[derive(Default)]
struct FileActivity {
    bytes_per_second: Option<u64>,
    busy: BusyTime,
    used_at: Nanos,
    /// The end of the last period in which it kept asking, and was well behind its rate.
    behind_at: Option<Nanos>,
}

#[derive(Default)]
pub struct Monitor {
    pub period_began: Nanos,
    files: BTreeMap<StreamId, FileActivity>,
    busy: BusyTime,
    bytes: u64,
}

impl Monitor {
    pub fn arrive(&mut self, now: Nanos, request: &Request) {
        let file = self.files.entry(request.stream_id()).or_default();
        file.bytes_per_second = request.tag.stream.and_then(Stream::bytes_per_second);
        file.used_at = now;
        file.busy.add(now, 1);
        self.busy.add(now, 1);
    }

    pub fn complete(&mut self, now: Nanos, request: &Request) {
        if let Some(file) = self.files.get_mut(&request.stream_id()) {
            file.used_at = now;
            file.busy.add(now, -1);
        }
        self.busy.add(now, -1);
        self.bytes += request.bytes();
    }

    /// A stream is unsatisfied if it kept asking, and was well behind its rate, in two periods close together.
    pub fn end_period(&mut self, now: Nanos, floors: &Floors<StreamId>) -> Observation {
        let period = (now - std::mem::replace(&mut self.period_began, now)).max(MILLISECOND);
        self.files
            .retain(|_, file| file.busy.requests > 0 || now < file.used_at + LINGER);
        let (mut demand, mut is_unsatisfied) = (Demand::default(), false);
        for (id, file) in &mut self.files {
            let was_busy = file.busy.end_period(now, period);
            let Some(rate) = file.bytes_per_second else {
                demand.best_effort_files += 1;
                continue;
            };
            demand.rated_bytes_per_second = demand.rated_bytes_per_second.saturating_add(rate);
            if was_busy && floors.is_well_behind(now, *id) {
                let before = file.behind_at.replace(now);
                is_unsatisfied |= before.is_some_and(|before| now <= before + RELAPSE);
            }
        }
        Observation {
            demand,
            is_unsatisfied,
            is_saturated: self.busy.end_period(now, period),
            bytes_per_second: std::mem::take(&mut self.bytes) as f64 * SECOND as f64
                / period as f64,
        }
    }
}
