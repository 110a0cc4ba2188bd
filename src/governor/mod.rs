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
//! 4. It adds what it knows of its devices to a [snapshot](Governor::snapshot).
//!
//! A reload, a key that is set at run time and the end of one all change the classes in the same way.
//! The `orders` are changed, `review` judges the result, the throttle and every scheduler get the new
//! classes, and only then do the automatic `children` and [`Governor::config`] show them. So no call
//! can name a class that a scheduler lacks.

mod call;
mod children;
mod family;
mod file_rates;
mod orders;
mod reservations;
mod review;
mod schedulers;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{Mutex, RwLock};

pub use self::call::{AdmittedCall, Work};
use self::children::Children;
pub use self::file_rates::Bookings;
use self::file_rates::FileRates;
use self::orders::Orders;
use self::reservations::Reservations;
use self::review::{Occasion, review};
use self::schedulers::Schedulers;
use crate::config::{ClassId, Config, Member, Override, Target};
use crate::device::{Device, Profile};
use crate::dispatch::Dispatcher;
use crate::qos::{Direction, Ledger, Scheduling};
use crate::runtime::{Nanos, Runtime, SECOND, Task};
use crate::stats::{ClassCounters, DeviceSnapshot, Snapshot, Stats};
use crate::throttle::{Abandoned, Pass, Throttle};

const SWEEP_INTERVAL: Nanos = 10 * SECOND;

/// Why a change of the classes was refused, with the remedy. Nothing has changed.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refused(pub String);

/// A change that is in force gives its warnings, such as that only `admission = "advise"` let it pass.
pub type Ruling = Result<Vec<String>, Refused>;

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
            schedulers: Mutex::default(),
            listeners: Mutex::default(),
        })
    }

    /// Puts the class file to admission control. That is a step of its own because `profile`,
    /// the measured speed of the devices, may have to be read from them first.
    pub fn start(self: &Arc<Self>, profile: Option<Profile>) -> Ruling {
        self.file_rates.lock().profile = profile;
        self.reconfigure(self.orders().class_file())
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

    /// Takes a new class file. What was set at run time stays, as far as its class does.
    pub fn reconfigure(self: &Arc<Self>, class_file: Arc<Config>) -> Ruling {
        let mut ended = Vec::new();
        let warnings = self.change_classes(|orders| {
            ended = orders.load(class_file);
            let has_overrides = orders.has_overrides();
            Ok(Occasion::Load { has_overrides })
        })?;
        Ok([ended, warnings].concat())
    }

    /// Overrides keys of one class, each given with its value, for `span` or until they are unset.
    /// It sets all of them or none.
    pub fn set(
        self: &Arc<Self>,
        class: &Target,
        keys: &[(String, String)],
        span: Option<Nanos>,
    ) -> Ruling {
        let expires_at = span.map(|span| self.runtime.now().saturating_add(span));
        self.change_classes(|orders| {
            for (key, value) in keys.iter().cloned() {
                let class = class.clone();
                orders.set(Override {
                    class,
                    key,
                    value,
                    expires_at,
                })?;
            }
            Ok(Occasion::Set(orders.class_file().name_of(class).to_owned()))
        })
    }

    /// Gives `keys` of the class, or without any all its keys, back to the class file.
    pub fn unset(self: &Arc<Self>, class: &Target, keys: &[String]) -> Ruling {
        self.change_classes(|orders| orders.unset(class, keys).map(|()| Occasion::Revert))
    }

    /// A class file that means what is in force.
    pub fn class_file_in_force(&self) -> String {
        self.orders().to_toml(self.runtime.now())
    }

    /// The class for `member` below `parent`: its automatic child, or for lack of room the parent.
    /// The child stays the member's for a minute at least. `account` names a user or a group.
    pub fn child_for(
        self: &Arc<Self>,
        parent: ClassId,
        member: &Member,
        account: Option<&str>,
    ) -> ClassId {
        let class = self
            .children
            .join(self.runtime.now(), parent, member, account);
        self.keep_sweeping();
        class
    }

    /// The name of the child that [`Governor::child_for`] would give, if any. It makes none.
    pub fn name_of_child(
        &self,
        parent: ClassId,
        member: &Member,
        account: Option<&str>,
    ) -> Option<String> {
        self.children.name_for(parent, member, account)
    }

    /// As the stats have them, by id.
    pub fn class_names(&self) -> HashMap<ClassId, String> {
        self.children.names()
    }

    /// Has `listener` called after every change of the classes.
    pub fn after_each_change(&self, listener: impl Fn() + Send + Sync + 'static) {
        self.listeners.lock().push(Box::new(listener));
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
    pub fn snapshot(&self, devices: Vec<DeviceSnapshot>, failure: Option<String>) -> Snapshot {
        let (config, now) = (self.config(), self.runtime.now());
        let mut snapshot = Snapshot::take(&self.stats, &config, now, devices, failure);
        self.children.report(now, &mut snapshot);
        self.reservations.report(&mut snapshot);
        self.orders().report(now, &mut snapshot);
        let names = self.class_names();
        self.file_rates.lock().report(now, &names, &mut snapshot);
        schedulers::report(&self.scheduling, &config, now, &mut snapshot);
        snapshot
    }

    fn orders(&self) -> Arc<Orders> {
        self.orders.lock().clone()
    }

    fn change_classes(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Orders) -> Result<Occasion, String>,
    ) -> Ruling {
        let schedulers = self.schedulers.lock();
        let (mut orders, previous) = (Orders::clone(&self.orders()), self.config());
        let occasion = change(&mut orders).map_err(Refused)?;
        let child_of = |parent, member: &Member| self.children.id_of(parent, member);
        let mut config = orders.classes().succeeding(&previous, child_of);
        config.vacate(&previous, |class| self.is_idle(class));

        // Locked throughout, or a file and a class could both be given the last of the capacity.
        let mut files = self.file_rates.lock();
        let (profile, booked) = (files.profile, files.booked());
        let ledger = |config| Ledger {
            config,
            profile,
            files: &booked,
        };
        let warnings = review(&occasion, ledger(&previous), ledger(&config)).map_err(Refused)?;
        config.scheduler.capacity_bytes_per_second = ledger(&config).capacity();
        let config = Arc::new(config);
        files.configure(config.clone());
        drop(files);

        self.reservations.configure(config.clone());
        let families = config.classes_by_id().map(|(id, _)| config.family(id).0);
        self.runtime.set_families(families.collect());
        self.throttle.reconfigure(&config);
        schedulers.reconfigure(config.clone());
        self.children.adopt(self.runtime.now(), config.clone());
        *self.config.write() = config;
        *self.expiry.lock() = orders.next_expiry().map(|due| self.expire_at(due));
        *self.orders.lock() = Arc::new(orders);
        drop(schedulers);
        self.keep_sweeping();
        self.listeners.lock().iter().for_each(|listener| listener());
        Ok(warnings)
    }

    fn expire_at(self: &Arc<Self>, due: Nanos) -> Task<()> {
        let (governor, clock) = (Arc::downgrade(self), self.runtime.clone());
        self.runtime.spawn(async move {
            clock.sleep_until(due).await;
            let Some(governor) = governor.upgrade() else {
                return;
            };
            let ruling = governor.change_classes(|orders| {
                orders.expire(clock.now());
                Ok(Occasion::Revert)
            });
            ruling
                .iter()
                .flatten()
                .for_each(|warning| log::warn!("{warning}"));
        })
    }

    fn keep_sweeping(self: &Arc<Self>) {
        if self.children.needs_sweeper() {
            let (governor, clock) = (Arc::downgrade(self), self.runtime.clone());
            let sweeps = async move {
                clock.sleep(SWEEP_INTERVAL).await;
                while governor.upgrade().is_some_and(|governor| governor.sweep()) {
                    clock.sleep(SWEEP_INTERVAL).await;
                }
            };
            self.runtime.spawn(sweeps).detach();
        }
    }

    fn sweep(&self) -> bool {
        let dispatchers: Vec<_> = self.schedulers.lock().live().collect();
        let with_rated_files = self.file_rates.lock().classes();
        self.children.sweep(self.runtime.now(), |class| {
            self.is_idle(class)
                && !with_rated_files.contains(&class)
                && self.throttle.is_rested(class)
                && dispatchers.iter().all(|one| one.is_settled(class))
        })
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
