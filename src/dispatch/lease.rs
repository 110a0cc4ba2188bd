//! A request whose caller does the work, while the scheduler only says when.

use std::sync::Arc;

use super::completion::{Completion, Responder};
use super::driver::Driver;
use crate::qos::{Action, RequestId, Tag};

/// It waits in its class's queue, and then counts as under way at the device until it is dropped.
pub struct Lease {
    driver: Arc<Driver>,
    /// `None` if the dispatcher has stopped.
    id: Option<RequestId>,
}

impl Lease {
    /// Returns once the lease is open. Giving up before that is safe.
    pub(super) async fn open(
        driver: Arc<Driver>,
        tag: Tag,
        action: Action,
        offset: u64,
        len: u64,
    ) -> Self {
        let mut lease = Self { driver, id: None };
        let opened = Completion::after(Ok(()), |(), sender| {
            lease.driver.change(|requests, now| {
                let to = Responder::Done(sender);
                lease.id = Some(requests.submit_lease(now, tag, action, offset, len, to));
            });
        });
        // It fails only after a stop, which the work that follows will report.
        let _ = opened.await;
        lease
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some(id) = self.id {
            (self.driver).change(|requests, now| requests.end_lease(now, id));
        }
    }
}
