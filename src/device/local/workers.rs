//! I/O by a pool of threads, for where io_uring is forbidden or cannot do the job.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::blocking::DeviceFile;
use crate::device::mailbox::Mailbox;
use crate::device::{Finished, Operation, Queue, Token};
use crate::runtime::Nanos;

const MAX_THREADS: usize = 32;

pub(super) struct ThreadQueue {
    workers: Workers,
    mailbox: Arc<Mailbox>,
}

impl ThreadQueue {
    pub fn new(handle: Arc<DeviceFile>) -> Self {
        let mailbox = Arc::new(Mailbox::default());
        let outlet = mailbox.clone();
        let workers = Workers::new(handle, move |finished| outlet.deliver(finished));
        Self { workers, mailbox }
    }
}

impl Queue for ThreadQueue {
    fn push(&self, token: Token, operation: Operation) {
        self.workers.start(token, operation);
    }

    fn collect(&self, timeout: Option<Nanos>, finished: &mut Vec<Finished>) {
        self.mailbox.collect(timeout, finished);
    }

    fn wake(&self) {
        self.mailbox.wake();
    }
}

/// Threads that are started as they are needed, and joined on drop.
pub(super) struct Workers(Arc<Shared>);

struct Shared {
    handle: Arc<DeviceFile>,
    deliver: Box<dyn Fn(Finished) + Send + Sync>,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<(Token, Operation)>,
    threads: Vec<JoinHandle<()>>,
    busy_threads: usize,
    is_closing: bool,
}

impl Workers {
    pub fn new(
        handle: Arc<DeviceFile>,
        deliver: impl Fn(Finished) + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(Shared {
            handle,
            deliver: Box::new(deliver),
            state: Mutex::default(),
            changed: Condvar::new(),
        }))
    }

    pub fn start(&self, token: Token, operation: Operation) {
        let mut state = self.0.state.lock();
        let threads = state.threads.len();
        if state.busy_threads + state.waiting.len() >= threads && threads < MAX_THREADS {
            let shared = self.0.clone();
            let builder = std::thread::Builder::new().name("qosfs-io".to_owned());
            match builder.spawn(move || shared.work()) {
                Ok(thread) => state.threads.push(thread),
                // The threads that there are will get to it.
                Err(_) if threads > 0 => {}
                Err(error) => {
                    let result = Err(error);
                    return (self.0.deliver)(Finished {
                        token,
                        operation,
                        result,
                    });
                }
            }
        }
        state.waiting.push_back((token, operation));
        drop(state);
        self.0.changed.notify_one();
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.is_closing = true;
        let threads = std::mem::take(&mut state.threads);
        drop(state);
        self.0.changed.notify_all();
        for thread in threads {
            let _ = thread.join();
        }
    }
}

impl Shared {
    fn work(&self) {
        let mut state = self.state.lock();
        loop {
            if let Some((token, mut operation)) = state.waiting.pop_front() {
                state.busy_threads += 1;
                MutexGuard::unlocked(&mut state, || {
                    let result = self.handle.perform(&mut operation);
                    (self.deliver)(Finished {
                        token,
                        operation,
                        result,
                    });
                });
                state.busy_threads -= 1;
            } else if state.is_closing {
                return;
            } else {
                self.changed.wait(&mut state);
            }
        }
    }
}
