//! A check of a volume that nothing else has open.
//!
//! The volume is opened read-only. Each problem is mended at once, but in memory, so later checks
//! see the volume as a repair would leave it. A [`repair`](super::repair()) makes all of that real
//! in one step.

use std::sync::Arc;

use bytes::Bytes;

use super::items::{Cursor, Items};
use super::nodes::Which;
use super::used_blocks::UsedBlocks;
use super::{Problem, Repair};
use crate::device::Device;
use crate::governor::Governor;
use crate::runtime::Runtime;
use crate::store::core::Core;
use crate::store::layout::era::Era;
use crate::store::layout::key::{self, Key, PREFIX_BYTES};
use crate::store::layout::object::{ClassKey, ObjectRecord, Timestamp};
use crate::store::layout::past::{all_past, birth_key, item_of_birth};
use crate::store::layout::superblock::Totals;
use crate::store::layout::usage::Usage;
use crate::store::layout::version::Format;
use crate::store::{Attributes, ObjectId, OpenOptions, Result, Table};

pub struct Survey {
    pub(super) items: Items,
    pub(super) used: UsedBlocks,
    pub(super) totals: Totals,
    /// Known once the store's part of the check is over.
    pub(super) era: Era,
    pub problems: Vec<Problem>,
}

impl Survey {
    /// Whatever happens after this, [close](Survey::close) the survey.
    pub async fn open(runtime: &Runtime, devices: Vec<Arc<dyn Device>>) -> Result<Self> {
        let options = OpenOptions {
            read_only: true,
            salvage_log: true,
            ..OpenOptions::default()
        };
        let core = Core::open(Governor::plain(runtime), devices, &options, None).await?;
        let (edits, totals) = {
            let view = core.journal.index.view();
            (view.open.edits.clone(), view.totals)
        };
        let items = Items {
            core,
            which: Which::Items,
            lost: Default::default(),
            edits,
        };
        Ok(Self {
            items,
            used: UsedBlocks::default(),
            totals,
            era: Era::default(),
            problems: Vec::new(),
        })
    }

    pub async fn close(&self) {
        self.core().shut_down().await;
    }

    /// Those of the devices given that belong to the volume.
    pub fn device_names(&self) -> Vec<String> {
        let disks = self.core().env.pool.disks();
        disks.values().map(|disk| disk.name().to_owned()).collect()
    }

    pub fn format(&self) -> Format {
        self.core().env.format
    }

    pub fn now(&self) -> Timestamp {
        self.core().env.now()
    }

    pub(super) fn core(&self) -> &Arc<Core> {
        &self.items.core
    }

    pub fn note(
        &mut self,
        object: impl Into<Option<ObjectId>>,
        repair: Repair,
        what: impl Into<String>,
    ) {
        self.problems.push(Problem::new(object, repair, what));
    }

    pub fn objects(&self) -> u64 {
        self.totals.objects
    }

    pub(super) async fn record(&self, id: ObjectId) -> Result<Option<ObjectRecord>> {
        let stored = self.items.get(&key::record(id)).await?;
        Ok(stored.and_then(|stored| ObjectRecord::decode(&stored).ok()))
    }

    pub async fn attributes(&self, id: ObjectId) -> Result<Option<Attributes>> {
        Ok(self.record(id).await?.map(|record| record.attributes))
    }

    /// The object with the lowest id above `id`.
    pub async fn object_after(&self, id: ObjectId) -> Result<Option<(ObjectId, Attributes)>> {
        let mut cursor = Cursor::over(key::record(ObjectId(id.0 + 1))..all_past().start);
        while let Some((key, value)) = cursor.next_in(&self.items).await? {
            // Damage can leave births without an object, and they do no harm.
            if item_of_birth(&key).is_none() {
                let (id, ..) = key::split(&key).expect("malformed keys have been removed");
                return Ok(Some((id, ObjectRecord::decode(&value)?.attributes)));
            }
        }
        Ok(None)
    }

    pub fn unused_id(&self) -> ObjectId {
        ObjectId(self.totals.last_object + 1)
    }

    /// Makes the object if there is none.
    pub async fn set_attributes(&mut self, id: ObjectId, attributes: Attributes) -> Result<()> {
        let old = self.record(id).await?;
        match &old {
            Some(old) => implied_keys(id, old).for_each(|key| self.items.delete(&key)),
            None => self.totals.objects += 1,
        }
        self.totals.last_object = self.totals.last_object.max(id.0);
        let record = ObjectRecord {
            attributes,
            born: old.map_or(self.era, |old| old.born),
            ..old.unwrap_or_default()
        };
        implied_keys(id, &record).for_each(|key| self.items.put(&key, &[]));
        self.items.put(&key::record(id), &record.encode());
        let [before, after] = [old.unwrap_or_default(), record].map(|it| Usage::of_items(&it));
        let key = Usage::key(record.owner);
        if before != after
            && let Some(stored) = self.items.get(&key).await?
        {
            let (_, names, usage) = Usage::decode(&key, &stored)?;
            (self.items).put(&key, &(usage + after - before).encode(&names));
        }
        Ok(())
    }

    /// Whether the object counts against a class, and so keeps [`Attributes::xattr_bytes`].
    pub async fn has_owner(&self, id: ObjectId) -> Result<bool> {
        let record = self.record(id).await?;
        Ok(record.is_some_and(|record| record.owner != ClassKey::NOBODY))
    }

    pub async fn get(&self, object: ObjectId, table: Table, key: &[u8]) -> Result<Option<Bytes>> {
        self.items.get(&key::item(object, table as u8, key)).await
    }

    /// For an item that is mended, and so is in the same snapshots as before.
    pub fn put(&mut self, object: ObjectId, table: Table, key: &[u8], value: &[u8]) {
        self.items.put(&key::item(object, table as u8, key), value);
    }

    /// Keeps an item that the repair makes up out of all snapshots.
    pub fn mark_as_new(&mut self, object: ObjectId, table: Table, key: &[u8]) {
        if self.era != Era::default() {
            let birth = birth_key(&key::item(object, table as u8, key));
            self.items.put(&birth, &self.era.encode());
        }
    }

    pub fn delete(&mut self, object: ObjectId, table: Table, key: &[u8]) {
        self.items.delete(&key::item(object, table as u8, key));
    }
}

/// The volume's items that exist because of this record.
pub fn implied_keys(id: ObjectId, record: &ObjectRecord) -> impl Iterator<Item = Key> + use<> {
    let chore = record.has_chore().then(|| key::chore(id));
    let fast = (record.fast.blocks > 0).then(|| key::fast_object(record.fast.class, id));
    chore.into_iter().chain(fast)
}

impl Cursor {
    pub fn new(object: ObjectId, table: Table) -> Self {
        Self::over(key::table_from(object, table as u8, &[]))
    }

    /// The key within the table, and the value.
    pub async fn next(&mut self, survey: &Survey) -> Result<Option<(Bytes, Bytes)>> {
        let item = self.next_in(&survey.items).await?;
        Ok(item.map(|(key, value)| (key.slice(PREFIX_BYTES..), value)))
    }
}
