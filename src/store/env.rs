//! What every part of an open store works with.

use std::sync::Arc;

use super::error::{Error, Result};
use super::health::Health;
use super::layout::object::Timestamp;
use super::layout::version::Format;
use super::pool::Pool;
use crate::governor::Governor;
use crate::runtime::Runtime;
use crate::throttle::Pass;

pub struct Env {
    pub runtime: Runtime,
    pub governor: Arc<Governor>,
    pub health: Health,
    pub pool: Arc<Pool>,
    /// It cannot change while the volume is open.
    pub format: Format,
}

impl Env {
    pub fn now(&self) -> Timestamp {
        self.runtime.wall_clock().into()
    }

    /// Waits for `work`, which must be safe to drop, unless the caller is killed first.
    pub async fn unless_killed<T>(&self, pass: &Pass, work: impl Future<Output = T>) -> Result<T> {
        Ok(self.governor.unless_killed(pass, work).await?)
    }

    /// Runs work that must not stop half way, even if its caller gives up.
    pub async fn to_the_end<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let (sender, receiver) = oneshot::channel();
        self.runtime
            .spawn(async move { drop(sender.send(work.await)) })
            .detach();
        receiver
            .await
            .unwrap_or_else(|_| Err(Error::ReadOnly("it is closed".into())))
    }
}
