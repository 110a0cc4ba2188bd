//! A caller's leave to write the log.

use std::sync::Arc;

use super::completion::{Completion, Responder};
use super::driver::Driver;
use crate::config::ClassId;
use crate::qos::{RequestId, Tag, Urgency};

/// It waits in its class's queue, and then keeps the device for that class until it is dropped.
pub struct Commit {
    driver: Arc<Driver>,
    /// `None` if the dispatcher has stopped.
    id: Option<RequestId>,
}

impl Commit {
    /// Returns once the commit is open. Giving up before that is safe.
    pub(super) async fn open(driver: Arc<Driver>, class: ClassId) -> Self {
        let mut commit = Self { driver, id: None };
        let opened = Completion::after(Ok(()), |(), sender| {
            commit.driver.change(|requests, now| {
                let tag = Tag::new(class, Urgency::Awaited);
                commit.id = Some(requests.submit_commit(now, tag, Responder::Done(sender)));
            });
        });
        // It fails only after a stop, which the write that follows will report.
        let _ = opened.await;
        commit
    }
}

impl Drop for Commit {
    fn drop(&mut self) {
        if let Some(id) = self.id {
            (self.driver).change(|requests, now| requests.end_commit(now, id));
        }
    }
}
