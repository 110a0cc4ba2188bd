//! The store as its callers see it. Each call is handed to the part that does the work.

use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;

use super::accounts::Names as OwnerNames;
use super::budget::Intent;
use super::check::{Scrub, Scrubbed, Watcher};
use super::core::{Core, OpenOptions};
use super::data::{self, DataPath, Payload, ReadAhead};
use super::error::Result;
use super::handle::Object;
use super::layout::key::Table;
use super::layout::object::{Attributes, ObjectId, Timestamp};
use super::layout::past::slot_and_object;
use super::layout::version::Format;
use super::maintenance::{Maintenance, SnapshotInfo};
use super::report;
use super::services::Services;
use super::superblocks::first_superblock;
use super::transaction::Transaction;
use crate::backend::{Allocation, Occupancy, Statfs};
use crate::config::{ClassId, Tier};
use crate::device::Device;
use crate::governor::Governor;
use crate::runtime::Runtime;
use crate::stats::{DeviceReadout, Readout};
use crate::throttle::Pass;

/// An open volume. Its tasks run until [`Store::close`].
#[derive(Clone)]
pub struct Store {
    pub(super) core: Arc<Core>,
    pub(super) services: Arc<Services>,
    data: Arc<DataPath>,
    maintenance: Arc<Maintenance>,
}

/// Making, opening and closing.
impl Store {
    /// Says what [`Store::format`] would refuse, and writes nothing.
    pub fn check_format(
        runtime: &Runtime,
        devices: &[(Arc<dyn Device>, Tier)],
        label: &str,
    ) -> Result<()> {
        first_superblock(Format::NEWEST, runtime, devices, label).map(drop)
    }

    /// Makes a volume whose only object is the root, with the attributes `root`.
    /// Devices that may have held one have to be [erased](super::erase) first.
    pub async fn format(
        runtime: &Runtime,
        devices: Vec<(Arc<dyn Device>, Tier)>,
        label: &str,
        root: Attributes,
    ) -> Result<()> {
        Self::format_as(Format::NEWEST, runtime, devices, label, root).await
    }

    pub async fn format_as(
        format: Format,
        runtime: &Runtime,
        devices: Vec<(Arc<dyn Device>, Tier)>,
        label: &str,
        root: Attributes,
    ) -> Result<()> {
        let superblock = first_superblock(format, runtime, &devices, label)?;
        let devices = devices.into_iter().map(|(device, _)| device).collect();
        let (governor, options) = (Governor::plain(runtime), OpenOptions::default());
        let store =
            Self::on(Core::open(governor, devices, &options, Some(superblock)).await?).await?;
        let create_root = async {
            let pass = Pass::default();
            let mut transaction = store.begin(&pass, Intent::Grow).await?;
            transaction.create(root);
            transaction.commit().await
        };
        // The checkpoint of closing writes the first superblocks, so a volume never lacks its root.
        create_root.await.and(store.close().await)
    }

    pub async fn open(
        governor: Arc<Governor>,
        devices: Vec<Arc<dyn Device>>,
        options: OpenOptions,
    ) -> Result<Self> {
        Self::on(Core::open(governor, devices, &options, None).await?).await
    }

    async fn on(core: Arc<Core>) -> Result<Self> {
        let services = Arc::new(Services::on(core.clone()).await);
        let data = Arc::new(DataPath::new(&services));
        match Maintenance::start(&services, &data).await {
            Ok(maintenance) => Ok(Self {
                core,
                services,
                data,
                maintenance,
            }),
            Err(error) => {
                core.shut_down().await;
                Err(error)
            }
        }
    }

    pub async fn make_read_only(&self) -> Result<()> {
        self.maintenance.make_read_only().await
    }

    pub async fn make_writable(&self) -> Result<()> {
        self.maintenance.make_writable().await
    }

    pub fn prepare_to_close(&self) {
        self.maintenance.prepare_to_close();
    }

    pub async fn close(&self) -> Result<()> {
        self.maintenance.close().await
    }
}

/// Objects and their items. A look-up may wait in its class's queue, which a killed caller leaves.
impl Store {
    pub async fn object(&self, pass: &Pass, id: ObjectId) -> Result<Object> {
        let object = pin!(self.services.handles.open(pass.class, id));
        self.core.env.unless_killed(pass, object).await?
    }

    pub async fn get(
        &self,
        pass: &Pass,
        id: ObjectId,
        table: Table,
        key: &[u8],
    ) -> Result<Option<Bytes>> {
        let item = pin!(self.services.objects.item(pass.class, id, table, key));
        self.core.env.unless_killed(pass, item).await?
    }

    /// Keys and values from `from` on, in order. Fewer than `limit` means that there are no more.
    pub async fn scan(
        &self,
        pass: &Pass,
        id: ObjectId,
        table: Table,
        from: &[u8],
        limit: usize,
    ) -> Result<Vec<(Bytes, Bytes)>> {
        let objects = &self.services.objects;
        let items = pin!(objects.items(pass.class, id, table, from, limit));
        self.core.env.unless_killed(pass, items).await?
    }

    /// May wait for the class's debts or for space, so call it before taking locks.
    pub async fn begin<'a>(&'a self, pass: &'a Pass, intent: Intent) -> Result<Transaction<'a>> {
        self.services.transactions.begin(pass, intent).await
    }

    pub async fn set_profile(&self, pass: &Pass, profile: &[u8]) -> Result<()> {
        let mut transaction = self.begin(pass, Intent::Keep).await?;
        transaction.put_profile(profile);
        transaction.commit().await
    }
}

/// Data. These calls lock, throttle and count by themselves.
impl Store {
    pub async fn read(
        &self,
        pass: &Pass,
        object: &Object,
        ahead: Option<&ReadAhead>,
        offset: u64,
        len: usize,
    ) -> Result<Bytes> {
        self.data
            .reader
            .read(pass, object, ahead, offset, len)
            .await
    }

    pub async fn write(&self, pass: &Pass, object: &Object, payload: Payload) -> Result<()> {
        self.data.writer.write(pass, object, payload).await
    }

    pub async fn has_room_for(
        &self,
        pass: &Pass,
        object: &Object,
        bytes: Range<u64>,
    ) -> Result<bool> {
        let has_room = pin!(self.data.writer.has_room_for(pass, object, bytes));
        self.core.env.unless_killed(pass, has_room).await?
    }

    pub async fn truncate(&self, pass: &Pass, object: &Object, size: u64) -> Result<()> {
        self.data.truncator.truncate(pass, object, size).await
    }

    pub async fn allocate(
        &self,
        pass: &Pass,
        object: &Object,
        offset: u64,
        len: u64,
        how: Allocation,
    ) -> Result<()> {
        let fallocator = &self.data.fallocator;
        fallocator.allocate(pass, object, offset, len, how).await
    }

    pub async fn rewrite(&self, pass: &Pass, object: &Object, offset: u64, len: u64) -> Result<()> {
        self.data.rewriter.rewrite(pass, object, offset, len).await
    }

    pub async fn seek_data(
        &self,
        pass: &Pass,
        object: &Object,
        offset: u64,
    ) -> Result<Option<u64>> {
        let found = pin!(data::seek_data(
            &self.services.extents,
            pass,
            object,
            offset
        ));
        self.core.env.unless_killed(pass, found).await?
    }

    pub async fn seek_hole(
        &self,
        pass: &Pass,
        object: &Object,
        offset: u64,
    ) -> Result<Option<u64>> {
        let found = pin!(data::seek_hole(
            &self.services.extents,
            pass,
            object,
            offset
        ));
        self.core.env.unless_killed(pass, found).await?
    }

    pub async fn seeks_within(
        &self,
        pass: &Pass,
        object: &Object,
        bytes: &Range<u64>,
    ) -> Result<u64> {
        data::seeks_within(&self.services.extents, pass.class, object.id(), bytes).await
    }

    pub async fn order_data(&self, pass: &Pass, object: &Object) -> Result<()> {
        self.data.syncer.order_data(pass, object).await
    }

    pub async fn sync(&self, pass: &Pass, object: &Object) -> Result<()> {
        self.data.syncer.sync(pass, object).await
    }

    pub async fn sync_all(&self, pass: &Pass) -> Result<()> {
        self.data.syncer.sync_all(pass).await
    }

    pub async fn sync_for_unmount(&self) -> Result<()> {
        self.data.syncer.sync_for_unmount().await
    }
}

/// Snapshots. Their objects are read by the calls above, under ids of their own.
impl Store {
    pub async fn take_snapshot(&self, name: &[u8]) -> Result<()> {
        self.maintenance.snapshotter.take(name).await
    }

    pub async fn delete_snapshot(&self, name: &[u8]) -> Result<SnapshotInfo> {
        self.maintenance.snapshotter.delete(name).await
    }

    /// The oldest first.
    pub fn snapshots(&self) -> Vec<SnapshotInfo> {
        let ready = self.services.catalog.ready();
        ready.into_iter().map(SnapshotInfo::new).collect()
    }

    pub fn newest_snapshot(&self) -> Option<SnapshotInfo> {
        let catalog = &self.services.catalog;
        let newest = catalog.newest()?;
        let before = || catalog.in_slot(catalog.newest_before(newest)?.slot());
        // The very newest may not be ready yet.
        (catalog.in_slot(newest.slot()).or_else(before)).map(SnapshotInfo::new)
    }

    pub fn snapshot_named(&self, name: &[u8]) -> Option<SnapshotInfo> {
        self.services.catalog.named(name).map(SnapshotInfo::new)
    }

    /// The snapshot that the object `id` is in.
    pub fn snapshot_with(&self, id: ObjectId) -> Option<SnapshotInfo> {
        let (slot, _) = slot_and_object(id)?;
        self.services.catalog.in_slot(slot).map(SnapshotInfo::new)
    }

    pub async fn exclusive_bytes(&self, pass: &Pass, snapshot: &SnapshotInfo) -> Result<u64> {
        let snapshotter = &self.maintenance.snapshotter;
        snapshotter.exclusive_bytes(pass.class, snapshot).await
    }

    /// An object that is stored nowhere and cannot be changed, such as the directory of the snapshots.
    pub fn stand_in(&self, id: ObjectId, attributes: Attributes) -> Object {
        self.services.handles.stand_in(id, attributes)
    }
}

/// Administration.
impl Store {
    /// Has the object count against `owner`, whatever its limits are. With `from`, only if that class
    /// has it. Says whether that was a change.
    pub async fn assign(
        &self,
        pass: &Pass,
        object: &Object,
        owner: &OwnerNames,
        from: Option<&str>,
        keep_xattrs: impl Future<Output = impl Send>,
    ) -> Result<bool> {
        (self
            .data
            .assigner
            .assign(pass, object, owner, from, keep_xattrs))
        .await
    }

    pub fn format_version(&self) -> Format {
        self.core.env.format
    }

    pub async fn is_spare(&self, device: Arc<dyn Device>) -> bool {
        self.maintenance.members.is_spare(device).await
    }

    pub fn check_addition(&self, device: &dyn Device) -> Result<u64> {
        self.maintenance.members.check_addition(device)
    }

    /// Whatever `device` holds is lost, and has to be [erased](super::erase) first.
    pub async fn add_device(&self, device: Arc<dyn Device>, tier: Tier) -> Result<()> {
        self.maintenance.members.add(device, tier).await
    }

    /// `name` is as [`Store::devices`] has it. `go_on` is told the bytes that have left the device and
    /// how many it held; it is the way to stop, for this future has to be run to its end.
    pub async fn remove_device(
        &self,
        name: &str,
        go_on: impl Fn(u64, u64) -> bool + Sync,
    ) -> Result<()> {
        self.maintenance.members.remove(name, go_on).await
    }

    pub async fn grow(&self) -> Result<Vec<(String, u64)>> {
        self.maintenance.members.grow().await
    }

    pub async fn scrub(&self, watcher: Watcher<'_>) -> Result<Scrubbed> {
        Scrub::new(&self.services, &self.data.reader)
            .run(watcher)
            .await
    }

    pub async fn sample_free_space(
        &self,
        min_bytes: u64,
    ) -> Result<Vec<(Arc<dyn Device>, Vec<Range<u64>>)>> {
        self.core.sample_free_space(min_bytes).await
    }
}

/// What the volume runs on, and how it fares.
impl Store {
    pub fn governor(&self) -> &Arc<Governor> {
        &self.core.env.governor
    }

    pub fn runtime(&self) -> &Runtime {
        &self.core.env.runtime
    }

    pub fn now(&self) -> Timestamp {
        self.core.env.now()
    }

    /// Whether that was asked for. A [failure](Store::failure) is another matter.
    pub fn is_read_only(&self) -> bool {
        self.core.env.health.is_read_only()
    }

    /// Why the volume turned read-only, if it has.
    pub fn failure(&self) -> Option<String> {
        self.core.env.health.failure().cloned()
    }

    pub fn usage(&self) -> Occupancy {
        self.services.budget.ceiling.usage()
    }

    /// What `df` shows to a caller in `class`.
    pub fn statfs(&self, class: ClassId) -> Statfs {
        let accounts = &self.services.accounts;
        accounts.narrow(accounts.owner_for(class), self.usage().into())
    }

    pub fn devices(&self) -> Vec<DeviceReadout> {
        report::devices(&self.services)
    }

    pub fn readout(&self) -> Readout {
        report::readout(&self.services)
    }

    pub fn poll_devices(&self) -> bool {
        self.core.env.pool.poll()
    }

    pub fn stop_polling(&self) {
        self.core.env.pool.stop_polling();
    }
}
