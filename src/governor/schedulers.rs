//! Keeps the schedulers of all of a mount's devices on the same classes.

use std::sync::{Arc, Weak};

use crate::config::{Config, PolicyKind};
use crate::dispatch::Dispatcher;
use crate::qos::Scheduling;
use crate::runtime::Nanos;
use crate::stats::Readout;

#[derive(Default)]
pub struct Schedulers {
    /// Weak, so that a device closes when its backend lets go of it.
    dispatchers: Vec<Weak<Dispatcher>>,
    /// How many callers want the devices to work at full speed.
    pub uncappings: usize,
}

impl Schedulers {
    pub fn add(&mut self, dispatcher: Dispatcher) -> Arc<Dispatcher> {
        let dispatcher = Arc::new(dispatcher);
        self.dispatchers.retain(|other| other.strong_count() > 0);
        self.dispatchers.push(Arc::downgrade(&dispatcher));
        dispatcher
    }

    /// While the devices are uncapped, `htb` and `obis` give way to `fair`, which leaves none idle.
    pub fn config_for(&self, mut in_force: Arc<Config>) -> Arc<Config> {
        let caps = matches!(
            in_force.scheduler.policy,
            PolicyKind::Htb | PolicyKind::Obis
        );
        if caps && self.uncappings > 0 {
            Arc::make_mut(&mut in_force).scheduler.policy = PolicyKind::Fair;
        }
        in_force
    }

    pub fn reconfigure(&self, in_force: Arc<Config>) {
        let config = self.config_for(in_force);
        self.live().for_each(|one| one.reconfigure(&config));
    }

    pub fn live(&self) -> impl Iterator<Item = Arc<Dispatcher>> {
        self.dispatchers.iter().filter_map(Weak::upgrade)
    }
}

/// Adds the figures that only some policies have.
pub fn report(scheduling: &Scheduling, config: &Config, now: Nanos, readout: &mut Readout) {
    match config.scheduler.policy {
        PolicyKind::Obis => readout.mode = Some(scheduling.obis_mode(now).to_owned()),
        PolicyKind::Htb => readout.root_bytes_per_second = Some(scheduling.htb_bytes_per_second()),
        _ => {}
    }
}
