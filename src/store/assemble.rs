//! Makes one volume of the devices given, in any order, or says which of them is wrong.

use std::sync::Arc;

use uuid::Uuid;

use super::layout::BLOCK;
use super::layout::superblock::Superblock;
use super::pool::Disk;
use super::superblocks::{self, Found};
use super::{Error, Result};
use crate::config::Config;
use crate::device::Device;
use crate::dispatch::Dispatcher;
use crate::runtime::Runtime;

/// Which volume a device belongs to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub volume: Uuid,
    pub device: Uuid,
    pub label: String,
    /// How many devices the volume has.
    pub devices: usize,
}

pub(super) struct Assembly {
    pub superblock: Superblock,
    pub disks: Vec<Disk>,
    /// The copies of the superblock that are damaged or behind, the first copies first.
    pub lagging: Vec<(usize, Disk)>,
    /// Of this volume once, or nearly: an add or a remove was cut short.
    pub spare: Vec<Arc<Dispatcher>>,
}

pub async fn identify(runtime: &Runtime, device: Arc<dyn Device>) -> Result<Identity> {
    let dispatcher = super::lifecycle::start_dispatcher(
        runtime,
        device,
        &Config::default(),
        &Arc::default(),
        &Default::default(),
    )?;
    let found = superblocks::read(&dispatcher).await;
    dispatcher.stop().await;
    let Found { device, newest, .. } = found?;
    Ok(Identity {
        volume: newest.volume,
        device,
        label: newest.label,
        devices: newest.members.len(),
    })
}

pub(super) async fn assemble(dispatchers: &[Arc<Dispatcher>]) -> Result<Assembly> {
    let mut given = Vec::new();
    for dispatcher in dispatchers {
        given.push((dispatcher, superblocks::read(dispatcher).await?));
    }
    refuse_strangers(&given)?;
    let newest = given
        .iter()
        .map(|(_, found)| &found.newest)
        .max_by_key(|superblock| superblock.generation);
    let superblock = newest
        .ok_or_else(|| Error::Unusable("no device was named".into()))?
        .clone();
    let generation = superblock.generation;
    // Second copies are written only once every first copy has been.
    let first_copies_done = given
        .iter()
        .any(|(_, found)| found.generations[1] == Some(generation));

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
            return Err(Error::Unusable(format!(
                "device {} of the volume is missing (UUID {}, {} bytes); name all {} of its devices",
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
        let may_lag = u64::from(!first_copies_done || found.generations[0].is_none());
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
        let behind = (0..2).filter(|copy| found.generations[*copy] != Some(generation));
        assembly
            .lagging
            .extend(behind.map(|copy| (copy, disk.clone())));
        assembly.disks.push(disk);
    }
    assembly.lagging.sort_by_key(|(copy, _)| *copy);
    assembly.spare = given
        .into_iter()
        .map(|(dispatcher, _)| dispatcher.clone())
        .collect();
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
