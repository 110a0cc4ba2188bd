//! What will happen, in order of time.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::runtime::Nanos;

/// Each has the index of its source or its device.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum AgendaEvent {
    Completion(u32),
    /// The time that a scheduler asked for.
    Timer(u32),
    /// A source may now get past a limit.
    Tokens(u32),
    Arrival(u32),
    /// Of a source, at a device.
    Request {
        device: u32,
        source: u32,
    },
}

#[derive(Default)]
pub struct Agenda(BinaryHeap<Reverse<(Nanos, AgendaEvent)>>);

impl Agenda {
    pub fn add(&mut self, due: Nanos, event: AgendaEvent) {
        self.0.push(Reverse((due, event)));
    }

    pub fn next_before(&mut self, end: Nanos) -> Option<(Nanos, AgendaEvent)> {
        let Reverse((due, _)) = self.0.peek()?;
        (*due < end)
            .then(|| self.0.pop())
            .flatten()
            .map(|next| next.0)
    }
}
