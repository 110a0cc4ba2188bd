//! A first-come lock for each inode, or other id, which takes memory only while it is held.

use std::collections::VecDeque;
use std::hash::Hash;
use std::sync::Arc;

use dashmap::{DashMap, Entry};
use foldhash::fast::RandomState;

use super::inode::InodeId;

/// The locks that are held, each with those who wait for it.
#[derive(Clone, Default)]
pub struct Locks<Id: Copy + Ord + Hash = InodeId>(Arc<DashMap<Id, Waiters<Id>, RandomState>>);

type Waiters<Id> = VecDeque<oneshot::Sender<Guard<Id>>>;

pub struct Guard<Id: Copy + Ord + Hash> {
    locks: Locks<Id>,
    id: Id,
}

impl<Id: Copy + Ord + Hash> Locks<Id> {
    pub async fn lock(&self, id: Id) -> Guard<Id> {
        let handover = match self.0.entry(id) {
            Entry::Vacant(free) => {
                free.insert(VecDeque::new());
                return self.guard(id);
            }
            Entry::Occupied(mut held) => {
                let (sender, handover) = oneshot::channel();
                let waiting = held.get_mut();
                if waiting.len() == waiting.capacity() {
                    waiting.retain(|waiter| !waiter.is_closed());
                }
                waiting.push_back(sender);
                handover
            }
        };
        handover.await.expect("a lock is handed to each who waits")
    }

    /// Locks in the order of the ids, so that two callers never wait for each other.
    pub async fn lock_all(&self, mut ids: Vec<Id>) -> Vec<Guard<Id>> {
        ids.sort_unstable();
        ids.dedup();
        let mut guards = Vec::with_capacity(ids.len());
        for id in ids {
            guards.push(self.lock(id).await);
        }
        guards
    }

    fn guard(&self, id: Id) -> Guard<Id> {
        let locks = self.clone();
        Guard { locks, id }
    }
}

impl<Id: Copy + Ord + Hash> Drop for Guard<Id> {
    fn drop(&mut self) {
        let mut next = None;
        self.locks.0.remove_if_mut(&self.id, |_, waiting| {
            next = std::iter::from_fn(|| waiting.pop_front()).find(|waiter| !waiter.is_closed());
            next.is_none()
        });
        if let Some(next) = next {
            // If that caller has just given up, the guard is dropped here and passes on in turn.
            drop(next.send(self.locks.guard(self.id)));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_lite::future::{block_on, poll_once};

    use super::*;

    #[test]
    fn a_lock_passes_over_a_caller_who_gave_up_and_is_forgotten_when_free() {
        let (locks, id) = (Locks::default(), InodeId(7));
        block_on(async {
            let held = locks.lock(id).await;
            let mut impatient = Box::pin(locks.lock(id));
            let mut patient = pin!(locks.lock(id));
            assert!(poll_once(&mut impatient).await.is_none());
            assert!(poll_once(&mut patient).await.is_none());
            drop(impatient);
            assert!(poll_once(&mut patient).await.is_none());
            drop(held);
            assert!(poll_once(&mut patient).await.is_some());
        });
        assert!(locks.0.is_empty());
    }

    #[test]
    fn callers_who_gave_up_take_neither_memory_nor_stack() {
        let (locks, id) = (Locks::default(), InodeId(7));
        block_on(async {
            let held = locks.lock(id).await;
            for _ in 0..1000 {
                assert!(poll_once(locks.lock(id)).await.is_none());
            }
            assert!(locks.0.get(&id).unwrap().len() < 10);
            let mut together: Vec<_> = (0..100_000).map(|_| Box::pin(locks.lock(id))).collect();
            for waiter in &mut together {
                assert!(poll_once(waiter).await.is_none());
            }
            drop((together, held));
        });
        assert!(locks.0.is_empty());
    }
}
