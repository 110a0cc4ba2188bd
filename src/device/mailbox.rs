//! Where other threads leave finished operations for the thread that collects them.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::Finished;
use crate::runtime::Nanos;

#[derive(Default)]
pub(super) struct Mailbox {
    contents: Mutex<Contents>,
    changed: Condvar,
}

#[derive(Default)]
struct Contents {
    finished: Vec<Finished>,
    woken: bool,
}

impl Mailbox {
    pub fn deliver(&self, finished: Finished) {
        self.contents.lock().finished.push(finished);
        self.changed.notify_one();
    }

    pub fn wake(&self) {
        self.contents.lock().woken = true;
        self.changed.notify_one();
    }

    /// As [`super::Queue::collect`].
    pub fn collect(&self, timeout: Option<Nanos>, finished: &mut Vec<Finished>) {
        let mut contents = self.contents.lock();
        match timeout.map(Duration::from_nanos) {
            _ if contents.woken || !contents.finished.is_empty() => {}
            Some(span) => _ = self.changed.wait_for(&mut contents, span),
            None => self.changed.wait(&mut contents),
        }
        contents.woken = false;
        finished.append(&mut contents.finished);
    }
}
