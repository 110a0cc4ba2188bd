//! What a class waits for.

use std::fmt;

use super::readout::ClassReadout;
use super::totals::{Totals, Waits};

/// The part of a span that requests must wait, in sum, for that to be worth a word.
const NOTABLE_WAIT: f64 = 0.02;
/// A class whose slowest calls take less than this is not slow, unless its waits add up.
const NOTABLE_LATENCY_SECONDS: f64 = 0.02;
/// With less of a device than this, a class is in nobody's way.
const NOTABLE_LOAD: f64 = 0.02;
/// A flush for write-back is put off for half of this on purpose.
const STARVED_AFTER_SECONDS: f64 = 1.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Share,
    Limit,
    Watermark,
    /// Nothing holds the class back, and the device takes its time over the requests.
    Device,
}

impl fmt::Display for Cause {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Share => "share",
            Self::Limit => "limit",
            Self::Watermark => "watermark",
            Self::Device => "device",
        })
    }
}

impl Waits {
    pub(super) fn by_cause(self) -> [(Cause, f64); 3] {
        [
            (Cause::Share, self.share),
            (Cause::Limit, self.limit),
            (Cause::Watermark, self.watermark),
        ]
    }

    fn longest(self) -> (Cause, f64) {
        let longest = self
            .by_cause()
            .into_iter()
            .max_by(|a, b| a.1.total_cmp(&b.1));
        longest.expect("there are causes")
    }
}

impl ClassReadout {
    /// What it waits for most, if it did `done` in the last `seconds` while the other classes took
    /// `others_load` of a device. A class that has slow calls or queued ones always has a cause.
    pub(crate) fn cause(&self, done: &Totals, seconds: f64, others_load: f64) -> Option<Cause> {
        let p99_seconds = self.latency_ms.p99 / 1000.0;
        let is_slow = p99_seconds >= NOTABLE_LATENCY_SECONDS;
        let notable = |(done, seconds): (Totals, f64)| {
            let (cause, waited) = done.waited_seconds.longest();
            let explains_latency = is_slow && waited >= p99_seconds / 2.0;
            (waited > NOTABLE_WAIT * seconds || explains_latency).then_some(cause)
        };
        // A wait for the share is counted only when it ends, so a long one may not be in `done`.
        let counted = notable((*done, seconds)).or_else(|| notable(self.lately()));
        let is_passed_over = self.unserved_seconds > 0.0 && others_load >= NOTABLE_LOAD;
        counted
            .or(is_passed_over.then_some(Cause::Share))
            .or((is_slow || self.queued > 0).then_some(Cause::Device))
    }

    /// Whether it wanted the device in the `seconds` in which it did `done`. A stray request of the
    /// volume's own does not count.
    pub(crate) fn contends(&self, done: &Totals, seconds: f64) -> bool {
        done.operations() > 0
            || done.device_seconds > NOTABLE_LOAD * seconds
            || self.wants_its_share(done, seconds)
    }

    /// Whether it had the device or waited for a good part of those `seconds`, and so would have
    /// used more than the odd request.
    pub(crate) fn wants_its_share(&self, done: &Totals, seconds: f64) -> bool {
        done.device_seconds + done.waited_seconds.sum() > seconds / 4.0
            || self.unserved_seconds >= STARVED_AFTER_SECONDS
    }
}
