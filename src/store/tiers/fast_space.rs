//! How much of the fast tier each class has, and may have.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Buf;
use parking_lot::Mutex;

use crate::config::{ClassId, Config};
use crate::store::error::Result;
use crate::store::journal::Index;
use crate::store::layout::BLOCK;
use crate::store::layout::key::{self, FAST_USE, VOLUME};
use crate::store::layout::object::{ClassKey, FastUse, ObjectId};
use crate::store::layout::record::Record;

/// Data may have this part of the fast tier; the rest is for the trees and for overwrites.
const DATA_PERCENT: u64 = 90;

#[derive(Default)]
pub struct FastSpace(Mutex<BTreeMap<ClassKey, ClassUse>>);

#[derive(Default)]
struct ClassUse {
    stored_blocks: u64,
    /// Placed, and not committed yet.
    allotted_blocks: u64,
    bound_blocks: u64,
}

/// Counts blocks against their class's bound until their extent does.
pub struct Allotment {
    space: Arc<FastSpace>,
    class: ClassKey,
    blocks: u64,
}

impl Drop for Allotment {
    fn drop(&mut self) {
        self.space
            .0
            .lock()
            .entry(self.class)
            .or_default()
            .allotted_blocks -= self.blocks;
    }
}

impl FastSpace {
    /// Reads what each class had when the volume was last in use.
    pub async fn load(&self, index: &Index) -> Result<()> {
        let keys = key::table_from(VOLUME, FAST_USE, &[]);
        for (key, mut value) in index.scan(ClassId::MAINTENANCE, &keys, usize::MAX).await? {
            let class = ClassKey(key::number(&key).unwrap_or_default());
            self.0.lock().entry(class).or_default().stored_blocks = value.try_get_u64_le()?;
        }
        Ok(())
    }

    /// Classes that name no bound share, by weight, what the others leave. One that is gone has none.
    pub fn set_bounds(&self, config: &Config, fast_blocks: u64) {
        let live = config
            .classes_by_id()
            .filter(|(id, class)| !class.retired && *id != ClassId::MAINTENANCE)
            .filter(|(id, _)| config.family(*id) == *id);
        let (named, sharing): (Vec<_>, Vec<_>) = live
            .map(|(_, class)| class)
            .partition(|class| class.fast_space_bytes.is_some());
        let named_blocks = named
            .iter()
            .filter_map(|class| class.fast_space_bytes)
            .fold(0, u64::saturating_add)
            / BLOCK;
        let shared_blocks = (fast_blocks * DATA_PERCENT / 100).saturating_sub(named_blocks);
        let weights: u64 = sharing.iter().map(|class| u64::from(class.weight)).sum();
        let mut classes = self.0.lock();
        classes.retain(|_, class_use| {
            class_use.bound_blocks = 0;
            class_use.stored_blocks > 0 || class_use.allotted_blocks > 0
        });
        debug_assert!(weights > 0 || sharing.is_empty());
        for class in named.into_iter().chain(sharing) {
            let share = || shared_blocks * u64::from(class.weight) / weights;
            let bound_blocks = class
                .fast_space_bytes
                .map_or_else(share, |bytes| bytes / BLOCK);
            classes
                .entry(ClassKey::named(&class.name))
                .or_default()
                .bound_blocks = bound_blocks;
        }
    }

    pub fn stored_blocks(&self, class: ClassKey) -> u64 {
        self.0
            .lock()
            .get(&class)
            .map_or(0, |class_use| class_use.stored_blocks)
    }

    pub fn has_room(&self, class: ClassKey, blocks: u64) -> bool {
        self.0.lock().entry(class).or_default().has_room(blocks)
    }

    pub fn over_their_bounds(&self) -> Vec<ClassKey> {
        self.0
            .lock()
            .iter()
            .filter(|(_, class_use)| !class_use.has_room(0))
            .map(|(class, _)| *class)
            .collect()
    }

    /// `None` if the blocks would take the class beyond its bound.
    pub fn allot(self: &Arc<Self>, class: ClassKey, blocks: u64) -> Option<Allotment> {
        let mut classes = self.0.lock();
        let class_use = classes
            .get_mut(&class)
            .filter(|class_use| class_use.has_room(blocks))?;
        class_use.allotted_blocks += blocks;
        Some(Allotment {
            space: self.clone(),
            class,
            blocks,
        })
    }

    /// Adds to `record` what follows from a change in an object's use. Call it within the commit.
    pub fn book(&self, record: &mut Record, object: ObjectId, before: u64, after: FastUse) {
        if before == after.blocks {
            return;
        }
        match (before, after.blocks) {
            (0, _) => record.put(&key::fast_object(after.class, object), &[]),
            (_, 0) => record.delete(&key::fast_object(after.class, object)),
            _ => {}
        }
        let mut classes = self.0.lock();
        let stored = &mut classes.entry(after.class).or_default().stored_blocks;
        *stored = stored.saturating_add(after.blocks).saturating_sub(before);
        match *stored {
            0 => record.delete(&key::fast_use(after.class)),
            blocks => record.put(&key::fast_use(after.class), &blocks.to_le_bytes()),
        }
    }
}

impl ClassUse {
    fn has_room(&self, blocks: u64) -> bool {
        self.stored_blocks
            .saturating_add(self.allotted_blocks + blocks)
            <= self.bound_blocks
    }
}
