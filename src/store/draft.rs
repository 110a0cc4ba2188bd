//! The one way in which anything stored changes: a draft gathers changes, and a commit makes them.
//!
//! The store's own parts commit drafts directly. For its callers there is a
//! [`Transaction`](super::Transaction), which first sees to space and to the class's debts.

use std::sync::Arc;

use super::budget::Budget;
use super::error::Result;
use super::journal::{Appender, Journal, Origin};
use super::layout::extent::Extent;
use super::layout::key;
use super::layout::record::Record;
use super::objects::{Presence, Resident, State};
use super::tiers::FastSpace;
use crate::config::ClassId;

/// More than an object's record and the items that follow from it add to a log record.
const BYTES_PER_OBJECT: usize = 320;

type Update = Box<dyn FnOnce(&mut State) + Send>;

/// Commits drafts, and keeps the counts of space in step with the objects that they change.
pub struct Committer {
    journal: Arc<Journal>,
    budget: Arc<Budget>,
    fast_space: Arc<FastSpace>,
}

/// Changes that become visible, and survive a crash, all together or not at all.
pub struct Draft<'a> {
    committer: &'a Committer,
    pub class: ClassId,
    pub record: Record,
    updates: Vec<(Arc<Resident>, Vec<Update>)>,
}

impl Committer {
    pub fn new(
        journal: &Arc<Journal>,
        budget: &Arc<Budget>,
        fast_space: &Arc<FastSpace>,
    ) -> Arc<Self> {
        Arc::new(Self {
            journal: journal.clone(),
            budget: budget.clone(),
            fast_space: fast_space.clone(),
        })
    }

    /// Sets no space aside: the caller has done that, or the change frees space.
    pub fn draft(&self, class: ClassId) -> Draft<'_> {
        Draft {
            committer: self,
            class,
            record: Record::default(),
            updates: Vec::new(),
        }
    }
}

impl Draft<'_> {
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

    /// An object loses the blocks of `extent`. The commit releases them.
    pub fn give_up(&mut self, extent: &Extent) {
        match extent.span() {
            Some(span) if span.is_empty() => {}
            Some(span) => self.record.mark_free(&span),
            None => self.record.count(0, -(extent.len() as i64)),
        }
    }

    /// No less than the commit will append to the log.
    pub fn most_bytes(&self) -> usize {
        self.record.len() + self.updates.len() * BYTES_PER_OBJECT
    }

    /// Waits while the log or the open epoch is full. If it is dropped meanwhile, nothing changes.
    pub fn commit(self) -> impl Future<Output = Result<()>> {
        self.commit_for(Origin::Store)
    }

    pub fn commit_for(self, origin: Origin) -> impl Future<Output = Result<()>> {
        let (journal, class, bytes) = (&self.committer.journal, self.class, self.most_bytes());
        journal.commit(class, origin, bytes, |appender| self.apply(appender))
    }

    fn apply(self, appender: Appender<'_>) {
        let Self {
            committer,
            class,
            mut record,
            updates,
        } = self;
        let Budget { ceiling, headroom } = &*committer.budget;
        let (objects, changes): (Vec<_>, Vec<_>) = updates.into_iter().unzip();
        // Held until the index has the record: a reader that no longer finds a dirty block must
        // find its extent.
        let mut states: Vec<_> = objects.iter().map(|object| object.state.lock()).collect();
        for ((object, state), changes) in objects.iter().zip(&mut states).zip(changes) {
            let is_new = state.presence == Presence::Uncommitted;
            let had_chore = !is_new && state.record.has_chore();
            let (dirty_blocks, fast_blocks) = (state.dirty.blocks(), state.record.fast.blocks);
            let blocks = state.blocks();
            changes.into_iter().for_each(|change| change(state));
            headroom
                .earmarked
                .give_back(dirty_blocks - state.dirty.blocks());
            ceiling
                .granted
                .give_back(blocks.saturating_sub(state.blocks()));
            state.last_class = class;
            committer
                .fast_space
                .book(&mut record, object.id, fast_blocks, state.record.fast);
            if state.dirty.blocks() == 0 {
                state.record.size = state.size;
            }
            if is_new {
                state.presence = Presence::Stored;
                record.count(1, 0);
            }
            match (had_chore, state.record.has_chore()) {
                (false, true) => record.put(&key::chore(object.id), &[]),
                (true, false) => record.delete(&key::chore(object.id)),
                _ => {}
            }
            record.put(&key::record(object.id), &state.record.encode());
        }
        appender.append(record);
    }
}
