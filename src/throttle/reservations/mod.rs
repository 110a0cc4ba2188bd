//! The rates that a volume has promised: in the class file, at run time, and to open files.

mod files;
mod report;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use files::BookedFile;
pub use files::{Booking, RatedFile};
use parking_lot::Mutex;
pub use report::Attendance;

use crate::config::{ClassId, Config, format_rate, printable, suggestion};
use crate::device::Profile;
use crate::qos::{Attainment, Ledger, Promise};
use crate::runtime::{Nanos, Runtime, Task};

/// A reservation made at run time. It stands in for the class's `reserve`.
#[derive(Clone, Copy)]
struct Grant {
    bytes_per_second: u64,
    expires_at: Option<Nanos>,
}

/// An accepted change.
pub struct Admitted {
    /// The class file, with the capacity and the reservations made at run time filled in.
    pub config: Arc<Config>,
    /// What `enforce` would have refused.
    pub warning: Option<String>,
}

#[derive(Default)]
struct State {
    profile: Option<Profile>,
    class_file: Arc<Config>,
    grants: BTreeMap<ClassId, Grant>,
    in_force: Arc<Config>,
    promises: BTreeMap<Promise, Attainment>,
    files: BTreeMap<RatedFile, BookedFile>,
}

pub struct Reservations {
    runtime: Runtime,
    state: Mutex<State>,
    /// Spares the calls on a volume without reservations the lock.
    has_promises: AtomicBool,
    expiry: Mutex<Option<Task<()>>>,
}

impl Reservations {
    pub fn new(runtime: Runtime) -> Arc<Self> {
        Arc::new(Self {
            runtime,
            state: Mutex::default(),
            has_promises: AtomicBool::new(false),
            expiry: Mutex::default(),
        })
    }

    /// Later changes are admitted against these measurements of the devices.
    pub fn set_profile(&self, profile: Option<Profile>) {
        self.state.lock().profile = profile;
    }

    /// Takes a new class file. Reservations made at run time stay; open files cannot stand in its way.
    pub fn load(&self, class_file: Arc<Config>) -> Result<Admitted, String> {
        let state = &mut *self.state.lock();
        let mut grants = state.grants.clone();
        grants.retain(|class, _| !class_file.class(*class).retired);
        let config = state.merged(&class_file, &grants)?;
        let ledger = state.ledger(&config, &[]);
        ledger.check_policy()?;
        let warning = config.scheduler.admission.judge(ledger.check_classes())?;
        (state.class_file, state.grants) = (class_file, grants);
        Ok(self.put_in_force(state, config, warning))
    }

    pub fn reserve(
        &self,
        name: &str,
        bytes_per_second: u64,
        expires_at: Option<Nanos>,
    ) -> Result<Admitted, String> {
        let state = &mut *self.state.lock();
        let class = state.class_named(name)?;
        let policy = state.class_file.scheduler.policy;
        if !policy.keeps_rates() {
            return Err(format!(
                "the policy {policy} has no reservations; use fair or htb"
            ));
        }
        let mut grants = state.grants.clone();
        grants.insert(
            class,
            Grant {
                bytes_per_second,
                expires_at,
            },
        );
        let config = state.merged(&state.class_file, &grants)?;
        let files = state.booked_files();
        let (before, after) = (
            state.ledger(&state.in_force, &files),
            state.ledger(&config, &files),
        );
        let who = format!("class `{}`", printable(name));
        let warning =
            config
                .scheduler
                .admission
                .judge(before.check_step(&after, &who, bytes_per_second))?;
        state.grants = grants;
        Ok(self.put_in_force(state, config, warning))
    }

    /// The class goes back to what the class file gives it.
    pub fn release(&self, name: &str) -> Result<Admitted, String> {
        let state = &mut *self.state.lock();
        if state.grants.remove(&state.class_named(name)?).is_none() {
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
        let ends = state.grants.values().filter_map(|grant| grant.expires_at);
        *self.expiry.lock() = ends.min().map(|due| {
            let clock = self.runtime.clone();
            self.runtime.spawn(async move {
                clock.sleep_until(due).await;
                expire();
            })
        });
    }

    /// Ends the reservations whose time has come.
    pub fn expire(&self) -> Result<Admitted, String> {
        let (state, now) = (&mut *self.state.lock(), self.runtime.now());
        state
            .grants
            .retain(|_, grant| grant.expires_at.is_none_or(|end| now < end));
        self.after_release(state)
    }

    fn after_release(&self, state: &mut State) -> Result<Admitted, String> {
        let config = state.merged(&state.class_file, &state.grants)?;
        Ok(self.put_in_force(state, config, None))
    }

    fn put_in_force(&self, state: &mut State, config: Config, warning: Option<String>) -> Admitted {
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
        Admitted {
            config: state.in_force.clone(),
            warning,
        }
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

    fn merged(
        &self,
        class_file: &Config,
        grants: &BTreeMap<ClassId, Grant>,
    ) -> Result<Config, String> {
        let mut config = class_file.clone();
        config.scheduler.capacity_bytes_per_second = self.ledger(class_file, &[]).capacity();
        for (id, grant) in grants {
            let asked = grant.bytes_per_second;
            if let Some((limited, limit)) = files::tightest_limit(class_file, *id, None)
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
