//! Whether the volume still takes changes, and waits that end when it stops.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use event_listener::Event;

use super::error::{Error, Result};

#[derive(Default)]
pub(super) struct Health {
    /// Why changes are refused: a failure, a read-only mount, or closing.
    refusal: OnceLock<String>,
    failure: OnceLock<String>,
    stopped: Event,
    closing: AtomicBool,
}

impl Health {
    pub fn writable(&self) -> Result<()> {
        self.refusal
            .get()
            .map_or(Ok(()), |why| Err(Error::ReadOnly(why.clone())))
    }

    /// Whether a caller may make a new change. While the volume closes, only the store's own go on.
    pub fn accepting(&self) -> Result<()> {
        self.writable()?;
        if self.closing.load(SeqCst) {
            return Err(Error::ReadOnly("it is closing".into()));
        }
        Ok(())
    }

    pub fn begin_closing(&self) {
        self.closing.store(true, SeqCst);
    }

    pub fn failure(&self) -> Option<&String> {
        self.failure.get()
    }

    pub fn stop(&self, why: &str) {
        self.refusal.get_or_init(|| why.to_owned());
        self.stopped.notify(usize::MAX);
    }

    /// Turns the volume read-only if `result` is an error. Nothing is retried: after a failed
    /// write or flush, what the device holds is unknown.
    pub fn vital<T>(&self, result: Result<T>) -> Result<T> {
        if let Err(error) = &result
            && self.refusal.get().is_none()
        {
            let why = self.failure.get_or_init(|| {
                log::error!("the volume turns read-only: {error}");
                error.to_string()
            });
            self.stop(why);
        }
        result
    }

    /// Gives up on `future` once the volume refuses changes.
    pub async fn while_writable<T>(&self, future: impl Future<Output = T>) -> Result<T> {
        let stopped = async { Err(wait_for(&self.stopped, || self.writable().err()).await) };
        futures_lite::future::or(async { Ok(future.await) }, stopped).await
    }

    /// Waits for `condition`, which is asked again at each `event`.
    pub async fn wait_until(
        &self,
        event: &Event,
        mut condition: impl FnMut() -> bool,
    ) -> Result<()> {
        self.while_writable(wait_for(event, || condition().then_some(())))
            .await
    }
}

async fn wait_for<T>(event: &Event, mut check: impl FnMut() -> Option<T>) -> T {
    loop {
        if let Some(value) = check() {
            return value;
        }
        let listener = event.listen();
        if let Some(value) = check() {
            return value;
        }
        listener.await;
    }
}
