//! The requests that go to the device at once, because other classes may depend on them.
//!
//! Writes and flushes go as they come: the log has one writer at a time. Reads have no such bound
//! of their own, and a class with many processes could fill the device's queue with them. So each
//! class has only a few in flight, and the rest wait in a line of that class.

use std::collections::{BTreeMap, VecDeque};

use super::elevator::Bundle;
use super::{Action, Queued};
use crate::config::ClassId;

#[derive(Default)]
struct Reads {
    line: VecDeque<Queued>,
    in_flight: usize,
}

#[derive(Default)]
pub struct ImmediateQueue {
    changes: VecDeque<Queued>,
    /// Only the classes that have reads waiting or in flight.
    reads: BTreeMap<ClassId, Reads>,
}

impl ImmediateQueue {
    pub fn push(&mut self, queued: Queued) {
        match queued.request.action {
            Action::Read => (self.reads.entry(queued.class).or_default().line).push_back(queued),
            _ => self.changes.push_back(queued),
        }
    }

    /// `depth` is how many reads a class may have in flight.
    pub fn take(&mut self, depth: usize) -> Option<Bundle> {
        Bundle::from_front(&mut self.changes).or_else(|| {
            let may_go = |reads: &&mut Reads| reads.in_flight < depth && !reads.line.is_empty();
            let reads = self.reads.values_mut().find(may_go)?;
            reads.in_flight += 1;
            Bundle::from_front(&mut reads.line)
        })
    }

    pub fn finish_read(&mut self, class: ClassId) {
        let reads = self.reads.get_mut(&class).expect("the read was taken here");
        reads.in_flight -= 1;
        if reads.in_flight == 0 && reads.line.is_empty() {
            self.reads.remove(&class);
        }
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.changes.is_empty() && self.reads.is_empty()
    }
}
