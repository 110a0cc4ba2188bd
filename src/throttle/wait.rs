//! The wait itself: it holds no thread, notices a killed caller, and shows in the stats.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use event_listener::Event;

use super::{Pass, Relief};
use crate::runtime::{MILLISECOND, Nanos, Runtime};
use crate::stats::{ClassCounters, Stats};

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
    pub async fn for_relief(self, ends_it: fn(Relief) -> bool) -> Relief {
        if self.pass.fate.is_none() && self.pass.overdue_at.is_none() {
            return std::future::pending().await;
        }
        // The first tick may come at once, and a short wait is not worth a look at the caller.
        self.ticker.tick(self.runtime).await;
        loop {
            self.ticker.tick(self.runtime).await;
            let relief = self.pass.relief(self.runtime.now());
            if let Some(relief) = relief.filter(|relief| ends_it(*relief)) {
                return relief;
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
        cause: fn(&ClassCounters) -> &AtomicU64,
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
            cause(&counters).fetch_add(now - since, Relaxed);
        }
    }
}
