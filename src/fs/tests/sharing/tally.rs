//! What some processes count of their own progress.

use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::runtime::{MILLISECOND, Nanos, SECOND};

/// Counts *steps*: a read, a write, a commit, or whatever else a process does again and again.
#[derive(Clone, Default)]
pub struct Tally(Arc<Mutex<Counts>>);

#[derive(Default)]
struct Counts {
    bytes: u64,
    latencies: Vec<Nanos>,
    /// When each step that is under way began.
    begun: Vec<Nanos>,
}

/// The steps that ended within one window.
pub struct Seen {
    seconds: f64,
    bytes: u64,
    /// Sorted.
    latencies: Vec<Nanos>,
    /// The age of the oldest step that had not ended.
    unfinished: Nanos,
}

impl Tally {
    pub fn begin(&self, now: Nanos) {
        self.0.lock().begun.push(now);
    }

    pub fn end(&self, began: Nanos, now: Nanos, bytes: u64) {
        let counts = &mut *self.0.lock();
        let index = counts.begun.iter().position(|&time| time == began);
        counts.begun.swap_remove(index.expect("it has begun"));
        counts.bytes += bytes;
        counts.latencies.push(now - began);
    }

    /// Closes the window that was opened `span` ago, and opens the next.
    pub fn take(&self, now: Nanos, span: Nanos) -> Seen {
        let counts = &mut *self.0.lock();
        counts.latencies.sort_unstable();
        Seen {
            seconds: span as f64 / SECOND as f64,
            bytes: std::mem::take(&mut counts.bytes),
            latencies: std::mem::take(&mut counts.latencies),
            unfinished: counts.begun.iter().min().map_or(0, |began| now - began),
        }
    }
}

impl Seen {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// In MB/s.
    pub fn rate(&self) -> f64 {
        self.bytes as f64 / 1e6 / self.seconds
    }

    pub fn per_second(&self) -> f64 {
        self.latencies.len() as f64 / self.seconds
    }

    pub fn percent_of(&self, solo: &Self) -> f64 {
        100.0 * self.per_second() / solo.per_second()
    }

    pub fn p99_ms(&self) -> Nanos {
        let p99 = self.latencies.get(self.latencies.len() * 99 / 100);
        p99.unwrap_or(&self.unfinished) / MILLISECOND
    }

    pub fn worst_ms(&self) -> Nanos {
        self.unfinished.max(*self.latencies.last().unwrap_or(&0)) / MILLISECOND
    }
}

impl fmt::Display for Seen {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let (steps, rate) = (self.per_second(), self.rate());
        let (p99, worst) = (self.p99_ms(), self.worst_ms());
        write!(
            formatter,
            "{steps:.1}/s, {rate:.1} MB/s, p99 {p99} ms, worst {worst} ms"
        )
    }
}

/// The figures of one test. It prints each, and fails only at its end, so that one run shows them all.
#[derive(Default)]
#[must_use]
pub struct Figures {
    missed: Vec<String>,
}

impl Figures {
    pub fn require(&mut self, is_met: bool, figure: String) {
        println!("{} {figure}", if is_met { "met   " } else { "MISSED" });
        if !is_met {
            self.missed.push(figure);
        }
    }

    #[track_caller]
    pub fn assert_met(self) {
        assert!(self.missed.is_empty(), "missed {:#?}", self.missed);
    }
}
