//! Which mode OBIS is in, judged a few times a second from what the streams received.

use crate::qos::policy::bucket::Bucket;
use crate::runtime::{MILLISECOND, Nanos, SECOND};

/// How long a mode has to take effect before the next stricter one is tried.
const TRIAL: Nanos = SECOND;
/// How long the load must have been lighter before a mode is left.
const CALM: Nanos = 3 * SECOND / 2;
/// After this long without a request, the device is back in the first mode.
pub const FORGETFULNESS: Nanos = 2 * SECOND;
pub const PERIOD: Nanos = 250 * MILLISECOND;
/// Best effort keeps at least this part of what the device delivered when throttling began.
const LEAST_BEST_EFFORT: f64 = 0.05;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mode {
    #[default]
    Unlimited,
    MinimumEnforced,
    Throttling,
    FairQueueing,
}

impl Mode {
    const ALL: [Self; 4] = [
        Self::Unlimited,
        Self::MinimumEnforced,
        Self::Throttling,
        Self::FairQueueing,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Unlimited => "unlimited",
            Self::MinimumEnforced => "minimum enforced",
            Self::Throttling => "throttling",
            Self::FairQueueing => "fair queueing",
        }
    }
}

/// What is asked of the device.
#[derive(Clone, Copy, Default)]
pub struct Demand {
    /// The sum of the rates of the active streams.
    pub rated_bytes_per_second: u64,
    pub best_effort_files: usize,
}

/// What happened in one period.
pub struct Observation {
    pub demand: Demand,
    pub is_unsatisfied: bool,
    /// Did requests wait for the device, or best effort for its tokens, for most of the period?
    pub is_saturated: bool,
    pub bytes_per_second: f64,
}

#[derive(Default)]
pub struct Modes {
    pub mode: Mode,
    /// Paces best effort in the mode `Throttling`.
    pub best_effort: Bucket,
    peak_bytes_per_second: f64,
    /// The demand under which each mode was last entered from below. Trying the mode below again
    /// under the same demand would only fail again, and flap.
    entered_under: [Demand; 4],
    strained_since: Option<Nanos>,
    strained_at: Nanos,
    calm_since: Option<Nanos>,
}

impl Modes {
    pub fn observe(&mut self, now: Nanos, seen: &Observation) {
        let has_more_to_try = self.mode == Mode::Throttling && self.adjust_throttle(seen);
        let is_strained =
            seen.is_unsatisfied && !has_more_to_try && self.mode != Mode::FairQueueing;
        let is_calm = self.mode != Mode::Unlimited && self.is_lighter(seen);
        // A stream that is short of its rate still catches up for a moment in each of its turns.
        if is_strained {
            self.strained_at = now;
            self.strained_since.get_or_insert(now);
        } else if has_more_to_try || now > self.strained_at + TRIAL {
            self.strained_since = None;
        }
        self.calm_since = is_calm.then(|| self.calm_since.unwrap_or(now));
        let patience = if self.mode == Mode::Unlimited {
            0
        } else {
            TRIAL
        };
        if is_strained
            && self
                .strained_since
                .is_some_and(|since| now >= since + patience)
        {
            self.enter(Mode::ALL[self.mode as usize + 1], seen);
            self.entered_under[self.mode as usize] = seen.demand;
        } else if self.calm_since.is_some_and(|since| now >= since + CALM) {
            self.enter(Mode::ALL[self.mode as usize - 1], seen);
        }
    }

    fn enter(&mut self, mode: Mode, seen: &Observation) {
        (self.mode, self.strained_since, self.calm_since) = (mode, None, None);
        self.peak_bytes_per_second = seen.bytes_per_second.max(1e6);
        self.best_effort.bytes_per_second = self.peak_bytes_per_second / 2.0;
    }

    /// Gives false once best effort is down to its least.
    fn adjust_throttle(&mut self, seen: &Observation) -> bool {
        self.peak_bytes_per_second = self.peak_bytes_per_second.max(seen.bytes_per_second);
        let least = self.peak_bytes_per_second * LEAST_BEST_EFFORT;
        let factor = if seen.is_unsatisfied { 0.5 } else { 1.2 };
        let rate = &mut self.best_effort.bytes_per_second;
        *rate = (*rate * factor).clamp(least, 2.0 * self.peak_bytes_per_second);
        *rate > least
    }

    fn is_lighter(&self, seen: &Observation) -> bool {
        let (then, now) = (self.entered_under[self.mode as usize], seen.demand);
        let has_fewer_rates = now.rated_bytes_per_second < then.rated_bytes_per_second;
        let has_fewer_files = 4 * now.best_effort_files < 3 * then.best_effort_files;
        match seen.is_unsatisfied {
            true => self.mode == Mode::FairQueueing && has_fewer_rates,
            false => has_fewer_rates || has_fewer_files || !seen.is_saturated,
        }
    }
}
