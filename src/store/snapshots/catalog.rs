//! The snapshots that a volume has. It changes only within commits, which put it in order with
//! every other change.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use event_listener::Event;
use parking_lot::{Mutex, RwLock};

use crate::config::ClassId;
use crate::runtime::Runtime;
use crate::store::core::Core;
use crate::store::error::Result;
use crate::store::layout::era::Era;
use crate::store::layout::key::{self, SNAPSHOTS, VOLUME};
use crate::store::layout::object::ObjectId;
use crate::store::layout::past::{self, Clock, Lifetime, SnapshotRecord, Stage};
use crate::store::layout::record::Record;
use crate::store::layout::version::Format;

/// With more lifetimes than this in memory, a new tally begins.
const MOST_TALLIED: usize = 1 << 14;

pub struct Catalog {
    runtime: Runtime,
    /// That of the clock, for writes and commits, which ask at every step.
    era: AtomicU32,
    state: RwLock<State>,
    tally: Mutex<Tally>,
    /// Told when a snapshot is deleted, and as its space comes back.
    pub changed: Event,
}

#[derive(Default)]
struct State {
    clock: Clock,
    /// Those that are begun or ready.
    kept: BTreeMap<Era, SnapshotRecord>,
    by_slot: HashMap<u32, Era>,
    unswept: BTreeSet<Era>,
}

/// The blocks that each lifetime has gained since the tally began.
#[derive(Default)]
struct Tally {
    id: u64,
    blocks: BTreeMap<Lifetime, u64>,
}

impl Catalog {
    /// A volume whose catalog cannot be read takes no changes, since they would spoil its snapshots.
    pub async fn load(core: &Core) -> Arc<Self> {
        let state = State::load(core).await.unwrap_or_else(|error| {
            log::error!("the volume's snapshots are unknown: {error}");
            let remedy = "it is damaged; unmount it, and run `qosfs fsck --repair`";
            core.env.health.turn_read_only();
            core.env.health.stop(remedy);
            State::default()
        });
        Arc::new(Self {
            runtime: core.env.runtime.clone(),
            era: state.clock.era.0.into(),
            state: state.into(),
            tally: Mutex::default(),
            changed: Event::new(),
        })
    }

    pub fn era(&self) -> Era {
        Era(self.era.load(SeqCst))
    }

    pub fn clock(&self) -> Clock {
        self.state.read().clock
    }

    /// The newest snapshot has all that any has of the present.
    pub fn newest(&self) -> Option<Era> {
        self.newest_before(self.era())
    }

    pub fn newest_before(&self, era: Era) -> Option<Era> {
        era.previous()?;
        Some(*self.state.read().kept.range(..era).next_back()?.0)
    }

    pub fn oldest_after(&self, era: Era) -> Option<Era> {
        Some(*self.state.read().kept.range(era.next()..).next()?.0)
    }

    /// The earliest era that the same snapshots follow as follow `born`.
    pub fn earliest_like(&self, born: Era) -> Era {
        self.newest_before(born).map_or(Era::default(), Era::next)
    }

    /// The oldest snapshot that can have `object`.
    pub fn oldest_with(&self, object: ObjectId) -> Option<Era> {
        let kept = &self.state.read().kept;
        let has_it = |(_, it): &(_, &SnapshotRecord)| it.last_object >= object;
        kept.last_key_value().filter(has_it)?;
        Some(*kept.iter().find(has_it)?.0)
    }

    /// `None` if no snapshot has what was born in one era and replaced in another.
    pub fn lifetime(&self, born: Era, died: Era) -> Option<Lifetime> {
        let last = died.previous().filter(|last| born <= *last)?;
        let first = *self.state.read().kept.range(born..=last).next()?.0;
        Some(Lifetime { last, first })
    }

    /// Once this is false, it stays so.
    pub fn holds(&self, lifetime: Lifetime) -> bool {
        self.lifetime(lifetime.first, lifetime.last.next())
            .is_some()
    }

    /// The snapshots that can be read, the oldest first.
    pub fn ready(&self) -> Vec<(Era, SnapshotRecord)> {
        let kept = &self.state.read().kept;
        let ready = kept.iter().filter(|(_, it)| it.stage == Stage::Ready);
        ready.map(|(number, it)| (*number, it.clone())).collect()
    }

    pub fn count(&self) -> usize {
        self.state.read().kept.len()
    }

    pub fn named(&self, name: &[u8]) -> Option<(Era, SnapshotRecord)> {
        let kept = &self.state.read().kept;
        let found = (kept.iter()).find(|(_, it)| it.name == name && it.stage == Stage::Ready);
        found.map(|(number, it)| (*number, it.clone()))
    }

    /// The snapshot that can be read by the ids with `slot`.
    pub fn in_slot(&self, slot: u32) -> Option<(Era, SnapshotRecord)> {
        let state = self.state.read();
        let number = *state.by_slot.get(&slot)?;
        let record = Some(&state.kept[&number]).filter(|it| it.stage == Stage::Ready)?;
        Some((number, record.clone()))
    }

    /// The number for a snapshot that ends this era. It is a later one if that has a slot in use.
    pub fn next_number(&self) -> Option<Era> {
        let state = self.state.read();
        let numbers = (state.clock.era.0..Era::LAST.0).map(Era);
        { numbers }.find(|number| !state.by_slot.contains_key(&number.slot()))
    }

    /// The oldest deleted snapshot whose space has yet to come back.
    pub fn next_unswept(&self) -> Option<Era> {
        self.state.read().unswept.first().copied()
    }

    pub fn unswept(&self) -> usize {
        self.state.read().unswept.len()
    }

    pub fn finish_sweep(&self, number: Era) {
        self.state.write().unswept.remove(&number);
        self.changed.notify(usize::MAX);
    }

    /// Makes a snapshot, which ends the era, or takes it to another stage. Call it within a commit.
    pub fn set(&self, record: &mut Record, number: Era, snapshot: SnapshotRecord) {
        let mut state = self.state.write();
        record.put(&SnapshotRecord::key(number), &snapshot.encode());
        if snapshot.stage == Stage::Begun {
            state.clock.era = number.next();
            state.clock.last_object = snapshot.last_object;
            record.put(&Clock::key(), &state.clock.encode());
        }
        state.enter(number, snapshot);
        self.era.store(state.clock.era.0, SeqCst);
    }

    /// For a snapshot that was begun and cannot be finished. The next mount would do the same.
    pub fn abandon(&self, number: Era, mut snapshot: SnapshotRecord) {
        snapshot.stage = Stage::Deleted;
        self.state.write().enter(number, snapshot);
        self.changed.notify(usize::MAX);
    }

    /// Counts blocks that `record` moves into the past. Call it within the commit.
    pub fn book_held(&self, record: &mut Record, lifetime: Lifetime, blocks: u64) {
        let mut tally = self.tally.lock();
        if tally.blocks.is_empty() || tally.blocks.len() > MOST_TALLIED {
            (tally.id, tally.blocks) = (self.runtime.random(), BTreeMap::new());
        }
        let id = tally.id;
        let sum = tally.blocks.entry(lifetime).or_default();
        *sum += blocks;
        record.put(&past::sum_key(lifetime, id), &sum.to_le_bytes());
    }

    /// Counts all the blocks that enter or leave the past with `record`. Call it within the commit.
    pub fn book_total(&self, record: &mut Record, entering: u64, leaving: u64) {
        let clock = &mut self.state.write().clock;
        clock.held_blocks = (clock.held_blocks.saturating_add(entering)).saturating_sub(leaving);
        record.put(&Clock::key(), &clock.encode());
    }
}

impl State {
    async fn load(core: &Core) -> Result<Self> {
        let (index, class, mut state) =
            (&core.journal.index, ClassId::MAINTENANCE, Self::default());
        if core.env.format == Format::One {
            return Ok(state);
        }
        if let Some(clock) = index.get(class, &Clock::key()).await? {
            state.clock = Clock::decode(&clock)?;
        }
        let keys = key::table_from(VOLUME, SNAPSHOTS, &[]);
        for (key, value) in index.scan(class, &keys, usize::MAX).await? {
            let (number, mut snapshot) = SnapshotRecord::decode(&key, &value)?;
            // A crash has lost the dirty data that belonged in it.
            if snapshot.stage == Stage::Begun {
                snapshot.stage = Stage::Deleted;
            }
            state.enter(number, snapshot);
        }
        Ok(state)
    }

    fn enter(&mut self, number: Era, snapshot: SnapshotRecord) {
        if snapshot.stage != Stage::Deleted {
            self.by_slot.insert(number.slot(), number);
            self.kept.insert(number, snapshot);
            return;
        }
        if self.kept.remove(&number).is_some() {
            self.by_slot.remove(&number.slot());
        }
        self.unswept.insert(number);
    }
}
