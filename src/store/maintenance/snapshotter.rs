//! Takes, deletes and lists snapshots.
//!
//! 1. One commit ends the era, and records the snapshot as *begun*. That is its instant, and all
//!    that other changes ever wait for.
//! 2. The data that was dirty then is written, each part in the class that wrote it.
//! 3. Another commit records it as *ready*, and the log is synced. After a crash before that, the
//!    snapshot counts as deleted.

use std::sync::Arc;

use bytes::{Buf, Bytes};

use crate::config::{ClassId, printable};
use crate::store::budget::{Budget, blocks_worth_items};
use crate::store::env::Env;
use crate::store::journal::{Appender, Journal, Origin};
use crate::store::layout::BLOCK;
use crate::store::layout::era::Era;
use crate::store::layout::key::key_after;
use crate::store::layout::past::{self, Held, Lifetime, MAX_OBJECTS, SnapshotRecord, Stage};
use crate::store::layout::record::Record;
use crate::store::objects::Objects;
use crate::store::room::Room;
use crate::store::services::Services;
use crate::store::snapshots::{Catalog, PAST_RECORD_BYTES};
use crate::store::write_back::WriteBack;
use crate::store::{Error, Intent, ObjectId, Result, Timestamp};

pub const MAX_SNAPSHOTS: usize = 10_000;
const CLASS: ClassId = ClassId::MAINTENANCE;
/// More than a snapshot's record and the clock take in the log.
const RECORD_BYTES: usize = 512;
const SUMS_PER_SCAN: usize = 8;

/// A snapshot that can be read.
#[derive(Clone, Debug, PartialEq)]
pub struct SnapshotInfo {
    /// It rises from one snapshot to the next.
    pub number: u32,
    pub name: Bytes,
    pub created: Timestamp,
    pub root: ObjectId,
}

pub struct Snapshotter {
    env: Arc<Env>,
    journal: Arc<Journal>,
    budget: Arc<Budget>,
    catalog: Arc<Catalog>,
    objects: Arc<Objects>,
    write_back: Arc<WriteBack>,
    room: Arc<Room>,
    /// A file's dirty data has a layer for only one snapshot.
    taking: tokio::sync::Mutex<()>,
}

impl SnapshotInfo {
    pub(in crate::store) fn new((number, record): (Era, SnapshotRecord)) -> Self {
        Self {
            number: number.0,
            name: record.name,
            created: record.created,
            root: past::seen_in(number.slot(), ObjectId::ROOT),
        }
    }
}

impl Snapshotter {
    pub fn new(services: &Services) -> Arc<Self> {
        Arc::new(Self {
            env: services.core.env.clone(),
            journal: services.core.journal.clone(),
            budget: services.budget.clone(),
            catalog: services.catalog.clone(),
            objects: services.objects.clone(),
            write_back: services.write_back.clone(),
            room: services.room.clone(),
            taking: tokio::sync::Mutex::default(),
        })
    }

    /// Returns once the snapshot is durable.
    pub async fn take(self: &Arc<Self>, name: &[u8]) -> Result<()> {
        self.env.format.require_second()?;
        let (this, name) = (self.clone(), Bytes::copy_from_slice(name));
        let taken = async move {
            let _taking = this.taking.lock().await;
            let number = this.number_for(&name)?;
            let _room = this.room_for_records().await?;
            let begun = this.begin(number, name).await?;
            let finished = this.finish(number, begun.clone()).await;
            finished.inspect_err(|_| this.catalog.abandon(number, begun))?;
            this.journal.log.sync(CLASS).await
        };
        self.env.to_the_end(taken).await
    }

    /// Returns once the snapshot is gone for good. Its space comes back in the background.
    pub async fn delete(&self, name: &[u8]) -> Result<SnapshotInfo> {
        self.env.format.require_second()?;
        self.budget.headroom.make_room_to_keep().await?;
        let mut found = None;
        let delete = |appender: Appender<'_>| {
            found = self.catalog.named(name);
            if let Some((number, snapshot)) = found.clone() {
                let stage = Stage::Deleted;
                self.append(appender, number, SnapshotRecord { stage, ..snapshot });
            }
        };
        (self
            .journal
            .commit(CLASS, Origin::Caller, RECORD_BYTES, delete))
        .await?;
        let deleted = found.ok_or_else(|| Error::no_snapshot(name))?;
        self.catalog.changed.notify(usize::MAX);
        self.journal.log.sync(CLASS).await?;
        Ok(SnapshotInfo::new(deleted))
    }

    /// The bytes of file data that neither another snapshot nor the present has.
    pub async fn exclusive_bytes(&self, class: ClassId, snapshot: &SnapshotInfo) -> Result<u64> {
        let (number, mut blocks) = (Era(snapshot.number), 0u64);
        let from = |last, first| past::held_from(Lifetime { last, first });
        let earliest = self.catalog.earliest_like(number);
        let next = (self.catalog.oldest_after(number)).unwrap_or(self.catalog.era());
        let mut keys = from(number, earliest)..from(next, Era::default());
        while !keys.is_empty() {
            let items = self.journal.index.scan(class, &keys, SUMS_PER_SCAN).await?;
            let is_last = items.len() < SUMS_PER_SCAN;
            for (key, mut value) in items {
                let (Lifetime { last, first }, held) = past::split_held(&key)?;
                keys.start = match held {
                    _ if first < earliest => from(last, earliest),
                    _ if first > number => from(last.next(), earliest),
                    Held::Listing(_) => from(last, first.next()),
                    Held::Sum => {
                        blocks = blocks.saturating_add(value.try_get_u64_le()?);
                        key_after(&key)
                    }
                };
            }
            if is_last {
                break;
            }
        }
        Ok(blocks.saturating_mul(BLOCK))
    }

    fn number_for(&self, name: &[u8]) -> Result<Era> {
        let refusal = if self.catalog.named(name).is_some() {
            format!(
                "there is a snapshot `{}` already; delete it, or choose another name",
                printable(name)
            )
        } else if self.catalog.count() >= MAX_SNAPSHOTS {
            format!("a volume has at most {MAX_SNAPSHOTS} snapshots; delete one first")
        } else if let Some(number) = self.catalog.next_number()
            && self.journal.index.view().totals.last_object < MAX_OBJECTS
        {
            return Ok(number);
        } else {
            "the volume has run out of numbers for snapshots or their files; copy it to a new one"
                .into()
        };
        Err(Error::Unusable(refusal))
    }

    /// Each dirty file will leave its record to the snapshot, in a commit that cannot be refused.
    async fn room_for_records(&self) -> Result<impl Send> {
        let bytes = RECORD_BYTES + self.objects.dirty().len() * PAST_RECORD_BYTES;
        let blocks = blocks_worth_items(bytes as u64);
        match self.room.grant(Intent::Grow, blocks, || 0).await {
            Err(Error::NoSpace) => Err(Error::Unusable(
                "the volume is too full for a snapshot; delete files or snapshots, or add a device"
                    .into(),
            )),
            granted => granted,
        }
    }

    async fn begin(&self, number: Era, name: Bytes) -> Result<SnapshotRecord> {
        let mut snapshot = SnapshotRecord {
            stage: Stage::Begun,
            last_object: ObjectId::default(),
            created: Timestamp::default(),
            name,
        };
        let begin = |appender: Appender<'_>| {
            snapshot.last_object = ObjectId(self.journal.index.view().totals.last_object);
            snapshot.created = self.env.now();
            self.append(appender, number, snapshot.clone());
        };
        (self
            .journal
            .commit(CLASS, Origin::Caller, RECORD_BYTES, begin))
        .await?;
        Ok(snapshot)
    }

    async fn finish(&self, number: Era, begun: SnapshotRecord) -> Result<()> {
        (self.write_back.write_out_before(CLASS, number.next())).await?;
        let stage = Stage::Ready;
        let finish = |appender: Appender<'_>| {
            self.append(appender, number, SnapshotRecord { stage, ..begun })
        };
        (self
            .journal
            .commit(CLASS, Origin::Store, RECORD_BYTES, finish))
        .await
    }

    fn append(&self, appender: Appender<'_>, number: Era, snapshot: SnapshotRecord) {
        let mut record = Record::default();
        self.catalog.set(&mut record, number, snapshot);
        appender.append(record);
    }
}
