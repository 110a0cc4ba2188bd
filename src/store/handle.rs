//! What keeps an object alive after it has lost its last link, and so decides when it is deleted.
//!
//! An [`Object`] is a handle, and keeps its object in memory. A [`Hold`] is for callers that keep very
//! many. The first few holds are plain handles. Each further one is only counted, by the object's
//! id, and its object may leave memory: when it is loaded again, it starts with that many handles.
//! To end such a hold, a background task loads the object and drops one of them, at the cost of the
//! class that last changed it.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::budget::Budget;
use super::env::Env;
use super::error::{Error, Result};
use super::layout::object::{Attributes, ObjectId};
use super::objects::{Objects, Presence, Resident};
use super::reaper::Reaper;
use crate::config::ClassId;

/// How many holds are plain handles.
pub const MOST_HANDLES: usize = 2048;

pub struct Handles {
    env: Arc<Env>,
    budget: Arc<Budget>,
    objects: Arc<Objects>,
    reaper: Arc<Reaper>,
    plain_holds: AtomicUsize,
    /// Counted holds that were dropped, by who pays. Each class's task is working on its first.
    dropped_holds: Mutex<BTreeMap<ClassId, VecDeque<ObjectId>>>,
}

/// A handle that keeps an object alive, even without links.
pub struct Object {
    handles: Arc<Handles>,
    pub(super) resident: Arc<Resident>,
}

#[derive(Clone, Copy, Debug)]
pub struct ObjectStatus {
    pub attributes: Attributes,
    pub size: u64,
    /// Blocks that are written, dirty or preallocated.
    pub blocks: u64,
    /// The number of the snapshot that it is in, or else 0.
    pub snapshot: u32,
}

/// Keeps an object alive, in little memory however many there are.
pub struct Hold(Form);

enum Form {
    Plain(Object),
    Counted(Arc<Handles>, ObjectId),
}

impl Handles {
    pub fn new(
        env: &Arc<Env>,
        budget: &Arc<Budget>,
        objects: &Arc<Objects>,
        reaper: &Arc<Reaper>,
    ) -> Arc<Self> {
        Arc::new(Self {
            env: env.clone(),
            budget: budget.clone(),
            objects: objects.clone(),
            reaper: reaper.clone(),
            plain_holds: AtomicUsize::new(0),
            dropped_holds: Mutex::default(),
        })
    }

    pub async fn open(self: &Arc<Self>, class: ClassId, id: ObjectId) -> Result<Object> {
        let resident = self.objects.load(class, id).await?;
        let mut state = resident.state.lock();
        if state.record.attributes.links == 0 && state.handles == 0
            || state.presence != Presence::Stored
        {
            return Err(Error::NoSuchObject(id.0));
        }
        state.handles += 1;
        drop(state);
        Ok(self.adopt(resident))
    }

    /// The object is stored only once a transaction has committed it.
    pub fn create(self: &Arc<Self>, attributes: Attributes) -> Object {
        self.adopt(self.objects.create(attributes))
    }

    pub fn stand_in(self: &Arc<Self>, id: ObjectId, attributes: Attributes) -> Object {
        self.adopt(self.objects.stand_in(id, attributes))
    }

    /// For a handle that `resident` counts already.
    fn adopt(self: &Arc<Self>, resident: Arc<Resident>) -> Object {
        Object {
            handles: self.clone(),
            resident,
        }
    }

    fn end_hold_later(self: &Arc<Self>, id: ObjectId) {
        let counted = self
            .objects
            .counted_handles
            .get(&id)
            .map(|counted| *counted);
        let (_, class) = counted.expect("a hold counts until it has ended");
        let mut dropped = self.dropped_holds.lock();
        let queue = dropped.entry(class).or_default();
        queue.push_back(id);
        if queue.len() == 1 {
            let ended = self.clone().end_holds(class, id);
            self.env.runtime.spawn(ended).detach();
        }
    }

    async fn end_holds(self: Arc<Self>, class: ClassId, first: ObjectId) {
        let _job = self.env.governor.begin_job(class);
        let mut next = Some(first);
        while let Some(id) = next {
            if let Err(error) = self.end_hold(class, id).await {
                self.reaper
                    .report(&format!("delete inode {}", id.0), &error);
            }
            let mut dropped = self.dropped_holds.lock();
            let queue = dropped.entry(class).or_default();
            queue.pop_front();
            next = queue.front().copied();
        }
    }

    async fn end_hold(self: &Arc<Self>, class: ClassId, id: ObjectId) -> Result<()> {
        let counted = &self.objects.counted_handles;
        self.reaper.keep_up(class).await?;
        let resident = self.objects.load(class, id).await?;
        counted.remove_if_mut(&id, |_, (count, _)| {
            *count -= 1;
            *count == 0
        });
        drop(self.adopt(resident));
        Ok(())
    }
}

impl Object {
    pub fn id(&self) -> ObjectId {
        self.resident.id
    }

    pub fn status(&self) -> ObjectStatus {
        let state = self.resident.state.lock();
        ObjectStatus {
            attributes: state.record.attributes,
            size: state.size,
            blocks: state.blocks(),
            snapshot: u32::from(self.is_in_snapshot()) * state.record.born.0,
        }
    }

    pub fn is_in_snapshot(&self) -> bool {
        self.resident.is_in_snapshot()
    }

    pub fn hold(&self) -> Hold {
        let Handles {
            objects,
            plain_holds,
            ..
        } = &*self.handles;
        let one_more = |holds| (holds < MOST_HANDLES).then_some(holds + 1);
        if plain_holds.fetch_update(Relaxed, Relaxed, one_more).is_ok() {
            return Hold(Form::Plain(self.clone()));
        }
        let mut state = self.resident.state.lock();
        state.handles += 1;
        let mut counted = objects.counted_handles.entry(self.id()).or_default();
        *counted = (counted.0 + 1, state.last_class);
        Hold(Form::Counted(self.handles.clone(), self.id()))
    }
}

impl Clone for Object {
    fn clone(&self) -> Self {
        self.resident.state.lock().handles += 1;
        self.handles.adopt(self.resident.clone())
    }
}

impl Drop for Object {
    fn drop(&mut self) {
        let mut state = self.resident.state.lock();
        state.handles -= 1;
        if state.die_if_unused() {
            // Under the lock: whoever finds the dirty data gone counts on the reaper to wait for
            // the waves that are under way.
            let (class, owner) = (state.last_class, state.record.owner);
            (self.handles.reaper).reap_later(class, owner, self.resident.clone());
            let discarded_blocks = state.dirty.discard_newer();
            drop(state);
            self.handles
                .budget
                .headroom
                .earmarked
                .give_back(discarded_blocks);
            self.resident.written.notify(usize::MAX);
        }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        match &self.0 {
            Form::Plain(object) => _ = object.handles.plain_holds.fetch_sub(1, Relaxed),
            Form::Counted(handles, id) => handles.end_hold_later(*id),
        }
    }
}
