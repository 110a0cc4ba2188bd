//! A check of a volume that nothing else has open.
//!
//! The store is opened read-only. Each problem is mended at once, but in memory, so later checks
//! see the volume as a repair would leave it. [`Survey::write`] makes all of that real in one step.

use std::sync::Arc;

use bytes::Bytes;

use super::claims::Claims;
use super::copies::Damaged;
use super::items::{Cursor, Items, all_keys};
use super::nodes::Which;
use super::objects::implied_keys;
use super::{Problem, Repair, Watcher};
use crate::device::Device;
use crate::governor::Governor;
use crate::runtime::Runtime;
use crate::store::journal::replay::changed_after;
use crate::store::layout::key::{self, PREFIX_BYTES};
use crate::store::layout::object::ObjectRecord;
use crate::store::layout::superblock::Totals;
use crate::store::{Attributes, ObjectId, OpenOptions, Result, Store, Table};

pub struct Survey {
    pub(super) items: Items,
    pub(super) claims: Claims,
    pub(super) totals: Totals,
    pub problems: Vec<Problem>,
}

impl Survey {
    /// Whatever happens after this, close the survey's store.
    pub async fn open(runtime: &Runtime, devices: Vec<Arc<dyn Device>>) -> Result<Self> {
        let options = OpenOptions {
            read_only: true,
            salvage_log: true,
            ..OpenOptions::default()
        };
        let store = Store::open(Governor::plain(runtime), devices, options).await?;
        let (edits, totals) = {
            let view = store.index.view();
            (view.open.edits.clone(), view.totals)
        };
        let items = Items {
            store,
            which: Which::Items,
            lost: Default::default(),
            edits,
        };
        Ok(Self {
            items,
            claims: Claims::default(),
            totals,
            problems: Vec::new(),
        })
    }

    pub fn store(&self) -> &Store {
        &self.items.store
    }

    /// Checks all that the store knows of. Afterwards every object has a record that decodes.
    pub async fn check(&mut self, watcher: Watcher<'_>, read_data: bool) -> Result<()> {
        let store = self.store().clone();
        let meter = &mut store.checksum_meter(watcher);
        let superblock = store.checkpoints.lock().await.clone();
        let damaged = store.damaged_superblocks(&superblock).await;
        self.problems
            .extend(damaged.iter().flat_map(Damaged::problems));

        let (claims, mut nodes_overlap) = (&mut self.claims, false);
        let walk = store.walk(Which::Items, meter, |pointer| {
            for span in pointer
                .spans()
                .iter()
                .filter(|span| store.core.is_for_data(span))
            {
                nodes_overlap |= claims.overlaps(span);
                claims.insert(span);
            }
        });
        let walked = walk.await?;
        self.problems.extend(walked.problems);
        self.items.lost = walked.lost;
        if nodes_overlap {
            self.note(
                None,
                Repair::Whole,
                "nodes of the item tree have blocks in common",
            );
        }
        if self.check_overwritten_starts(&damaged, &superblock).await? || store.core.log_was_damaged
        {
            self.note_lost_log().await?;
        }
        self.check_objects(meter, read_data).await?;
        let space_nodes = self
            .check_space(meter)
            .await?
            .filter(|_| self.items.lost.is_empty());
        if space_nodes.is_some_and(|nodes| nodes + walked.nodes != superblock.nodes) {
            self.note(
                None,
                Repair::Whole,
                "the volume's count of tree nodes is wrong",
            );
        }
        Ok(())
    }

    async fn note_lost_log(&mut self) -> Result<()> {
        let store = self.store().clone();
        let superblock = store.checkpoints.lock().await;
        let head = store.log.tail().seal();
        self.note(
            None,
            Repair::WithLoss,
            "the log is damaged: the volume goes back to the moment before that record",
        );
        let mut made = 0;
        for object in changed_after(&store.env.pool, &superblock, head.position).await {
            match self.record(object).await? {
                Some(_) => self.note(
                    object,
                    Repair::WithLoss,
                    "its latest changes are lost with the log",
                ),
                None => made += 1,
            }
        }
        if made > 0 {
            self.note(
                None,
                Repair::WithLoss,
                format!("new files that are lost with the log: {made} or more"),
            );
        }
        Ok(())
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
        let mut cursor = Cursor::over(key::record(ObjectId(id.0 + 1))..all_keys().end);
        let Some((key, value)) = cursor.next_in(&self.items).await? else {
            return Ok(None);
        };
        let (id, ..) = key::split(&key).expect("malformed keys have been removed");
        Ok(Some((id, ObjectRecord::decode(&value)?.attributes)))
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
            ..old.unwrap_or_default()
        };
        implied_keys(id, &record).for_each(|key| self.items.put(&key, &[]));
        self.items.put(&key::record(id), &record.encode());
        Ok(())
    }

    pub async fn get(&self, object: ObjectId, table: Table, key: &[u8]) -> Result<Option<Bytes>> {
        self.items.get(&key::item(object, table as u8, key)).await
    }

    pub fn put(&mut self, object: ObjectId, table: Table, key: &[u8], value: &[u8]) {
        self.items.put(&key::item(object, table as u8, key), value);
    }

    pub fn delete(&mut self, object: ObjectId, table: Table, key: &[u8]) {
        self.items.delete(&key::item(object, table as u8, key));
    }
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
