//! Objects on raw devices: their data, their attributes and their tables of small items.
//!
//! A change is a [`Transaction`], which goes to the log and to the open epoch in memory and needs
//! no I/O. A checkpoint merges an epoch into the trees.

mod access;

mod blocks;
mod budget;
mod check;
mod chores;
mod draft;
mod extents;
mod migrate;
mod room;
mod write_back;

mod core;
mod data;
mod env;
mod error;
mod fair_cache;
mod handle;
mod health;
mod items;
mod journal;
pub mod layout;
mod lifecycle;

mod members;
mod memory;
mod objects;

mod pool;

mod reaper;
mod space;
mod superblocks;
#[cfg(test)]
mod tests;
mod tiers;
mod transaction;
mod tree;
mod upgrade;

use std::ops::Range;
use std::sync::Arc;

pub use self::budget::Intent;
pub use self::check::{Cursor, Meter, Problem, Progress, Repair, Survey, Watcher};
pub use self::core::OpenOptions;
pub use self::data::{Payload, ReadAhead};
pub use self::error::{Error, Result};
pub use self::handle::{Hold, Object};
pub use self::layout::key::{MAX_ITEM_VALUE_BYTES, Table};
pub use self::layout::object::{Attributes, MAX_OBJECT_BYTES, ObjectId, Timestamp};
pub use self::layout::version::Format;

pub use self::superblocks::{Identity, Search, erase_device as erase, identify, remains};
pub use self::transaction::Transaction;
pub use self::upgrade::{Upgraded, upgrade};
use crate::device::Device;
use crate::governor::Governor;
use crate::runtime::{Runtime, SECOND};
use crate::stats::{DeviceSnapshot, Snapshot, SpaceSnapshot};
use crate::throttle::Pass;

/// An open volume. Its tasks run until [`Store::close`].
#[derive(Clone)]
pub struct Store(Arc<Volume>);

pub struct Volume {
    core: Arc<core::Core>,
    env: Arc<env::Env>,
    space: Arc<space::Space>,
    memory: Arc<memory::Memory>,
    journal: Arc<journal::Journal>,
    index: Arc<journal::Index>,
    log: Arc<journal::Log>,
    checkpoints: Arc<journal::Checkpoints>,
    pub format: Format,
    budget: Arc<budget::Budget>,
    objects: Arc<objects::Objects>,
    tiers: Arc<tiers::Tiers>,
    extents: Arc<extents::Extents>,
    reaper: Arc<reaper::Reaper>,
    handles: Arc<handle::Handles>,
    write_back: Arc<write_back::WriteBack>,
    room: Arc<room::Room>,
    transactions: Arc<transaction::Transactions>,
    /// Held while devices are added, grown or removed.
    members: tokio::sync::Mutex<()>,
}

impl std::ops::Deref for Store {
    type Target = Volume;
    fn deref(&self) -> &Volume {
        &self.0
    }
}

impl Store {
    pub fn governor(&self) -> &Arc<Governor> {
        &self.env.governor
    }

    pub fn snapshot(&self) -> Snapshot {
        let usage = self.usage();
        Snapshot {
            format: Some(self.format.number()),
            space: Some(SpaceSnapshot {
                size_bytes: usage.total_bytes,
                used_bytes: usage.total_bytes.saturating_sub(usage.available_bytes),
                available_bytes: usage.available_bytes,
            }),
            ..self.env.governor.snapshot(self.devices(), self.failure())
        }
    }

    /// Goes on, on this thread, with whatever waited for I/O that has finished. True if any had.
    pub fn poll_devices(&self) -> bool {
        let disks = self.env.pool.disks();
        (disks.values()).fold(false, |any, disk| disk.dispatcher.poll() | any)
    }

    /// Hands the devices back to their own threads.
    pub fn stop_polling(&self) {
        for disk in self.env.pool.disks().values() {
            disk.dispatcher.stop_polling();
        }
    }

    pub fn runtime(&self) -> &Runtime {
        &self.env.runtime
    }

    pub fn now(&self) -> Timestamp {
        self.env.now()
    }

    pub fn devices(&self) -> Vec<DeviceSnapshot> {
        let snapshot = |disk: &pool::Disk| {
            let (member, traffic) = (disk.member, disk.dispatcher.traffic());
            let size_bytes = member.blocks * layout::BLOCK;
            DeviceSnapshot {
                path: disk.name().to_owned(),
                size_bytes,
                used_bytes: size_bytes
                    .saturating_sub(self.budget.ceiling.available_bytes_on(member.id)),
                errors: disk.dispatcher.errors(),
                stalled_seconds: disk.dispatcher.stalled_seconds(),
                tier: member.tier.to_string(),
                busy_seconds: traffic.busy_nanos as f64 / SECOND as f64,
                read_bytes: traffic.read_bytes,
                write_bytes: traffic.write_bytes,
            }
        };
        self.env.pool.disks().values().map(snapshot).collect()
    }

    /// Puts every transaction so far in the trees, and frees the space that they gave up.
    pub async fn checkpoint(&self) -> Result<()> {
        self.checkpoints.take().await
    }

    /// For each device, free ranges of bytes from all over it, of `min_bytes` or more.
    /// The store must be read-only, so that they stay free.
    pub async fn sample_free_space(
        &self,
        min_bytes: u64,
    ) -> Result<Vec<(Arc<dyn Device>, Vec<Range<u64>>)>> {
        assert!(self.is_read_only(), "the free space could change");
        let mut samples = Vec::new();
        for (id, disk) in self.env.pool.disks().iter() {
            let free = self
                .space
                .sample_free(*id, min_bytes / layout::BLOCK)
                .await?;
            let ranges = free
                .into_iter()
                .map(|run| run.start.byte_offset()..run.end.byte_offset());
            let ranges = ranges.filter(|range| range.end - range.start >= min_bytes);
            samples.push((disk.dispatcher.device().clone(), ranges.collect()));
        }
        Ok(samples)
    }

    pub fn usage(&self) -> crate::backend::Occupancy {
        self.budget.ceiling.usage()
    }

    pub async fn object(&self, pass: &Pass, id: ObjectId) -> Result<Object> {
        self.handles.open(pass.class, id).await
    }

    /// May wait for the class's debts or for space, so call it before taking locks.
    pub async fn begin<'a>(&'a self, pass: &'a Pass, intent: Intent) -> Result<Transaction<'a>> {
        self.transactions.begin(pass, intent).await
    }

    /// Waits until the objects that are dead now are gone.
    #[cfg(test)]
    pub async fn wait_for_reaper(&self) -> Result<()> {
        self.reaper.wait().await
    }

    /// What is not free on the devices.
    #[cfg(test)]
    pub fn allocated_bytes(&self) -> u64 {
        let blocks = self.space.blocks();
        (blocks.total - blocks.free) * layout::BLOCK
    }

    #[cfg(test)]
    pub fn granted_bytes(&self) -> u64 {
        self.budget.ceiling.granted.blocks() * layout::BLOCK
    }

    /// Why the volume turned read-only, if it has.
    pub fn failure(&self) -> Option<String> {
        self.env.health.failure().cloned()
    }

    /// Waits for `work`, which must be safe to drop, unless the caller is killed first.
    async fn unless_killed<T>(&self, pass: &Pass, work: impl Future<Output = T>) -> Result<T> {
        self.env.unless_killed(pass, work).await
    }
}
