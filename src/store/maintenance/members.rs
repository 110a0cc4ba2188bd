//! Adding, growing and removing devices while the volume is in use.
//!
//! Each takes effect with one change of the superblocks, so a crash leaves it done or not done.

use std::sync::Arc;

use super::drain::Drain;
use super::past_mover::PastMover;
use crate::config::{ClassId, Tier};
use crate::device::Device;
use crate::store::data::Rewriter;
use crate::store::env::Env;
use crate::store::journal::{Checkpoints, Log, SuperblockLock};
use crate::store::layout::BLOCK;
use crate::store::layout::address::{DeviceId, MAX_DEVICES};
use crate::store::layout::far_place::FarPlace;
use crate::store::layout::superblock::{Member, Superblock, SuperblockCopy};
use crate::store::pool::{Disk, start_dispatcher};
use crate::store::services::Services;
use crate::store::space::Space;
use crate::store::superblocks::{self, MIN_DEVICE_BYTES, TAG, new_uuid, usable_blocks};
use crate::store::tiers::Tiers;
use crate::store::{Error, Result, Search};

pub struct Members {
    env: Arc<Env>,
    space: Arc<Space>,
    log: Arc<Log>,
    checkpoints: Arc<Checkpoints>,
    tiers: Arc<Tiers>,
    drain: Drain,
    changing: tokio::sync::Mutex<()>,
}

impl Members {
    pub fn new(
        services: &Services,
        rewriter: &Arc<Rewriter>,
        past_mover: &Arc<PastMover>,
    ) -> Arc<Self> {
        Arc::new(Self {
            env: services.core.env.clone(),
            space: services.core.space.clone(),
            log: services.core.journal.log.clone(),
            checkpoints: services.core.journal.checkpoints.clone(),
            tiers: services.tiers.clone(),
            drain: Drain::new(services, rewriter, past_mover),
            changing: tokio::sync::Mutex::default(),
        })
    }

    /// Waits for the change of the devices that is under way, and keeps others off while the result
    /// lives.
    pub async fn lock(&self) -> tokio::sync::MutexGuard<'_, ()> {
        self.changing.lock().await
    }

    /// Whether `device` is left over from an add or a remove that was cut short, so that it can be
    /// added though it does not look empty.
    pub async fn is_spare(&self, device: Arc<dyn Device>) -> bool {
        let Ok(identity) = superblocks::identify(&self.env.runtime, device, Search::Start).await
        else {
            return false;
        };
        let superblock = self.checkpoints.lock().await;
        identity.volume == superblock.volume
            && superblock
                .members
                .iter()
                .all(|member| member.uuid != identity.device)
    }

    /// Stored data stays where it is. The log moves to the device if that is the first fast one.
    pub async fn add(self: &Arc<Self>, device: Arc<dyn Device>, tier: Tier) -> Result<()> {
        let this = self.clone();
        let added = async move {
            let _changing = this.lock().await;
            this.join(device, tier).await?;
            this.tiers.review_bounds();
            this.move_log(None).await
        };
        self.env.to_the_end(added).await
    }

    /// Says what [`Members::add`] would refuse, and otherwise gives the blocks that it would use.
    pub fn check_addition(&self, device: &dyn Device) -> Result<u64> {
        self.env.health.writable()?;
        if self.env.pool.disks().len() == MAX_DEVICES {
            return Err(Error::Unusable(format!(
                "a volume has at most {MAX_DEVICES} devices; remove one first"
            )));
        }
        usable_blocks(
            device,
            MIN_DEVICE_BYTES.max(2 * self.log.tail().ring.blocks * BLOCK),
        )
    }

    async fn join(&self, device: Arc<dyn Device>, tier: Tier) -> Result<()> {
        let blocks = self.check_addition(&*device)?;
        let mut superblock = self.checkpoints.lock().await;
        let mut members = superblock.members.clone();
        let slot = members
            .iter()
            .zip(0..)
            .take_while(|(member, slot)| member.id.0 == *slot)
            .count();
        let member = Member {
            id: DeviceId(slot as u16),
            uuid: new_uuid(&self.env.runtime),
            blocks,
            tier,
            joined: superblock.generation + 1,
            far_place: None,
        }
        .with_far_place(self.env.format);
        let dispatcher = start_dispatcher(&self.env.governor, device)?;
        let disk = Disk { member, dispatcher };
        // With this it is merely one generation behind, should only the others get the next.
        for copy in [SuperblockCopy::First, SuperblockCopy::Second] {
            superblocks::write_copies(&disk, TAG, &superblock, &[copy])
                .finish()
                .await?;
        }
        self.env
            .pool
            .change(|disks| drop(disks.insert(member.id, disk)));
        members.insert(slot, member);
        self.set_members(&mut superblock, members).await?;
        self.space.extend(&member, superblock.log_blocks);
        Ok(())
    }

    /// Takes up the space by which devices have grown. Gives their names, with the bytes gained.
    pub async fn grow(self: &Arc<Self>) -> Result<Vec<(String, u64)>> {
        let this = self.clone();
        let grown = async move { this.take_up_growth().await };
        self.env.to_the_end(grown).await
    }

    async fn take_up_growth(&self) -> Result<Vec<(String, u64)>> {
        let _changing = self.lock().await;
        self.env.health.writable()?;
        let (mut members, mut gains) = (Vec::new(), Vec::new());
        let disks = self.env.pool.disks();
        for disk in disks.values() {
            let blocks = usable_blocks(&**disk.dispatcher.device(), 0)?.max(disk.member.blocks);
            members.push(grown_to(disk, blocks).await?);
            if blocks > disk.member.blocks {
                gains.push((
                    disk.name().to_owned(),
                    (blocks - disk.member.blocks) * BLOCK,
                ));
            }
        }
        let mut superblock = self.checkpoints.lock().await;
        self.set_members(&mut superblock, members.clone()).await?;
        // Before its block is given out.
        for (disk, member) in disks.values().zip(&members) {
            self.env
                .health
                .vital(superblocks::erase_former_far_copy(disk, member).await)?;
        }
        self.env.pool.change(|disks| {
            disks
                .values_mut()
                .zip(&members)
                .for_each(|(disk, member)| disk.member = *member)
        });
        members
            .iter()
            .for_each(|member| self.space.extend(member, superblock.log_blocks));
        self.tiers.review_bounds();
        Ok(gains)
    }

    /// This future has to be run to its end, so `go_on` is the way to stop it.
    pub async fn remove(&self, name: &str, go_on: impl Fn(u64, u64) -> bool + Sync) -> Result<()> {
        let _changing = self.lock().await;
        let disk = self.leaving_disk(name)?;
        self.drain.begin(&disk).await?;
        let removed = async {
            self.move_log(Some(disk.member.id)).await?;
            self.drain.empty(&disk, &go_on).await?;
            self.let_go(&disk).await
        };
        let removed = removed.await;
        self.space.set_draining(None);
        self.tiers.review_bounds();
        removed
    }

    fn leaving_disk(&self, name: &str) -> Result<Disk> {
        self.env.health.writable()?;
        let disks = self.env.pool.disks();
        match disks.values().find(|disk| disk.name() == name) {
            Some(_) if disks.len() == 1 => Err(Error::Unusable(format!(
                "{name} is the volume's only device; add another first"
            ))),
            Some(disk) => Ok(disk.clone()),
            None => {
                let names: Vec<_> = disks.values().map(Disk::name).collect();
                Err(Error::Unusable(format!(
                    "{name} is not a device of this volume; name one of {}",
                    names.join(", ")
                )))
            }
        }
    }

    async fn let_go(&self, disk: &Disk) -> Result<()> {
        let device = disk.member.id;
        let mut superblock = self.checkpoints.lock().await;
        let members = superblock
            .members
            .iter()
            .filter(|member| member.id != device)
            .copied()
            .collect();
        self.set_members(&mut superblock, members).await?;
        self.space.remove(device);
        self.env.pool.change(|disks| drop(disks.remove(&device)));
        drop(superblock);
        if let Err(error) = superblocks::erase(&disk.dispatcher).await {
            log::warn!("{error}; it has left the volume, but still looks like a part of it");
        }
        disk.dispatcher.stop().await;
        Ok(())
    }

    async fn set_members(
        &self,
        superblock: &mut SuperblockLock<'_>,
        members: Vec<Member>,
    ) -> Result<()> {
        self.env.health.writable()?;
        let next = Superblock {
            generation: superblock.generation + 1,
            members,
            ..superblock.clone()
        };
        self.env
            .health
            .vital(superblocks::write(&self.env.pool, TAG, &next).await)?;
        **superblock = next;
        Ok(())
    }

    /// Puts the log on the best device other than `leaving`. Syncs wait for one checkpoint.
    async fn move_log(&self, leaving: Option<DeviceId>) -> Result<()> {
        let mut superblock = self.checkpoints.lock().await;
        let (current, preferences) = (superblock.log_device, self.env.pool.preferences());
        let is_fast = |device| preferences.fast_devices.contains(device);
        let Some(best) = preferences
            .for_log()
            .find(|device| Some(*device) != leaving)
        else {
            return Ok(());
        };
        if Some(current) != leaving && is_fast(current) >= is_fast(best) {
            return Ok(());
        }
        // No batch is written until the superblocks say which ring it belongs in.
        let writer = self.log.writer().await;
        writer.write(ClassId::MAINTENANCE).await?;
        superblock.log_device = best;
        self.env
            .health
            .vital(self.checkpoints.take_without_log(&mut superblock).await)?;
        self.log.tail().move_to(best);
        Ok(())
    }
}

/// The far copy moves into the new space, if that has a place.
async fn grown_to(disk: &Disk, blocks: u64) -> Result<Member> {
    let gained = disk.member.blocks..blocks;
    // An earlier, larger volume may have left its own there.
    superblocks::erase_far_copies(&disk.dispatcher, FarPlace::among(gained.clone())).await?;
    let moved = |old| FarPlace::farthest(gained).unwrap_or(old);
    Ok(Member {
        blocks,
        far_place: disk.member.far_place.map(moved),
        ..disk.member
    })
}
