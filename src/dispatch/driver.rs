//! Moves requests between the scheduler and the device.
//!
//! Whichever thread changes the scheduler also starts what it lets go, so an uncontended request
//! needs no hand-off. The driver's own thread, a task in a simulation, handles the rest:
//! completions and the scheduler's timer.

use std::io;
use std::ops::ControlFlow;
use std::sync::Arc;

use event_listener::Event;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::watch;

use super::requests::Requests;
use crate::device::{Device, Finished, Queue};
use crate::qos::Scheduler;
use crate::runtime::{Nanos, Runtime, run_woken};
use crate::stats::Stats;

const NEVER: Nanos = Nanos::MAX;

pub(super) struct Driver {
    pub runtime: Runtime,
    queue: Box<dyn Queue>,
    state: Mutex<State>,
    /// Wakes the task of a simulation.
    changed: Event,
}

struct State {
    requests: Requests,
    phase: Phase,
    /// When the thread will next look at the scheduler unasked; 0 while it is awake.
    alarm: Nanos,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Running,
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
        state.phase = Phase::Stopped;
        state.requests.abandon();
    }
}

impl Driver {
    pub fn start(
        runtime: Runtime,
        device: &dyn Device,
        scheduler: Scheduler,
        stats: Arc<Stats>,
    ) -> io::Result<(Arc<Self>, Ended)> {
        let driver = Arc::new(Self {
            queue: device.queue(&runtime)?,
            runtime,
            state: Mutex::new(State {
                requests: Requests::new(device.name(), scheduler, stats),
                phase: Phase::Running,
                alarm: 0,
            }),
            changed: Event::new(),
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
        if state.phase != Phase::Stopped {
            self.apply(state, change);
            if self.runtime.is_simulated() {
                self.changed.notify(1);
            }
        }
    }

    /// Only wakes the thread, and so is safe in a destructor.
    pub fn stop_when_drained(&self) {
        let mut state = self.state.lock();
        if state.phase == Phase::Running {
            state.phase = Phase::Draining;
            state.requests.scheduler.lift_limits();
            drop(state);
            self.queue.wake();
            self.changed.notify(1);
        }
    }

    fn apply(&self, mut state: MutexGuard<State>, change: impl FnOnce(&mut Requests, Nanos)) {
        // Read under the lock, so that the scheduler never sees time go backwards.
        let now = self.runtime.now();
        change(&mut state.requests, now);
        let pushed = state.requests.feed(now, &*self.queue);
        let answers = std::mem::take(&mut state.requests.answers);
        let must_wake = state.requests.ask_at.is_some_and(|at| at < state.alarm)
            || (state.phase == Phase::Draining && state.requests.is_empty());
        if must_wake {
            state.alarm = 0;
        }
        drop(state);
        // The device gets its next work before the callers get their results.
        if pushed {
            self.queue.submit();
        }
        if must_wake {
            self.queue.wake();
        }
        for (reply, result) in answers {
            reply.send(result);
        }
    }

    /// Handles what has finished, and tells when to come back at the latest.
    fn step(&self, finished: &mut Vec<Finished>) -> ControlFlow<(), Nanos> {
        run_woken(|| {
            let mut state = self.state.lock();
            state.alarm = 0;
            self.apply(state, |requests, now| {
                finished
                    .drain(..)
                    .for_each(|one| requests.finish(now, one, &*self.queue));
            });
        });
        let mut state = self.state.lock();
        if state.phase == Phase::Draining && state.requests.is_empty() {
            state.phase = Phase::Stopped;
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
        let mut finished = Vec::new();
        while let ControlFlow::Continue(alarm) = driver.step(&mut finished) {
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
