//! Keeps long work in memory off the threads that serve all classes.
//!
//! A task that finds everything cached never waits, and would keep its thread for as long as its
//! work lasts. So each poll of a task may make only so many look-ups, or work worth as much:
//!
//! 1. Code that may run many times in one poll calls [`give_way`], which counts a look-up.
//! 2. Once the poll has none left, that call ends the poll, and the task joins its class's
//!    queue in [`LongWork`].
//! 3. Threads that do nothing else take the classes in rotation, for one poll each. So a class gets
//!    no more of them by having more tasks. The classes of one *family* take turns within one place
//!    in that rotation.
//! 4. A task that waits for anything else has left the queues, and is woken as any other.
//!
//! Work is counted and not timed, which costs no reading of a clock and replays in a simulation.

use std::cell::Cell;
use std::collections::VecDeque;

use async_task::Runnable;

/// About 0.1 ms, and more than an ordinary call takes.
const LOOK_UPS_PER_POLL: usize = 128;

thread_local! {
    /// `None` outside a task, where the caller blocks a thread of its own and holds nobody up.
    static LOOK_UPS_LEFT: Cell<Option<usize>> = const { Cell::new(None) };
    /// The class of the task that is ending its poll to give way.
    static GIVING_WAY: Cell<Option<u32>> = const { Cell::new(None) };
}

/// Counts a look-up for the class with this number, after a wait in its queue if none is left.
pub async fn give_way(class: u32) {
    if LOOK_UPS_LEFT.get() == Some(0) {
        step_aside(class).await;
    }
    count_look_ups(1);
}

/// Waits in the queue of the class with this number, whatever look-ups are left.
pub async fn step_aside(class: u32) {
    GIVING_WAY.set(Some(class));
    futures_lite::future::yield_now().await;
}

/// For work that is done already. The next [`give_way`] acts on it.
pub fn count_look_ups(look_ups: usize) {
    let left = LOOK_UPS_LEFT.get();
    LOOK_UPS_LEFT.set(left.map(|left| left.saturating_sub(look_ups)));
}

/// Polls a task once, with all of its look-ups left.
pub(super) fn poll_task(task: Runnable) {
    let outer_look_ups = LOOK_UPS_LEFT.replace(Some(LOOK_UPS_PER_POLL));
    task.run();
    GIVING_WAY.set(None);
    LOOK_UPS_LEFT.set(outer_look_ups);
}

/// For a task that has just ended a poll on this thread and woken itself: its class, if it gave way.
pub(super) fn class_giving_way() -> Option<u32> {
    GIVING_WAY.get()
}

/// Queues by number. The one that is served next is first.
type Rotation<T> = VecDeque<(u32, VecDeque<T>)>;

/// The tasks that have given way, by family and then by class.
#[derive(Default)]
pub(super) struct LongWork {
    rotation: VecDeque<(u32, Rotation<Runnable>)>,
    /// By the number of a class. One that is not listed is a family by itself.
    pub families: Vec<u32>,
}

impl LongWork {
    pub fn is_empty(&self) -> bool {
        self.rotation.is_empty()
    }

    pub fn push(&mut self, class: u32, task: Runnable) {
        let family = self.families.get(class as usize).copied().unwrap_or(class);
        queue_of(queue_of(&mut self.rotation, family), class).push_back(task);
    }

    pub fn pop(&mut self) -> Option<Runnable> {
        take_turn(&mut self.rotation, |classes| {
            take_turn(classes, VecDeque::pop_front)
        })
    }
}

fn queue_of<T>(rotation: &mut Rotation<T>, number: u32) -> &mut VecDeque<T> {
    let place = rotation.iter().position(|(its, _)| *its == number);
    let place = place.unwrap_or_else(|| {
        rotation.push_back((number, VecDeque::new()));
        rotation.len() - 1
    });
    &mut rotation[place].1
}

fn take_turn<T>(
    rotation: &mut Rotation<T>,
    take: impl FnOnce(&mut VecDeque<T>) -> Option<Runnable>,
) -> Option<Runnable> {
    let (number, mut queue) = rotation.pop_front()?;
    let task = take(&mut queue);
    if !queue.is_empty() {
        rotation.push_back((number, queue));
    }
    task
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use super::*;
    use crate::runtime::{Runtime, run_woken};

    #[test]
    fn a_family_with_many_classes_and_tasks_gets_no_more_look_ups_than_a_single_task() {
        const LOOK_UPS: usize = 1000 * LOOK_UPS_PER_POLL;
        let (runtime, look_ups_of_many) = (Runtime::simulated(1), Arc::<AtomicUsize>::default());
        runtime.set_families(vec![0, 1, 2, 1, 1]);
        for class in [1, 3, 4].repeat(7) {
            let look_ups = look_ups_of_many.clone();
            let endless = async move {
                loop {
                    give_way(class).await;
                    look_ups.fetch_add(1, Relaxed);
                }
            };
            runtime.spawn(endless).detach();
        }
        runtime.block_on(runtime.spawn(async {
            for _ in 0..LOOK_UPS {
                give_way(2).await;
            }
        }));
        let ratio = look_ups_of_many.load(Relaxed) as f64 / LOOK_UPS as f64;
        assert!((0.95..1.05).contains(&ratio), "{ratio}");
        runtime.shut_down();
    }

    #[test]
    fn a_call_leaves_its_thread_once_it_has_used_its_look_ups_and_no_sooner() {
        let runtime = Runtime::threaded(1).unwrap();
        let (report, threads) = oneshot::channel();
        let call = async move {
            for _ in 0..LOOK_UPS_PER_POLL {
                give_way(0).await;
            }
            let before = std::thread::current();
            give_way(0).await;
            report.send((before, std::thread::current())).unwrap();
        };
        run_woken(|| runtime.run_here(call));
        let (before, after) = threads.recv().unwrap();
        assert_eq!(before.id(), std::thread::current().id());
        assert_eq!(after.name(), Some("qosfs-long-0"));
        runtime.shut_down();
    }
}
