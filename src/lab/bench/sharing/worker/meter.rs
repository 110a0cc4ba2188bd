//! How a worker counts its calls, by a clock that all processes share.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use nix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

use crate::lab::bench::process::check_interrupt;
use crate::runtime::{MICROSECOND, MILLISECOND, Nanos};

/// The resolution of the record of throughput over time.
pub const TICK: Nanos = 100 * MILLISECOND;

pub fn now() -> Nanos {
    let time = clock_gettime(ClockId::CLOCK_MONOTONIC).expect("Linux has this clock");
    Duration::from(time).as_nanos() as Nanos
}

/// Tells a worker when to stop, and tallies its calls until then.
pub struct Meter<'a> {
    /// When the scenario starts, on the clock of [`now`]. The other times count from then.
    origin: Nanos,
    end: Nanos,
    windows: &'a [Range<Nanos>],
    pub tally: CallTally,
}

impl<'a> Meter<'a> {
    /// Returns at the start of `active`.
    pub fn start(
        origin: Nanos,
        active: &Range<Nanos>,
        windows: &'a [Range<Nanos>],
    ) -> Result<Self> {
        while let Some(left) = (origin + active.start).checked_sub(now()) {
            check_interrupt()?;
            std::thread::sleep(Duration::from_nanos(left.min(TICK)));
        }
        Ok(Self {
            origin,
            end: active.end,
            windows,
            tally: CallTally::new(windows.len()),
        })
    }

    pub fn time_left(&self) -> Nanos {
        (self.origin + self.end).saturating_sub(now())
    }

    pub fn is_over(&self) -> bool {
        self.time_left() == 0
    }

    /// Makes one call and counts it.
    pub fn time(&mut self, call: impl FnOnce() -> Result<()>) -> Result<()> {
        let started = now();
        call()?;
        self.count(started..now());
        Ok(())
    }

    /// Counts a call by its times on the clock of [`now`].
    pub fn count(&mut self, call: Range<Nanos>) {
        let [start, end] = [call.start, call.end].map(|time| time.saturating_sub(self.origin));
        self.tally.count(start..end, self.windows);
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct CallTally {
    /// How many calls ended in each tick.
    pub ticks: Vec<u64>,
    pub windows: Vec<WindowTally>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct WindowTally {
    /// Those that ended in the window.
    pub calls: u64,
    /// How many took each number of microseconds. It has every call that overlaps the window,
    /// so that a stall cannot hide across the window's edge.
    pub latencies: BTreeMap<u64, u64>,
}

impl CallTally {
    pub fn new(windows: usize) -> Self {
        Self {
            ticks: Vec::new(),
            windows: vec![WindowTally::default(); windows],
        }
    }

    pub fn count(&mut self, call: Range<Nanos>, windows: &[Range<Nanos>]) {
        let tick = (call.end / TICK) as usize;
        self.ticks.resize(self.ticks.len().max(tick + 1), 0);
        self.ticks[tick] += 1;
        let micros = (call.end - call.start) / MICROSECOND;
        for (tally, window) in self.windows.iter_mut().zip(windows) {
            tally.calls += u64::from(window.contains(&call.end));
            if call.start < window.end && call.end >= window.start {
                *tally.latencies.entry(micros).or_default() += 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::SECOND;

    #[test]
    fn a_call_counts_where_it_ends_and_its_latency_wherever_it_was_waited_for() {
        let windows = [SECOND..2 * SECOND, 3 * SECOND..4 * SECOND];
        let mut tally = CallTally::new(2);
        tally.count(0..SECOND / 2, &windows);
        tally.count(SECOND / 2..7 * SECOND / 2, &windows);
        assert_eq!([0, 1].map(|index| tally.windows[index].calls), [0, 1]);
        for window in &tally.windows {
            assert_eq!(window.latencies, BTreeMap::from([(3_000_000, 1)]));
        }
        assert_eq!((tally.ticks[5], tally.ticks[35]), (1, 1));
    }
}
