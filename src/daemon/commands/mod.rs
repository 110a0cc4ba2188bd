//! The daemon as the server's host: it carries out the commands that come through the control file.

mod administration;
mod job;
mod overrides;
mod serve;

use std::sync::Arc;

use self::job::Job;
use self::serve::serve;
use super::control::Request;
use super::mountable::Mountable;
use super::mounted::Mounted;
use crate::classify::Ticket;
use crate::fuse::{Answer, Call, Host};

impl<B: Mountable> Host for Mounted<B> {
    type Backend = B;

    fn may_have_missed_remount(&self) -> bool {
        self.follower.could_turn_writable()
    }

    async fn catch_up(&self) {
        // If this fails, the backend refuses the change.
        drop(self.follower.follow().await);
    }

    fn start_command(
        self: Arc<Self>,
        call: Call<B>,
        ticket: Arc<Ticket>,
        request: &[u8],
    ) -> Box<dyn Answer> {
        // Now, while the caller waits and cannot change.
        let is_privileged = call.classifier.is_privileged(call.caller);
        let (runtime, request) = (call.runtime().clone(), Request::parse(request));
        Job::start(&runtime, |job| async move {
            let _counted_as_open = ticket;
            let request = request.map_err(anyhow::Error::msg)?;
            serve(&self, &call, &job, request, is_privileged).await
        })
    }
}
