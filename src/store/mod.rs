//! Objects on raw devices: their data, their attributes and their tables of small items.
//!
//! A change is a [`Transaction`], which goes to the log and to the open epoch in memory and needs
//! no I/O. A checkpoint merges an epoch into the trees.

mod access;
mod assemble;
mod background;
mod budget;
mod check;
mod checkpoint;
mod classes;
mod data;
mod epoch;
mod error;
mod fair_cache;
mod health;
mod hold;
mod index;
mod items;
pub mod layout;
mod lifecycle;
mod log;
mod members;
mod memory;
mod object;
mod placement;
mod pool;
mod probe;
mod reaper;
mod space;
mod superblocks;
#[cfg(test)]
mod tests;
mod tiers;
mod transaction;
mod tree;
mod upgrade;

use std::sync::Arc;

pub use self::budget::Intent;
pub use self::check::{Cursor, Meter, Problem, Progress, Repair, Survey, Watcher};
pub use self::data::{Payload, ReadAhead};
pub use self::error::{Error, Result};
pub use self::hold::Hold;
pub use self::layout::key::{MAX_ITEM_VALUE_BYTES, Table};
pub use self::layout::object::{Attributes, MAX_OBJECT_BYTES, ObjectId, Timestamp};
pub use self::layout::version::Format;
pub use self::lifecycle::OpenOptions;
#[cfg(test)]
pub use self::log::Ring;
pub use self::object::Object;
pub use self::probe::{Identity, Search, erase, identify, remains};
pub use self::transaction::Transaction;
pub use self::upgrade::{Upgraded, upgrade};
use crate::governor::Governor;
use crate::runtime::{Runtime, SECOND};
use crate::stats::{DeviceSnapshot, Snapshot, SpaceSnapshot};
use crate::throttle::Pass;

/// An open volume. Its tasks run until [`Store::close`].
#[derive(Clone)]
pub struct Store(Arc<Volume>);

pub struct Volume {
    runtime: Runtime,
    governor: Arc<Governor>,
    options: OpenOptions,
    /// It cannot change while the volume is open.
    pub format: Format,
    health: health::Health,
    /// Put off for as long as a volume that was opened read-only stays so.
    first_writes: parking_lot::Mutex<Option<access::FirstWrites>>,
    pool: Arc<pool::Pool>,
    index: index::Index,
    log: log::Log,
    /// Only a volume that was opened to be checked gets this far with such a log.
    log_was_damaged: bool,
    space: space::Space,
    budget: budget::Budget,
    checkpoints: checkpoint::Checkpoints,
    triggers: background::Triggers,
    objects: object::ObjectTable,
    write_back: data::WriteBack,
    read_ahead: Arc<data::ReadAheadBudget>,
    reaper: reaper::Reaper,
    tiers: tiers::Tiers,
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
        &self.governor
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
            ..self.governor.snapshot(self.devices(), self.failure())
        }
    }

    /// Goes on, on this thread, with whatever waited for I/O that has finished. True if any had.
    pub fn poll_devices(&self) -> bool {
        let disks = self.pool.disks();
        (disks.values()).fold(false, |any, disk| disk.dispatcher.poll() | any)
    }

    /// Hands the devices back to their own threads.
    pub fn stop_polling(&self) {
        for disk in self.pool.disks().values() {
            disk.dispatcher.stop_polling();
        }
    }

    pub fn runtime(&self) -> &Runtime {
        &self.runtime
    }

    pub fn now(&self) -> Timestamp {
        self.runtime.wall_clock().into()
    }

    pub fn devices(&self) -> Vec<DeviceSnapshot> {
        let snapshot = |disk: &pool::Disk| {
            let (member, traffic) = (disk.member, disk.dispatcher.traffic());
            let size_bytes = member.blocks * layout::BLOCK;
            DeviceSnapshot {
                path: disk.name().to_owned(),
                size_bytes,
                used_bytes: size_bytes.saturating_sub(self.unclaimed_bytes_on(member.id)),
                errors: disk.dispatcher.errors(),
                stalled_seconds: disk.dispatcher.stalled_seconds(),
                tier: member.tier.to_string(),
                busy_seconds: traffic.busy_nanos as f64 / SECOND as f64,
                read_bytes: traffic.read_bytes,
                write_bytes: traffic.write_bytes,
            }
        };
        self.pool.disks().values().map(snapshot).collect()
    }

    /// Why the volume turned read-only, if it has.
    pub fn failure(&self) -> Option<String> {
        self.health.failure().cloned()
    }

    /// Waits for `work`, which must be safe to drop, unless the caller is killed first.
    pub async fn unless_killed<T>(&self, pass: &Pass, work: impl Future<Output = T>) -> Result<T> {
        Ok(self.governor.unless_killed(pass, work).await?)
    }

    /// Runs work that must not stop half way, even if its caller gives up.
    async fn to_the_end<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let (sender, receiver) = oneshot::channel();
        self.runtime
            .spawn(async move { drop(sender.send(work.await)) })
            .detach();
        receiver
            .await
            .unwrap_or_else(|_| Err(Error::ReadOnly("it is closed".into())))
    }
}
