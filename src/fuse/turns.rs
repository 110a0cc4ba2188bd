//! Keeps a class with many busy processes from filling the kernel's one queue of requests.
//!
//! The kernel hands requests over in the order in which they came. Beside a hundred processes that
//! loop over some call, each request of another class would wait for a hundred calls, however cheap
//! they are. So while classes share the mount, the daemon counts its time for each:
//!
//! 1. A class is *crowding* if several of its threads call, and it has had more of that time than
//!    its weight comes to.
//! 2. After each millisecond of its work, a call of such a class [steps aside](step_aside) before
//!    it starts, and so do all that come while any of them is still waiting.
//! 3. Its processes then wait in their class's queue for long work, and not in the kernel. The
//!    threads that read requests are free for the other classes.
//!
//! A class that has the mount to itself is not timed, and takes no lock here.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::config::{ClassId, Config};
use crate::qos::ActiveWeights;
use crate::runtime::{MILLISECOND, Nanos, Runtime, step_aside};

/// A class is alone after so many calls in a row. One that calls more seldom than that loses little
/// by waiting behind the others.
const ALONE_AFTER_CALLS: u32 = 512;
const SLICE: Nanos = MILLISECOND;
/// When the times of all classes come to this, each is halved.
const MEMORY: Nanos = 200 * MILLISECOND;
/// For all calls that have stepped aside. Further ones are served at once.
const MOST_WAITING_BYTES: u32 = 8 << 20;
/// What a waiting call takes beside its data.
const CALL_BYTES: u32 = 2 << 10;

pub struct Turns {
    runtime: Runtime,
    last_class: AtomicU32,
    calls_in_a_row: AtomicU32,
    ledger: Mutex<Ledger>,
}

/// A call, as far as its turn goes.
#[derive(Clone, Copy)]
pub struct Arrival {
    pub class: ClassId,
    pub tid: u32,
    pub data_bytes: u32,
}

#[derive(Default)]
struct Ledger {
    /// A class is active while it has an account.
    weights: ActiveWeights,
    /// Of the classes that have called lately.
    accounts: BTreeMap<ClassId, Account>,
    all_time: Nanos,
    waiting_bytes: u32,
}

#[derive(Default)]
struct Account {
    time: Nanos,
    time_in_slice: Nanos,
    last_tid: Option<u32>,
    slice_has_several_threads: bool,
    waiting_calls: usize,
}

impl Turns {
    pub fn new(runtime: Runtime, config: &Config) -> Self {
        let turns = Self {
            runtime,
            last_class: AtomicU32::new(ClassId::DEFAULT.0),
            calls_in_a_row: AtomicU32::new(ALONE_AFTER_CALLS),
            ledger: Mutex::default(),
        };
        turns.reconfigure(config);
        turns
    }

    pub fn reconfigure(&self, config: &Config) {
        self.ledger.lock().weights.configure(config);
    }

    /// Does `work` and then `end` in the turn of the call's class, or at once if there is no `call`.
    /// It has to be polled to its end.
    pub async fn take<T>(
        &self,
        call: Option<Arrival>,
        mut work: Pin<&mut impl Future<Output = T>>,
        end: impl FnOnce(T),
    ) {
        let Some(call) = call.filter(|call| !self.is_alone(call.class)) else {
            return end(work.await);
        };
        if self.ledger.lock().must_wait(call) {
            step_aside(call.class.0).await;
            self.ledger.lock().end_wait(call);
        }
        let mut end = Some(end);
        let timed = std::future::poll_fn(move |context| {
            let started = self.runtime.now();
            let outcome = work.as_mut().poll(context);
            let ended = outcome.map(|outcome| end.take().expect("work ends once")(outcome));
            let time = self.runtime.now() - started;
            self.ledger.lock().charge(call.class, time);
            ended
        });
        timed.await;
    }

    /// Threads that race here can only miscount by a call.
    fn is_alone(&self, class: ClassId) -> bool {
        if self.last_class.load(Relaxed) != class.0 {
            self.last_class.store(class.0, Relaxed);
            self.calls_in_a_row.store(0, Relaxed);
        }
        self.calls_in_a_row.load(Relaxed) >= ALONE_AFTER_CALLS
            || self.calls_in_a_row.fetch_add(1, Relaxed) >= ALONE_AFTER_CALLS
    }
}

impl Ledger {
    fn must_wait(&mut self, call: Arrival) -> bool {
        let bytes = CALL_BYTES + call.data_bytes;
        let has_room = self.waiting_bytes + bytes <= MOST_WAITING_BYTES;
        self.weights.set_active(call.class, true);
        let due_time = self.all_time as f64 * self.weights.of(call.class) / self.weights.total();
        let account = self.account(call.class);
        let last_tid = account.last_tid.replace(call.tid);
        account.slice_has_several_threads |= last_tid.is_some_and(|last| last != call.tid);
        let mut is_crowded = account.waiting_calls > 0;
        if account.time_in_slice >= SLICE {
            account.time_in_slice = 0;
            is_crowded |= std::mem::take(&mut account.slice_has_several_threads);
        }
        let is_ahead = account.time as f64 > due_time;
        let must_wait = is_crowded && is_ahead && has_room;
        if must_wait {
            account.waiting_calls += 1;
            self.waiting_bytes += bytes;
        }
        must_wait
    }

    fn end_wait(&mut self, call: Arrival) {
        self.account(call.class).waiting_calls -= 1;
        self.waiting_bytes -= CALL_BYTES + call.data_bytes;
    }

    fn charge(&mut self, class: ClassId, time: Nanos) {
        // No poll works for longer, so the rest is time in which the thread had no processor.
        let time = time.min(SLICE);
        let account = self.account(class);
        account.time += time;
        account.time_in_slice += time;
        self.all_time += time;
        if self.all_time > MEMORY {
            self.age();
        }
    }

    fn account(&mut self, class: ClassId) -> &mut Account {
        self.weights.set_active(class, true);
        self.accounts.entry(class).or_default()
    }

    /// Halves the times, and forgets the classes that have none left.
    fn age(&mut self) {
        self.accounts.retain(|class, account| {
            account.time /= 2;
            let stays = account.time > 0 || account.waiting_calls > 0;
            self.weights.set_active(*class, stays);
            stays
        });
        self.all_time = self.accounts.values().map(|account| account.time).sum();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::MICROSECOND;

    const CALLS: u32 = 10_000;

    fn call(class: u32, tid: u32) -> Arrival {
        let (class, data_bytes) = (ClassId(class), 0);
        Arrival {
            class,
            tid,
            data_bytes,
        }
    }

    fn ledger([first, second]: [u32; 2]) -> Ledger {
        let text = format!("class.default.weight = {first}\nclass.maintenance.weight = {second}");
        let mut ledger = Ledger::default();
        ledger.weights.configure(&Config::parse(text).unwrap());
        ledger
    }

    /// How many calls of class 0 wait, if it has `threads` and makes three for each of class 1.
    /// A call waits until the next has come.
    fn waits(threads: u32, weights: [u32; 2]) -> u32 {
        let mut ledger = ledger(weights);
        let (mut waits, mut waiting) = (0, None);
        for number in 0..CALLS {
            if number % 3 == 0 {
                assert!(!ledger.must_wait(call(1, 99)));
                ledger.charge(ClassId(1), 10 * MICROSECOND);
            }
            let next = call(0, number % threads);
            let must_wait = ledger.must_wait(next);
            if let Some(earlier) = std::mem::replace(&mut waiting, must_wait.then_some(next)) {
                ledger.end_wait(earlier);
            }
            ledger.charge(next.class, 10 * MICROSECOND);
            waits += u32::from(must_wait);
        }
        waits
    }

    #[test]
    fn only_a_class_with_several_threads_that_is_beyond_its_weight_waits() {
        assert_eq!(waits(16, [1, 1]), CALLS - 100);
        assert_eq!(waits(1, [1, 1]), 0);
        assert_eq!(waits(16, [4, 1]), 0);
    }

    #[test]
    fn the_calls_that_wait_hold_no_more_than_their_bound() {
        let mut ledger = ledger([1, 1]);
        assert!(!ledger.must_wait(call(0, 4)));
        ledger.charge(ClassId(1), 1);
        ledger.charge(ClassId(0), SLICE);
        let write = Arrival {
            data_bytes: 1 << 20,
            ..call(0, 5)
        };
        assert_eq!((0..100).filter(|_| ledger.must_wait(write)).count(), 7);
    }

    #[test]
    fn a_class_is_alone_until_another_calls_and_again_soon_after() {
        let turns = Turns::new(Runtime::simulated(0), &Config::default());
        assert!(turns.is_alone(ClassId(0)) && !turns.is_alone(ClassId(1)));
        let shared = (0..CALLS).filter(|_| !turns.is_alone(ClassId(0))).count();
        assert_eq!(shared, ALONE_AFTER_CALLS as usize);
    }
}
