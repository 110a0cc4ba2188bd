//! One object in memory, and its locks.

use std::sync::{Arc, Weak};

use dashmap::DashMap;
use event_listener::Event;
use foldhash::fast::RandomState;
use parking_lot::Mutex;
use tokio::sync::{MutexGuard, OwnedRwLockReadGuard, RwLockWriteGuard};

use super::dirty::DirtyRuns;
use crate::config::ClassId;
use crate::qos::{Flow, Stream};
use crate::store::layout::era::Era;
use crate::store::layout::object::{FastUse, ObjectId, ObjectRecord, Timestamp};

pub(super) type Residents = DashMap<ObjectId, Weak<Resident>, RandomState>;

/// The locks are taken in the order `writing`, `mapping`, the log's tail, `state`, the reaper's.
pub struct Resident {
    pub id: ObjectId,
    writing: tokio::sync::Mutex<()>,
    mapping: Arc<tokio::sync::RwLock<()>>,
    pub state: Mutex<State>,
    /// Told whenever a wave of write-back has ended, and when somebody starts to wait for that.
    pub written: Event,
    residents: Arc<Residents>,
}

/// The right to change an object's content or size.
pub struct Writing<'a> {
    pub object: &'a Arc<Resident>,
    _guard: MutexGuard<'a, ()>,
}

/// The right to change an object's extents.
pub trait Mapping: Sync {
    fn object(&self) -> &Arc<Resident>;
}

/// A [`Mapping`] that nobody else has, so that no wave of write-back is under way.
pub struct SoleMapping<'a> {
    object: &'a Arc<Resident>,
    _guard: RwLockWriteGuard<'a, ()>,
}

/// The [`Mapping`] that an object's waves of write-back share. They commit in the order of their
/// tickets.
#[derive(Clone)]
pub struct SharedMapping {
    object: Arc<Resident>,
    _guard: Arc<OwnedRwLockReadGuard<()>>,
}

/// While this lives, the object's waves have their flushes made at once.
pub struct Waiter<'a>(&'a Resident);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Presence {
    #[default]
    Unread,
    Uncommitted,
    Stored,
    /// Without links or handles, and being deleted.
    Dead,
}

#[derive(Default)]
pub struct State {
    pub presence: Presence,
    /// As last committed, but for the times of later writes.
    pub record: ObjectRecord,
    pub size: u64,
    pub dirty: DirtyRuns,
    /// The dirty blocks that no extent covers yet.
    pub unmapped_blocks: u64,
    /// Granted for the blocks that snapshots will keep when the dirty ones replace them.
    pub spare_blocks: u64,
    /// Earlier records that the next commit leaves to snapshots, each with the era that ended it.
    pub outdated: Vec<(ObjectRecord, Era)>,
    /// The object has no block from here on. `None` until a change needs to know.
    pub end_block: Option<u64>,
    pub schedule: Schedule,
    /// Pays for deleting the object.
    pub last_class: ClassId,
    pub handles: u32,
}

/// Where one object stands in write-back.
#[derive(Default)]
pub struct Schedule {
    /// The flows that have the object in their `aged`.
    pub aged_in: Vec<Flow>,
    /// Whether it is in the `ripe` of a queue.
    pub is_ripe: bool,
    /// The next wave starts here, so that a hot start of a file cannot starve its end.
    pub cursor: u64,
    pub waves_started: u64,
    pub waves_ended: u64,
    /// How many of its runs are being copied to another place.
    pub moves: u32,
    /// How many callers wait for its waves.
    pub waiters: u32,
    /// As the last write's pass had it.
    pub stream: Option<Stream>,
}

impl Resident {
    /// It takes itself out of `residents` when it is dropped.
    pub(super) fn new(id: ObjectId, residents: Arc<Residents>) -> Self {
        Self {
            id,
            writing: tokio::sync::Mutex::new(()),
            mapping: Arc::default(),
            state: Mutex::default(),
            written: Event::new(),
            residents,
        }
    }

    pub fn is_in_snapshot(&self) -> bool {
        self.id >= ObjectId::SNAPSHOTS
    }

    pub async fn lock_writing(self: &Arc<Self>) -> Writing<'_> {
        Writing {
            object: self,
            _guard: self.writing.lock().await,
        }
    }

    /// Waits for the waves that are under way, whose class may be slow.
    pub async fn lock_mapping(self: &Arc<Self>) -> SoleMapping<'_> {
        let guard = match self.mapping.try_write() {
            Ok(guard) => guard,
            Err(_) => {
                let _waiter = self.urge_waves();
                self.mapping.write().await
            }
        };
        SoleMapping {
            object: self,
            _guard: guard,
        }
    }

    pub fn urge_waves(&self) -> Waiter<'_> {
        self.state.lock().schedule.waiters += 1;
        self.written.notify(usize::MAX);
        Waiter(self)
    }

    pub async fn share_mapping(self: &Arc<Self>) -> SharedMapping {
        let guard = self.mapping.clone().read_owned().await;
        SharedMapping {
            object: self.clone(),
            _guard: Arc::new(guard),
        }
    }

    pub fn try_share_mapping(self: &Arc<Self>) -> Option<SharedMapping> {
        let guard = self.mapping.clone().try_read_owned().ok()?;
        Some(SharedMapping {
            object: self.clone(),
            _guard: Arc::new(guard),
        })
    }
}

impl Drop for Resident {
    fn drop(&mut self) {
        self.residents
            .remove_if(&self.id, |_, slot| slot.strong_count() == 0);
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.state.lock().schedule.waiters -= 1;
    }
}

impl Mapping for SoleMapping<'_> {
    fn object(&self) -> &Arc<Resident> {
        self.object
    }
}

impl Mapping for SharedMapping {
    fn object(&self) -> &Arc<Resident> {
        &self.object
    }
}

impl State {
    /// Stored, preallocated or dirty, and each counted once.
    pub fn blocks(&self) -> u64 {
        self.record.blocks + self.unmapped_blocks
    }

    /// Call it before any change. The first one in an era keeps the object as it is for snapshots.
    pub fn enter(&mut self, era: Era) {
        if era.previous().is_some_and(|last| self.is_as_in(last)) {
            let shown = ObjectRecord {
                size: self.size,
                blocks: self.blocks(),
                fast: FastUse {
                    blocks: 0,
                    ..self.record.fast
                },
                ..self.record
            };
            self.outdated.push((shown, era));
            self.record.born = era;
        }
        if self.dirty.enter(era, self.size) {
            self.schedule.cursor = 0;
        }
    }

    /// Makes a change to the record in `era`.
    pub fn change_in(&mut self, era: Era, change: impl FnOnce(&mut Self)) {
        self.enter(era);
        change(self);
        if self.presence == Presence::Uncommitted || self.record.attributes.links > 0 {
            self.record.born = era;
        }
    }

    /// Whether the snapshot with this number can reach the object, and it has not changed since.
    pub fn is_as_in(&self, snapshot: Era) -> bool {
        self.presence == Presence::Stored
            && self.record.attributes.links > 0
            && self.record.born <= snapshot
    }

    /// A commit has left `held_blocks` to snapshots. Gives the spare blocks that are no longer needed.
    pub fn use_spare(&mut self, held_blocks: u64) -> u64 {
        let left = (self.spare_blocks.saturating_sub(held_blocks)).min(2 * self.dirty.blocks());
        std::mem::replace(&mut self.spare_blocks, left) - left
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
