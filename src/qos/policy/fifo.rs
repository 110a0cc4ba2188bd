//! First come, first served: no isolation, as a baseline.

use std::collections::VecDeque;

use super::{Choice, Policy};
use crate::qos::{Load, Queued};
use crate::runtime::Nanos;

#[derive(Default)]
pub struct Fifo {
    queue: VecDeque<Queued>,
}

impl Policy for Fifo {
    fn push(&mut self, _now: Nanos, request: Queued) {
        self.queue.push_back(request);
    }

    fn pop(&mut self, _now: Nanos, _load: &Load<'_>) -> Choice {
        self.queue
            .pop_front()
            .map_or(Choice::Nothing, Choice::Serve)
    }

    fn drain(&mut self) -> Vec<Queued> {
        std::mem::take(&mut self.queue).into()
    }
}
