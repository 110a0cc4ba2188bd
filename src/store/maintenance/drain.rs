//! Empties a device, in the class `maintenance`.

use std::sync::Arc;

use super::past_mover::PastMover;
use crate::config::ClassId;
use crate::store::budget::Budget;
use crate::store::data::{Batch, Rewriter};
use crate::store::journal::{Checkpoints, Index};
use crate::store::layout::BLOCK;
use crate::store::layout::address::{DeviceId, DeviceSet};
use crate::store::layout::extent::Extent;
use crate::store::layout::key::{self, EXTENTS};
use crate::store::layout::past::all_past;
use crate::store::objects::Objects;
use crate::store::pool::Disk;
use crate::store::reaper::Reaper;
use crate::store::room::Room;
use crate::store::services::Services;
use crate::store::space::Space;
use crate::store::superblocks::TAG;
use crate::store::tree::search::{Child, Search};
use crate::store::{Error, Intent, ObjectId, Result};
use crate::throttle::Pass;

const CLASS: ClassId = ClassId::MAINTENANCE;
const ITEMS_PER_SCAN: usize = 256;
/// A write that was placed before the drain began can commit behind the first pass.
const MAX_PASSES: usize = 8;

pub struct Drain {
    space: Arc<Space>,
    index: Arc<Index>,
    checkpoints: Arc<Checkpoints>,
    budget: Arc<Budget>,
    objects: Arc<Objects>,
    reaper: Arc<Reaper>,
    room: Arc<Room>,
    rewriter: Arc<Rewriter>,
    past_mover: Arc<PastMover>,
}

impl Drain {
    pub fn new(services: &Services, rewriter: &Arc<Rewriter>, past_mover: &Arc<PastMover>) -> Self {
        Self {
            space: services.core.space.clone(),
            index: services.core.journal.index.clone(),
            checkpoints: services.core.journal.checkpoints.clone(),
            budget: services.budget.clone(),
            objects: services.objects.clone(),
            reaper: services.reaper.clone(),
            room: services.room.clone(),
            rewriter: rewriter.clone(),
            past_mover: past_mover.clone(),
        }
    }

    /// Has the device take nothing new. Sets the whole device's worth aside first, so that accepted
    /// writes still fit without it.
    pub async fn begin(&self, disk: &Disk) -> Result<()> {
        let blocks = self.space.blocks_on(disk.member.id).total;
        let lost_blocks = self.room.lost_with_device(blocks).await?;
        let _its_capacity = match self.room.grant(Intent::Grow, lost_blocks, || 0).await {
            Err(Error::NoSpace) => {
                let missing_mib = (lost_blocks * BLOCK)
                    .saturating_sub(self.budget.ceiling.usage().available_bytes)
                    .div_ceil(1 << 20);
                return Err(Error::Unusable(format!(
                    "the other devices lack {missing_mib} MiB for the data on {}; add a device or make room first",
                    disk.name()
                )));
            }
            grant => grant?,
        };
        let _its_blocks = self.room.earmark_device(CLASS, blocks).await?;
        self.space.set_draining(Some(disk.member.id));
        Ok(())
    }

    /// Moves data and nodes off the device until it has none. The log has to be elsewhere.
    pub async fn empty(
        &self,
        disk: &Disk,
        go_on: &(impl Fn(u64, u64) -> bool + Sync),
    ) -> Result<()> {
        let device = disk.member.id;

        let used_bytes = || {
            let blocks = self.space.blocks_on(device);
            blocks.total.saturating_sub(blocks.free) * BLOCK
        };
        let total_bytes = used_bytes();
        for _ in 0..MAX_PASSES {
            self.reaper.wait().await?;
            let done_bytes = total_bytes.saturating_sub(used_bytes());
            self.move_data_off(device, |bytes| {
                go_on((done_bytes + bytes).min(total_bytes), total_bytes)
            })
            .await?;
            self.mark_nodes_on(device).await?;
            self.room.reclaim(CLASS).await?;
            if used_bytes() == 0 {
                return Ok(());
            }
        }
        Err(Error::Unusable(format!(
            "{} bytes on {} belong to no file; unmount, run `qosfs fsck --repair`, and try again",
            used_bytes(),
            disk.name()
        )))
    }

    async fn move_data_off(&self, device: DeviceId, go_on: impl Fn(u64) -> bool) -> Result<()> {
        let mut batch = Batch::default();
        match self.move_in_batches(&mut batch, device, go_on).await {
            Err(damage @ Error::DamagedData { .. }) => Err(Error::Unusable(format!(
                "inode {} cannot be moved: {damage}; `qosfs scrub` names the file, which has to be restored from a backup",
                batch.last_read.0
            ))),
            moved => moved,
        }
    }

    async fn move_in_batches(
        &self,
        batch: &mut Batch,
        device: DeviceId,
        go_on: impl Fn(u64) -> bool,
    ) -> Result<()> {
        let (pass, mut devices) = (&Pass::of(CLASS), DeviceSet::default());
        devices.insert(device);
        let is_on_device = |extent: &Extent| extent.is_on(devices);
        let mut keys = key::record(ObjectId::ROOT)..all_past().start;
        let interrupted = || Error::Unusable("the removal was interrupted".into());
        let report = |moved_bytes| go_on(moved_bytes).then_some(()).ok_or_else(interrupted);
        let mut moved_bytes = 0;
        loop {
            let items = self.index.scan(CLASS, &keys, ITEMS_PER_SCAN).await?;
            let Some((last, _)) = items.last() else {
                break;
            };
            keys.start = key::key_after(last);
            for (key, value) in items {
                let Some((id, EXTENTS, _)) = key::split(&key) else {
                    continue;
                };
                let extent = Extent::decode(&key, value)?;
                if !is_on_device(&extent) {
                    continue;
                }
                moved_bytes += extent.len() * BLOCK;
                let object = match self.objects.load(CLASS, id).await {
                    Err(Error::NoSuchObject(_)) => continue,
                    object => object?,
                };
                (self
                    .rewriter
                    .gather(pass, batch, &object, extent.blocks, is_on_device))
                .await?;
                report(moved_bytes)?;
            }
        }
        self.rewriter.finish(pass, batch).await?;
        // The past comes last, since extents move there and never back.
        let mut keys = all_past();
        while !keys.is_empty() {
            moved_bytes += self.past_mover.step(&mut keys, devices).await?;
            report(moved_bytes)?;
        }
        Ok(())
    }

    async fn mark_nodes_on(&self, device: DeviceId) -> Result<()> {
        let superblock = self.checkpoints.lock().await;
        for (tree, root) in [
            (&*self.index.tree, superblock.items),
            (&self.space.tree, superblock.space),
        ] {
            let mark = |child: Child| {
                if child
                    .pointer
                    .spans()
                    .iter()
                    .any(|span| span.start.device() == device)
                {
                    tree.rewrite_later(&child.lowest_key);
                }
            };
            Search::new(tree, TAG).visit_nodes(root, mark).await?;
        }
        Ok(())
    }
}
