//! What the daemon remembers of open files or directories, up to a bound.
//!
//! Programs can open any number, so all of it has to be such that a request can work it out again.
//! When the table is full, the users with the most entries lose those that they used least lately.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use dashmap::{DashMap, Entry};
use foldhash::fast::RandomState;
use fuser::FileHandle;
use parking_lot::Mutex;

use crate::backend::Backend;

/// A time of use that is later than any other.
const KEPT_LONGEST: u64 = u64::MAX;

pub struct Recent<T> {
    entries: DashMap<u64, Remembered<T>, RandomState>,
    most: usize,
    /// The map's own count would take all of its locks.
    len: AtomicUsize,
    next_handle: AtomicU64,
    /// Counts additions. It stands for the time.
    clock: AtomicU64,
    sweeping: Mutex<()>,
}

struct Remembered<T> {
    state: Arc<T>,
    uid: u32,
    used_at: AtomicU64,
}

impl<T> Recent<T> {
    /// For the open files of `backend`. A foreign one cannot open them again, and has its own bound.
    pub fn for_backend(backend: &impl Backend, most: usize) -> Self {
        Self::new(backend.foreign().map_or(most, |_| usize::MAX))
    }

    pub fn new(most: usize) -> Self {
        Self {
            entries: DashMap::default(),
            most,
            len: AtomicUsize::new(0),
            next_handle: AtomicU64::new(0),
            clock: AtomicU64::new(0),
            sweeping: Mutex::new(()),
        }
    }

    /// A handle lives from OPEN to RELEASE, however many times it is closed, and is not used again.
    pub fn new_handle(&self) -> FileHandle {
        FileHandle(self.next_handle.fetch_add(1, Relaxed))
    }

    pub fn get(&self, handle: FileHandle) -> Option<Arc<T>> {
        let entry = self.entries.get(&handle.0)?;
        if entry.used_at.load(Relaxed) != KEPT_LONGEST {
            entry.used_at.store(self.clock.load(Relaxed), Relaxed);
        }
        Some(entry.state.clone())
    }

    /// Makes the entry the last that its user loses, however long it is idle.
    pub fn keep_longest(&self, handle: FileHandle) {
        if let Some(entry) = self.entries.get(&handle.0) {
            entry.used_at.store(KEPT_LONGEST, Relaxed);
        }
    }

    /// If another request has added the handle meanwhile, its state is the one that stays.
    pub fn add(&self, handle: FileHandle, uid: u32, state: T) -> Arc<T> {
        let state = match self.entries.entry(handle.0) {
            Entry::Occupied(known) => return known.get().state.clone(),
            Entry::Vacant(free) => {
                self.len.fetch_add(1, Relaxed);
                let used_at = self.clock.fetch_add(1, Relaxed).into();
                let state = Arc::new(state);
                let remembered = Remembered {
                    state,
                    uid,
                    used_at,
                };
                free.insert(remembered).state.clone()
            }
        };
        if self.len.load(Relaxed) > self.most {
            self.sweep();
        }
        state
    }

    pub fn remove(&self, handle: FileHandle) -> Option<Arc<T>> {
        let (_, removed) = self.entries.remove(&handle.0)?;
        self.len.fetch_sub(1, Relaxed);
        Some(removed.state)
    }

    pub fn all(&self) -> Vec<Arc<T>> {
        self.entries.iter().map(|it| it.state.clone()).collect()
    }

    pub fn clear(&self) {
        self.entries.clear();
    }

    /// Drops an eighth at once, so that the sorting costs each addition little.
    fn sweep(&self) {
        let Some(_only_sweeper) = self.sweeping.try_lock() else {
            return;
        };
        let mut newest_first: Vec<_> = (self.entries.iter())
            .map(|it| (it.uid, Reverse(it.used_at.load(Relaxed)), *it.key()))
            .collect();
        newest_first.sort_unstable();
        let mut by_rank: Vec<_> = newest_first
            .chunk_by(|one, other| one.0 == other.0)
            .flat_map(|of_user| of_user.iter().map(|(.., number)| *number).enumerate())
            .collect();
        by_rank.sort_unstable();
        for (_, number) in by_rank.into_iter().skip(self.most - self.most / 8) {
            self.remove(FileHandle(number));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_user_who_opens_without_end_loses_only_idle_entries_of_its_own() {
        let recent = Recent::new(64);
        let [others, busy, kept] = [0, 1, 1000].map(FileHandle);
        recent.add(kept, 2, ());
        recent.keep_longest(kept);
        assert!(recent.get(kept).is_some());
        recent.add(others, 1, ());
        recent.add(busy, 2, ());
        for number in 2..1000 {
            recent.add(FileHandle(number), 2, ());
            assert!(recent.entries.len() <= 64);
            assert!(recent.get(busy).is_some());
        }
        assert!(recent.get(others).is_some() && recent.get(kept).is_some());
        assert!(recent.get(FileHandle(2)).is_none());
    }
}
