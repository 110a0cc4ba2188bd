//! Threads for calls that block. Each class has its own share of them, so one whose calls hang
//! keeps no other from making its own.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::config::ClassId;

const THREADS_PER_CLASS: usize = 32;
/// Beyond this, only a class that has no thread gets one.
const THREADS_IN_ALL: usize = 256;
const IDLE_LIFE: Duration = Duration::from_secs(10);

type Job = Box<dyn FnOnce() + Send>;

#[derive(Clone)]
pub struct Pool(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    has_job: Condvar,
}

#[derive(Default)]
struct State {
    /// Of the classes that have a job.
    lanes: HashMap<ClassId, Lane, foldhash::fast::RandomState>,
    /// Jobs that count as running, and that no thread has taken yet.
    ready: VecDeque<(ClassId, Job)>,
    running: usize,
    threads: usize,
}

#[derive(Default)]
struct Lane {
    running: usize,
    waiting: VecDeque<Job>,
}

impl Pool {
    /// One thread stays for good, so that every job is done even if no other can be started.
    pub fn new() -> io::Result<Self> {
        let pool = Self(Arc::default());
        pool.0.state.lock().threads = 1;
        pool.add_thread().map(|()| pool)
    }

    pub fn start(&self, class: ClassId, job: impl FnOnce() + Send + 'static) {
        let mut state = self.0.state.lock();
        let is_full = state.is_full_for(class);
        let lane = state.lanes.entry(class).or_default();
        if is_full {
            return lane.waiting.push_back(Box::new(job));
        }
        lane.running += 1;
        state.running += 1;
        state.ready.push_back((class, Box::new(job)));
        if state.running <= state.threads {
            drop(state);
            self.0.has_job.notify_one();
            return;
        }
        state.threads += 1;
        drop(state);
        if let Err(error) = self.add_thread() {
            log::warn!("a call waits, since no thread can be started for it: {error}");
            self.0.state.lock().threads -= 1;
        }
    }

    /// Whether a new job of the class would have to wait.
    pub fn is_full_for(&self, class: ClassId) -> bool {
        self.0.state.lock().is_full_for(class)
    }

    fn add_thread(&self) -> io::Result<()> {
        let (shared, thread) = (self.0.clone(), std::thread::Builder::new());
        let thread = thread.name("qosfs-below".to_owned());
        thread.spawn(move || shared.work()).map(drop)
    }
}

impl Shared {
    fn work(&self) {
        let mut state = self.state.lock();
        loop {
            if let Some((class, job)) = state.ready.pop_front() {
                MutexGuard::unlocked(&mut state, job);
                state.end_job(class);
            } else if self.has_job.wait_for(&mut state, IDLE_LIFE).timed_out()
                && state.ready.is_empty()
                && state.threads > 1
            {
                state.threads -= 1;
                return;
            }
        }
    }
}

impl State {
    fn is_full_for(&self, class: ClassId) -> bool {
        (self.lanes.get(&class))
            .is_some_and(|lane| lane.running >= THREADS_PER_CLASS || self.running >= THREADS_IN_ALL)
    }

    fn end_job(&mut self, class: ClassId) {
        let lane = self.lanes.get_mut(&class).expect("the class has a job");
        if let Some(next) = lane.waiting.pop_front() {
            return self.ready.push_back((class, next));
        }
        lane.running -= 1;
        self.running -= 1;
        if lane.running == 0 {
            self.lanes.remove(&class);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use parking_lot::RwLock;

    use super::*;

    #[test]
    fn classes_whose_calls_hang_take_a_bounded_number_of_threads_and_leave_one_for_another() {
        const HANGING_CLASSES: usize = 12;
        let (pool, gate) = (Pool::new().unwrap(), Arc::new(RwLock::new(())));
        let (closed, (sender, ended)) = (gate.write(), mpsc::channel());
        for class in 0..HANGING_CLASSES as u32 {
            for _ in 0..100 {
                let (gate, sender) = (gate.clone(), sender.clone());
                pool.start(ClassId(class), move || {
                    drop(gate.read());
                    sender.send(class).unwrap();
                });
            }
        }
        pool.start(ClassId(99), move || sender.send(99).unwrap());
        assert_eq!(ended.recv(), Ok(99));
        let state = pool.0.state.lock();
        assert_eq!(state.lanes[&ClassId(0)].running, THREADS_PER_CLASS);
        assert!(state.threads <= THREADS_IN_ALL + HANGING_CLASSES);
        drop((state, closed));
        assert_eq!(ended.iter().count(), HANGING_CLASSES * 100);
    }
}
