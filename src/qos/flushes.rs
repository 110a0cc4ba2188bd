//! Gathers the flushes that classes ask for after their writes, so that one serves many.
//!
//! A flush covers the writes that have completed when it starts. So a request for one is met by any
//! flush that starts after the last write before it, whoever that flush is for. Each flush leaves a
//! disk idle for a turn of its platter. So a request waits while its class has plenty more to write.

use std::collections::VecDeque;

use super::{Action, Queued, Request, Urgency};
use crate::config::ClassId;
use crate::runtime::{MILLISECOND, Nanos};

/// Data stays in memory until it is flushed. So a flush goes once a class has this many times as
/// much waiting for it as it has left to write, before the class runs out of both.
const UNFLUSHED_PER_UNWRITTEN: u64 = 4;
const LONGEST_WAIT: Nanos = 500 * MILLISECOND;
const LONGEST_AWAITED_WAIT: Nanos = 100 * MILLISECOND;

#[derive(Clone, Default)]
struct ClassState {
    /// Of its writes that are queued or in flight: the bytes of all, and of those that are awaited.
    unwritten_bytes: u64,
    awaited_bytes: u64,
    /// The bytes of its completed writes that no flush has started on.
    unflushed_bytes: u64,
    /// When the first of its requests that no flush has started on is due at the latest.
    due: Option<Nanos>,
    /// Is one of those awaited?
    is_awaited: bool,
}

/// Changes to the device are numbered as they complete.
pub struct Flushes {
    classes: Vec<ClassState>,
    /// The classes that have unflushed bytes or a time that is due.
    involved: Vec<ClassId>,
    /// Each request with the last change that it needs durable, in that order.
    waiting: VecDeque<(u64, Request)>,
    last_change: u64,
    /// The last change that a flush has started on, and the last that a finished one has covered.
    started_on: u64,
    covered: u64,
    flushes_in_flight: usize,
    writes_in_flight: usize,
}

impl Default for Flushes {
    fn default() -> Self {
        Self {
            classes: Vec::new(),
            involved: Vec::new(),
            waiting: VecDeque::new(),
            // Whoever had the device before may have left something in its cache.
            last_change: 1,
            started_on: 0,
            covered: 0,
            flushes_in_flight: 0,
            writes_in_flight: 0,
        }
    }
}

impl Flushes {
    pub fn resize(&mut self, classes: usize) {
        self.classes.resize(classes, ClassState::default());
    }

    /// Takes a request for a flush, which [`Flushes::take_covered`] gives back.
    pub fn ask(&mut self, queued: Queued) {
        self.waiting.push_back((self.last_change, queued.request));
        if self.last_change == self.started_on {
            return;
        }
        let tag = queued.request.tag;
        let is_awaited = tag.urgency == Urgency::Awaited;
        let wait = match tag.stream.and_then(|stream| stream.rate) {
            // A file with a rate has little memory to wait in.
            Some(_) => 0,
            None if is_awaited => LONGEST_AWAITED_WAIT,
            None => LONGEST_WAIT,
        };
        let class = self.involve(queued.class);
        class.due = class.due.into_iter().chain([queued.arrived + wait]).min();
        class.is_awaited |= is_awaited;
    }

    pub fn note_submitted(&mut self, class: ClassId, request: &Request) {
        let (class, (all, awaited)) = (&mut self.classes[class.index()], cached_bytes(request));
        class.unwritten_bytes += all;
        class.awaited_bytes += awaited;
    }

    pub fn note_completed(&mut self, class: ClassId, request: &Request) {
        let (all, awaited) = cached_bytes(request);
        if all > 0 {
            let class = self.involve(class);
            class.unwritten_bytes -= all;
            class.awaited_bytes -= awaited;
            class.unflushed_bytes += all;
        }
    }

    pub fn start(&mut self, action: Action) {
        match action {
            Action::Write => self.writes_in_flight += 1,
            Action::Flush => {
                self.flushes_in_flight += 1;
                self.started_on = self.last_change;
                for id in self.involved.drain(..) {
                    let class = &mut self.classes[id.index()];
                    (class.unflushed_bytes, class.due, class.is_awaited) = (0, None, false);
                }
            }
            _ => {}
        }
    }

    pub fn finish(&mut self, action: Action) {
        match action {
            Action::Write => {
                self.writes_in_flight -= 1;
                self.last_change += 1;
            }
            Action::Discard => self.last_change += 1,
            Action::Flush => {
                self.flushes_in_flight -= 1;
                // Not before all have ended: one that fails may lose what a later one seems to cover.
                if self.flushes_in_flight == 0 {
                    self.covered = self.started_on;
                }
            }
            _ => {}
        }
    }

    /// The requests that a finished flush has met.
    pub fn take_covered(&mut self) -> Option<Vec<Request>> {
        let count = (self.waiting).partition_point(|(needed, _)| *needed <= self.covered);
        let covered = self.waiting.drain(..count).map(|(_, request)| request);
        (count > 0).then(|| covered.collect())
    }

    /// When a flush should start, and for which class. While one is in flight, no other should.
    pub fn due(&self) -> Option<(Nanos, ClassId)> {
        if self.flushes_in_flight > 0 || self.waiting.is_empty() {
            return None;
        }
        let due = |id: &ClassId| {
            let class = &self.classes[id.index()];
            let is_ripe = class.unflushed_bytes >= UNFLUSHED_PER_UNWRITTEN * class.unwritten_bytes
                || (class.is_awaited && class.awaited_bytes == 0);
            class.due.map(|due| (if is_ripe { 0 } else { due }, *id))
        };
        self.involved.iter().filter_map(due).min()
    }

    /// Would a flush that starts now leave the cache empty?
    pub fn would_empty_cache(&self) -> bool {
        self.flushes_in_flight + self.writes_in_flight == 0
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    fn involve(&mut self, id: ClassId) -> &mut ClassState {
        let class = &mut self.classes[id.index()];
        if class.unflushed_bytes == 0 && class.due.is_none() {
            self.involved.push(id);
        }
        class
    }
}

/// What a request puts in the device's cache, and how much of that a caller waits for.
fn cached_bytes(request: &Request) -> (u64, u64) {
    match (request.action, request.tag.urgency) {
        (Action::Write, Urgency::Awaited) => (request.len, request.len),
        (Action::Write, _) => (request.len, 0),
        _ => (0, 0),
    }
}
