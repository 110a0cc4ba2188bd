//! Adding, growing and removing devices while the volume is in use.
//!
//! Each takes effect with one change of the superblocks, so a crash leaves it done or not done.

mod drain;

use std::sync::Arc;

use super::journal::SuperblockLock;
use super::layout::BLOCK;
use super::layout::address::{DeviceId, MAX_DEVICES};
use super::layout::far_place::FarPlace;
use super::layout::superblock::{Member, Superblock, SuperblockCopy};
use super::pool::{Disk, start_dispatcher};
use super::superblocks::{self, MIN_DEVICE_BYTES, TAG, new_uuid, usable_blocks};
use super::{Error, Result, Search, Store};
use crate::config::{ClassId, Tier};
use crate::device::Device;

impl Store {
    /// Whether `device` is left over from an add or a remove that was cut short, so that it can be
    /// added though it does not look empty.
    pub async fn is_spare(&self, device: Arc<dyn Device>) -> bool {
        let Ok(identity) = super::identify(&self.env.runtime, device, Search::Start).await else {
            return false;
        };
        let superblock = self.checkpoints.lock().await;
        identity.volume == superblock.volume
            && superblock
                .members
                .iter()
                .all(|member| member.uuid != identity.device)
    }

    /// Whatever `device` holds is lost, and has to be [erased](super::erase) first.
    /// Stored data stays where it is.
    pub async fn add_device(&self, device: Arc<dyn Device>, tier: Tier) -> Result<()> {
        let store = self.clone();
        self.env
            .to_the_end(async move {
                let _changing = store.members.lock().await;
                store.join(device, tier).await?;
                store.tiers.review_bounds();
                store.move_log(None).await
            })
            .await
    }

    /// Says what [`Store::add_device`] would refuse, and otherwise gives the blocks that it would use.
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
        .with_far_place(self.format);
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
    pub async fn grow(&self) -> Result<Vec<(String, u64)>> {
        let store = self.clone();
        self.env
            .to_the_end(async move {
                let _changing = store.members.lock().await;
                store.env.health.writable()?;
                let (mut members, mut gains) = (Vec::new(), Vec::new());
                let disks = store.env.pool.disks();
                for disk in disks.values() {
                    let blocks =
                        usable_blocks(&**disk.dispatcher.device(), 0)?.max(disk.member.blocks);
                    members.push(disk.grown_to(blocks).await?);
                    if blocks > disk.member.blocks {
                        gains.push((
                            disk.name().to_owned(),
                            (blocks - disk.member.blocks) * BLOCK,
                        ));
                    }
                }
                let mut superblock = store.checkpoints.lock().await;
                store.set_members(&mut superblock, members.clone()).await?;
                // Before its block is given out.
                for (disk, member) in disks.values().zip(&members) {
                    store
                        .env
                        .health
                        .vital(superblocks::erase_former_far_copy(disk, member).await)?;
                }
                store.env.pool.change(|disks| {
                    disks
                        .values_mut()
                        .zip(&members)
                        .for_each(|(disk, member)| disk.member = *member)
                });
                members
                    .iter()
                    .for_each(|member| store.space.extend(member, superblock.log_blocks));
                store.tiers.review_bounds();
                Ok(gains)
            })
            .await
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

impl Disk {
    /// The far copy moves into the new space, if that has a place.
    async fn grown_to(&self, blocks: u64) -> Result<Member> {
        let gained = self.member.blocks..blocks;
        // An earlier, larger volume may have left its own there.
        superblocks::erase_far_copies(&self.dispatcher, FarPlace::among(gained.clone())).await?;
        let moved = |old| FarPlace::farthest(gained).unwrap_or(old);
        Ok(Member {
            blocks,
            far_place: self.member.far_place.map(moved),
            ..self.member
        })
    }
}
