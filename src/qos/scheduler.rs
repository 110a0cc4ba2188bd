//! One device's queues, from submission to completion.

use std::collections::VecDeque;

use super::barrier::Barriers;
use super::{Dispatch, Next, Part, Request, Shared, Urgency};
use crate::config::{ClassId, Config};
use crate::runtime::Nanos;

const DEPTH: usize = 8;

/// After any call that changes it, call [`Scheduler::next`] until it gives no dispatch.
pub struct Scheduler {
    queue: VecDeque<(Nanos, Request)>,
    barriers: Barriers,
    in_flight: usize,
    last_event: Nanos,
}

impl Scheduler {
    pub fn new(config: &Config, shared: &Shared) -> Self {
        Self {
            queue: VecDeque::new(),
            barriers: Barriers::default(),
            in_flight: 0,
            last_event: 0,
        }
    }

    pub fn submit(&mut self, now: Nanos, request: Request) {
        match request.tag.urgency {
            Urgency::Immediate => self.queue.push_front((now, request)),
            _ => self.queue.push_back((now, request)),
        }
    }

    /// Submits `writes` now, and `flush` once they have all completed.
    pub fn submit_barrier(&mut self, now: Nanos, writes: &[Request], flush: Request) {
        let ready = self.barriers.hold(writes, flush);
        for request in writes.iter().copied().chain(ready) {
            self.submit(now, request);
        }
    }

    pub fn next(&mut self, now: Nanos) -> Next {
        if self.in_flight >= DEPTH {
            return Next::Nothing;
        }
        let Some((arrived, request)) = self.queue.pop_front() else {
            return Next::Nothing;
        };
        if self.in_flight == 0 {
            self.last_event = now;
        }
        self.in_flight += 1;
        Next::Dispatch(Dispatch {
            class: request.tag.class,
            kind: request.kind,
            offset: request.offset,
            len: request.len,
            parts: vec![Part {
                request,
                share_wait: now - arrived,
            }],
            ticket: 0,
        })
    }

    /// Ends a dispatch, failed or not, and gives the device time to book to its class.
    pub fn complete(&mut self, now: Nanos, dispatch: &Dispatch) -> Nanos {
        self.in_flight -= 1;
        for part in &dispatch.parts {
            if let Some(flush) = self.barriers.completed(part.request.id) {
                self.submit(now, flush);
            }
        }
        now - std::mem::replace(&mut self.last_event, now)
    }

    /// Has `class` had immediate or checkpoint I/O that it must pay for by waiting for a turn?
    pub fn owes(&self, class: ClassId) -> bool {
        false
    }

    /// Keeps every queued request.
    pub fn reconfigure(&mut self, now: Nanos, config: &Config) {}

    /// From now on nothing is held back for the sake of a rate, so that an unmount drains quickly.
    pub fn lift_limits(&mut self) {}

    /// Is nothing queued or in flight?
    pub fn is_empty(&self) -> bool {
        self.in_flight == 0 && self.queue.is_empty()
    }
}
