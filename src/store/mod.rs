//! Objects on raw devices.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;

use crate::config::{Config, Tier};
use crate::device::Device;
use crate::runtime::Runtime;
use crate::stats::{DeviceSnapshot, Stats};
use crate::throttle::Pass;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("object {0} does not exist")]
    NoSuchObject(u64),
    #[error("the volume is full")]
    NoSpace,
    #[error("a file cannot be that large")]
    TooLarge,
    #[error("the volume is read-only: {0}")]
    ReadOnly(String),
    #[error("the caller went away while it was throttled")]
    Abandoned,
    #[error("{len} bytes at offset {offset} are damaged")]
    DamagedData { offset: u64, len: u64 },
    #[error("damaged metadata: {0}")]
    DamagedMetadata(String),
    #[error("{0}")]
    Device(String),
    /// The devices do not make a volume that can be opened; the text has the cause and the remedy.
    #[error("{0}")]
    Unusable(String),
}

/// Never reused within a volume.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectId(pub u64);
impl ObjectId {
    pub const ROOT: Self = Self(1);
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp {
    pub seconds: i64,
    pub nanos: u32,
}
impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        todo!()
    }
}
impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        todo!()
    }
}

/// What the file system keeps in an object's record. The store sets `modified` and `changed` when
/// data changes, and deletes an object, with all its items, once it has no links and no handles.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    /// Type and permission bits, as in `st_mode`.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub rdev: u32,
    /// Bits for the file system's own use.
    pub flags: u32,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    pub created: Timestamp,
    /// The directory and listing position of one of the object's names.
    pub parent: ObjectId,
    pub position: u64,
    /// For a directory: how many entries it has, and the next listing position to give out.
    pub entries: u64,
    pub next_position: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Status {
    pub attributes: Attributes,
    pub size: u64,
    /// Blocks that are written, dirty or preallocated.
    pub blocks: u64,
}

/// The sorted tables of small items that each object has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Table {
    Names,
    Listing,
    Xattrs,
    Symlink,
}
pub const MAX_ITEM_KEY_BYTES: usize = 260;
pub const MAX_ITEM_VALUE_BYTES: usize = 4096;
pub const MAX_OBJECT_BYTES: u64 = i64::MAX as u64;

/// A handle that keeps an object alive, even without links.
#[derive(Clone)]
pub struct Object {}
impl Object {
    pub fn id(&self) -> ObjectId {
        todo!()
    }
    pub fn status(&self) -> Status {
        todo!()
    }
}

/// A write's bytes, copied once into aligned memory.
pub struct Payload {}
impl Payload {
    pub fn new(offset: u64, data: &[u8]) -> Self {
        todo!()
    }
}

/// The read-ahead of one open file.
#[derive(Default)]
pub struct ReadAhead {}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Intent {
    /// Refused on a full volume.
    Grow,
    /// Deletes or changes in place, so it may use the space that is held back.
    Keep,
}

/// Changes that become visible, and survive a crash, all together or not at all.
/// It takes no locks: the caller keeps others from changing what it has read.
pub struct Transaction<'a>(&'a Store);
impl Transaction<'_> {
    pub fn create(&mut self, attributes: Attributes) -> Object {
        todo!()
    }
    /// `change` runs at the commit, on the attributes as they are then.
    pub fn update(
        &mut self,
        object: &Object,
        change: impl FnOnce(&mut Attributes) + Send + 'static,
    ) {
        todo!()
    }
    pub fn put(&mut self, object: ObjectId, table: Table, key: &[u8], value: &[u8]) {
        todo!()
    }
    pub fn delete(&mut self, object: ObjectId, table: Table, key: &[u8]) {
        todo!()
    }
    pub async fn commit(self) -> Result<()> {
        todo!()
    }
}

#[derive(Clone, Copy, Default)]
pub struct OpenOptions {
    pub read_only: bool,
    pub discard: bool,
}

pub struct Usage {
    pub total_bytes: u64,
    pub available_bytes: u64,
    pub objects: u64,
}

#[derive(Clone)]
pub struct Store {}
impl Store {
    /// Makes a volume whose only object is the root, with the attributes `root`.
    pub async fn format(
        runtime: &Runtime,
        devices: Vec<(Arc<dyn Device>, Tier)>,
        label: &str,
        root: Attributes,
    ) -> Result<()> {
        todo!()
    }
    pub async fn open(
        runtime: &Runtime,
        devices: Vec<Arc<dyn Device>>,
        config: Arc<Config>,
        options: OpenOptions,
    ) -> Result<Self> {
        todo!()
    }
    /// Lifts the limits, makes everything durable and stops all I/O.
    pub async fn close(&self) -> Result<()> {
        todo!()
    }
    pub fn reconfigure(&self, config: Arc<Config>) {
        todo!()
    }
    pub fn config(&self) -> Arc<Config> {
        todo!()
    }
    pub fn lift_limits(&self) {
        todo!()
    }
    pub fn runtime(&self) -> &Runtime {
        todo!()
    }
    pub fn now(&self) -> Timestamp {
        todo!()
    }
    pub fn stats(&self) -> &Arc<Stats> {
        todo!()
    }
    pub fn devices(&self) -> Vec<DeviceSnapshot> {
        todo!()
    }
    pub fn usage(&self) -> Usage {
        todo!()
    }
    /// Why the volume turned read-only, if it has.
    pub fn failure(&self) -> Option<String> {
        todo!()
    }

    pub async fn object(&self, pass: &Pass, id: ObjectId) -> Result<Object> {
        todo!()
    }
    pub async fn get(
        &self,
        pass: &Pass,
        object: ObjectId,
        table: Table,
        key: &[u8],
    ) -> Result<Option<Bytes>> {
        todo!()
    }
    /// Keys and values from `from` on, in order. Fewer than `limit` means that there are no more.
    pub async fn scan(
        &self,
        pass: &Pass,
        object: ObjectId,
        table: Table,
        from: &[u8],
        limit: usize,
    ) -> Result<Vec<(Bytes, Bytes)>> {
        todo!()
    }
    /// May wait for the class's debts or for space, so call it before taking locks.
    pub async fn begin(&self, pass: &Pass, intent: Intent) -> Result<Transaction<'_>> {
        todo!()
    }

    /// Short only at the end of the object. These data calls lock, throttle and count by themselves.
    pub async fn read(
        &self,
        pass: &Pass,
        object: &Object,
        ahead: Option<&ReadAhead>,
        offset: u64,
        len: usize,
    ) -> Result<Bytes> {
        todo!()
    }
    pub async fn write(&self, pass: &Pass, object: &Object, payload: Payload) -> Result<()> {
        todo!()
    }
    pub async fn truncate(&self, pass: &Pass, object: &Object, size: u64) -> Result<()> {
        todo!()
    }
    pub async fn preallocate(
        &self,
        pass: &Pass,
        object: &Object,
        offset: u64,
        len: u64,
        keep_size: bool,
    ) -> Result<()> {
        todo!()
    }
    pub async fn punch_hole(
        &self,
        pass: &Pass,
        object: &Object,
        offset: u64,
        len: u64,
    ) -> Result<()> {
        todo!()
    }
    /// `None` if there is no data from `offset` on.
    pub async fn seek_data(
        &self,
        pass: &Pass,
        object: &Object,
        offset: u64,
    ) -> Result<Option<u64>> {
        todo!()
    }
    /// `None` if `offset` is at or past the end.
    pub async fn seek_hole(
        &self,
        pass: &Pass,
        object: &Object,
        offset: u64,
    ) -> Result<Option<u64>> {
        todo!()
    }
    /// After this, no later transaction survives a crash without the object's data as it is now.
    pub async fn order_data(&self, pass: &Pass, object: &Object) -> Result<()> {
        todo!()
    }
    /// Makes the object's data, and every transaction so far, durable.
    pub async fn sync(&self, pass: &Pass, object: &Object) -> Result<()> {
        todo!()
    }
    pub async fn sync_all(&self, pass: &Pass) -> Result<()> {
        todo!()
    }
}
