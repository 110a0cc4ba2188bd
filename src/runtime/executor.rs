//! The ready tasks, the timers and the clock behind a runtime.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::task::{Poll, Wake, Waker};
use std::time::{Duration, Instant};

use async_task::Runnable;
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::Nanos;
use super::long_work::{LongWork, class_giving_way, poll_task};

pub(super) struct Executor {
    clock: Clock,
    state: Mutex<State>,
    changed: Condvar,
    long_work_added: Condvar,
    next_timer: AtomicU64,
}

enum Clock {
    Real(Instant),
    #[cfg_attr(
        not(test),
        expect(dead_code, reason = "only tests run in virtual time")
    )]
    Virtual(AtomicU64),
}

#[derive(Default)]
struct State {
    ready: VecDeque<Runnable>,
    long_work: LongWork,
    timers: BTreeMap<(Nanos, u64), Waker>,
    /// Every task of a simulation, so that shutting down can drop those that wait.
    tracked: Vec<Waker>,
    rng: fastrand::Rng,
    stopped: bool,
}

impl Executor {
    pub fn real() -> Self {
        Self::new(Clock::Real(Instant::now()), fastrand::Rng::new())
    }

    #[cfg(test)]
    pub fn simulated(seed: u64) -> Self {
        Self::new(
            Clock::Virtual(AtomicU64::new(0)),
            fastrand::Rng::with_seed(seed),
        )
    }

    fn new(clock: Clock, rng: fastrand::Rng) -> Self {
        let state = Mutex::new(State {
            rng,
            ..State::default()
        });
        Self {
            clock,
            state,
            changed: Condvar::new(),
            long_work_added: Condvar::new(),
            next_timer: AtomicU64::new(0),
        }
    }

    pub fn is_simulated(&self) -> bool {
        matches!(self.clock, Clock::Virtual(_))
    }

    pub fn now(&self) -> Nanos {
        match &self.clock {
            Clock::Real(start) => start.elapsed().as_nanos() as Nanos,
            Clock::Virtual(now) => now.load(Relaxed),
        }
    }

    pub fn random(&self) -> u64 {
        self.state.lock().rng.u64(..)
    }

    pub fn track(&self, runnable: &Runnable) {
        if self.is_simulated() {
            self.state.lock().tracked.push(runnable.waker());
        }
    }

    pub fn push(&self, runnable: Runnable) {
        // The task is queued even after a shutdown. Dropping it here could deadlock, since whoever
        // wakes it may hold a lock that its destructors take.
        self.state.lock().ready.push_back(runnable);
        self.changed.notify_one();
    }

    /// For a task that was woken during the poll that has just ended on this thread.
    pub fn push_yielded(&self, runnable: Runnable) {
        let Some(class) = class_giving_way() else {
            return self.push(runnable);
        };
        self.state.lock().long_work.push(class, runnable);
        self.long_work_added.notify_one();
    }

    pub fn set_families(&self, families: Vec<u32>) {
        self.state.lock().long_work.families = families;
    }

    pub fn timer(&self, due: Nanos) -> Timer<'_> {
        Timer {
            executor: self,
            key: (due, self.next_timer.fetch_add(1, Relaxed)),
        }
    }

    /// The life of a worker thread.
    pub fn work(&self) {
        let mut state = self.state.lock();
        while !state.stopped {
            let next_due = state.timers.first_key_value().map(|((due, _), _)| *due);
            let wait = next_due.map(|due| due.saturating_sub(self.now()));
            if wait == Some(0) {
                let (_, waker) = state.timers.pop_first().expect("a timer is due");
                MutexGuard::unlocked(&mut state, || waker.wake());
            } else if let Some(runnable) = state.ready.pop_front() {
                MutexGuard::unlocked(&mut state, || poll_task(runnable));
            } else if let Some(wait) = wait {
                self.changed
                    .wait_for(&mut state, Duration::from_nanos(wait));
            } else {
                self.changed.wait(&mut state);
            }
        }
    }

    /// The life of a thread for the tasks that have given way.
    pub fn do_long_work(&self) {
        let mut state = self.state.lock();
        while !state.stopped {
            match state.long_work.pop() {
                Some(runnable) => MutexGuard::unlocked(&mut state, || poll_task(runnable)),
                None => self.long_work_added.wait(&mut state),
            }
        }
    }

    /// Runs one task of a simulation, or fires its next timer. False if there is neither.
    pub fn step(&self) -> bool {
        let mut state = self.state.lock();
        let choices = state.ready.len() + usize::from(!state.long_work.is_empty());
        if choices > 0 {
            let pick = state.rng.usize(..choices);
            let runnable = (state.ready.swap_remove_back(pick))
                .or_else(|| state.long_work.pop())
                .expect("the pick is in range");
            drop(state);
            poll_task(runnable);
        } else if let Some(((due, _), waker)) = state.timers.pop_first() {
            drop(state);
            if let Clock::Virtual(now) = &self.clock {
                now.fetch_max(due, Relaxed);
            }
            waker.wake();
        } else {
            return false;
        }
        true
    }

    pub fn shut_down(&self) {
        self.state.lock().stopped = true;
        self.changed.notify_all();
        self.long_work_added.notify_all();
        loop {
            let tracked = std::mem::take(&mut self.state.lock().tracked);
            tracked.into_iter().for_each(Waker::wake);
            let ready = std::mem::take(&mut self.state.lock().ready);
            let long_work = std::mem::take(&mut self.state.lock().long_work);
            if ready.is_empty() && long_work.is_empty() {
                return;
            }
        }
    }
}

/// A pending wake-up, cancelled on drop.
pub(super) struct Timer<'a> {
    executor: &'a Executor,
    key: (Nanos, u64),
}

impl Timer<'_> {
    pub fn poll(&self, waker: &Waker) -> Poll<()> {
        if self.executor.now() >= self.key.0 {
            return Poll::Ready(());
        }
        let mut state = self.executor.state.lock();
        let replaced = state.timers.insert(self.key, waker.clone());
        let is_first = state.timers.keys().next() == Some(&self.key);
        drop(state);
        if is_first && replaced.is_none() {
            self.executor.changed.notify_one();
        }
        Poll::Pending
    }
}

impl Drop for Timer<'_> {
    fn drop(&mut self) {
        // Bound to a name so that the waker drops after the lock does.
        let _waker = self.executor.state.lock().timers.remove(&self.key);
    }
}

pub(super) struct WakeFlag(AtomicBool);

impl WakeFlag {
    pub fn raised() -> Self {
        Self(AtomicBool::new(true))
    }

    pub fn take(&self) -> bool {
        self.0.swap(false, SeqCst)
    }
}

impl Wake for WakeFlag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
    }
}
