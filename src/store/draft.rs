//! The one way in which anything stored changes: a draft gathers changes, and a commit makes them.
//!
//! The store's own parts commit drafts directly. For its callers there is a
//! [`Transaction`](super::Transaction), which first sees to space and to the class's debts.

use std::sync::Arc;

use super::accounts::{Accounts, Names, Usage};
use super::budget::{Budget, Intent, Portion, blocks_worth_items};
use super::error::Result;
use super::journal::{Appender, Journal, Origin};
use super::layout::era::Era;
use super::layout::extent::Extent;
use super::layout::key;
use super::layout::object::{ClassKey, ObjectId, ObjectRecord};
use super::layout::record::Record;
use super::layout::usage::MOST_USAGE_BYTES;
use super::objects::{Presence, Resident, State};
use super::snapshots::{Bequest, Catalog, Ending, PAST_RECORD_BYTES};
use super::tiers::FastSpace;
use crate::config::ClassId;

/// More than an object's record and the items that follow from it add to a log record. A change of
/// its owner changes the usage of two classes, and its record may go into the past for two eras.
const BYTES_PER_OBJECT: usize = 340 + 2 * MOST_USAGE_BYTES + 2 * PAST_RECORD_BYTES;

type Update = Box<dyn FnOnce(&mut State) + Send>;

/// Commits drafts, and keeps the counts of space in step with the objects that they change.
pub struct Committer {
    pub journal: Arc<Journal>,
    pub budget: Arc<Budget>,
    pub catalog: Arc<Catalog>,
    pub accounts: Arc<Accounts>,
    pub fast_space: Arc<FastSpace>,
}

/// Changes that become visible, and survive a crash, all together or not at all.
pub struct Draft<'a> {
    committer: &'a Committer,
    pub class: ClassId,
    pub record: Record,
    pub bequest: Bequest,
    updates: Vec<(Arc<Resident>, Vec<Update>)>,
    /// What a dead object loses, whose record no longer keeps count.
    reaped: Option<Box<(ClassKey, Usage)>>,
}

impl Committer {
    /// Sets no space aside: the caller has done that, or the change frees space.
    pub fn draft(&self, class: ClassId) -> Draft<'_> {
        Draft {
            committer: self,
            class,
            record: Record::default(),
            bequest: Bequest::default(),
            updates: Vec::new(),
            reaped: None,
        }
    }

    /// Runs `change` on the state of `object`, and adds to `record` all that follows from it.
    fn update(
        &self,
        record: &mut Record,
        object: ObjectId,
        state: &mut State,
        change: impl FnOnce(&mut State),
    ) {
        let Budget { ceiling, headroom } = &*self.budget;
        let is_new = state.presence == Presence::Uncommitted;
        let had_chore = !is_new && state.record.has_chore();
        let (old, dirty_blocks, blocks) = (state.record, state.dirty.blocks(), state.blocks());
        change(state);
        (headroom.earmarked).give_back(dirty_blocks - state.dirty.blocks());
        let lost_blocks = blocks.saturating_sub(state.blocks());
        ceiling.granted.give_back(lost_blocks);
        self.book_usage(record, (!is_new).then_some(&old), &state.record);
        (self.accounts).give_back(old.owner, Usage::of(lost_blocks, 0));
        (self.fast_space).book(record, object, old.fast.blocks, state.record.fast);
        if state.dirty.blocks() == 0 {
            state.record.size = state.size;
        }
        if is_new {
            state.presence = Presence::Stored;
            record.count(1, 0);
        }
        match (had_chore, state.record.has_chore()) {
            (false, true) => record.put(&key::chore(object), &[]),
            (true, false) => record.delete(&key::chore(object)),
            _ => {}
        }
        for outdated in std::mem::take(&mut state.outdated) {
            Bequest::settle_record(&self.catalog, record, object, outdated);
        }
        record.put(&key::record(object), &state.record.encode());
    }

    /// `old` is the record that was stored before, unless the object is new.
    fn book_usage(&self, record: &mut Record, old: Option<&ObjectRecord>, new: &ObjectRecord) {
        let (accounts, former) = (&self.accounts, old.map_or(new.owner, |old| old.owner));
        let items = [
            old.map(Usage::of_items).unwrap_or_default(),
            Usage::of_items(new),
        ];
        if (former, items[0]) != (new.owner, items[1]) {
            accounts.add(new.owner, Names::default, items[1]);
            accounts.give_back(former, items[0]);
        }
        let mut before = old.map(Usage::of_object).unwrap_or_default();
        if former != new.owner {
            accounts.book(
                record,
                former,
                std::mem::take(&mut before),
                Usage::default(),
            );
        }
        accounts.book(record, new.owner, before, Usage::of_object(new));
    }
}

impl<'a> Draft<'a> {
    /// `change` runs at the commit, on the object's state as it is then.
    pub fn update_state(
        &mut self,
        object: &Arc<Resident>,
        change: impl FnOnce(&mut State) + Send + 'static,
    ) {
        match self
            .updates
            .iter_mut()
            .find(|(known, _)| known.id == object.id)
        {
            Some((_, changes)) => changes.push(Box::new(change)),
            None => self.updates.push((object.clone(), vec![Box::new(change)])),
        }
    }

    /// An object gains the blocks of `extent`.
    pub fn take_up(&mut self, extent: &Extent) {
        match extent.span() {
            Some(span) => self.record.mark_used(&span),
            None => self.record.count(0, extent.len() as i64),
        }
    }

    /// As [`Self::take_up`], and the commit stores `extent`, with the era that it is made in.
    pub fn give_birth(&mut self, object: ObjectId, extent: Extent) {
        self.take_up(&extent);
        (self.bequest.object, self.bequest.unborn) = (object, Some(extent.into()));
    }

    /// `object` loses the blocks of `extent`. The commit releases them, unless a snapshot has them.
    pub fn give_up(&mut self, object: ObjectId, extent: Extent) {
        self.bequest.object = object;
        self.bequest.lost.push(extent);
    }

    /// A dead object that counts against `owner` takes so much less after the commit.
    pub fn reap(&mut self, owner: ClassKey, usage: Usage) {
        self.reaped = Some((owner, usage).into());
    }

    /// Finds what snapshots have of the items that the record changes so far.
    pub async fn look_up_items(&mut self) -> Result<()> {
        let Committer {
            journal, catalog, ..
        } = self.committer;
        let (index, record) = (&journal.index, &self.record);
        (self
            .bequest
            .look_up_items(catalog, index, self.class, record))
        .await
    }

    /// Sets aside what the commit would leave to snapshots, and so not free. Its caller may hold locks.
    pub async fn room_for_bequest(&mut self) -> Result<Option<Portion<'a>>> {
        let Committer {
            budget, catalog, ..
        } = self.committer;
        let Some(newest) = catalog.newest() else {
            return Ok(None);
        };
        let is_held = |object: &Resident| object.state.lock().is_as_in(newest);
        let records = self.updates.iter().filter(|(object, _)| is_held(object));
        let (bytes, doubled_blocks) = self.bequest.growth(catalog);
        let bytes = bytes + (records.count() * PAST_RECORD_BYTES) as u64;
        let blocks = doubled_blocks + blocks_worth_items(bytes);
        let intent = match doubled_blocks {
            _ if blocks <= self.bequest.freed_blocks(catalog) => return Ok(None),
            // A truncation copies the block that it ends in, and should work on a full volume.
            0 | 1 => Intent::Bequeath,
            _ => Intent::Grow,
        };
        let grant = budget.ceiling.grant_after_checkpoint(intent, blocks, || 0);
        Box::pin(grant).await.map(Some)
    }

    /// The bytes of the items that it puts, or more.
    pub fn item_bytes(&self) -> usize {
        self.record.len() + self.updates.len() * PAST_RECORD_BYTES
    }

    /// Waits while the log or the open epoch is full. If it is dropped meanwhile, nothing changes.
    pub async fn commit(mut self) -> Result<()> {
        let is_made = self.try_commit(Origin::Store).await?;
        debug_assert!(is_made, "the draft was only for one era");
        Ok(())
    }

    /// As [`Self::commit`]. False if the draft is only for an era that has ended, and is as it was.
    pub async fn try_commit(&mut self, origin: Origin) -> Result<bool> {
        let (journal, class, mut is_made) = (&self.committer.journal, self.class, false);
        let objects = self.updates.len() + usize::from(self.reaped.is_some());
        let bytes = self.record.len() + self.bequest.most_bytes() + objects * BYTES_PER_OBJECT;
        let apply = |appender: Appender<'_>| {
            let era = self.committer.catalog.era();
            is_made = self.bequest.only_in.is_none_or(|only| only == era);
            if is_made {
                self.apply(appender, era);
            }
        };
        journal.commit(class, origin, bytes, apply).await?;
        Ok(is_made)
    }

    fn apply(&mut self, appender: Appender<'_>, era: Era) {
        let (committer, mut record) = (self.committer, self.record.take());
        let (bequest, granted) = (
            std::mem::take(&mut self.bequest),
            &committer.budget.ceiling.granted,
        );
        let (objects, changes): (Vec<_>, Vec<_>) = self.updates.drain(..).unzip();
        // Held until the index has the record: a reader that no longer finds a dirty block must
        // find its extent.
        let mut states: Vec<_> = objects.iter().map(|object| object.state.lock()).collect();
        let unlinked = (objects.iter().zip(&states)).find(|(object, state)| {
            object.id == bequest.object && state.record.attributes.links == 0
        });
        let unlinked_in = unlinked.map(|(_, state)| state.record.born);
        // A move changes nothing that a snapshot shows, and so need not copy the record for one.
        let is_change = bequest.ending != Ending::Moved;
        let held_blocks = bequest.settle(&committer.catalog, &mut record, unlinked_in);
        granted.take(held_blocks).hand_over(held_blocks);
        for ((object, state), changes) in objects.iter().zip(&mut states).zip(changes) {
            committer.update(&mut record, object.id, state, |state| {
                match is_change {
                    true => {
                        state.change_in(era, |state| changes.into_iter().for_each(|it| it(state)))
                    }
                    false => changes.into_iter().for_each(|change| change(state)),
                }
                state.last_class = self.class;
            });
            granted.give_back(state.use_spare(held_blocks));
        }
        if let Some((owner, usage)) = self.reaped.take().map(|reaped| *reaped) {
            (committer.accounts).book(&mut record, owner, usage, Usage::default());
            committer.accounts.give_back(owner, usage);
        }
        appender.append(record);
    }
}
