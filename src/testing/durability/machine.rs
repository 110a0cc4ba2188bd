//! Simulated devices on one power supply, and what is left of them after a crash.

use std::sync::Arc;

use fastrand::Rng;

use super::scenario::Scenario;
use crate::backend::{Atime, Owner};
use crate::config::{Config, Tier};
use crate::device::{Device, Media, Power, SimulatedDevice, SimulatedOptions};
use crate::fs::{FileSystem, root_attributes};
use crate::governor::Governor;
use crate::runtime::{Nanos, Runtime, SECOND};
use crate::store::{self, Format, OpenOptions, Store, Upgraded};

/// In virtual time. Whatever takes this long would never end.
const PATIENCE: Nanos = 3600 * SECOND;

/// What happens to the devices' volatile caches.
#[derive(Clone, Copy, Debug)]
pub enum Outage {
    PowerCut,
    /// They keep all that they have, still unflushed.
    DaemonDeath,
    /// Each device has one or the other.
    Mixed,
}

pub struct Machine {
    pub devices: Vec<Arc<SimulatedDevice>>,
    /// A device whose joining or leaving was cut short.
    pub in_doubt: Option<String>,
    template: SimulatedOptions,
    plugged_in: usize,
}

/// A mounted volume. Dropping it stops its tasks where they stand.
pub struct Mount {
    pub runtime: Runtime,
    pub fs: FileSystem,
}

impl Machine {
    pub fn new(scenario: &Scenario, rng: &mut Rng) -> Self {
        let media = scenario
            .devices
            .iter()
            .map(|(size_bytes, _)| Media::new(*size_bytes));
        let template = SimulatedOptions {
            model: scenario.model,
            jitter: scenario.jitter,
            seed: rng.u64(..),
            ..SimulatedOptions::default()
        };
        Self::assemble(media, template)
    }

    pub fn holding(media: impl IntoIterator<Item = Media>) -> Self {
        Self::assemble(media, SimulatedOptions::default())
    }

    fn assemble(media: impl IntoIterator<Item = Media>, template: SimulatedOptions) -> Self {
        let mut machine = Self {
            devices: Vec::new(),
            in_doubt: None,
            template,
            plugged_in: 0,
        };
        media
            .into_iter()
            .for_each(|media| drop(machine.plug_in(media)));
        machine
    }

    pub fn plug_in(&mut self, media: Media) -> Arc<SimulatedDevice> {
        let options = SimulatedOptions {
            name: format!("disk{}", self.plugged_in),
            seed: self.template.seed.wrapping_add(self.plugged_in as u64),
            ..self.template.clone()
        };
        self.plugged_in += 1;
        let device = SimulatedDevice::with(media, options);
        self.devices.push(device.clone());
        device
    }

    pub fn power(&self) -> &Power {
        &self.template.power
    }

    pub fn media(&self) -> Vec<Media> {
        self.devices.iter().map(|device| device.media()).collect()
    }

    pub fn as_devices(&self) -> Vec<Arc<dyn Device>> {
        self.devices
            .iter()
            .map(|device| device.clone() as _)
            .collect()
    }

    /// The machine with its power back on, and its devices in any order.
    pub fn after(&self, outage: Outage, rng: &mut Rng) -> Self {
        let template = SimulatedOptions {
            power: Power::default(),
            ..self.template.clone()
        };
        let survivor = |device: &Arc<SimulatedDevice>| {
            let options = SimulatedOptions {
                name: device.name().to_owned(),
                seed: rng.u64(..),
                ..template.clone()
            };
            match (outage, rng.bool()) {
                (Outage::PowerCut, _) | (Outage::Mixed, true) => {
                    SimulatedDevice::with(device.surviving_media(rng.u64(..)), options)
                }
                _ => device.after_daemon_death(options),
            }
        };
        let mut devices: Vec<_> = self.devices.iter().map(survivor).collect();
        rng.shuffle(&mut devices);
        Self {
            devices,
            in_doubt: self.in_doubt.clone(),
            template,
            plugged_in: self.plugged_in,
        }
    }

    /// The volume has to open with every device. Without the one in doubt, it may open or be refused.
    pub fn members(&self, rng: &mut Rng) -> Vec<Arc<dyn Device>> {
        let mut others = self.as_devices();
        others.retain(|device| self.in_doubt.as_deref() != Some(device.name()));
        match self.in_doubt.is_some() && rng.bool() && Mount::read_only(others.clone()).is_ok() {
            true => others,
            false => self.as_devices(),
        }
    }

    pub fn unplug_all_but_members_of(&mut self, store: &Store) {
        let members = store.devices();
        let is_member = |name: &str| members.iter().any(|member| member.path == name);
        self.devices.retain(|device| is_member(device.name()));
        self.in_doubt = None;
    }

    pub fn format(&self, tiers: impl IntoIterator<Item = Tier>) {
        self.format_as(Format::NEWEST, tiers);
    }

    pub fn format_as(&self, format: Format, tiers: impl IntoIterator<Item = Tier>) {
        // Volumes that a test tells apart by size or format must differ in their UUIDs too.
        let variety = self.devices[0].size_bytes() + u64::from(format.number());
        let runtime = Runtime::simulated(self.template.seed ^ variety);
        let root = root_attributes(Owner::default(), runtime.wall_clock().into());
        let devices = self.as_devices().into_iter().zip(tiers).collect();
        run(
            &runtime,
            Store::format_as(format, &runtime, devices, "crash", root),
        )
        .unwrap();
        runtime.shut_down();
    }

    pub fn upgrade(&self) -> store::Result<Upgraded> {
        let runtime = Runtime::simulated(self.template.seed);
        let upgraded = run(&runtime, store::upgrade(&runtime, self.as_devices()));
        runtime.shut_down();
        upgraded
    }

    /// Deletes the later snapshots.
    pub fn roll_back(&self, name: &str) -> store::Result<()> {
        let (runtime, devices) = (Runtime::simulated(self.template.seed), self.as_devices());
        let rolled_back = store::roll_back(&runtime, devices, name.as_bytes(), true, &|_| true);
        let rolled_back = run(&runtime, rolled_back);
        runtime.shut_down();
        rolled_back.map(drop)
    }

    pub fn mount(&self) -> store::Result<Mount> {
        Mount::new(0, self.as_devices(), Arc::default(), OpenOptions::default())
    }
}

impl Mount {
    pub fn new(
        seed: u64,
        devices: Vec<Arc<dyn Device>>,
        config: Arc<Config>,
        options: OpenOptions,
    ) -> store::Result<Self> {
        let runtime = Runtime::simulated(seed);
        let store = run(
            &runtime,
            Store::open(Governor::new(&runtime, config), devices, options),
        );
        let store = store.inspect_err(|_| runtime.shut_down())?;
        let fs = FileSystem::new(store, Atime::Relative);
        Ok(Self { runtime, fs })
    }

    pub fn read_only(devices: Vec<Arc<dyn Device>>) -> store::Result<Self> {
        let options = OpenOptions {
            read_only: true,
            ..OpenOptions::default()
        };
        Self::new(0, devices, Arc::default(), options)
    }

    pub fn store(&self) -> &Store {
        self.fs.store()
    }

    pub fn run<T>(&self, future: impl Future<Output = T>) -> T {
        run(&self.runtime, future)
    }

    pub fn close(self) -> store::Result<()> {
        self.run(self.store().close())
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        self.runtime.shut_down();
    }
}

pub fn run<T>(runtime: &Runtime, future: impl Future<Output = T>) -> T {
    let bounded = runtime.until(runtime.now() + PATIENCE, Box::pin(future));
    runtime.block_on(bounded).expect("it hangs")
}
