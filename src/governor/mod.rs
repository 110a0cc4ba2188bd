//! The quality of service of one mount: the classes in force, their limits, the watermark,
//! reservations and stats. It knows nothing of how a backend stores its files.
//!
//! A backend uses its [`Governor`] in these ways:
//!
//! 1. It starts each device through [`Governor::start_dispatcher`], so that the device's scheduler
//!    gets every later change of the classes.
//! 2. It has each read, write and sync [admitted](Governor::admit), which waits for the limits of
//!    the caller's class, and counts the call when it ends. A file's own rate is
//!    [booked](Governor::book_rate) before that.
//! 3. It has its background work [paced](Governor::pace) by the same limits, and charges the dirty
//!    data that it keeps at the watermark of the [throttle](Governor::throttle).
//! 4. It adds what it knows of its devices to a [readout](Governor::readout).

mod call;
mod changes;
mod children;
mod family;
mod file_rates;
mod membership;
mod orders;
mod reservations;
mod review;
mod schedulers;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};

pub use self::call::{AdmittedCall, Work};
#[cfg(test)]
pub use self::changes::{Refused, Ruling};
use self::children::Children;
pub use self::file_rates::Bookings;
use self::file_rates::FileRates;
use self::orders::Orders;
use self::reservations::Reservations;
use self::schedulers::Schedulers;
use crate::config::{ClassId, Config};
use crate::device::Device;
use crate::dispatch::Dispatcher;
use crate::qos::{Direction, Scheduling};
use crate::runtime::{Runtime, Task};
use crate::stats::{ClassCounters, DeviceReadout, Readout, Stats};
use crate::throttle::{Abandoned, Pass, Throttle};

pub struct Governor {
    runtime: Runtime,
    config: RwLock<Arc<Config>>,
    orders: Mutex<Arc<Orders>>,
    /// Ends the override that expires next.
    expiry: Mutex<Option<Task<()>>>,
    children: Children,
    stats: Arc<Stats>,
    throttle: Throttle,
    reservations: Reservations,
    file_rates: FileRates,
    scheduling: Scheduling,
    /// Why the backend cannot count the classes' space, with the remedy.
    lacks_accounts: OnceLock<&'static str>,
    /// Locked for the whole of a change, so that nothing gets older classes after newer ones.
    schedulers: Mutex<Schedulers>,
    /// Locked while they are called, or one could take older classes after newer ones.
    listeners: Mutex<Vec<Box<dyn Fn() + Send + Sync>>>,
}

/// While this lives, no policy leaves a device idle for the sake of a rate.
pub struct Uncapped<'a>(&'a Governor);

/// Keeps a class from counting as [idle](Governor::is_idle) while it lives.
pub struct BackgroundJob(Arc<ClassCounters>);

impl Governor {
    /// The reservations of `class_file` count only once [`Governor::start`] has admitted them.
    pub fn new(runtime: &Runtime, class_file: Arc<Config>) -> Arc<Self> {
        Self::with_scheduling(runtime, class_file, Scheduling::default())
    }

    /// With only the classes that every class file has, for work on a volume that is not mounted.
    pub fn plain(runtime: &Runtime) -> Arc<Self> {
        Self::new(runtime, Arc::default())
    }

    /// As [`Governor::new`]. `scheduling` can carry a library user's own policy.
    pub fn with_scheduling(
        runtime: &Runtime,
        class_file: Arc<Config>,
        scheduling: Scheduling,
    ) -> Arc<Self> {
        let stats = Arc::<Stats>::default();
        Arc::new(Self {
            runtime: runtime.clone(),
            throttle: Throttle::new(runtime.clone(), &class_file, stats.clone()),
            reservations: Reservations::new(runtime.clone()),
            file_rates: FileRates::new(runtime.clone()),
            orders: Arc::new(Orders::new(class_file.clone())).into(),
            expiry: Mutex::default(),
            children: Children::new(stats.clone()),
            config: class_file.into(),
            stats,
            scheduling,
            lacks_accounts: OnceLock::new(),
            schedulers: Mutex::default(),
            listeners: Mutex::default(),
        })
    }

    pub fn runtime(&self) -> &Runtime {
        &self.runtime
    }

    /// The classes in force: the class file, with the keys that were set at run time and the slots
    /// for automatic children.
    pub fn config(&self) -> Arc<Config> {
        self.config.read().clone()
    }

    /// The class file's `cache.size`.
    pub fn cache_bytes(&self) -> u64 {
        self.config.read().cache.size_bytes
    }

    pub fn throttle(&self) -> &Throttle {
        &self.throttle
    }

    pub fn counters(&self, class: ClassId) -> Arc<ClassCounters> {
        self.stats.class(class)
    }

    /// Gives `device` a scheduler that follows the classes for as long as the result lives.
    pub fn start_dispatcher(&self, device: Arc<dyn Device>) -> io::Result<Arc<Dispatcher>> {
        let mut schedulers = self.schedulers.lock();
        let (runtime, stats) = (self.runtime.clone(), self.stats.clone());
        let config = schedulers.config_for(self.config());
        let dispatcher = Dispatcher::start(runtime, device, &config, &self.scheduling, stats)?;
        Ok(schedulers.add(dispatcher))
    }

    /// Waits until the limits of the pass's class allow `work` on `file`. The call's `length` in
    /// bytes is asked again after that wait, since a read's follows the size of the file.
    pub async fn admit(
        &self,
        pass: &Pass,
        file: u64,
        work: Work,
        length: impl Fn() -> u64,
    ) -> Result<AdmittedCall<'_>, Abandoned> {
        let (runtime, counters) = (&self.runtime, self.counters(pass.class));
        let mut call = AdmittedCall {
            runtime,
            work,
            started: runtime.now(),
            bytes: length(),
            counters,
            for_class: None,
            for_file: None,
        };
        if work == Work::Write && call.bytes == 0 {
            return Ok(call);
        }
        work.wait_for_limits(&self.throttle, pass, call.bytes)
            .await?;
        call.bytes = length();
        let (direction, bytes) = (work.direction(), call.bytes);
        call.for_class = self.reservations.attend(pass.class, direction, bytes);
        call.for_file = self.file_rates.attend(pass, file, direction, bytes);
        if direction == Direction::Read && bytes > 0 {
            (self.throttle.wait_for_short_queue(pass, &call.counters)).await?;
        }
        Ok(call)
    }

    /// Holds a backend's own work, such as a scrub, to the limits of its class. It is no call of
    /// an application, and so counts as no read or write.
    pub async fn pace(
        &self,
        pass: &Pass,
        direction: Direction,
        bytes: u64,
    ) -> Result<(), Abandoned> {
        self.throttle.pace(pass, direction, bytes).await
    }

    /// Waits until the class has made up for the writes that passed its limits as debt.
    pub async fn repay(&self, pass: &Pass) -> Result<(), Abandoned> {
        self.throttle.repay(pass).await
    }

    /// Waits for `work`, which must be safe to drop, unless the caller is killed first.
    pub fn unless_killed<T>(
        &self,
        pass: &Pass,
        work: impl Future<Output = T>,
    ) -> impl Future<Output = Result<T, Abandoned>> {
        self.throttle.unless_killed(pass, work)
    }

    /// Books the rate that `pass` has for `file` in `direction`, for as long as `bookings` lives.
    /// Gives the pass back, without that rate if it is not admitted.
    pub fn book_rate<'a>(
        &self,
        mut pass: Cow<'a, Pass>,
        file: u64,
        direction: Direction,
        bookings: &Bookings,
    ) -> Cow<'a, Pass> {
        self.file_rates.book(&mut pass, file, direction, bookings);
        pass
    }

    /// For work that goes on at the cost of `class` after the call that caused it has returned.
    pub fn begin_job(&self, class: ClassId) -> BackgroundJob {
        let counters = self.counters(class);
        counters.background_jobs.fetch_add(1, Relaxed);
        BackgroundJob(counters)
    }

    /// Whether the class has no requests, dirty data or background jobs outstanding.
    pub fn is_idle(&self, class: ClassId) -> bool {
        self.counters(class).is_idle()
    }

    /// Ends all limits for good, so that an unmount drains quickly.
    pub fn lift_limits(&self) {
        self.throttle.lift_limits();
        let dispatchers: Vec<_> = self.schedulers.lock().live().collect();
        dispatchers.iter().for_each(|one| one.lift_limits());
    }

    /// For the sync before an unmount, which may yet fail and so must leave the limits in force.
    pub fn uncap_devices(&self) -> Uncapped<'_> {
        let mut schedulers = self.schedulers.lock();
        schedulers.uncappings += 1;
        schedulers.reconfigure(self.config());
        Uncapped(self)
    }

    /// How the classes fare on `devices`. `failure` is why the backend turned read-only, if it has.
    pub fn readout(&self, devices: Vec<DeviceReadout>, failure: Option<String>) -> Readout {
        let (config, now) = (self.config(), self.runtime.now());
        let mut readout = Readout::take(&self.stats, &config, now, devices, failure);
        self.children.report(now, &mut readout);
        self.reservations.report(&mut readout);
        self.orders().report(now, &mut readout);
        let names = self.children.names();
        self.file_rates.lock().report(now, &names, &mut readout);
        schedulers::report(&self.scheduling, &config, now, &mut readout);
        readout
    }

    fn orders(&self) -> Arc<Orders> {
        self.orders.lock().clone()
    }
}

impl Drop for Uncapped<'_> {
    fn drop(&mut self) {
        let mut schedulers = self.0.schedulers.lock();
        schedulers.uncappings -= 1;
        schedulers.reconfigure(self.0.config());
    }
}

impl Drop for BackgroundJob {
    fn drop(&mut self) {
        self.0.background_jobs.fetch_sub(1, Relaxed);
    }
}
