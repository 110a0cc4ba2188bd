//! Tests of the store as a whole, on simulated devices in virtual time.

mod access;
mod data;
mod economy;
mod hazards;
mod items;
mod pools;
mod space;
mod tiers;

use std::sync::Arc;

use super::*;
use crate::backend::Allocation;
use crate::config::Tier;
use crate::device::{Device, Media, SimulatedDevice, SimulatedOptions};
use crate::governor::Governor;
use crate::runtime::{Runtime, SECOND};
use crate::throttle::Pass;

pub(super) const MIB: u64 = 1 << 20;

/// A mounted store with the devices under it.
pub(super) struct Rig {
    pub runtime: Runtime,
    pub devices: Vec<Arc<SimulatedDevice>>,
    pub store: Store,
    pub pass: Pass,
}

pub(super) fn as_devices(devices: &[Arc<SimulatedDevice>]) -> Vec<Arc<dyn Device>> {
    devices
        .iter()
        .map(|device| device.clone() as Arc<dyn Device>)
        .collect()
}

fn simulated(index: usize, media: Media) -> Arc<SimulatedDevice> {
    let options = SimulatedOptions {
        name: format!("disk{index}"),
        jitter: 100_000,
        ..SimulatedOptions::default()
    };
    SimulatedDevice::with(media, options)
}

fn linked() -> Attributes {
    Attributes {
        links: 1,
        ..Attributes::default()
    }
}

pub(super) fn noise(rng: &mut fastrand::Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}

/// For the tests of this and of higher layers.
impl Store {
    pub async fn checkpoint(&self) -> Result<()> {
        self.core.journal.checkpoints.take().await
    }

    /// Records a snapshot as a crash would have left it. This mount goes on as if it were ready.
    pub async fn forge_stage(&self, name: &[u8], stage: layout::past::Stage) -> Result<()> {
        let (number, mut snapshot) = self.services.catalog.named(name).unwrap();
        snapshot.stage = stage;
        let mut draft = self.services.transactions.draft(Default::default());
        let key = layout::past::SnapshotRecord::key(number);
        draft.record.put(&key, &snapshot.encode());
        draft.commit().await
    }

    /// Leaves the extents past `size` as a chore, as a crash after a truncation's first commit does.
    pub async fn forge_truncation(&self, object: &Object, size: u64) -> Result<()> {
        let mut draft = self.services.transactions.draft(Default::default());
        draft.update_state(&object.resident, move |state| {
            (state.size, state.record.trimming) = (size, true);
        });
        draft.commit().await
    }

    pub fn era(&self) -> u32 {
        self.services.catalog.era().0
    }

    /// Waits until the space of the deleted snapshots has come back.
    pub async fn wait_for_sweeper(&self) -> Result<()> {
        let catalog = &self.services.catalog;
        (self
            .core
            .env
            .health
            .wait_until(&catalog.changed, || catalog.unswept() == 0))
        .await
    }

    /// Waits until the objects that are dead now are gone.
    pub async fn wait_for_reaper(&self) -> Result<()> {
        self.services.reaper.wait().await
    }

    /// What is not free on the devices.
    pub fn allocated_bytes(&self) -> u64 {
        let blocks = self.core.space.blocks();
        (blocks.total - blocks.free) * layout::BLOCK
    }

    pub fn granted_bytes(&self) -> u64 {
        self.services.budget.ceiling.granted.blocks() * layout::BLOCK
    }
}

impl Rig {
    pub fn new(size_bytes: u64) -> Self {
        Self::pool(0, &[(size_bytes, Tier::Slow)])
    }

    pub fn pool(seed: u64, members: &[(u64, Tier)]) -> Self {
        Self::pool_of(Format::NEWEST, seed, members)
    }

    pub fn pool_of(format: Format, seed: u64, members: &[(u64, Tier)]) -> Self {
        let runtime = Runtime::simulated(seed);
        let devices: Vec<_> = members
            .iter()
            .enumerate()
            .map(|(index, (size, _))| simulated(index, Media::new(*size)))
            .collect();
        let tiered = as_devices(&devices)
            .into_iter()
            .zip(members.iter().map(|(_, tier)| *tier))
            .collect();
        runtime
            .block_on(Store::format_as(format, &runtime, tiered, "test", linked()))
            .unwrap();
        Self::open(seed, devices.iter().map(|device| device.media()).collect()).unwrap()
    }

    pub fn open(seed: u64, media: Vec<Media>) -> Result<Self> {
        let devices = media
            .into_iter()
            .enumerate()
            .map(|(index, media)| simulated(index, media));
        Self::on(seed, devices.collect())
    }

    pub fn on(seed: u64, devices: Vec<Arc<SimulatedDevice>>) -> Result<Self> {
        let runtime = Runtime::simulated(seed);
        let store = runtime.block_on(Store::open(
            Governor::plain(&runtime),
            as_devices(&devices),
            OpenOptions::default(),
        ))?;
        Ok(Self {
            runtime,
            devices,
            store,
            pass: Pass::default(),
        })
    }

    pub fn run<T>(&self, future: impl Future<Output = Result<T>>) -> T {
        self.runtime.block_on(future).unwrap()
    }

    pub fn closed(self) -> Vec<Media> {
        self.run(self.store.close());
        self.devices.iter().map(|device| device.media()).collect()
    }

    pub fn remounted(self) -> Self {
        Self::open(0, self.closed()).unwrap()
    }

    pub fn after_power_cut(self, seed: u64) -> Self {
        Self::open(
            seed,
            self.devices
                .iter()
                .map(|device| device.surviving_media(seed))
                .collect(),
        )
        .unwrap()
    }

    pub fn create(&self) -> Object {
        let mut transaction = self.run(self.store.begin(&self.pass, Intent::Grow));
        let object = transaction.create(linked());
        self.run(transaction.commit());
        object
    }

    pub fn unlink(&self, object: &Object) {
        let mut transaction = self.run(self.store.begin(&self.pass, Intent::Keep));
        transaction.update(object, |attributes| attributes.links = 0);
        self.run(transaction.commit());
    }

    pub fn object(&self, id: ObjectId) -> Object {
        self.run(self.store.object(&self.pass, id))
    }

    pub fn try_write(&self, object: &Object, offset: u64, data: &[u8]) -> Result<()> {
        self.runtime.block_on(
            self.store
                .write(&self.pass, object, Payload::new(offset, data)),
        )
    }

    pub fn write(&self, object: &Object, offset: u64, data: &[u8]) {
        self.try_write(object, offset, data).unwrap();
    }

    pub fn sync(&self, object: &Object) {
        self.run(self.store.sync(&self.pass, object));
    }

    pub fn content(&self, id: ObjectId) -> bytes::Bytes {
        self.run(
            self.store
                .read(&self.pass, &self.object(id), None, 0, usize::MAX),
        )
    }

    /// Once everything that can be freed is.
    pub fn free_blocks(&self) -> u64 {
        self.run(self.store.services.room.reclaim(self.pass.class));
        self.store.core.space.blocks().free
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.runtime.shut_down();
    }
}
