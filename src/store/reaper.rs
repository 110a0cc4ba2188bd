//! Deletes dead objects in the background, in small steps, at the cost of the class that let them go.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use event_listener::Event;
use parking_lot::Mutex;

use super::accounts::{Names, Usage};
use super::budget::{Budget, Intent};
use super::core::Core;
use super::draft::Committer;
use super::env::Env;
use super::error::{Error, Result};
use super::journal::Index;
use super::layout::extent::Extent;
use super::layout::key::{self, RECORD};
use super::layout::node::Entry;
use super::layout::object::{ClassKey, ObjectId, ObjectRecord};
use super::objects::{Presence, Resident};
use super::snapshots::Ending;
use crate::config::ClassId;
use crate::runtime::{MILLISECOND, Nanos};

const ITEMS_PER_STEP: usize = 256;
/// What a step deletes may go into the past, and so into one record of the log.
const BYTES_PER_STEP: usize = 192 << 10;
const DYING: Usage = Usage {
    blocks: 0,
    item_blocks: 0,
    files: 0,
    dying_files: 1,
};
/// Lets a run of deletes share one wake-up.
const GATHER_DELAY: Nanos = 5 * MILLISECOND;
/// A class with more dead objects than this waits before its next change.
const MAX_BACKLOG: usize = 4096;

pub struct Reaper {
    env: Arc<Env>,
    index: Arc<Index>,
    budget: Arc<Budget>,
    committer: Arc<Committer>,
    state: Mutex<Backlog>,
    progress: Event,
}

#[derive(Default)]
struct Backlog {
    /// A class has a task for as long as it has a queue. An object leaves once it is gone.
    queues: BTreeMap<ClassId, VecDeque<(u64, Arc<Resident>)>>,
    /// Those that snapshots have, and that the volume had no room to move into the past. Each has
    /// lost a name within the room for that, which bounds their number.
    parked: Vec<(ClassId, ClassKey, Arc<Resident>)>,
    last_number: u64,
    /// So many passes over the chores may yet bring dead objects.
    searches: usize,
}

impl Reaper {
    pub fn new(core: &Core, budget: &Arc<Budget>, committer: &Arc<Committer>) -> Arc<Self> {
        Arc::new(Self {
            env: core.env.clone(),
            index: core.journal.index.clone(),
            budget: budget.clone(),
            committer: committer.clone(),
            state: Mutex::default(),
            progress: Event::new(),
        })
    }

    pub fn reap_later(self: &Arc<Self>, class: ClassId, owner: ClassKey, object: Arc<Resident>) {
        self.unpark();
        self.enqueue(class, owner, object);
    }

    /// Takes up the deletes that lacked room, if there is more now.
    pub fn unpark(self: &Arc<Self>) {
        let has_room = || {
            self.budget
                .ceiling
                .try_grant(Intent::Stretch, 0, 0)
                .is_some()
        };
        if !self.state.lock().parked.is_empty() && has_room() {
            let parked = std::mem::take(&mut self.state.lock().parked);
            for (class, owner, object) in parked {
                self.enqueue(class, owner, object);
            }
        }
    }

    fn enqueue(self: &Arc<Self>, class: ClassId, owner: ClassKey, object: Arc<Resident>) {
        self.committer.accounts.add(owner, Names::default, DYING);
        let mut state = self.state.lock();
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
            let (reaper, job) = (self.clone(), self.env.governor.begin_job(class));
            self.env
                .runtime
                .spawn(async move {
                    reaper.reap_queue(class).await;
                    drop(job)
                })
                .detach();
        }
    }

    /// Waits until the objects that are dead now are gone.
    pub async fn wait(self: &Arc<Self>) -> Result<()> {
        let (state, progress) = (&self.state, &self.progress);
        self.env
            .health
            .wait_until(progress, || state.lock().searches == 0)
            .await?;
        self.unpark();
        let last = state.lock().last_number;
        let is_past =
            |queue: &VecDeque<(u64, _)>| queue.front().is_none_or(|(number, _)| *number > last);
        self.env
            .health
            .wait_until(progress, || state.lock().queues.values().all(is_past))
            .await
    }

    /// [`Reaper::wait`] waits until [`Reaper::end_search`].
    pub fn begin_search(&self) {
        self.state.lock().searches += 1;
    }

    pub fn end_search(&self) {
        self.state.lock().searches -= 1;
        self.progress.notify(usize::MAX);
    }

    /// Waits while the class has too many dead objects.
    pub async fn keep_up(&self, class: ClassId) -> Result<()> {
        let backlog = || {
            self.state
                .lock()
                .queues
                .get(&class)
                .map_or(0, VecDeque::len)
        };
        self.env
            .health
            .wait_until(&self.progress, || backlog() < MAX_BACKLOG)
            .await
    }

    /// A volume that has stopped has said why, and its next mount takes the chores up again.
    pub fn report(&self, what: &str, error: &Error) {
        if matches!(error, Error::NoSpace) {
            log::warn!(
                "cannot {what} until a snapshot is deleted or the volume is mounted again: {error}"
            );
        } else if self.env.health.running().is_ok() {
            log::error!(
                "cannot {what}: {error}; the space stays in use until the next mount, or if the \
                 volume is damaged, until it is unmounted and `qosfs fsck --repair` has run"
            );
        }
    }

    #[cfg(test)]
    pub fn works_for(&self, class: ClassId) -> bool {
        self.state.lock().queues.contains_key(&class)
    }

    async fn reap_queue(&self, class: ClassId) {
        self.env.runtime.sleep(GATHER_DELAY).await;
        let mut next = self.state.lock().queues[&class].front().cloned();
        while let Some((_, object)) = &next
            && self.env.health.until_writable().await.is_ok()
        {
            let owner = object.state.lock().record.owner;
            match self.reap(class, object).await {
                Ok(()) => {}
                Err(Error::NoSpace) => {
                    (self.state.lock().parked).push((class, owner, object.clone()))
                }
                Err(Error::ReadOnly(_)) => continue,
                Err(error) => self.report(&format!("delete inode {}", object.id.0), &error),
            }
            self.committer.accounts.give_back(owner, DYING);
            let mut state = self.state.lock();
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
            self.progress.notify(usize::MAX);
        }
    }

    /// The record and its chore go last, so that a crash between two steps starts this again.
    async fn reap(&self, class: ClassId, object: &Arc<Resident>) -> Result<()> {
        let is_stored = || !object.state.lock().dirty.has_older();
        self.env
            .health
            .wait_until(&object.written, is_stored)
            .await?;
        let _mapping = object.lock_mapping().await;
        // Only now, since a wave that was under way has given some of them extents.
        let (never_stored, spare_blocks, record) = {
            let mut state = object.state.lock();
            let unmapped_blocks = std::mem::take(&mut state.unmapped_blocks);
            (unmapped_blocks, state.use_spare(0), state.record)
        };
        (self.budget.ceiling.granted).give_back(never_stored + spare_blocks);
        (self.committer.accounts).give_back(record.owner, Usage::of(never_stored, 0));
        if record.fast.blocks > 0 {
            let mut draft = self.committer.draft(class);
            draft.update_state(object, |state| state.record.fast.blocks = 0);
            draft.commit().await?;
        }
        debug_assert_eq!(object.state.lock().presence, Presence::Dead);
        let mut keys = key::item(object.id, RECORD + 1, &[])..key::item(object.id, u8::MAX, &[]);
        let mut is_large = false;
        loop {
            self.env.pool.pay_debt(class).await;
            self.budget.headroom.make_room_to_keep().await?;
            if is_large {
                self.index.prefetch(class, &keys).await;
            }
            let items = self.index.scan(class, &keys, ITEMS_PER_STEP).await?;
            let mut bytes = 0;
            let fits = |(key, value): &&Entry| {
                bytes += 4 * key.len() + value.len();
                bytes <= BYTES_PER_STEP
            };
            let step = &items[..items.iter().take_while(fits).count()];
            let is_last = step.len() == items.len() && items.len() < ITEMS_PER_STEP;
            self.take_step(class, object.id, &record, step, is_last)
                .await?;
            match step.last() {
                Some((last, _)) if !is_last => (keys.start, is_large) = (last.to_vec(), true),
                _ => return Ok(()),
            }
        }
    }

    async fn take_step(
        &self,
        class: ClassId,
        object: ObjectId,
        record: &ObjectRecord,
        items: &[Entry],
        is_last: bool,
    ) -> Result<()> {
        let (mut draft, mut blocks) = (self.committer.draft(class), 0u64);
        // Snapshots from after it lost its last name cannot reach it.
        draft.bequest.ending = Ending::In(record.born);
        for (key, value) in items {
            draft.record.delete(key);
            if key::is_extent(key) {
                let extent = Extent::decode(key, value.clone())?;
                blocks = blocks.saturating_add(extent.len());
                draft.give_up(object, extent);
            }
        }
        let mut usage = Usage::of(blocks, 0);
        if is_last {
            usage = Usage::of(blocks, 1) + Usage::of_items(record);
            draft.record.delete(&key::record(object));
            draft.record.delete(&key::chore(object));
            draft.record.count(-1, 0);
        }
        draft.reap(record.owner, usage);
        if self.committer.catalog.oldest_with(object).is_some() {
            draft.look_up_items().await?;
        }
        let _room = draft.room_for_bequest().await?;
        draft.commit().await?;
        self.budget.ceiling.granted.give_back(blocks);
        Ok(())
    }
}
