//! The wait itself: it holds no thread, notices a killed caller, and shows in the stats.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use dashmap::DashMap;
use event_listener::{Event, EventListener};

use super::pass::FateCheck;
use super::{Pass, Relief};
use crate::runtime::{MILLISECOND, Nanos, Runtime};
use crate::stats::{Counter, Stats};

/// How often a waiting call looks whether its caller has been killed or its limit has changed.
const CHECK_INTERVAL: Nanos = 100 * MILLISECOND;

/// The caller went away while it was throttled.
#[derive(Debug)]
pub struct Abandoned;

/// Wakes one waiting call.
pub type Bell = Arc<Event>;

#[derive(Clone, Copy)]
pub struct Waiting<'a> {
    pub runtime: &'a Runtime,
    pub stats: &'a Stats,
    pub pass: &'a Pass,
    pub ticker: &'a Arc<Ticker>,
}

/// One timer for all the calls that wait for a device. Most of them end within microseconds, and
/// a timer for each would wake a thread for each.
#[derive(Default)]
pub struct Ticker {
    ticked: Event,
    is_set: AtomicBool,
    /// The callers whose calls have waited long, by the address of their check. A caller may have
    /// tens of thousands of such calls, so one task looks at it for all of them.
    watched: DashMap<usize, Event>,
}

impl Ticker {
    async fn tick(self: &Arc<Self>, runtime: &Runtime) {
        let ticked = self.ticked.listen();
        if !self.is_set.swap(true, SeqCst) {
            let (ticker, clock) = (self.clone(), runtime.clone());
            let timer = async move {
                clock.sleep(CHECK_INTERVAL).await;
                ticker.is_set.store(false, SeqCst);
                ticker.ticked.notify(usize::MAX);
            };
            runtime.spawn(timer).detach();
        }
        ticked.await;
    }

    /// Ends at the first tick at which `check` tells of a fate.
    fn until_fate(self: &Arc<Self>, runtime: &Runtime, check: &FateCheck) -> EventListener {
        let key = Arc::as_ptr(check).addr();
        let start_watching = || {
            let watch = self.clone().watch(runtime.clone(), key, check.clone());
            runtime.spawn(watch).detach();
            Event::new()
        };
        self.watched
            .entry(key)
            .or_insert_with(start_watching)
            .listen()
    }

    async fn watch(self: Arc<Self>, runtime: Runtime, key: usize, check: FateCheck) {
        loop {
            self.tick(&runtime).await;
            let has_fate = check().is_some();
            let is_over = |_: &usize, calls: &Event| has_fate || calls.total_listeners() == 0;
            if let Some((_, calls)) = self.watched.remove_if(&key, is_over) {
                calls.notify(usize::MAX);
                return;
            }
        }
    }
}

/// Runs a function when it is dropped, as it is when a waiting call is cancelled.
pub struct OnDrop<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

impl Waiting<'_> {
    pub fn count_as_queued(self) -> impl Drop + use<> {
        let counters = self.stats.class(self.pass.class);
        counters.queued.fetch_add(1, Relaxed);
        OnDrop(move || {
            counters.queued.fetch_sub(1, Relaxed);
        })
    }

    /// Ends once the caller's fate calls for a relief that `ends_it` takes.
    pub async fn for_relief(&self, ends_it: fn(Relief) -> bool) -> Relief {
        if self.pass.fate.is_none() && self.pass.overdue_at.is_none() {
            return std::future::pending().await;
        }
        // The first tick may come at once, and a short wait is not worth a look at the caller.
        self.ticker.tick(self.runtime).await;
        self.ticker.tick(self.runtime).await;
        loop {
            let now = self.runtime.now();
            if let Some(relief) = self.pass.relief(now).filter(|relief| ends_it(*relief)) {
                return relief;
            }
            let fate = (self.pass.fate.as_ref()).map(|it| self.ticker.until_fate(self.runtime, it));
            match (fate, self.pass.overdue_at.filter(|due| *due > now)) {
                (Some(fate), None) => fate.await,
                // Boxed, since few mounts have a time limit and many calls may wait here.
                (Some(fate), Some(due)) => _ = Box::pin(self.runtime.until(due, fate)).await,
                (None, Some(due)) => Box::pin(self.runtime.sleep_until(due)).await,
                (None, None) => std::future::pending().await,
            }
        }
    }

    /// Waits until `bell` rings, or it is time to look at the caller again.
    pub async fn pause(self, bell: &Bell) {
        let due = self.runtime.now() + CHECK_INTERVAL;
        self.runtime.until(due, bell.listen()).await;
    }

    /// Repeats `attempt` when `bell` rings or the time that it gave has come, until it succeeds
    /// or the caller's fate ends the wait.
    pub async fn until(
        self,
        bell: &Bell,
        cause: Counter,
        mut attempt: impl FnMut(Nanos) -> Result<(), Nanos>,
    ) -> Result<(), Relief> {
        let counters = self.stats.class(self.pass.class);
        let _queued = self.count_as_queued();
        let mut now = self.runtime.now();
        // At once, since a dying caller may have thousands of calls that come here one by one.
        let mut next_check = now;
        loop {
            let rung = bell.listen();
            let Err(due) = attempt(now) else {
                return Ok(());
            };
            if now >= next_check {
                if let Some(relief) = self.pass.relief(now) {
                    return Err(relief);
                }
                next_check = now + CHECK_INTERVAL;
            }
            self.runtime.until(due.min(next_check), rung).await;
            let since = std::mem::replace(&mut now, self.runtime.now());
            counters.add(now, cause, now - since);
        }
    }
}
