//! Holds a flush back until the writes that it must cover have completed.
//!
//! A device's flush covers only writes that it has completed. So the writes of a barrier are submitted
//! at once, and the flush when the last of them completes. No other request is ordered by that, and
//! so a commit never waits for the queue of a throttled class.

use std::collections::BTreeMap;

use super::{Request, RequestId};

#[derive(Default)]
pub struct Barriers {
    flush_of_write: BTreeMap<RequestId, RequestId>,
    /// Each held flush, and how many of its writes are unfinished.
    held: BTreeMap<RequestId, (Request, usize)>,
}

impl Barriers {
    /// Gives the flush back if it has nothing to wait for.
    pub fn hold(&mut self, writes: &[Request], flush: Request) -> Option<Request> {
        if writes.is_empty() {
            return Some(flush);
        }
        for write in writes {
            let earlier = self.flush_of_write.insert(write.id, flush.id);
            debug_assert!(earlier.is_none(), "a write belongs to one barrier");
        }
        self.held.insert(flush.id, (flush, writes.len()));
        None
    }

    /// Gives the flush that `write` held back, if no other write still does.
    pub fn completed(&mut self, write: RequestId) -> Option<Request> {
        let id = self.flush_of_write.remove(&write)?;
        let (flush, unfinished) = self.held.remove(&id)?;
        if unfinished == 1 {
            debug_assert!(!self.held.is_empty() || self.flush_of_write.is_empty());
            return Some(flush);
        }
        self.held.insert(id, (flush, unfinished - 1));
        None
    }
}
