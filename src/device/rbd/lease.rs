//! Holds writes back unless the cluster has lately confirmed that the image is still ours.
//!
//! The lease is renewed beside the writes, and only while there are any. So a write waits for it
//! only after a pause: an idle time, an outage, or a freeze of this process.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::open_image::OpenImage;
use super::queue::RbdQueue;
use super::tenure::LEASE;
use crate::device::{Finished, Operation, Queue, Token};
use crate::runtime::Nanos;

/// An answer that took longer may date from before a freeze. A shorter limit would stop the writes
/// to a cluster that is merely slow.
const FRESH_ANSWER: Duration = Duration::from_secs(60);

pub(super) struct LeasedQueue(Arc<Shared>);

struct Shared {
    queue: RbdQueue,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Starting an operation takes locks in librbd, which `push` has no time for.
    pushed: Vec<(Token, Operation)>,
    held: Vec<(Token, Operation)>,
    /// By the wall clock, which also counts the time that the machine was suspended.
    renewed_at: Option<SystemTime>,
    is_renewing: bool,
    renewer: Option<JoinHandle<()>>,
}

impl LeasedQueue {
    pub fn new(opened: Arc<OpenImage>) -> Self {
        Self(Arc::new(Shared {
            queue: RbdQueue::new(opened),
            state: Mutex::default(),
        }))
    }
}

impl Queue for LeasedQueue {
    fn push(&self, token: Token, operation: Operation) {
        self.0.state.lock().pushed.push((token, operation));
    }

    fn submit(&self) {
        let mut state = self.0.state.lock();
        let mut ready = std::mem::take(&mut state.pushed);
        let age = state.renewed_at.map_or(Duration::MAX, age_of);
        let mut must_renew_here = false;
        if age > LEASE / 2 && !state.is_renewing && ready.iter().any(changes_the_image) {
            state.is_renewing = true;
            let shared = self.0.clone();
            let thread = std::thread::Builder::new().name("qosfs-lease".to_owned());
            state.renewer = thread.spawn(move || shared.renew()).ok();
            must_renew_here = state.renewer.is_none();
        }
        if age > LEASE {
            let changes = ready.extract_if(.., |one| changes_the_image(one));
            state.held.extend(changes);
        }
        drop(state);
        self.0.start(ready);
        if must_renew_here {
            self.0.renew();
        }
    }

    fn collect(&self, timeout: Option<Nanos>, finished: &mut Vec<Finished>) {
        self.0.queue.mailbox().collect(timeout, finished);
    }

    fn wake(&self) {
        self.0.queue.mailbox().wake();
    }
}

impl Drop for LeasedQueue {
    /// The thread holds the image, which must close before the process ends.
    fn drop(&mut self) {
        let renewer = self.0.state.lock().renewer.take();
        let _ = renewer.map(JoinHandle::join);
    }
}

impl Shared {
    fn renew(&self) {
        let OpenImage { image, tenure, .. } = &*self.queue.opened;
        while let Some(tenure) = tenure {
            let asked_at = SystemTime::now();
            match tenure.confirm(image) {
                Ok(()) if age_of(asked_at) > FRESH_ANSWER => continue,
                Ok(()) => {}
                Err(error) => {
                    log::warn!("the lock on a Ceph image is lost: {error}");
                    self.queue.give_up();
                }
            }
            break;
        }
        let mut state = self.state.lock();
        (state.renewed_at, state.is_renewing) = (Some(SystemTime::now()), false);
        let held = std::mem::take(&mut state.held);
        drop(state);
        self.start(held);
    }

    fn start(&self, operations: Vec<(Token, Operation)>) {
        for (token, operation) in operations {
            self.queue.start(token, operation);
        }
    }
}

fn changes_the_image((_, operation): &(Token, Operation)) -> bool {
    matches!(
        operation,
        Operation::Write { .. } | Operation::Discard { .. }
    )
}

/// If the clock was set back the age is unknown, and counts as too old.
fn age_of(time: SystemTime) -> Duration {
    time.elapsed().unwrap_or(Duration::MAX)
}
