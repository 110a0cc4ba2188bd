//! The one way in which anything stored changes.

use std::pin::pin;
use std::sync::Arc;

use super::journal::{Appender, Origin};
use super::layout::address::DeviceSet;
use super::layout::key::{self, Table};
use super::layout::record::Record;
use super::object::{Presence, Resident, State};
use super::{Attributes, Intent, Object, ObjectId, Result, Store};
use crate::config::ClassId;
use crate::throttle::Pass;

/// More than an object's record and the items that follow from it add to a log record.
const BYTES_PER_OBJECT: usize = 320;

/// A transaction that is larger than this, and adds items, sets space aside for them.
const SMALL_RECORD_BYTES: usize = 1024;

type Update = Box<dyn FnOnce(&mut State) + Send>;

/// Changes that become visible, and survive a crash, all together or not at all.
/// It takes no locks: the caller keeps others from changing what it has read.
pub struct Transaction<'a> {
    store: &'a Store,
    pub(super) class: ClassId,
    /// `None` for the store's own changes, which are never refused.
    intent: Option<Intent>,
    /// Whose death ends the waits of the commit. `None` if it has to be made whatever happens.
    caller: Option<&'a Pass>,
    pub(super) record: Record,
    /// Devices with written data that the record points to.
    pub(super) unflushed: DeviceSet,
    updates: Vec<(Arc<Resident>, Vec<Update>)>,
    /// An object that loses its last link here dies no sooner than the commit.
    handles: Vec<Object>,
}

impl Store {
    /// May wait for the class's debts or for space, so call it before taking locks.
    pub async fn begin<'a>(&'a self, pass: &'a Pass, intent: Intent) -> Result<Transaction<'a>> {
        self.env.health.writable()?;
        let paid = async {
            self.env.pool.pay_debt(pass.class).await;
            self.keep_up_with_reaper(pass.class).await
        };
        // A killed caller goes on at once, and leaves its class in debt.
        (self.unless_killed(pass, pin!(paid)).await).unwrap_or(Ok(()))?;
        (self.unless_killed(pass, pin!(self.make_room(pass.class, intent)))).await??;
        Ok(Transaction {
            intent: Some(intent),
            caller: Some(pass),
            ..self.transaction(pass.class)
        })
    }

    /// Sets no space aside: the caller has done that, or the change frees space.
    pub(super) fn transaction(&self, class: ClassId) -> Transaction<'_> {
        let (record, unflushed) = Default::default();
        Transaction {
            store: self,
            class,
            intent: None,
            caller: None,
            record,
            unflushed,
            updates: Vec::new(),
            handles: Vec::new(),
        }
    }
}

impl Transaction<'_> {
    pub fn create(&mut self, attributes: Attributes) -> Object {
        let object = self.store.new_object(attributes);
        self.update(&object, |_| {});
        object
    }

    /// `change` runs at the commit, on the attributes as they are then.
    pub fn update(
        &mut self,
        object: &Object,
        change: impl FnOnce(&mut Attributes) + Send + 'static,
    ) {
        self.handles.push(object.clone());
        self.update_state(&object.shared, |state| change(&mut state.record.attributes));
    }

    pub fn put(&mut self, object: ObjectId, table: Table, key: &[u8], value: &[u8]) {
        self.record.put(&key::item(object, table as u8, key), value);
    }

    pub fn delete(&mut self, object: ObjectId, table: Table, key: &[u8]) {
        self.record.delete(&key::item(object, table as u8, key));
    }

    pub(super) fn update_state(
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

    /// Call it before a step that cannot be undone. A killed caller gives up here, or not at all.
    pub(super) async fn pass_point_of_no_return(&mut self) -> Result<()> {
        match self.caller.take() {
            Some(pass) => self.store.journal.wait_for_admission(pass).await,
            None => Ok(()),
        }
    }

    /// Waits while the log or the open epoch is full, and if it is large, for space. A caller that
    /// is killed meanwhile changes nothing.
    pub async fn commit(self) -> Result<()> {
        let (store, caller) = (self.store, self.caller);
        let committed = pin!(self.commit_when_admitted());
        match caller {
            Some(pass) => store.unless_killed(pass, committed).await?,
            None => committed.await,
        }
    }

    /// Safe to drop, since it does not wait once the change is made.
    async fn commit_when_admitted(self) -> Result<()> {
        let (store, class) = (self.store, self.class);
        let record_bytes = self.record.len() + self.updates.len() * BYTES_PER_OBJECT;
        let _room = match self.intent {
            Some(intent @ (Intent::Grow | Intent::Stretch))
                if self.record.len() > SMALL_RECORD_BYTES =>
            {
                Some(Box::pin(store.room_for_items(class, intent, record_bytes as u64)).await?)
            }
            _ => None,
        };
        let origin = self.intent.map_or(Origin::Store, |_| Origin::Caller);
        let mut committed = Vec::new();
        let apply = |appender: Appender<'_>| committed = self.apply(appender);
        store
            .journal
            .commit(class, origin, record_bytes, apply)
            .await
    }

    /// Gives the handles back, for the caller to drop without the lock.
    fn apply(self, appender: Appender<'_>) -> Vec<Object> {
        let Self {
            store,
            class,
            mut record,
            unflushed,
            updates,
            handles,
            ..
        } = self;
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
            store
                .budget
                .reserved
                .release(dirty_blocks - state.dirty.blocks());
            store
                .budget
                .granted
                .release(blocks.saturating_sub(state.blocks()));
            state.last_class = class;
            store
                .tiers
                .ledger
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
        appender.append(record, unflushed);
        handles
    }
}
