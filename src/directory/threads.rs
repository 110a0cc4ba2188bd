//! Chooses the thread for a call below, and finds out whether the call had to wait.
//!
//! A call goes to the pool, unless it is all but sure to end without waiting. Handing it over would
//! then take longer than the call itself, so it stays on the thread that has read the request. The
//! mount has more such threads than calls may stay on, so one is always free if the guess is wrong.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use nix::sys::resource::{UsageWho, getrusage};
use parking_lot::Mutex;
use slab::Slab;

use super::pool::Pool;
use crate::config::ClassId;
use crate::runtime::{MICROSECOND, Nanos, Runtime, SECOND, is_thread_lent, run_woken};

/// So many calls of a kind in a row have to end without waiting before the next may stay.
const QUICK_IN_A_ROW: u32 = 8;
/// A wrong guess holds up the other requests for a few milliseconds. So no call stays for this long
/// after another class has made one.
const CONTENTION_MEMORY: Nanos = SECOND;
/// A shorter call has not waited for a device.
const SHORTEST_WAIT: Nanos = 15 * MICROSECOND;

thread_local! {
    static IS_IN_CALL: Cell<bool> = const { Cell::new(false) };
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CallKind {
    /// Reads metadata.
    Look,
    /// Changes metadata.
    Change,
    Read,
    Write,
    Sync,
    Close,
    /// Nobody waits for it.
    Background,
}

#[derive(Clone, Copy)]
pub struct Timing {
    pub started: Nanos,
    pub ended: Nanos,
    /// How often the thread slept, as it does for I/O. Losing the processor does not count.
    pub sleeps: u64,
}

impl Timing {
    pub fn has_waited(self) -> bool {
        self.sleeps > 0
    }
}

pub struct Threads {
    runtime: Runtime,
    pool: Pool,
    quick_calls: [AtomicU32; CallKind::Background as usize + 1],
    /// How many more calls may stay.
    spare_threads: AtomicUsize,
    last_class: AtomicU32,
    contended_until: AtomicU64,
    /// When each call that is under way began.
    starts: Mutex<Slab<Nanos>>,
}

/// Whether this thread is making a call, and so may block.
pub fn is_in_call() -> bool {
    IS_IN_CALL.get()
}

impl Threads {
    pub fn new(runtime: Runtime, pool: Pool, spare_threads: usize) -> Arc<Self> {
        Arc::new(Self {
            runtime,
            pool,
            quick_calls: Default::default(),
            spare_threads: spare_threads.into(),
            last_class: AtomicU32::new(ClassId::DEFAULT.0),
            contended_until: AtomicU64::new(0),
            starts: Mutex::default(),
        })
    }

    /// Calls `work` and then `end`, now or later. A call to a server is not `is_local`.
    pub fn start<T>(
        self: &Arc<Self>,
        class: ClassId,
        kind: CallKind,
        is_local: bool,
        work: impl FnOnce() -> T + Send + 'static,
        end: impl FnOnce(T, Timing) + Send + 'static,
    ) {
        let is_awaited = kind != CallKind::Background && is_thread_lent();
        let may_stay = is_awaited && self.is_alone(class) && is_local && self.is_quick(kind);
        let take_one = |spare: usize| spare.checked_sub(1);
        if may_stay && (self.spare_threads.fetch_update(Relaxed, Relaxed, take_one)).is_ok() {
            let (outcome, timing) = self.timed(kind, work);
            self.spare_threads.fetch_add(1, Relaxed);
            return end(outcome, timing);
        }
        let threads = self.clone();
        self.pool.start(class, move || {
            let (outcome, timing) = threads.timed(kind, work);
            run_woken(|| end(outcome, timing));
        });
    }

    /// For work whose end nobody needs to hear of.
    pub fn aside(self: &Arc<Self>, class: ClassId, work: impl FnOnce() + Send + 'static) {
        self.start(class, CallKind::Background, false, work, |(), _| {});
    }

    pub async fn until_one_is_free(&self, class: ClassId) {
        if self.pool.is_full_for(class) {
            let (sender, has_started) = oneshot::async_channel::<()>();
            self.pool.start(class, move || drop(sender));
            _ = has_started.await;
        }
    }

    /// For how long the oldest call has been under way.
    pub fn longest_call(&self) -> Nanos {
        let oldest = self.starts.lock().iter().map(|(_, start)| *start).min();
        oldest.map_or(0, |start| self.runtime.now() - start)
    }

    fn is_quick(&self, kind: CallKind) -> bool {
        self.quick_calls[kind as usize].load(Relaxed) >= QUICK_IN_A_ROW
    }

    fn is_alone(&self, class: ClassId) -> bool {
        let now = self.runtime.now();
        // `maintenance` only asks about the root, and does that for the class that is calling.
        if class != ClassId::MAINTENANCE && self.last_class.swap(class.0, Relaxed) != class.0 {
            (self.contended_until).store(now + CONTENTION_MEMORY, Relaxed);
        }
        now >= self.contended_until.load(Relaxed)
    }

    fn timed<T>(&self, kind: CallKind, work: impl FnOnce() -> T) -> (T, Timing) {
        let (earlier_sleeps, started) = (sleeps_so_far(), self.runtime.now());
        let key = self.starts.lock().insert(started);
        IS_IN_CALL.set(true);
        let outcome = work();
        IS_IN_CALL.set(false);
        let ended = self.runtime.now();
        let sleeps = match ended - started {
            ..SHORTEST_WAIT => 0,
            _ => sleeps_so_far().abs_diff(earlier_sleeps),
        };
        self.starts.lock().remove(key);
        let quick_calls = &self.quick_calls[kind as usize];
        let in_a_row = QUICK_IN_A_ROW.min(quick_calls.load(Relaxed) + 1);
        quick_calls.store(if sleeps > 0 { 0 } else { in_a_row }, Relaxed);
        let timing = Timing {
            started,
            ended,
            sleeps,
        };
        (outcome, timing)
    }
}

fn sleeps_so_far() -> libc::c_long {
    let usage = getrusage(UsageWho::RUSAGE_THREAD);
    usage.map_or(0, |usage| usage.voluntary_context_switches())
}
