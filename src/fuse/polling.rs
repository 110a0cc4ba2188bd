//! Keeps one thread awake between requests that follow each other closely.
//!
//! Waking a thread takes longer than serving most requests. So a thread that has served one polls
//! the kernel and the devices for a moment before it sleeps. The others keep out of the kernel's
//! way meanwhile, since it would wake one of them for every request.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicI32, AtomicU32, AtomicU64, AtomicUsize};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::{Condvar, Mutex};

use crate::backend::Backend;
use crate::runtime::{MICROSECOND, MILLISECOND, Nanos, Runtime, lending_this_thread};

/// Polling ends when nothing has happened for this long.
const PATIENCE: Nanos = 150 * MICROSECOND;
/// A thread that has found work waiting for this long calls another.
const OVERLOAD: Nanos = 2000 * MICROSECOND;
/// A thread keeps out of the way until the polling one has been gone for this long. So that is the
/// longest that one slow request can hold up others.
const REST: Nanos = 4 * MILLISECOND;
/// While requests keep coming, the devices are seen to after this many, and get their I/O at once.
const BATCH: u32 = 8;
/// A yield takes longer than a look for a request, so most turns of the loop do without.
const LOOKS_PER_YIELD: u32 = 8;
/// A thread that yields and does not run again for this long has lost its processor to a busy
/// process, while the requests waited. One that sleeps instead is woken ahead of such a process.
const DISPLACED_AFTER: Nanos = MILLISECOND;
/// Polling then pauses for this many times as long as the thread was away.
const PAUSE_PER_DISPLACEMENT: u64 = 16;
const LONGEST_PAUSE: Nanos = 250 * MILLISECOND;

pub struct Polling {
    runtime: Runtime,
    kernel: OnceLock<OwnedFd>,
    /// The threads that would take a request now.
    listeners: AtomicUsize,
    credit: Credit,
    /// When a thread last found nothing to do.
    idle_at: AtomicU64,
    /// When a thread last found a request by polling.
    found_at: AtomicU64,
    /// The requests that were found since the devices were last seen to.
    batch: AtomicU32,
    paused_until: AtomicU64,
    resting: Mutex<()>,
    overloaded: Condvar,
}

impl Polling {
    pub fn new(runtime: Runtime, threads: usize) -> Self {
        Self {
            runtime,
            kernel: OnceLock::new(),
            listeners: AtomicUsize::new(threads),
            credit: Credit::default(),
            idle_at: AtomicU64::new(0),
            found_at: AtomicU64::new(0),
            batch: AtomicU32::new(0),
            paused_until: AtomicU64::new(0),
            resting: Mutex::new(()),
            overloaded: Condvar::new(),
        }
    }

    /// Call it before the first request. `kernel` is the mount's descriptor of /dev/fuse.
    pub fn connect(&self, kernel: OwnedFd) {
        self.kernel.get_or_init(|| kernel);
    }

    /// Calls `serve`, and returns when this thread should read the kernel's next request.
    pub fn around(&self, backend: &impl Backend, serve: impl FnOnce()) {
        self.listeners.fetch_sub(1, SeqCst);
        lending_this_thread(serve);
        self.listen(backend, || self.rest());
    }

    /// For a thread that may have more of its request to serve, and so must not rest.
    pub fn in_passing(&self, backend: &impl Backend) {
        self.listeners.fetch_sub(1, SeqCst);
        self.listen(backend, || {});
    }

    /// Calls `keep_away` if another thread listens already.
    fn listen(&self, backend: &impl Backend, keep_away: impl FnOnce()) {
        if self.runtime.now() < self.paused_until.load(Relaxed) || !self.credit.allows_polling() {
            self.listeners.fetch_add(1, SeqCst);
        } else if (self.listeners.compare_exchange(0, 1, SeqCst, SeqCst)).is_ok() {
            let has_request = self.wait_for_request(backend);
            self.credit.note(has_request);
            if !has_request {
                backend.stop_polling();
            }
        } else {
            backend.stop_polling();
            keep_away();
            self.listeners.fetch_add(1, SeqCst);
        }
    }

    /// Taking turns with the polling thread would cost two wake-ups each time.
    fn rest(&self) {
        let (mut resting, mut span) = (self.resting.lock(), REST);
        while span > 0
            && (self
                .overloaded
                .wait_for(&mut resting, Duration::from_nanos(span)))
            .timed_out()
        {
            span = (self.found_at.load(Relaxed) + REST).saturating_sub(self.runtime.now());
        }
    }

    fn wait_for_request(&self, backend: &impl Backend) -> bool {
        let now = || self.runtime.now();
        let mut active_at = now();
        let mut may_batch = self.batch.fetch_add(1, Relaxed) < BATCH;
        let mut looks = 0;
        loop {
            let has_request = std::mem::take(&mut may_batch) && self.kernel_has_request() || {
                self.batch.store(0, Relaxed);
                if backend.poll() {
                    active_at = now();
                }
                self.kernel_has_request()
            };
            let now = now();
            if has_request {
                self.found_at.store(now, Relaxed);
                if now > self.idle_at.load(Relaxed) + OVERLOAD {
                    self.overloaded.notify_one();
                }
                return true;
            }
            self.idle_at.store(now, Relaxed);
            if now > active_at + PATIENCE {
                return false;
            }
            // The caller, or the kernel's part of the I/O, may be waiting for this very processor.
            if looks % LOOKS_PER_YIELD == 0 {
                std::thread::yield_now();
            }
            looks += 1;
            let away = self.runtime.now() - now;
            if away > DISPLACED_AFTER {
                let pause = LONGEST_PAUSE.min(away * PAUSE_PER_DISPLACEMENT);
                self.paused_until.store(now + away + pause, Relaxed);
                return false;
            }
        }
    }

    /// The end of the connection counts as one, since reading is how the thread learns of it.
    fn kernel_has_request(&self) -> bool {
        let kernel = self
            .kernel
            .get()
            .expect("it is set before the first request");
        let mut asked = [PollFd::new(kernel.as_fd(), PollFlags::POLLIN)];
        poll(&mut asked, PollTimeout::ZERO).is_ok_and(|ready| ready > 0)
    }
}

/// Turns polling off where it mostly waits in vain: on a slow device, for a slow caller, or on a
/// processor that the caller needs. Below zero, it counts the requests until the next try.
#[derive(Default)]
struct Credit(AtomicI32);

impl Credit {
    const MOST: i32 = 64;
    /// A vain wait wastes about as much time as this many useful ones save.
    const VAIN_WAIT: i32 = 4;
    const REQUESTS_BETWEEN_TRIES: i32 = 256;
    const FOR_A_TRY: i32 = 2 * Self::VAIN_WAIT;

    fn allows_polling(&self) -> bool {
        let count_up = |credit: i32| match credit {
            -1 => Some(Self::FOR_A_TRY),
            _ => (credit < 0).then_some(credit + 1),
        };
        self.0.fetch_update(Relaxed, Relaxed, count_up).is_err()
    }

    fn note(&self, was_useful: bool) {
        let credit = match self.0.load(Relaxed) {
            credit if was_useful => Self::MOST.min(credit + 1),
            credit if credit >= Self::VAIN_WAIT => credit - Self::VAIN_WAIT,
            _ => -Self::REQUESTS_BETWEEN_TRIES,
        };
        self.0.store(credit, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 10,000 requests are polled for, if every `period`-th wait is in vain.
    fn waits(period: usize) -> usize {
        let (credit, mut waits) = (Credit::default(), 0);
        for _ in 0..10_000 {
            if credit.allows_polling() {
                waits += 1;
                credit.note(waits % period != 0);
            }
        }
        waits
    }

    #[test]
    fn polling_goes_on_only_while_few_waits_are_in_vain() {
        assert_eq!(waits(10), 10_000);
        assert!(waits(1) < 150 && waits(2) < 300);
    }
}
