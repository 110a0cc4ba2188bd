//! Keeps objects without links alive, in little memory however many there are.
//!
//! The first few holds are plain handles. Each further one is only counted, by the object's id, and
//! its object may leave memory: when it is loaded again, it starts with that many handles. To end
//! such a hold, a background task loads the object and drops one of them.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use dashmap::DashMap;
use parking_lot::Mutex;

use super::{Object, ObjectId, Result, Store};
use crate::config::ClassId;

pub(super) const MOST_HANDLES: usize = 2048;

pub struct Hold(Form);

enum Form {
    Handle(Object),
    Counted(Store, ObjectId),
}

#[derive(Default)]
pub(super) struct Holds {
    handles: AtomicUsize,
    /// With the class that pays for deleting the object.
    counted: DashMap<ObjectId, (u32, ClassId)>,
    /// Counted holds that were dropped. The first is the one that the task is working on.
    dropped: Mutex<VecDeque<ObjectId>>,
}

impl Holds {
    /// The handles that an object starts with when it is loaded, and the class that last changed it.
    pub fn counted(&self, id: ObjectId) -> Option<(u32, ClassId)> {
        self.counted.get(&id).map(|counted| *counted)
    }
}

impl Object {
    pub fn hold(&self) -> Hold {
        let holds = &self.store.objects.holds;
        let one_more = |handles| (handles < MOST_HANDLES).then_some(handles + 1);
        if (holds.handles.fetch_update(Relaxed, Relaxed, one_more)).is_ok() {
            return Hold(Form::Handle(self.clone()));
        }
        let mut state = self.shared.state.lock();
        state.handles += 1;
        let mut counted = holds.counted.entry(self.id()).or_default();
        *counted = (counted.0 + 1, state.last_class);
        Hold(Form::Counted(self.store.clone(), self.id()))
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        match &self.0 {
            Form::Handle(object) => _ = object.store.objects.holds.handles.fetch_sub(1, Relaxed),
            Form::Counted(store, id) => {
                let mut dropped = store.objects.holds.dropped.lock();
                dropped.push_back(*id);
                if dropped.len() == 1 {
                    store
                        .env
                        .runtime
                        .spawn(store.clone().end_holds(*id))
                        .detach();
                }
            }
        }
    }
}

impl Store {
    async fn end_holds(self, first: ObjectId) {
        let mut next = Some(first);
        while let Some(id) = next {
            if let Err(error) = self.end_hold(id).await {
                self.report_chore(&format!("delete inode {}", id.0), &error);
            }
            next = {
                let mut dropped = self.objects.holds.dropped.lock();
                dropped.pop_front();
                dropped.front().copied()
            };
            futures_lite::future::yield_now().await;
        }
    }

    async fn end_hold(&self, id: ObjectId) -> Result<()> {
        let holds = &self.objects.holds;
        let (_, class) = holds.counted(id).expect("a hold counts until it has ended");
        self.keep_up_with_reaper(class).await?;
        let shared = self.resident(class, id).await?;
        holds.counted.remove_if_mut(&id, |_, (count, _)| {
            *count -= 1;
            *count == 0
        });
        let store = self.clone();
        drop(Object { store, shared });
        Ok(())
    }
}
