//! One process of a load. It counts its own calls, by a clock that all processes share.

mod data_file;

use std::collections::BTreeMap;
use std::ffi::CString;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::time::{ClockId, clock_gettime};
use nix::unistd::{Gid, Uid, setgid, setgroups, setuid};
use serde::{Deserialize, Serialize};

use super::work::CallPattern;
use crate::device::AlignedBuffer;
use crate::lab::bench::process::end_with_parent;
use crate::runtime::{MICROSECOND, MILLISECOND, Nanos};
use data_file::DataFile;

/// The resolution of the record of throughput over time.
pub(super) const TICK: Nanos = 100 * MILLISECOND;

#[derive(Serialize, Deserialize)]
pub(super) struct Assignment {
    pub process_name: String,
    pub uid: Option<u32>,
    /// In the working directory.
    pub files: Vec<String>,
    pub work: CallPattern,
    pub seed: u64,
    /// When the scenario starts, on the clock of [`now`]. The other times count from then.
    pub origin: Nanos,
    pub active: Range<Nanos>,
    pub windows: Vec<Range<Nanos>>,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct CallTally {
    /// How many calls ended in each tick.
    pub ticks: Vec<u64>,
    pub windows: Vec<WindowTally>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct WindowTally {
    /// Those that ended in the window.
    pub calls: u64,
    /// How many took each number of microseconds. It has every call that overlaps the window,
    /// so that a stall cannot hide across the window's edge.
    pub latencies: BTreeMap<u64, u64>,
}

pub(super) fn now() -> Nanos {
    let time = clock_gettime(ClockId::CLOCK_MONOTONIC).expect("Linux has this clock");
    Duration::from(time).as_nanos() as Nanos
}

/// Takes an assignment and gives its tally, both in JSON.
pub fn run(assignment: &str) -> Result<String> {
    let assignment: Assignment =
        serde_json::from_str(assignment).context("this command is for `qosfs bench` alone")?;
    nix::sys::prctl::set_name(&CString::new(&*assignment.process_name)?)?;
    if let Some(uid) = assignment.uid {
        setgroups(&[])?;
        setgid(Gid::from_raw(uid))?;
        setuid(Uid::from_raw(uid))?;
        end_with_parent()?;
    }
    let tally = assignment
        .perform()
        .with_context(|| assignment.files.join(" or "))?;
    Ok(serde_json::to_string(&tally)?)
}

impl Assignment {
    fn perform(&self) -> Result<CallTally> {
        let work = &self.work;
        let mut rng = fastrand::Rng::with_seed(self.seed);
        let mut buffer = AlignedBuffer::zeroed(work.call_bytes as usize);
        let mut tally = CallTally::new(self.windows.len());
        let wait = (self.origin + self.active.start).saturating_sub(now());
        std::thread::sleep(Duration::from_nanos(wait));

        if work.deletes {
            let started = now() - self.origin;
            self.files.iter().try_for_each(std::fs::remove_file)?;
            tally.count(started..now() - self.origin, &self.windows);
            return Ok(tally);
        }
        let files = self.files.iter().map(|name| DataFile::open(name, work));
        let mut files = files.collect::<Result<Vec<_>>>()?;
        while now() < self.origin + self.active.end {
            let is_hit = work.hit_percent.is_some_and(|hits| rng.u8(..100) < hits);
            let file = &mut files[usize::from(is_hit)];
            let offset = file.next_offset(&mut rng)?;
            let started = now();
            if rng.u8(..100) < work.read_percent {
                file.read(offset, &mut buffer)?;
            } else {
                file.write(offset, &buffer)?;
            }
            tally.count(started - self.origin..now() - self.origin, &self.windows);
            if work.think_micros > 0 {
                std::thread::sleep(Duration::from_micros(work.think_micros));
            }
        }
        Ok(tally)
    }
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
