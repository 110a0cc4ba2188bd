//! Deletes dead objects in the background, in small steps, at the cost of the class that let them go.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use event_listener::Event;
use parking_lot::Mutex;

use super::layout::extent::Extent;
use super::layout::key::{self, CHORES, RECORD, VOLUME};
use super::object::{Presence, Resident};
use super::{Error, Intent, ObjectId, Result, Store};
use crate::config::ClassId;
use crate::runtime::{MILLISECOND, Nanos};
use crate::throttle::Pass;

const ITEMS_PER_STEP: usize = 256;
/// Lets a run of deletes share one wake-up.
const GATHER_DELAY: Nanos = 5 * MILLISECOND;
/// A class with more dead objects than this waits before its next change.
const MAX_BACKLOG: usize = 4096;

#[derive(Default)]
pub(super) struct Reaper {
    state: Mutex<State>,
    progress: Event,
}

#[derive(Default)]
struct State {
    /// A class has a task for as long as it has a queue. An object leaves once it is gone.
    queues: BTreeMap<ClassId, VecDeque<(u64, Arc<Resident>)>>,
    last_number: u64,
    /// The chores of an earlier mount are being looked through.
    resuming: bool,
}

#[cfg(test)]
impl Reaper {
    pub fn works_for(&self, class: ClassId) -> bool {
        self.state.lock().queues.contains_key(&class)
    }
}

impl Store {
    pub(super) fn reap_later(&self, class: ClassId, object: Arc<Resident>) {
        let mut state = self.reaper.state.lock();
        state.last_number += 1;
        let number = state.last_number;
        let needs_task = !state.queues.contains_key(&class);
        state
            .queues
            .entry(class)
            .or_default()
            .push_back((number, object));
        drop(state);
        if needs_task && self.env.health.running().is_ok() {
            let (store, job) = (self.clone(), self.env.governor.begin_job(class));
            self.env
                .runtime
                .spawn(async move {
                    store.reap_queue(class).await;
                    drop(job)
                })
                .detach();
        }
    }

    /// Waits until the objects that are dead now are gone.
    pub async fn wait_for_reaper(&self) -> Result<()> {
        let Reaper { state, progress } = &self.reaper;
        self.env
            .health
            .wait_until(progress, || !state.lock().resuming)
            .await?;
        let last = state.lock().last_number;
        let is_past =
            |queue: &VecDeque<(u64, _)>| queue.front().is_none_or(|(number, _)| *number > last);
        self.env
            .health
            .wait_until(progress, || state.lock().queues.values().all(is_past))
            .await
    }

    pub(super) async fn keep_up_with_reaper(&self, class: ClassId) -> Result<()> {
        let backlog = || {
            self.reaper
                .state
                .lock()
                .queues
                .get(&class)
                .map_or(0, VecDeque::len)
        };
        self.env
            .health
            .wait_until(&self.reaper.progress, || backlog() < MAX_BACKLOG)
            .await
    }

    /// Takes up the deletes and truncations that a crash cut short.
    pub(super) fn resume_chores(&self) {
        self.reaper.state.lock().resuming = true;
        let store = self.clone();
        let resume = async move {
            if let Err(error) = store.do_chores().await {
                store.report_chore("look for unfinished deletes", &error);
            }
            store.reaper.state.lock().resuming = false;
            store.reaper.progress.notify(usize::MAX);
        };
        self.env.runtime.spawn(resume).detach();
    }

    async fn do_chores(&self) -> Result<()> {
        let class = ClassId::MAINTENANCE;
        let mut keys = key::table_from(VOLUME, CHORES, &[]);
        while let Some((chore, _)) = self.index.scan(class, &keys, 1).await?.pop() {
            match self.do_chore(class, &chore).await {
                // If the object is gone, this mount made the chore and has done it since.
                Ok(()) | Err(Error::NoSuchObject(_)) => {}
                Err(Error::ReadOnly(_)) => {
                    self.env.health.until_writable().await?;
                    continue;
                }
                Err(error) => self.report_chore("finish a delete or a truncation", &error),
            }
            keys.start = [&chore[..], &[0]].concat();
        }
        Ok(())
    }

    async fn do_chore(&self, class: ClassId, chore: &[u8]) -> Result<()> {
        let id = key::number(chore).ok_or_else(|| Error::damaged("a chore names no object"))?;
        let object = self.resident(class, ObjectId(id)).await?;
        self.keep_up_with_reaper(class).await?;
        if object.state.lock().die_if_unused() {
            self.reap_later(class, object);
            return Ok(());
        }
        (self.lock_for_change(&Pass::of(class), &object).await).map(drop)
    }

    /// A volume that has stopped has said why, and its next mount takes the chores up again.
    pub(super) fn report_chore(&self, what: &str, error: &Error) {
        if self.env.health.running().is_ok() {
            log::error!(
                "cannot {what}: {error}; the space stays in use until the next mount, or if the \
                 volume is damaged, until it is unmounted and `qosfs fsck --repair` has run"
            );
        }
    }

    async fn reap_queue(&self, class: ClassId) {
        self.env.runtime.sleep(GATHER_DELAY).await;
        let mut next = self.reaper.state.lock().queues[&class].front().cloned();
        while let Some((_, object)) = &next
            && self.env.health.until_writable().await.is_ok()
        {
            match self.reap(class, object).await {
                Ok(()) => {}
                Err(Error::ReadOnly(_)) => continue,
                Err(error) => self.report_chore(&format!("delete inode {}", object.id.0), &error),
            }
            let mut state = self.reaper.state.lock();
            let queue = state
                .queues
                .get_mut(&class)
                .expect("only this task removes the queue");
            queue.pop_front();
            next = queue.front().cloned();
            if next.is_none() {
                state.queues.remove(&class);
            }
            drop(state);
            self.reaper.progress.notify(usize::MAX);
        }
    }

    /// The record and its chore go last, so that a crash between two steps starts this again.
    async fn reap(&self, class: ClassId, object: &Arc<Resident>) -> Result<()> {
        let _mapping = object.mapping.write().await;
        // Only now, since a batch that was under way has given some of them extents.
        let never_stored = std::mem::take(&mut object.state.lock().unmapped_blocks);
        self.budget.granted.release(never_stored);
        if object.state.lock().record.fast.blocks > 0 {
            let mut transaction = self.transaction(class);
            transaction.update_state(object, |state| state.record.fast.blocks = 0);
            transaction.commit().await?;
        }
        debug_assert_eq!(object.state.lock().presence, Presence::Dead);
        let mut keys = key::item(object.id, RECORD + 1, &[])..key::item(object.id, u8::MAX, &[]);
        let mut is_large = false;
        loop {
            self.env.pool.pay_debt(class).await;
            self.make_room(class, Intent::Keep).await?;
            if is_large {
                self.index.prefetch(class, &keys).await;
            }
            let items = self.index.scan(class, &keys, ITEMS_PER_STEP).await?;
            let (mut transaction, mut blocks) = (self.transaction(class), 0u64);
            for (key, value) in &items {
                transaction.record.delete(key);
                if key::is_extent(key) {
                    let extent = Extent::decode(key, value.clone())?;
                    transaction.give_up(&extent);
                    blocks = blocks.saturating_add(extent.len());
                }
            }
            let unfinished = items.get(ITEMS_PER_STEP - 1);
            if unfinished.is_none() {
                transaction.record.delete(&key::record(object.id));
                transaction.record.delete(&key::chore(object.id));
                transaction.record.count(-1, 0);
            }
            transaction.commit().await?;
            self.budget.granted.release(blocks);
            let Some((last, _)) = unfinished else {
                return Ok(());
            };
            (keys.start, is_large) = (last.to_vec(), true);
            // A huge file is thousands of steps that need not wait for anything.
            futures_lite::future::yield_now().await;
        }
    }
}
