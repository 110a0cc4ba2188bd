//! Objects in memory: at most one copy of each, and only while something uses it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use dashmap::DashMap;
use event_listener::Event;
use parking_lot::Mutex;

use super::data::{DirtyRuns, Schedule};
use super::hold::Holds;
use super::layout::key;
use super::layout::object::ObjectRecord;
use super::{Attributes, Error, ObjectId, Result, Store, Timestamp};
use crate::config::ClassId;
use crate::throttle::Pass;

/// A handle that keeps an object alive, even without links.
pub struct Object {
    pub(super) store: Store,
    pub(super) shared: Arc<Resident>,
}

#[derive(Clone, Copy, Debug)]
pub struct Status {
    pub attributes: Attributes,
    pub size: u64,
    /// Blocks that are written, dirty or preallocated.
    pub blocks: u64,
}

type Residents = DashMap<ObjectId, Weak<Resident>>;

pub(super) struct ObjectTable {
    residents: Arc<Residents>,
    last_id: AtomicU64,
    pub holds: Holds,
}

/// The locks are taken in the order `writing`, `mapping`, the log's tail, `state`, the reaper's.
pub(super) struct Resident {
    pub id: ObjectId,
    /// Held by whoever changes the content or the size.
    pub writing: tokio::sync::Mutex<()>,
    /// Guards the extents. Batches of write-back share it, and take turns by their tickets.
    pub mapping: Arc<tokio::sync::RwLock<()>>,
    pub state: Mutex<State>,
    /// Told whenever a batch has ended.
    pub written: Event,
    residents: Arc<Residents>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Presence {
    #[default]
    Unread,
    Uncommitted,
    Stored,
    /// Without links or handles, and being deleted.
    Dead,
}

#[derive(Default)]
pub(super) struct State {
    pub presence: Presence,
    /// As last committed, but for the times of later writes.
    pub record: ObjectRecord,
    pub size: u64,
    pub dirty: DirtyRuns,
    /// The dirty blocks that no extent covers yet.
    pub unmapped_blocks: u64,
    /// The object has no block from here on. `None` until a change needs to know.
    pub end_block: Option<u64>,
    pub schedule: Schedule,
    /// Pays for deleting the object.
    pub last_class: ClassId,
    pub handles: u32,
}

impl State {
    /// Stored, preallocated or dirty, and each counted once.
    pub fn blocks(&self) -> u64 {
        self.record.blocks + self.unmapped_blocks
    }

    /// Call it before the object gets blocks up to `end_block`.
    pub fn reach(&mut self, end_block: u64) {
        self.end_block = self.known_end_block().map(|end| end.max(end_block));
    }

    pub fn known_end_block(&self) -> Option<u64> {
        (self.blocks() == 0).then_some(0).or(self.end_block)
    }

    /// True for the one caller that then has to have the object deleted.
    pub fn die_if_unused(&mut self) -> bool {
        let dies = self.handles == 0
            && self.record.attributes.links == 0
            && self.presence == Presence::Stored;
        if dies {
            self.presence = Presence::Dead;
        }
        dies
    }

    pub fn touch(&mut self, now: Timestamp) {
        let attributes = &mut self.record.attributes;
        (attributes.modified, attributes.changed) = (now, now);
    }
}

impl ObjectTable {
    pub fn new(last_id: u64) -> Self {
        Self {
            residents: Arc::default(),
            last_id: AtomicU64::new(last_id),
            holds: Holds::default(),
        }
    }

    /// It is in the table before its record is read, so that nobody can change the record meanwhile.
    fn resident(&self, id: ObjectId) -> Arc<Resident> {
        let mut slot = self.residents.entry(id).or_default();
        slot.upgrade().unwrap_or_else(|| {
            let resident = Arc::new(Resident {
                id,
                writing: tokio::sync::Mutex::new(()),
                mapping: Arc::default(),
                state: Mutex::default(),
                written: Event::new(),
                residents: self.residents.clone(),
            });
            *slot = Arc::downgrade(&resident);
            resident
        })
    }

    /// The objects with dirty data, in order.
    pub fn dirty(&self) -> Vec<Arc<Resident>> {
        let mut residents: Vec<_> = self
            .residents
            .iter()
            .filter_map(|slot| slot.upgrade())
            .collect();
        residents.retain(|resident| resident.state.lock().dirty.blocks() > 0);
        residents.sort_by_key(|resident| resident.id);
        residents
    }
}

impl Drop for Resident {
    fn drop(&mut self) {
        self.residents
            .remove_if(&self.id, |_, slot| slot.strong_count() == 0);
    }
}

impl Store {
    pub async fn object(&self, pass: &Pass, id: ObjectId) -> Result<Object> {
        let shared = self.resident(pass.class, id).await?;
        let mut state = shared.state.lock();
        if state.record.attributes.links == 0 && state.handles == 0
            || state.presence != Presence::Stored
        {
            return Err(Error::NoSuchObject(id.0));
        }
        state.handles += 1;
        drop(state);
        Ok(Object {
            store: self.clone(),
            shared,
        })
    }

    pub(super) async fn resident(&self, class: ClassId, id: ObjectId) -> Result<Arc<Resident>> {
        let resident = self.objects.resident(id);
        if resident.state.lock().presence == Presence::Unread {
            let stored = self.index.get(class, &key::record(id)).await?;
            let record = ObjectRecord::decode(&stored.ok_or(Error::NoSuchObject(id.0))?)?;
            let mut state = resident.state.lock();
            if state.presence == Presence::Unread {
                (state.presence, state.record, state.size) =
                    (Presence::Stored, record, record.size);
                (state.handles, state.last_class) =
                    self.objects.holds.counted(id).unwrap_or_default();
            }
        }
        Ok(resident)
    }

    pub(super) fn new_object(&self, attributes: Attributes) -> Object {
        let shared = self
            .objects
            .resident(ObjectId(self.objects.last_id.fetch_add(1, Relaxed) + 1));
        let record = ObjectRecord {
            attributes,
            ..ObjectRecord::default()
        };
        *shared.state.lock() = State {
            presence: Presence::Uncommitted,
            record,
            handles: 1,
            ..State::default()
        };
        Object {
            store: self.clone(),
            shared,
        }
    }
}

impl Object {
    pub fn id(&self) -> ObjectId {
        self.shared.id
    }

    pub fn status(&self) -> Status {
        let state = self.shared.state.lock();
        Status {
            attributes: state.record.attributes,
            size: state.size,
            blocks: state.blocks(),
        }
    }
}

impl Clone for Object {
    fn clone(&self) -> Self {
        self.shared.state.lock().handles += 1;
        Self {
            store: self.store.clone(),
            shared: self.shared.clone(),
        }
    }
}

impl Drop for Object {
    fn drop(&mut self) {
        let mut state = self.shared.state.lock();
        state.handles -= 1;
        if state.die_if_unused() {
            // Under the lock: whoever finds the dirty data gone counts on the reaper to wait for
            // the batches that are under way.
            self.store.reap_later(state.last_class, self.shared.clone());
            let dirty = std::mem::take(&mut state.dirty);
            drop(state);
            self.store.budget.reserved.release(dirty.blocks());
            self.shared.written.notify(usize::MAX);
        }
    }
}
