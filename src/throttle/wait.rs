//! The wait itself: it holds no thread, notices a killed caller, and shows in the stats.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use event_listener::Event;

use super::{Abandoned, Fate, Pass};
use crate::runtime::{MILLISECOND, Nanos, Runtime};
use crate::stats::{ClassCounters, Stats};

/// How often a waiting call looks whether its caller has been killed or its limit has changed.
const CHECK_INTERVAL: Nanos = 100 * MILLISECOND;

/// Wakes one waiting call.
pub type Bell = Arc<Event>;

#[derive(Clone, Copy)]
pub struct Waiting<'a> {
    pub runtime: &'a Runtime,
    pub stats: &'a Stats,
    pub pass: &'a Pass,
}

/// Runs a function when it is dropped, as it is when a waiting call is cancelled.
pub struct OnDrop<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

impl Waiting<'_> {
    /// Ctrl-C that is caught does not count: a database takes a failed sync for a broken disk.
    pub async fn unless_killed<T>(self, work: impl Future<Output = T>) -> Result<T, Abandoned> {
        let killed = async {
            if self.pass.fate.is_none() || self.pass.outlives_caller {
                return std::future::pending().await;
            }
            loop {
                self.runtime.sleep(CHECK_INTERVAL).await;
                if self.pass.caller_fate() == Some(Fate::Killed) {
                    return Err(Abandoned);
                }
            }
        };
        futures_lite::future::or(async { Ok(work.await) }, killed).await
    }

    /// Repeats `attempt` when `bell` rings or the time that it gave has come, until it succeeds.
    pub async fn until(
        self,
        bell: &Bell,
        cause: fn(&ClassCounters) -> &AtomicU64,
        mut attempt: impl FnMut(Nanos) -> Result<(), Nanos>,
    ) -> Result<(), Abandoned> {
        let counters = self.stats.class(self.pass.class);
        counters.queued.fetch_add(1, Relaxed);
        let _queued = OnDrop(|| {
            counters.queued.fetch_sub(1, Relaxed);
        });
        let mut now = self.runtime.now();
        let mut next_check = now + CHECK_INTERVAL;
        loop {
            let rung = bell.listen();
            let Err(due) = attempt(now) else {
                return Ok(());
            };
            if now >= next_check {
                match self.pass.caller_fate() {
                    // Nobody is kept from exiting, so there is no reason to hurry.
                    Some(Fate::Exited) if self.pass.outlives_caller => {}
                    Some(_) => return Err(Abandoned),
                    None => {}
                }
                next_check = now + CHECK_INTERVAL;
            }
            self.runtime.until(due.min(next_check), rung).await;
            let since = std::mem::replace(&mut now, self.runtime.now());
            cause(&counters).fetch_add(now - since, Relaxed);
        }
    }
}
