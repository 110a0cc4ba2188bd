//! Paces calls by the limits of their classes.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::wait::{Bell, OnDrop, Waiting};
use super::{Abandoned, Pass, Relief};
use crate::config::{ClassId, Config};
use crate::qos::{Direction, Limiter, Passage};
use crate::runtime::Nanos;
use crate::stats::Counter;

const DEEP_DEBT_BYTES: u64 = 64 << 20;
const DEEP_DEBT_CALLS: u64 = 1 << 14;

#[derive(Default)]
pub struct Limits {
    limiter: Mutex<Limiter<Bell>>,
    /// Spares a volume without limits the lock.
    has_any: AtomicBool,
    is_lifted: AtomicBool,
}

impl Limits {
    pub fn configure(&self, now: Nanos, config: &Config) {
        let mut limiter = self.limiter.lock();
        limiter.configure(now, config);
        self.has_any.store(limiter.has_limits(), Relaxed);
    }

    pub fn are_in_force(&self) -> bool {
        self.has_any.load(Relaxed) && !self.is_lifted.load(Relaxed)
    }

    pub fn is_rested(&self, now: Nanos, class: ClassId) -> bool {
        self.limiter.lock().is_rested(now, class)
    }

    pub fn lift(&self) {
        self.is_lifted.store(true, Relaxed);
    }

    pub async fn pace(
        &self,
        waiting: Waiting<'_>,
        direction: Direction,
        bytes: u64,
    ) -> Result<(), Abandoned> {
        if !self.are_in_force() {
            return Ok(());
        }
        let passages = self.limiter.lock().passages(waiting.pass.class, direction);
        for passage in passages {
            match self.pass(waiting, passage, bytes).await {
                Ok(()) => {}
                Err(Relief::Overdraw) => self.overdraw(waiting.pass, passage, bytes)?,
                Err(Relief::Fail) => return Err(Abandoned),
            }
        }
        Ok(())
    }

    /// Drops a write that an exiting process has left unacknowledged, if the debt is deep already.
    /// One process after another could otherwise write without end through an inherited file.
    fn overdraw(&self, pass: &Pass, passage: Passage, bytes: u64) -> Result<(), Abandoned> {
        let is_forsaken = !pass.outlives_caller && pass.caller_fate().is_some();
        let mut limiter = self.limiter.lock();
        let gate = limiter.gate(passage);
        let [owed_bytes, owed_calls] = gate.debt();
        if is_forsaken && (owed_bytes >= DEEP_DEBT_BYTES || owed_calls >= DEEP_DEBT_CALLS) {
            return Err(Abandoned);
        }
        gate.overdraw(bytes);
        Ok(())
    }

    pub async fn repay(&self, waiting: Waiting<'_>) -> Result<(), Abandoned> {
        if !self.are_in_force() {
            return Ok(());
        }
        let passages = (self.limiter.lock()).passages(waiting.pass.class, Direction::Write);
        for passage in passages {
            let attempt = |now| match self.is_lifted.load(Relaxed) {
                true => Ok(()),
                false => self.limiter.lock().gate(passage).check_solvent(now),
            };
            if attempt(waiting.runtime.now()).is_err() {
                self.note_obstacle(waiting, passage);
                let bell = Bell::default();
                let repaid = waiting.until(&bell, Counter::LimitWaitNanos, attempt);
                if Box::pin(repaid).await == Err(Relief::Fail) {
                    return Err(Abandoned);
                }
            }
        }
        Ok(())
    }

    async fn pass(&self, waiting: Waiting<'_>, passage: Passage, bytes: u64) -> Result<(), Relief> {
        let (bell, place) = {
            let mut limiter = self.limiter.lock();
            let gate = limiter.gate(passage);
            if gate.try_pass(waiting.runtime.now(), passage, bytes) {
                return Ok(());
            }
            let bell = Bell::default();
            (bell.clone(), gate.join(passage, bytes, bell))
        };
        let _in_line = OnDrop(|| {
            let first = self.limiter.lock().gate(passage).leave(place).cloned();
            if let Some(bell) = first {
                bell.notify(1);
            }
        });
        let attempt = |now| match self.is_lifted.load(Relaxed) {
            true => Ok(()),
            false => self.limiter.lock().gate(passage).pass(now, place, bytes),
        };
        self.note_obstacle(waiting, passage);
        waiting.until(&bell, Counter::LimitWaitNanos, attempt).await
    }

    fn note_obstacle(&self, waiting: Waiting<'_>, passage: Passage) {
        let obstacle = self.limiter.lock().obstacle(passage);
        *waiting.stats.class(waiting.pass.class).last_limit.lock() = Some(obstacle);
    }
}
