//! The rates that are reserved for classes, in the class file or at run time.
//!
//! 1. A change is a new class file, or the start or end of an *override*: a reservation made at run time.
//! 2. The overrides are merged into the class file. The result has to fit in the volume's capacity, or
//!    the change is refused and nothing is kept of it.
//! 3. The merged classes are put in force. Policies find the reservations there, and cannot tell an
//!    override from the class file.
//! 4. Each call of a class with a reservation is *attended* while it lasts, which tells the stats
//!    whether the application gets its rate.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::config::{ClassId, Config, format_rate, printable, suggestion};
use crate::device::Profile;
use crate::qos::{Attainment, Direction, Ledger, Promise, lineage, tightest_limit};
use crate::runtime::{Nanos, Runtime, SECOND, Task};
use crate::stats::{ReservationSnapshot, Snapshot};

/// A reservation made at run time. It stands in for the class's `reserve`.
#[derive(Clone, Copy)]
struct Override {
    bytes_per_second: u64,
    expires_at: Option<Nanos>,
}

/// A change that has passed admission control.
pub struct Accepted {
    /// The class file, with the capacity and the reservations made at run time filled in.
    pub config: Arc<Config>,
    /// What `enforce` would have refused.
    pub warning: Option<String>,
}

#[derive(Default)]
struct State {
    profile: Option<Profile>,
    class_file: Arc<Config>,
    overrides: BTreeMap<ClassId, Override>,
    /// The class file with the overrides merged in, and how each of its rates is being kept.
    in_force: Arc<Config>,
    promises: BTreeMap<Promise, Attainment>,
}

pub struct Reservations {
    runtime: Runtime,
    state: Mutex<State>,
    /// Spares the calls on a volume without reservations the lock.
    has_promises: AtomicBool,
    expiry: Mutex<Option<Task<()>>>,
}

/// Counts a call as waiting for the rates reserved for its class, until it is dropped.
pub struct ClassAttendance<'a> {
    reservations: &'a Reservations,
    class: ClassId,
    direction: Direction,
    bytes: u64,
}

impl Reservations {
    pub fn new(runtime: Runtime) -> Self {
        Self {
            runtime,
            state: Mutex::default(),
            has_promises: AtomicBool::new(false),
            expiry: Mutex::default(),
        }
    }

    /// Later changes are admitted against these measurements of the devices.
    pub fn set_profile(&self, profile: Option<Profile>) {
        self.state.lock().profile = profile;
    }

    pub fn profile(&self) -> Option<Profile> {
        self.state.lock().profile
    }

    /// Takes a new class file. Reservations made at run time stay; open files cannot stand in its way.
    pub fn load(&self, class_file: Arc<Config>) -> Result<Accepted, String> {
        let state = &mut *self.state.lock();
        let mut overrides = state.overrides.clone();
        overrides.retain(|class, _| !class_file.class(*class).retired);
        let config = state.merged(&class_file, &overrides)?;
        let ledger = state.ledger(&config, &[]);
        ledger.check_policy()?;
        let warning = config.scheduler.admission.judge(ledger.check_classes())?;
        (state.class_file, state.overrides) = (class_file, overrides);
        Ok(self.put_in_force(state, config, warning))
    }

    /// Makes an override, if it fits beside the other reservations and the rates of the open `files`.
    pub fn reserve(
        &self,
        name: &str,
        bytes_per_second: u64,
        expires_at: Option<Nanos>,
        files: &[(ClassId, u64)],
    ) -> Result<Accepted, String> {
        let state = &mut *self.state.lock();
        let class = state.class_named(name)?;
        let policy = state.class_file.scheduler.policy;
        if !policy.keeps_rates() {
            return Err(format!(
                "the policy {policy} has no reservations; use fair or htb"
            ));
        }
        let mut overrides = state.overrides.clone();
        overrides.insert(
            class,
            Override {
                bytes_per_second,
                expires_at,
            },
        );
        let config = state.merged(&state.class_file, &overrides)?;
        let (before, after) = (
            state.ledger(&state.in_force, files),
            state.ledger(&config, files),
        );
        let who = format!("class `{}`", printable(name));
        let warning =
            config
                .scheduler
                .admission
                .judge(before.check_step(&after, &who, bytes_per_second))?;
        state.overrides = overrides;
        Ok(self.put_in_force(state, config, warning))
    }

    /// The class goes back to what the class file gives it.
    pub fn release(&self, name: &str) -> Result<Accepted, String> {
        let state = &mut *self.state.lock();
        if state.overrides.remove(&state.class_named(name)?).is_none() {
            return Err(format!(
                "class `{}` has no reservation made with `qosfs reserve`; \
                 to end one in the class file, edit that and reload",
                printable(name)
            ));
        }
        self.after_release(state)
    }

    /// Has `expire` called when the next reservation ends, in place of any earlier such request.
    pub fn at_next_expiry(&self, expire: impl FnOnce() + Send + 'static) {
        let state = self.state.lock();
        let ends = state
            .overrides
            .values()
            .filter_map(|reserved| reserved.expires_at);
        *self.expiry.lock() = ends.min().map(|due| {
            let clock = self.runtime.clone();
            self.runtime.spawn(async move {
                clock.sleep_until(due).await;
                expire();
            })
        });
    }

    /// Ends the reservations whose time has come.
    pub fn expire(&self) -> Result<Accepted, String> {
        let (state, now) = (&mut *self.state.lock(), self.runtime.now());
        state
            .overrides
            .retain(|_, reserved| reserved.expires_at.is_none_or(|end| now < end));
        self.after_release(state)
    }

    /// `None` if no class has a reservation, and so there is nothing to count.
    pub fn attend(
        &self,
        class: ClassId,
        direction: Direction,
        bytes: u64,
    ) -> Option<ClassAttendance<'_>> {
        self.has_promises.load(Relaxed).then(|| {
            let attendance = ClassAttendance {
                reservations: self,
                class,
                direction,
                bytes,
            };
            attendance.visit(|attainment, now, _| attainment.begin_call(now));
            attendance
        })
    }

    /// Adds the capacity, what is booked of it with the open `files`, and a row for each reserved rate.
    pub fn report(&self, files: &[(ClassId, u64)], snapshot: &mut Snapshot) {
        let (state, now) = (&mut *self.state.lock(), self.runtime.now());
        let ledger = state.ledger(&state.in_force, files);
        snapshot.capacity_bytes_per_second = ledger.capacity();
        snapshot.booked_bytes_per_second = ledger.booked();
        for (promise, attainment) in &mut state.promises {
            let reserved = state
                .overrides
                .get(&promise.class)
                .filter(|_| promise.key() == "reserve");
            let expires_at = reserved.and_then(|reserved| reserved.expires_at);
            snapshot.reservations.push(ReservationSnapshot {
                class: state.in_force.class(promise.class).name.clone(),
                key: promise.key().to_owned(),
                per_second: promise.per_second,
                expires_in_seconds: expires_at.map(|end| seconds(end.saturating_sub(now))),
                ..row_of(attainment, now, true)
            });
        }
    }

    fn after_release(&self, state: &mut State) -> Result<Accepted, String> {
        let config = state.merged(&state.class_file, &state.overrides)?;
        Ok(self.put_in_force(state, config, None))
    }

    fn put_in_force(&self, state: &mut State, config: Config, warning: Option<String>) -> Accepted {
        debug_assert!(state.overrides.keys().all(|id| !config.class(*id).retired));
        let mut before = std::mem::take(&mut state.promises);
        if config.scheduler.policy.keeps_rates() {
            let carried_over = |promise| (promise, before.remove(&promise).unwrap_or_default());
            state.promises = Promise::all(&config)
                .into_iter()
                .map(carried_over)
                .collect();
        }
        self.has_promises.store(!state.promises.is_empty(), Relaxed);
        state.in_force = Arc::new(config);
        Accepted {
            config: state.in_force.clone(),
            warning,
        }
    }
}

impl ClassAttendance<'_> {
    /// Gives `visitor` each rate that the call counts towards, the time, and for how long the call
    /// keeps that rate.
    fn visit(&self, visitor: fn(&mut Attainment, Nanos, Nanos)) {
        let Reservations { state, runtime, .. } = self.reservations;
        let (state, now, bytes) = (&mut *state.lock(), runtime.now(), self.bytes);
        for class in lineage(&state.in_force, self.class) {
            let own = state.promises.range_mut(Promise::range_of(class));
            for (promise, attainment) in own.filter(|(promise, _)| promise.covers(self.direction)) {
                let kept_for = if bytes == 0 { 0 } else { promise.span(bytes) };
                visitor(attainment, now, kept_for);
            }
        }
    }
}

impl Drop for ClassAttendance<'_> {
    fn drop(&mut self) {
        self.visit(Attainment::end_call);
    }
}

impl State {
    fn ledger<'a>(&self, config: &'a Config, files: &'a [(ClassId, u64)]) -> Ledger<'a> {
        Ledger {
            config,
            profile: self.profile,
            files,
        }
    }

    fn class_named(&self, name: &str) -> Result<ClassId, String> {
        self.class_file.class_named(name).ok_or_else(|| {
            let live = self
                .class_file
                .classes
                .iter()
                .filter(|class| !class.retired);
            let hint = suggestion(name, live.map(|class| class.name.as_str()));
            format!("there is no class `{}`; {hint}", printable(name))
        })
    }

    /// Fails if an override is above a limit of its class, since it could never be met.
    fn merged(
        &self,
        class_file: &Config,
        overrides: &BTreeMap<ClassId, Override>,
    ) -> Result<Config, String> {
        let mut config = class_file.clone();
        config.scheduler.capacity_bytes_per_second = self.ledger(class_file, &[]).capacity();
        for (id, reserved) in overrides {
            let asked = reserved.bytes_per_second;
            if let Some((limited, limit)) = tightest_limit(class_file, *id, None)
                && asked > limit
            {
                let [class, limited] =
                    [*id, limited].map(|id| printable(&class_file.class(id).name));
                let [asked, limit] = [asked, limit].map(format_rate);
                return Err(format!(
                    "the reservation of {asked} for class `{class}` is above the limit of {limit} \
                     of class `{limited}`; reserve less, or raise the limit"
                ));
            }
            config.classes[id.index()].reserve.bytes = Some(asked);
        }
        Ok(config)
    }
}

/// The part of a row of the stats that says how a rate is being kept.
pub fn row_of(attainment: &mut Attainment, now: Nanos, is_admitted: bool) -> ReservationSnapshot {
    attainment.advance(now);
    ReservationSnapshot {
        admitted: is_admitted,
        met: is_admitted && !attainment.is_missed,
        missed_seconds: seconds(attainment.missed),
        ..ReservationSnapshot::default()
    }
}

fn seconds(span: Nanos) -> f64 {
    span as f64 / SECOND as f64
}
