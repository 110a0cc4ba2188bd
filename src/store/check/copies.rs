//! Checks the copies of the superblock, and what else was hit with those at a device's start.

use super::{Problem, Repair, Survey};
use crate::config::printable;
use crate::store::core::Core;
use crate::store::journal::SuperblockLock;
use crate::store::journal::replay::{Overwrite, overwrite_of};
use crate::store::layout::key::all_keys;
use crate::store::layout::superblock::{Superblock, SuperblockCopy};
use crate::store::pool::Disk;
use crate::store::{Error, Result, superblocks};

/// A device, and the copies on it that are damaged.
pub struct Damaged {
    pub disk: Disk,
    pub copies: Vec<SuperblockCopy>,
}

impl Damaged {
    pub fn problems(&self) -> impl Iterator<Item = Problem> {
        self.copies.iter().map(|copy| {
            let copy = match copy {
                SuperblockCopy::First => "copy 1",
                SuperblockCopy::Second => "copy 2",
                SuperblockCopy::Far => "the far copy",
            };
            let name = printable(self.disk.name());
            let what = format!("{copy} of the superblock on {name} is damaged");
            Problem::new(None, Repair::Whole, what)
        })
    }

    fn has_lost_its_start(&self) -> bool {
        self.copies == [SuperblockCopy::First, SuperblockCopy::Second]
    }
}

/// The lock keeps a checkpoint from writing the copies while they are read.
pub(super) async fn damaged_superblocks(
    core: &Core,
    superblock: &SuperblockLock<'_>,
) -> Vec<Damaged> {
    let mut damaged = Vec::new();
    for disk in core.env.pool.disks().values().cloned() {
        let found = superblocks::read(&disk.dispatcher).await;
        let is_damaged = |copy: &SuperblockCopy| match &found {
            Ok(Ok(found)) => found.is_damaged(*copy),
            _ => superblock.block_of(disk.member.uuid, *copy).is_some(),
        };
        let copies = SuperblockCopy::ALL.into_iter().filter(is_damaged).collect();
        damaged.push(Damaged { disk, copies });
    }
    damaged
}

/// Comes after the walk of the item tree. Says whether changes are certain to be lost with the log.
pub(super) async fn check_overwritten_starts(
    survey: &mut Survey,
    damaged: &[Damaged],
    superblock: &Superblock,
) -> Result<bool> {
    let core = survey.core().clone();
    for Damaged { disk, .. } in damaged.iter().filter(|one| one.has_lost_its_start()) {
        let name = printable(disk.name());
        // The far copy may have outlived its volume, and a repair would then only do harm.
        if survey.items.lost.gaps(&all_keys()).next().is_none() {
            return Err(Error::Unusable(format!(
                "{name} has only the far copy of a superblock, and none of the files that it \
                     led to; there is nothing to repair, so it is left as it is"
            )));
        }
        if disk.member.id != superblock.log_device || core.log_was_damaged {
            continue;
        }
        let head = core.journal.log.tail().seal().position;
        match overwrite_of(&core.env.pool, superblock, head).await {
            Overwrite::Harmless => {}
            Overwrite::MayHaveCostChanges => {
                let what = format!(
                    "the log on {name} may be overwritten too: unless the volume was unmounted, \
                         the changes since its last checkpoint, some 30 s of them, are lost"
                );
                survey.note(None, Repair::WithLoss, what);
            }
            Overwrite::HasCostChanges => return Ok(true),
        }
    }
    Ok(false)
}
