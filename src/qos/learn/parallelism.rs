//! How many requests the device serves at once.
//!
//! That is the speed-up from overlapping: the time that requests would have taken one by one, over
//! the time that they took together. The first is known from requests that happened to be alone on
//! the device; under steady load, a probe lets one be alone now and then.

use super::mean_times::{MeanTimes, Shape};
use crate::runtime::{MILLISECOND, Nanos};

/// A probe idles the device for about one latency, so this many latencies pass between two.
const LATENCIES_PER_PROBE: Nanos = 100;
const LEAST_PROBE_INTERVAL: Nanos = 500 * MILLISECOND;
/// Requests that took this much longer than they would alone have queued inside the device.
const QUEUEING: f64 = 1.15;
/// A smaller speed-up may be noise, or a disk that sorts its own queue.
const CLEAR_GAIN: f64 = 1.25;
const LEAST_ROUND_COMPLETIONS: usize = 8;

/// One completed transfer.
pub struct Sample {
    pub shape: Shape,
    pub latency: Nanos,
    /// Its part of the time that it spent in flight with others.
    pub share: Nanos,
    pub was_alone: bool,
    /// Did it find the device empty, and complete before all that came after it?
    pub was_first: bool,
}

/// Sums over the overlapped requests since the last estimate.
#[derive(Default)]
struct Round {
    began: Nanos,
    completions: usize,
    /// These three count only requests whose time alone is known.
    time_alone: Nanos,
    latency: Nanos,
    share: Nanos,
    unknown_share: Nanos,
}

pub struct Parallelism {
    speed_up: f64,
    pub is_measured: bool,
    times_alone: MeanTimes,
    round: Round,
    /// For how much more device time requests are to go one by one.
    probe_left: Nanos,
    probed_at: Nanos,
    /// A policy that keeps within the slots would never show that there are more. So now and then
    /// it is offered one more for a round; this is the speed-up measured before that.
    before_trial: Option<f64>,
    tried_at: Nanos,
}

impl Default for Parallelism {
    fn default() -> Self {
        Self {
            speed_up: 1.0,
            is_measured: false,
            times_alone: MeanTimes::default(),
            round: Round::default(),
            probe_left: 0,
            probed_at: 0,
            before_trial: None,
            tried_at: 0,
        }
    }
}

impl Parallelism {
    /// Near one, it rounds down for the most part: a disk that gains a little from its own queue has
    /// one head.
    pub fn slots(&self) -> usize {
        debug_assert!(self.speed_up >= 1.0);
        let rounded = self.speed_up + (self.speed_up / 7.0).min(0.5);
        rounded as usize + usize::from(self.before_trial.is_some())
    }

    /// More than the slots, to hide the way to the device and back, and to find out if it has more.
    pub fn depth(&self, is_contended: bool) -> usize {
        let headroom = if is_contended { 1.25 } else { 2.5 };
        (self.speed_up * headroom) as usize + 1
    }

    pub fn gains_from_overlap(&self) -> bool {
        self.speed_up > CLEAR_GAIN
    }

    pub fn time_alone(&self, shape: Shape) -> Option<Nanos> {
        self.times_alone.known(shape)
    }

    /// While this holds, a request may go only to an empty device.
    pub fn is_probing(&self) -> bool {
        self.probe_left > 0
    }

    /// For a completion that says nothing of the slots. A probe would wait for one that does.
    pub fn skip(&mut self) {
        self.probe_left = 0;
    }

    /// `longest` is how long the larger requests of late take.
    pub fn observe(&mut self, now: Nanos, sample: Sample, longest: Nanos) {
        let Sample {
            shape,
            latency,
            share,
            was_alone,
            was_first,
        } = sample;
        if was_alone {
            self.times_alone.record(shape, latency);
            self.probe_left = self.probe_left.saturating_sub(latency);
            return;
        }
        // Probes may all go to the small requests of another class, and leave this shape unknown.
        if was_first && self.time_alone(shape).is_none() {
            self.times_alone.record(shape, latency);
        }
        // Immediate requests pay no heed to a probe, and may never leave the device empty.
        if now >= self.probed_at + 8 * latency.max(longest) {
            self.probe_left = 0;
        }
        if self.round.completions == 0 {
            self.round.began = now;
        }
        self.round.completions += 1;
        match self.times_alone.known_or_least(shape) {
            Some(time_alone) => {
                self.round.time_alone += time_alone;
                self.round.latency += latency;
                self.round.share += share;
            }
            None => self.round.unknown_share += share,
        }
        let is_complete = self.round.completions >= LEAST_ROUND_COMPLETIONS.max(4 * self.slots())
            && now >= self.round.began + 4 * longest;
        if is_complete {
            self.end_round(now, longest);
        }
    }

    fn end_round(&mut self, now: Nanos, longest: Nanos) {
        let round = std::mem::take(&mut self.round);
        let before_trial = self.before_trial.take();
        let interval = LEAST_PROBE_INTERVAL.max(LATENCIES_PER_PROBE * longest);
        let is_informed = round.share > round.unknown_share;
        if !is_informed || now >= self.probed_at + interval {
            // Long enough for one of the larger requests, or for two of a shape that is new.
            self.probe_left = if is_informed {
                longest / 2
            } else {
                3 * longest / 2
            };
            self.probed_at = now;
        }
        if !is_informed {
            return;
        }
        self.is_measured = true;
        let measured = round.time_alone.min(round.latency) as f64 / round.share as f64;
        if round.latency as f64 > QUEUEING * round.time_alone as f64 {
            self.speed_up = (self.speed_up + (measured - self.speed_up) / 4.0).max(1.0);
            return;
        }
        // The device kept up, which shows only that it can do at least this much.
        let has_gained = before_trial.is_some_and(|before| measured > before + 0.5);
        self.speed_up = measured.max(self.speed_up + f64::from(u8::from(has_gained)));
        if measured > CLEAR_GAIN
            && (has_gained || self.tried_at == 0 || now >= self.tried_at + interval)
        {
            (self.before_trial, self.tried_at) = (Some(measured), now);
        }
    }
}
