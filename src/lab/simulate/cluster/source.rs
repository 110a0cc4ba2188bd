//! The clients of one class, and their way through its limits.

use super::Experiment;
use super::agenda::{Agenda, AgendaEvent};
use crate::qos::{Direction, Limiter, Passage, PlaceInLine};
use crate::runtime::Nanos;

/// How many requests of each client may wait at the limits.
const BACKLOG_PER_CLIENT: usize = 16;

pub struct Source {
    index: usize,
    request_bytes: u64,
    /// Where each client is in its file.
    next_stripes: Vec<u64>,
    backlog: usize,
    passages: Vec<Passage>,
    /// How many of the passages the first request has behind it, and its place at the next.
    passed: usize,
    place: Option<PlaceInLine>,
    wakes_at: Nanos,
}

impl Source {
    pub fn new(index: usize, experiment: &Experiment, limiter: &Limiter<usize>) -> Self {
        let clients = (experiment.clients as usize).div_ceil(experiment.demands.len());
        Self {
            index,
            request_bytes: experiment.hardware.request_bytes,
            next_stripes: vec![0; clients],
            backlog: 0,
            passages: limiter.passages(experiment.demands[index].0, Direction::Read),
            passed: 0,
            place: None,
            wakes_at: 0,
        }
    }

    pub fn arrive(&mut self) {
        self.backlog = (self.backlog + 1).min(BACKLOG_PER_CLIENT * self.next_stripes.len());
    }

    /// Lets the first request through, or sees to it that it is tried again in time.
    pub fn pass(&mut self, now: Nanos, limiter: &mut Limiter<usize>, agenda: &mut Agenda) -> bool {
        if self.backlog == 0 {
            return false;
        }
        while let Some(&passage) = self.passages.get(self.passed) {
            let (gate, bytes) = (limiter.gate(passage), self.request_bytes);
            let place = *(self.place).get_or_insert_with(|| gate.join(passage, bytes, self.index));
            if let Err(due) = gate.pass(now, place, bytes) {
                if due != Nanos::MAX && (self.wakes_at <= now || due < self.wakes_at) {
                    self.wakes_at = due;
                    agenda.add(due, AgendaEvent::Tokens(self.index as u32));
                }
                return false;
            }
            if let Some(&next) = gate.leave(place) {
                agenda.add(now, AgendaEvent::Tokens(next as u32));
            }
            (self.passed, self.place) = (self.passed + 1, None);
        }
        (self.passed, self.backlog) = (0, self.backlog - 1);
        true
    }

    /// The file and the stripe that one of the clients reads next.
    pub fn next_stripe(&mut self, rng: &mut fastrand::Rng) -> (u64, u64) {
        let client = rng.u64(..self.next_stripes.len() as u64);
        let stripe = &mut self.next_stripes[client as usize];
        *stripe += 1;
        ((self.index as u64) << 32 | client, *stripe)
    }
}
