//! When a device is given requests to choose among.
//!
//! A disk serves the nearest of its queued requests first, which saves time if they are scattered.
//! That choice is the disk's and not the policy's, so it is only offered among the requests of one
//! class, and while nobody is in a hurry.

use crate::config::ClassId;
use crate::qos::IMPATIENCE_MEMORY;
use crate::runtime::Nanos;

/// With three to choose from while it serves one, a disk waits half as long for the platter.
const DEPTH: usize = 4;

/// The scattered transfers of one class, with none of another in between.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Run(u64);

#[derive(Default)]
pub struct Sorting {
    run: Run,
    class: Option<ClassId>,
    /// How many transfers of that run are in flight.
    in_flight: usize,
    impatient_until: Nanos,
}

impl Sorting {
    /// For a transfer that does not follow the last one.
    pub fn start(&mut self, class: ClassId) -> Run {
        if self.class.replace(class) != Some(class) {
            (self.run.0, self.in_flight) = (self.run.0 + 1, 0);
        }
        self.in_flight += 1;
        self.run
    }

    pub fn finish(&mut self, run: Run) {
        self.in_flight -= usize::from(run == self.run);
    }

    pub fn note_impatience(&mut self, now: Nanos) {
        self.impatient_until = now + IMPATIENCE_MEMORY;
    }

    /// How many requests the device should have for sorting's sake, given that it has `in_flight`.
    pub fn depth(&self, now: Nanos, in_flight: usize) -> usize {
        match in_flight > 0 && in_flight == self.in_flight && now >= self.impatient_until {
            true => DEPTH,
            false => 0,
        }
    }
}
