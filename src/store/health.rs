//! Whether the volume still takes changes, and waits that end when it stops.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use event_listener::Event;

use super::error::{Error, Result};

#[derive(Default)]
pub struct Health {
    /// Why changes are refused for good: a failure, or closing.
    refusal: OnceLock<String>,
    failure: OnceLock<String>,
    before_failing: OnceLock<Box<dyn Fn() + Send + Sync>>,
    changed: Event,
    draining: AtomicBool,
    read_only: AtomicBool,
}

impl Health {
    pub fn writable(&self) -> Result<()> {
        self.running()?;
        if self.is_read_only() {
            return Err(Error::ReadOnly("it was opened or made read-only".into()));
        }
        Ok(())
    }

    /// Whether the volume is writable, or can become so.
    pub fn running(&self) -> Result<()> {
        self.refusal
            .get()
            .map_or(Ok(()), |why| Err(Error::ReadOnly(why.clone())))
    }

    /// Whether a caller may make a new change. While the volume drains, only the store's own go on.
    pub fn accepting(&self) -> Result<()> {
        self.writable()?;
        if self.draining.load(SeqCst) {
            return Err(Error::ReadOnly("it is closing or turning read-only".into()));
        }
        Ok(())
    }

    pub fn begin_draining(&self) {
        self.draining.store(true, SeqCst);
    }

    pub fn is_read_only(&self) -> bool {
        self.read_only.load(SeqCst)
    }

    pub fn turn_read_only(&self) {
        self.read_only.store(true, SeqCst);
        self.changed.notify(usize::MAX);
    }

    pub fn turn_writable(&self) {
        self.draining.store(false, SeqCst);
        self.read_only.store(false, SeqCst);
        self.changed.notify(usize::MAX);
    }

    /// Waits while the volume is read-only, and fails once it has stopped.
    pub async fn until_writable(&self) -> Result<()> {
        let verdict = || match self.running() {
            Ok(()) if self.is_read_only() => None,
            running => Some(running),
        };
        wait_for(&self.changed, verdict).await
    }

    pub fn failure(&self) -> Option<&String> {
        self.failure.get()
    }

    /// `action` runs at the first failure, before any job has ended because of it.
    pub fn before_failing(&self, action: impl Fn() + Send + Sync + 'static) {
        let is_first = self.before_failing.set(Box::new(action)).is_ok();
        debug_assert!(is_first);
    }

    pub fn stop(&self, why: &str) {
        self.refusal.get_or_init(|| why.to_owned());
        self.changed.notify(usize::MAX);
    }

    /// Turns the volume read-only if `result` is an error. Nothing is retried: after a failed
    /// write or flush, what the device holds is unknown.
    pub fn vital<T>(&self, result: Result<T>) -> Result<T> {
        if let Err(error) = &result
            && self.writable().is_ok()
        {
            let why = self.failure.get_or_init(|| {
                log::error!("the volume turns read-only: {error}");
                if let Some(action) = self.before_failing.get() {
                    action();
                }
                error.to_string()
            });
            self.stop(why);
        }
        result
    }

    /// Gives up on `future` once the volume refuses changes for good.
    pub async fn while_writable<T>(&self, future: impl Future<Output = T>) -> Result<T> {
        self.as_long_as(Self::running, future).await
    }

    async fn as_long_as<T>(
        &self,
        check: fn(&Self) -> Result<()>,
        future: impl Future<Output = T>,
    ) -> Result<T> {
        let ended = async { Err(wait_for(&self.changed, || check(self).err()).await) };
        futures_lite::future::or(async { Ok(future.await) }, ended).await
    }

    /// Waits for `condition`, which is asked again at each `event`, unless changes are refused first.
    pub async fn wait_until(
        &self,
        event: &Event,
        mut condition: impl FnMut() -> bool,
    ) -> Result<()> {
        let met = wait_for(event, || condition().then_some(()));
        self.as_long_as(Self::writable, met).await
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
