//! Where other threads leave finished operations for the thread that collects them.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::Finished;
use crate::runtime::Nanos;

#[derive(Default)]
pub struct Mailbox {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    finished: Vec<Finished>,
    woken: bool,
}

impl Mailbox {
    pub fn deliver(&self, finished: Finished) {
        self.state.lock().finished.push(finished);
        self.changed.notify_one();
    }

    pub fn wake(&self) {
        self.state.lock().woken = true;
        self.changed.notify_one();
    }

    /// As [`super::Queue::collect`].
    pub fn collect(&self, timeout: Option<Nanos>, finished: &mut Vec<Finished>) {
        let mut state = self.state.lock();
        match timeout.map(Duration::from_nanos) {
            _ if state.woken || !state.finished.is_empty() => {}
            Some(span) => _ = self.changed.wait_for(&mut state, span),
            None => self.changed.wait(&mut state),
        }
        state.woken = false;
        finished.append(&mut state.finished);
    }
}
