//! Changes the classes of a running mount.
//!
//! A reload, a key that is set at run time and the end of one all go the same way. The `orders` are
//! changed, `review` judges the result, the throttle and every scheduler get the new classes, and
//! only then do the automatic `children` and [`Governor::config`] show them. So no call can name a
//! class that a scheduler lacks.

use std::sync::Arc;

use super::Governor;
use super::orders::Orders;
use super::review::{Occasion, review};
use crate::config::{Config, Member, Override, Target, printable};
use crate::device::Profile;
use crate::qos::Ledger;
use crate::runtime::{Nanos, Task};

/// Why a change of the classes was refused, with the remedy. Nothing has changed.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refused(pub String);

/// A change that is in force gives its warnings, such as that only `admission = "advise"` let it pass.
pub type Ruling = Result<Vec<String>, Refused>;

impl Governor {
    /// Puts the class file to admission control. That is a step of its own because `profile`,
    /// the measured speed of the devices, may have to be read from them first.
    pub fn start(self: &Arc<Self>, profile: Option<Profile>) -> Ruling {
        self.file_rates.lock().profile = profile;
        self.reconfigure(self.orders().class_file())
    }

    /// From here on, classes with keys about space are refused, with `cause` as the reason.
    pub fn refuse_space_keys(&self, cause: &'static str) {
        self.lacks_accounts.get_or_init(|| cause);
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

    /// Has `listener` called after every change of the classes.
    pub fn after_each_change(&self, listener: impl Fn() + Send + Sync + 'static) {
        self.listeners.lock().push(Box::new(listener));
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
        if let Some((cause, (class, key))) = self.lacks_accounts.get().zip(config.first_space_key())
        {
            let class = printable(class);
            return Err(Refused(format!("class `{class}` has `{key}`, {cause}")));
        }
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
}
