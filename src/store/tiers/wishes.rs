//! The moves between tiers that reads have asked for, and that have not been made yet.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use event_listener::Event;
use parking_lot::Mutex;

use crate::config::ClassId;
use crate::store::error::Result;
use crate::store::health::Health;
use crate::store::objects::Resident;

/// A wish beyond these is dropped; the next visit to the stripe makes it again.
const WISHES_PER_CLASS: usize = 256;

pub enum Wish {
    /// This stripe of the object seems to be on the wrong tier.
    Move(Arc<Resident>, u64),
    /// The classes' bounds have changed, and some may have more than they are allowed.
    EnforceBounds,
}

#[derive(Default)]
pub struct Wishes {
    queues: Mutex<Queues>,
    changed: Event,
}

#[derive(Default)]
struct Queues {
    by_class: BTreeMap<ClassId, VecDeque<(Arc<Resident>, u64)>>,
    last_class: ClassId,
    bounds_changed: bool,
}

impl Wishes {
    pub(super) fn add(&self, class: ClassId, object: &Arc<Resident>, stripe: u64) {
        let mut queues = self.queues.lock();
        let queue = queues.by_class.entry(class).or_default();
        let is_known = || {
            queue
                .iter()
                .any(|wish| (wish.0.id, wish.1) == (object.id, stripe))
        };
        if queue.len() < WISHES_PER_CLASS && !is_known() {
            queue.push_back((object.clone(), stripe));
            self.changed.notify(1);
        }
    }

    pub(super) fn enforce_bounds(&self) {
        self.queues.lock().bounds_changed = true;
        self.changed.notify(1);
    }

    /// Waits for a wish, and fails once the volume takes no more changes. Only one task may ask.
    pub async fn next(&self, health: &Health) -> Result<Wish> {
        let has_any = |queues: &Queues| queues.bounds_changed || !queues.by_class.is_empty();
        health
            .wait_until(&self.changed, || has_any(&self.queues.lock()))
            .await?;
        let mut queues = self.queues.lock();
        if std::mem::take(&mut queues.bounds_changed) {
            return Ok(Wish::EnforceBounds);
        }
        let (object, stripe) = queues.next().expect("no class has an empty queue");
        Ok(Wish::Move(object, stripe))
    }
}

impl Queues {
    /// The classes take turns.
    fn next(&mut self) -> Option<(Arc<Resident>, u64)> {
        let classes = || self.by_class.keys().copied();
        self.last_class = classes()
            .find(|class| *class > self.last_class)
            .or(classes().next())?;
        let mut queue = self.by_class.remove(&self.last_class)?;
        let wish = queue.pop_front();
        if !queue.is_empty() {
            self.by_class.insert(self.last_class, queue);
        }
        wish
    }
}
