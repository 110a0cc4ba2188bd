//! Takes a volume that is not in use to the newest format.
//!
//! Every item of format 1 is valid in format 2, so all that is missing is a block on each device for
//! the far copy of the superblock. No data is moved for it, since only a scan of the whole tree could
//! say which file has a block. The copy takes the farthest place that is free. If a device has none,
//! the log gives up its end, which uncovers one on every device.
//!
//! One change of the superblocks does it all, so a crash leaves the volume in one format or the other.

use std::sync::Arc;

use super::core::Core;
use super::layout::BLOCK;
use super::layout::address::Address;
use super::layout::far_place::FarPlace;
use super::layout::superblock::{LOG_START_BLOCK, Member, Superblock};
use super::superblocks::{self, TAG};
use super::{Format, OpenOptions, Result};
use crate::device::Device;
use crate::governor::Governor;
use crate::runtime::Runtime;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Upgraded {
    pub from: Format,
    /// The devices whose far copy found no room in their second half, and its offset in bytes.
    pub crowded: Vec<(String, u64)>,
}

/// On a volume that has the newest format, it finishes an upgrade that was cut short, and moves each
/// far copy for which a farther place has come free. If there is neither to do, it writes nothing.
pub async fn upgrade(runtime: &Runtime, devices: Vec<Arc<dyn Device>>) -> Result<Upgraded> {
    let options = OpenOptions {
        read_only: true,
        ..OpenOptions::default()
    };
    let core = Core::open(Governor::plain(runtime), devices, &options, None).await?;
    let upgraded = upgrade_open(&core).await;
    core.shut_down().await;
    upgraded
}

async fn upgrade_open(core: &Core) -> Result<Upgraded> {
    let mut superblock = core.journal.checkpoints.lock().await;
    load_space(core, &superblock).await?;
    let first_writes = core
        .take_first_writes()
        .expect("nothing has been written yet");
    if !first_writes.lagging.is_empty() || upgraded(core, &superblock).await? != *superblock {
        first_writes.make(&core.env.pool, &mut superblock).await?;
        // This empties the log, which may then change its size.
        if core.journal.checkpoints.has_changes() {
            core.journal
                .checkpoints
                .take_without_log(&mut superblock)
                .await?;
            load_space(core, &superblock).await?;
        }
        *superblock = switch_format(core, &superblock).await?;
    }
    let mut crowded = Vec::new();
    for member in &superblock.members {
        let block = member.far_place.map_or(0, FarPlace::block);
        if block < member.blocks / 2 {
            crowded.push((
                core.env.pool.disk(member.id)?.name().to_owned(),
                block * BLOCK,
            ));
        }
    }
    let from = core.env.format;
    Ok(Upgraded { from, crowded })
}

/// Opening only warns if the free space cannot be read, and a checkpoint holds more than it uses.
async fn load_space(core: &Core, superblock: &Superblock) -> Result<()> {
    let in_use = core.journal.index.view().open.used.clone();
    core.space.load(superblock, in_use).await
}

/// The log is empty.
async fn switch_format(core: &Core, old: &Superblock) -> Result<Superblock> {
    let next = Superblock {
        generation: old.generation + 1,
        ..upgraded(core, old).await?
    };
    let disks = core.env.pool.disks();
    for disk in disks.values() {
        // Format 1 was made without regard for the far copies of an earlier volume.
        let places = places_in_log(old).chain(free_places(core, &disk.member, old).await?);
        superblocks::erase_far_copies(&disk.dispatcher, places).await?;
    }
    superblocks::write(&core.env.pool, TAG, &next).await?;
    for (disk, member) in disks.values().zip(&next.members) {
        superblocks::erase_former_far_copy(disk, member).await?;
    }
    Ok(next)
}

async fn upgraded(core: &Core, old: &Superblock) -> Result<Superblock> {
    let mut next = Superblock {
        format: Format::NEWEST,
        ..old.clone()
    };
    for member in &mut next.members {
        let farthest_free = free_places(core, member, old).await?.pop();
        let place = (member.far_place.max(farthest_free))
            .or(places_in_log(old).next_back())
            .expect("every log of format 1 has a place");
        next.log_blocks = next.log_blocks.min(place.block() - LOG_START_BLOCK);
        member.far_place = Some(place);
    }
    Ok(next)
}

/// The nearest first.
async fn free_places(
    core: &Core,
    member: &Member,
    superblock: &Superblock,
) -> Result<Vec<FarPlace>> {
    let mut free = Vec::new();
    for place in FarPlace::among(LOG_START_BLOCK + superblock.log_blocks..member.blocks) {
        let block = Address::new(member.id, place.block());
        if core.space.is_free(TAG, block).await? {
            free.push(place);
        }
    }
    Ok(free)
}

fn places_in_log(superblock: &Superblock) -> impl DoubleEndedIterator<Item = FarPlace> + use<> {
    FarPlace::among(LOG_START_BLOCK..LOG_START_BLOCK + superblock.log_blocks)
}
