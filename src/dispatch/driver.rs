//! Moves requests between the scheduler and the device.
//!
//! Whichever thread changes the scheduler also starts what it lets go, so an uncontended request
//! needs no hand-off. The driver's own thread, a task in a simulation, handles the rest:
//! completions and the scheduler's timer. It leaves those, too, to a thread that polls.
//!
//! While a thread polls and the device has work, new I/O starts at the next poll. Each start is a
//! system call and may wake a kernel thread, which costs as much for one request as for several.

use std::io;
use std::ops::ControlFlow;
use std::sync::{Arc, OnceLock};
use std::thread::Thread;
use std::time::Duration;

use event_listener::Event;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::watch;

use super::requests::Requests;
use crate::device::{Device, Finished, Queue};
use crate::qos::Scheduler;
use crate::runtime::{Nanos, Runtime, run_woken};
use crate::stats::Stats;

const NEVER: Nanos = Nanos::MAX;
/// The driver's thread takes over again if nobody has polled for this long.
const REST: Duration = Duration::from_millis(1);

pub(super) struct Driver {
    pub runtime: Runtime,
    pub writes_through: bool,
    queue: Box<dyn Queue>,
    state: Mutex<State>,
    /// Wakes the task of a simulation.
    changed: Event,
    /// The right to collect from the queue. The driver's thread holds it except while it rests, so
    /// that nobody takes a wake-up that is meant for it.
    collecting: Mutex<Vec<Finished>>,
    thread: OnceLock<Thread>,
}

struct State {
    requests: Requests,
    run_state: RunState,
    /// When the thread will next look at the scheduler unasked; 0 while it is awake.
    alarm: Nanos,
    /// Has another thread polled since the driver's last looked, and not said that it stops?
    is_polled: bool,
    /// The thread will be back within [`REST`], and then starts what nobody else has.
    is_resting: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum RunState {
    Running,
    /// It stops as soon as no request is unfinished.
    Draining,
    Stopped,
}

/// Tells when the thread has let go of the device.
pub(super) struct Ended(watch::Sender<()>);

impl Ended {
    pub async fn wait(&self) {
        self.0.closed().await;
    }
}

/// The thread's hold on the driver. However the thread ends, nobody is left waiting.
struct Duty {
    driver: Arc<Driver>,
    /// Declared last, so that it is dropped after the driver.
    _running: watch::Receiver<()>,
}

impl Drop for Duty {
    fn drop(&mut self) {
        let mut state = self.driver.state.lock();
        state.run_state = RunState::Stopped;
        let responders = state.requests.abandon();
        // A caller that is woken may be dropped on this thread, and with it a lease, which locks.
        drop(state);
        drop(responders);
    }
}

impl Driver {
    pub fn start(
        runtime: Runtime,
        device: &dyn Device,
        scheduler: Scheduler,
        stats: Arc<Stats>,
    ) -> io::Result<(Arc<Self>, Ended)> {
        let queue = device.queue(&runtime)?;
        let driver = Arc::new(Self {
            writes_through: queue.writes_through(),
            queue,
            runtime,
            state: Mutex::new(State {
                requests: Requests::new(device.name(), scheduler, stats),
                run_state: RunState::Running,
                alarm: 0,
                is_polled: false,
                is_resting: false,
            }),
            changed: Event::new(),
            collecting: Mutex::default(),
            thread: OnceLock::new(),
        });
        let ended = Ended(watch::Sender::new(()));
        let duty = Duty {
            driver: driver.clone(),
            _running: ended.0.subscribe(),
        };
        if driver.runtime.is_simulated() {
            driver.runtime.spawn(duty.run_in_virtual_time()).detach();
        } else {
            std::thread::Builder::new()
                .name("qosfs-dispatch".to_owned())
                .spawn(|| duty.run_in_real_time())?;
        }
        Ok((driver, ended))
    }

    pub fn inspect<T>(&self, look: impl FnOnce(&Requests) -> T) -> T {
        look(&self.state.lock().requests)
    }

    /// Calls `change` with the time, and acts on it. After a stop, `change` is dropped instead.
    pub fn change(&self, change: impl FnOnce(&mut Requests, Nanos)) {
        let state = self.state.lock();
        if state.run_state != RunState::Stopped {
            let is_polled = state.is_polled;
            self.apply(state, change);
            if !is_polled {
                self.end_rest();
            }
            if self.runtime.is_simulated() {
                self.changed.notify(1);
            }
        }
    }

    /// Does on this thread what is due now, and tells whether there was anything.
    pub fn poll(&self) -> bool {
        let mut state = self.state.lock();
        state.is_polled = state.run_state == RunState::Running;
        if !state.is_polled || state.requests.is_empty() {
            return false;
        }
        let is_due = (state.requests.ask_at).is_some_and(|at| at <= self.runtime.now());
        drop(state);
        let Some(mut finished) = self.collecting.try_lock() else {
            return false;
        };
        self.queue.submit();
        self.queue.collect(Some(0), &mut finished);
        let has_work = is_due || !finished.is_empty();
        if has_work {
            self.handle(&mut finished);
        }
        has_work
    }

    pub fn stop_polling(&self) {
        let mut state = self.state.lock();
        state.is_polled = false;
        if !state.requests.is_empty() {
            drop(state);
            self.queue.submit();
            self.end_rest();
        }
    }

    /// Only wakes the thread, and so is safe in a destructor.
    pub fn stop_when_drained(&self) {
        let mut state = self.state.lock();
        if state.run_state == RunState::Running {
            state.run_state = RunState::Draining;
            state.requests.scheduler.lift_limits();
            drop(state);
            self.queue.wake();
            self.changed.notify(1);
        }
    }

    /// True if the driver's thread can leave the queue and the timer to another for a while.
    fn begin_rest(&self) -> bool {
        let mut state = self.state.lock();
        if state.is_polled {
            state.alarm = 0;
        }
        state.is_resting = std::mem::take(&mut state.is_polled);
        state.is_resting
    }

    /// Costs no system call unless the thread rests.
    fn end_rest(&self) {
        self.thread.get().into_iter().for_each(Thread::unpark);
    }

    fn apply(&self, mut state: MutexGuard<State>, change: impl FnOnce(&mut Requests, Nanos)) {
        // Read under the lock, so that the scheduler never sees time go backwards.
        let now = self.runtime.now();
        change(&mut state.requests, now);
        let may_wait = state.is_polled && state.is_resting && state.requests.has_any_in_flight();
        let must_start = state.requests.feed(now, &*self.queue) && !may_wait;
        let answers = std::mem::take(&mut state.requests.answers);
        let must_wake = state.requests.ask_at.is_some_and(|at| at < state.alarm)
            || (state.run_state == RunState::Draining && state.requests.is_empty());
        if must_wake {
            state.alarm = 0;
        }
        drop(state);
        // The device gets its next work before the callers get their results.
        if must_start {
            self.queue.submit();
        }
        if must_wake {
            self.queue.wake();
        }
        for (responder, result) in answers {
            responder.send(result);
        }
    }

    fn handle(&self, finished: &mut Vec<Finished>) {
        run_woken(|| {
            let mut state = self.state.lock();
            state.alarm = 0;
            self.apply(state, |requests, now| {
                finished
                    .drain(..)
                    .for_each(|one| requests.finish(now, one, &*self.queue));
            });
        });
    }

    /// Handles what has finished, and tells when to come back at the latest.
    fn step(&self, finished: &mut Vec<Finished>) -> ControlFlow<(), Nanos> {
        self.handle(finished);
        let mut state = self.state.lock();
        if state.run_state == RunState::Draining && state.requests.is_empty() {
            state.run_state = RunState::Stopped;
            return ControlFlow::Break(());
        }
        state.alarm = state.requests.ask_at.unwrap_or(NEVER);
        ControlFlow::Continue(state.alarm)
    }
}

impl Duty {
    fn run_in_real_time(self) {
        // By default the kernel may fire a timer 50 µs late, which is a whole request on an SSD.
        let _ = nix::sys::prctl::set_timerslack(1);
        let driver = &self.driver;
        driver.thread.get_or_init(std::thread::current);
        let mut finished = driver.collecting.lock();
        while let ControlFlow::Continue(alarm) = driver.step(&mut finished) {
            if driver.begin_rest() {
                MutexGuard::unlocked(&mut finished, || std::thread::park_timeout(REST));
                driver.state.lock().is_resting = false;
                driver.queue.submit();
                continue;
            }
            let timeout = (alarm != NEVER).then(|| alarm.saturating_sub(driver.runtime.now()));
            driver.queue.collect(timeout, &mut finished);
        }
    }

    async fn run_in_virtual_time(self) {
        let driver = &self.driver;
        let mut finished = Vec::new();
        while let ControlFlow::Continue(alarm) = driver.step(&mut finished) {
            let changed = driver.changed.listen();
            match alarm.min(driver.queue.next_due().unwrap_or(NEVER)) {
                NEVER => changed.await,
                // Even a device that takes no time lets other tasks run first.
                due if due <= driver.runtime.now() => futures_lite::future::yield_now().await,
                due => _ = driver.runtime.until(due, changed).await,
            }
            driver.queue.collect(Some(0), &mut finished);
        }
    }
}
