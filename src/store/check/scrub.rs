//! Verifies every checksum of a volume that is in use, in the class `maintenance`.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::copies::damaged_superblocks;
use super::data::{self, Damage, DataCheck};
use super::nodes::{Which, walk};
use super::{Meter, Problem, Repair, TAG, Watcher, checksum_meter};
use crate::store::core::Core;
use crate::store::data::Reader;
use crate::store::handle::Handles;
use crate::store::layout::BLOCK;
use crate::store::layout::extent::{Extent, MAX_DATA_BLOCKS};
use crate::store::layout::key::{self, EXTENTS, Key, all_keys, key_after};
use crate::store::layout::past;
use crate::store::services::Services;
use crate::store::snapshots::Catalog;
use crate::store::{Error, Object, ObjectId, Result, superblocks};
use crate::throttle::Pass;

const ITEMS_PER_STEP: usize = 256;

pub struct Scrubbed {
    pub healed: Vec<Problem>,
    pub remaining: Vec<Problem>,
}

pub struct Scrub<'a> {
    core: &'a Arc<Core>,
    catalog: &'a Catalog,
    handles: &'a Arc<Handles>,
    reader: &'a Reader,
}

impl<'a> Scrub<'a> {
    pub fn new(services: &'a Services, reader: &'a Reader) -> Self {
        Self {
            core: &services.core,
            catalog: &services.catalog,
            handles: &services.handles,
            reader,
        }
    }

    pub async fn run(&self, watcher: Watcher<'_>) -> Result<Scrubbed> {
        let meter = &mut checksum_meter(self.core, watcher);
        let superblocks = self.scrub_superblocks().await;
        let space = walk(self.core, Which::Space, meter, |_| {}).await?;
        let items = walk(self.core, Which::Items, meter, |_| {}).await?;
        // This heals the nodes. It also empties the log, so that nothing depends on its one copy.
        // If it fails, the volume is read-only and has said why, and the report is needed all the
        // more.
        let has_healed = self.core.journal.checkpoints.take().await.is_ok();
        let copies = superblocks.into_iter().chain(items.problems);
        let (healed, remaining) =
            copies.partition(|problem| has_healed && problem.repair == Repair::Whole);
        let mut scrubbed = Scrubbed { healed, remaining };
        // Only a repair can rebuild the free-space tree.
        match has_healed && space.lost.is_empty() {
            true => scrubbed.healed.extend(space.problems),
            false => scrubbed.remaining.extend(space.problems),
        }
        let mut damage = Damage::new();
        for keys in items.lost.gaps(&all_keys()) {
            self.scrub_data(keys, meter, &mut damage).await?;
        }
        scrubbed.remaining.extend(data::problems_of(damage));
        Ok(scrubbed)
    }

    async fn scrub_superblocks(&self) -> Vec<Problem> {
        let superblock = self.core.journal.checkpoints.lock().await;
        let mut problems = Vec::new();
        for damaged in damaged_superblocks(self.core, &superblock).await {
            let (disk, tag) = (&damaged.disk, superblocks::TAG);
            for copy in &damaged.copies {
                if self.core.env.health.writable().is_ok() {
                    let mut write = superblocks::write_copies(disk, tag, &superblock, &[*copy]);
                    drop(self.core.env.health.vital(write.finish().await));
                }
            }
            problems.extend(damaged.problems());
        }
        problems
    }

    async fn scrub_data(
        &self,
        mut keys: Range<Key>,
        meter: &mut Meter<'_>,
        damage: &mut Damage,
    ) -> Result<()> {
        let mut check = DataCheck::default();
        while !keys.is_empty() {
            let items = self
                .core
                .journal
                .index
                .scan(TAG.class, &keys, ITEMS_PER_STEP)
                .await?;
            keys.start = items
                .get(ITEMS_PER_STEP - 1)
                .map_or_else(|| keys.end.clone(), |(last, _)| key_after(last));
            for (key, value) in items {
                if let Some((object, extent)) = self.extent_in(&key, value)? {
                    check.add(self.core, meter, object, extent).await?;
                }
            }
            if keys.is_empty() {
                check.finish(self.core, meter).await?;
            }
            self.confirm(std::mem::take(&mut check.damage), damage)
                .await?;
            meter.advance(0)?;
        }
        Ok(())
    }

    /// With the object that it can be read in, which for one in the past is in a snapshot.
    fn extent_in(&self, key: &[u8], value: Bytes) -> Result<Option<(ObjectId, Extent)>> {
        let Some((object, EXTENTS, _)) = key::split(key) else {
            return Ok(None);
        };
        if !past::is_past(object) {
            return Ok(Some((object, Extent::decode(key, value)?)));
        }
        let (own, lifetime) = past::split_past(key)?;
        let extent = Extent::decode(&own, value)?;
        let left = self.catalog.lifetime(lifetime.first, lifetime.last.next());
        Ok(left.map(|left| (past::seen_in(left.first.slot(), object), extent)))
    }

    /// Blocks may have been overwritten and reused since their extent was found, so only those that
    /// the file's users cannot read count as damaged.
    async fn confirm(&self, suspects: Damage, damage: &mut Damage) -> Result<()> {
        for (id, blocks) in suspects {
            let object = match self.handles.open(TAG.class, id).await {
                Ok(object) => Some(object),
                Err(Error::NoSuchObject(_)) => continue,
                // Its record is in a lost node, so nobody can have changed it.
                Err(Error::DamagedMetadata(_)) => None,
                Err(error) => return Err(error),
            };
            for run in blocks {
                for start in run.clone().step_by(MAX_DATA_BLOCKS as usize) {
                    let piece = start..run.end.min(start + MAX_DATA_BLOCKS);
                    if self.is_readable(object.as_ref(), piece.clone()).await {
                        continue;
                    }
                    for block in piece {
                        if !self.is_readable(object.as_ref(), block..block + 1).await {
                            damage.entry(id).or_default().insert(block..block + 1);
                        }
                    }
                }
            }
        }
        Ok(())
    }

    async fn is_readable(&self, object: Option<&Object>, blocks: Range<u64>) -> bool {
        let Some(object) = object else { return false };
        let (offset, len) = (blocks.start * BLOCK, (blocks.end - blocks.start) * BLOCK);
        self.reader
            .read(&Pass::of(TAG.class), object, None, offset, len as usize)
            .await
            .is_ok()
    }
}
