//! Holds a flush back until the writes that it must cover have completed. It orders nothing else.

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
        self.flush_of_write
            .extend(writes.iter().map(|write| (write.id, flush.id)));
        self.held.insert(flush.id, (flush, writes.len()));
        None
    }

    /// Gives the flush that waited for `write` last.
    pub fn completed(&mut self, write: RequestId) -> Option<Request> {
        let id = self.flush_of_write.remove(&write)?;
        let (flush, unfinished) = self.held.remove(&id)?;
        if unfinished == 1 {
            return Some(flush);
        }
        self.held.insert(id, (flush, unfinished - 1));
        None
    }
}
