//! Makes one volume of the devices given, in any order, or says which of them is wrong.

use std::sync::Arc;

use uuid::Uuid;

use super::find::{self, Absence, Found};
use crate::dispatch::Dispatcher;
use crate::store::layout::BLOCK;
use crate::store::layout::superblock::{Superblock, SuperblockCopy};
use crate::store::pool::Disk;
use crate::store::{Error, Result};

/// The copies of the superblock that are damaged or behind, in the order in which to write them.
/// Those of an overwritten start are not among them: they come back only with a finished repair.
pub type Lagging = Vec<(SuperblockCopy, Disk)>;

pub struct Assembly {
    pub superblock: Superblock,
    pub disks: Vec<Disk>,
    pub lagging: Lagging,
    /// Given, and no members. An add or a remove that was cut short leaves such a device.
    pub spare: Vec<Arc<Dispatcher>>,
}

impl Assembly {
    /// For a volume that is being made: `dispatchers` are in the order of the members.
    pub fn blank(superblock: Superblock, dispatchers: &[Arc<Dispatcher>]) -> Self {
        let disks = superblock.members.iter().zip(dispatchers);
        let disks = disks
            .map(|(member, dispatcher)| Disk {
                member: *member,
                dispatcher: dispatcher.clone(),
            })
            .collect();
        Self {
            superblock,
            disks,
            lagging: Vec::new(),
            spare: Vec::new(),
        }
    }
}

/// Only a check accepts a member whose start is overwritten, since it can say what else was hit.
pub async fn assemble(dispatchers: &[Arc<Dispatcher>], to_check: bool) -> Result<Assembly> {
    let (mut given, mut vacant) = (Vec::new(), Vec::new());
    for dispatcher in dispatchers {
        match find::read(dispatcher).await? {
            Ok(found) => given.push((dispatcher, found)),
            Err(absence) => vacant.push((dispatcher, absence)),
        }
    }
    refuse_strangers(&given)?;
    let newest = given
        .iter()
        .map(|(_, found)| &found.newest)
        .max_by_key(|superblock| superblock.generation);
    let superblock = newest
        .ok_or_else(|| match vacant.first() {
            Some((dispatcher, absence)) => absence.refusal(dispatcher.device().name()),
            None => Error::Unusable("no device was named".into()),
        })?
        .clone();
    let generation = superblock.generation;
    // Second copies are written only once every first copy has been.
    let first_copies_done = given
        .iter()
        .any(|(_, found)| found.generation_of(SuperblockCopy::Second) == Some(generation));

    let mut assembly = Assembly {
        superblock,
        disks: Vec::new(),
        lagging: Vec::new(),
        spare: Vec::new(),
    };
    for member in &assembly.superblock.members {
        let Some(index) = given
            .iter()
            .position(|(_, found)| found.device == member.uuid)
        else {
            let is_covered = |(_, absence): &&(_, Absence)| matches!(absence, Absence::Covered(_));
            if let Some((dispatcher, absence)) = vacant.iter().find(is_covered) {
                return Err(absence.refusal(dispatcher.device().name()));
            }
            let causes = vacant.iter().map(|(dispatcher, absence)| {
                format!("{} {absence}, and ", dispatcher.device().name())
            });
            return Err(Error::Unusable(format!(
                "{}device {} of the volume is missing (UUID {}, {} bytes); name all {} of its devices",
                causes.collect::<String>(),
                member.id.0,
                member.uuid,
                member.blocks * BLOCK,
                assembly.superblock.members.len()
            )));
        };
        let (dispatcher, found) = given.swap_remove(index);
        let disk = Disk {
            member: *member,
            dispatcher: dispatcher.clone(),
        };
        let has_first_copy = found.generation_of(SuperblockCopy::First).is_some();
        let may_lag = u64::from(!first_copies_done || !has_first_copy);
        if found.newest.generation + may_lag < generation {
            return Err(Error::Unusable(format!(
                "{} is stale: it is at generation {} and the volume at {generation}; name the device's current copy",
                disk.name(),
                found.newest.generation
            )));
        }
        let size_bytes = dispatcher.device().size_bytes();
        if size_bytes < member.blocks * BLOCK {
            return Err(Error::Unusable(format!(
                "{} has {size_bytes} bytes, and the volume uses {} of it; give it back its full size",
                disk.name(),
                member.blocks * BLOCK
            )));
        }
        if found.has_lost_its_start() && !to_check {
            return Err(Error::Unusable(format!(
                "the start of {} is overwritten, and only the far copy of its superblock is left; \
                 `qosfs fsck --repair` with all of the volume's devices recovers it",
                disk.name()
            )));
        }
        let behind = SuperblockCopy::ALL.into_iter().filter(|copy| {
            assembly.superblock.block_of(member.uuid, *copy).is_some()
                && found.generation_of(*copy) != Some(generation)
                && (*copy == SuperblockCopy::Far || !found.has_lost_its_start())
        });
        assembly
            .lagging
            .extend(behind.map(|copy| (copy, disk.clone())));
        assembly.disks.push(disk);
    }
    assembly.lagging.sort_by_key(|(copy, _)| *copy);
    let left_over = given.into_iter().map(|(dispatcher, _)| dispatcher);
    let vacant = vacant.into_iter().map(|(dispatcher, _)| dispatcher);
    assembly.spare = left_over.chain(vacant).cloned().collect();
    Ok(assembly)
}

fn refuse_strangers(given: &[(&Arc<Dispatcher>, Found)]) -> Result<()> {
    let count = |volume: Uuid| {
        given
            .iter()
            .filter(|(_, found)| found.newest.volume == volume)
            .count()
    };
    // The volume that most of the devices belong to, so that the stray one is named.
    let Some((main, main_found)) = given
        .iter()
        .rev()
        .max_by_key(|(_, found)| count(found.newest.volume))
    else {
        return Ok(());
    };
    for (index, (dispatcher, found)) in given.iter().enumerate() {
        let name = dispatcher.device().name();
        if found.newest.volume != main_found.newest.volume {
            return Err(Error::Unusable(format!(
                "{name} belongs to another volume ({}) than {} ({}); leave it out",
                found.newest.volume,
                main.device().name(),
                main_found.newest.volume
            )));
        }
        if let Some((twin, _)) = given[..index]
            .iter()
            .find(|(_, other)| other.device == found.device)
        {
            return Err(Error::Unusable(format!(
                "{name} and {} are copies of one device; name only the current one",
                twin.device().name()
            )));
        }
    }
    Ok(())
}
