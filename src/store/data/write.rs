//! Takes a write into the cache, under the lock that any change to an object's content takes.

use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;

use super::footprint::{count_displaced, count_lacking};
use super::payload::{Payload, charged};
use super::read::Reader;
use super::scatter::Scatter;
use crate::device::BLOCK_BYTES;
use crate::governor::Work;
use crate::store::accounts::Accounts;
use crate::store::blocks::{blocks_of, byte_range};
use crate::store::budget::{Budget, Portion};
use crate::store::env::Env;
use crate::store::extents::Extents;
use crate::store::layout::BLOCK;
use crate::store::layout::extent::END_BLOCK;
use crate::store::memory::Memory;
use crate::store::objects::{Presence, Resident, State, Writing};
use crate::store::room::{Grant, Need, Room};
use crate::store::services::Services;
use crate::store::snapshots::Catalog;
use crate::store::tiers::Tiers;
use crate::store::write_back::WriteBack;
use crate::store::{Error, Object, Result};
use crate::throttle::Pass;

pub struct Writer {
    env: Arc<Env>,
    memory: Arc<Memory>,
    budget: Arc<Budget>,
    catalog: Arc<Catalog>,
    accounts: Arc<Accounts>,
    tiers: Arc<Tiers>,
    extents: Arc<Extents>,
    write_back: Arc<WriteBack>,
    room: Arc<Room>,
    reader: Arc<Reader>,
    scatter: Arc<Scatter>,
}

impl Writer {
    pub fn new(services: &Services, reader: &Arc<Reader>, scatter: &Arc<Scatter>) -> Arc<Self> {
        Arc::new(Self {
            env: services.core.env.clone(),
            memory: services.core.memory.clone(),
            budget: services.budget.clone(),
            catalog: services.catalog.clone(),
            accounts: services.accounts.clone(),
            tiers: services.tiers.clone(),
            extents: services.extents.clone(),
            write_back: services.write_back.clone(),
            room: services.room.clone(),
            reader: reader.clone(),
            scatter: scatter.clone(),
        })
    }

    /// Returns once the cache has the bytes.
    pub async fn write(&self, pass: &Pass, object: &Object, payload: Payload) -> Result<()> {
        let (governor, len) = (&self.env.governor, payload.len as u64);
        self.env.health.writable()?;
        let call = governor
            .admit(pass, object.id().0, Work::Write, || len)
            .await?;
        if len > 0 {
            self.tiers.note_write(pass, &object.resident);
            self.accept(pass, &object.resident, payload).await?;
        }
        call.finish(len);
        Ok(())
    }

    async fn accept(&self, pass: &Pass, object: &Arc<Resident>, payload: Payload) -> Result<()> {
        let bytes = byte_range(payload.offset, payload.len as u64)?;
        let blocks = blocks_of(&bytes);
        // The cache first: a write that waits there must not keep free blocks from other classes.
        let cached_bytes = (blocks.end - blocks.start) * BLOCK;
        let charge = self.write_back.charge_cache(pass, cached_bytes).await?;
        self.memory.fit_node_cache();
        let mut buffer = payload.into_blocks().await?;
        let prepare = async {
            let earmark = self.room.earmark(pass.class, cached_bytes / BLOCK).await?;
            loop {
                let era = self.catalog.era();
                let (writing, grant) = self.lock_with_grant(pass, object, &blocks, true).await?;
                self.fill_edges(pass, &writing, &bytes, &mut buffer).await?;
                // After a snapshot, the write displaces more.
                if self.catalog.era() == era {
                    return Result::Ok((earmark, writing, grant));
                }
            }
        };
        let (mut earmark, writing, mut grant) =
            self.env.unless_killed(pass, pin!(prepare)).await??;
        if bytes.start < object.state.lock().size {
            self.scatter.note_overwrite(pass.class, object, &blocks);
        }
        let data = charged(buffer, charge);
        let now = self.env.now();
        self.make_dirty(pass, &writing, blocks.start, data, &mut earmark, |state| {
            state.reach(blocks.end);
            state.unmapped_blocks += grant.new_blocks;
            state.spare_blocks += grant.hand_over_spare();
            grant.hand_over(grant.new_blocks);
            state.size = state.size.max(bytes.end);
            state.touch(now);
        })
    }

    /// Puts the present content around `bytes` in `blocks`, if they do not start or end with a block.
    async fn fill_edges(
        &self,
        pass: &Pass,
        writing: &Writing<'_>,
        bytes: &Range<u64>,
        blocks: &mut [u8],
    ) -> Result<()> {
        let object = writing.object;
        let (first_block, lead) = (bytes.start / BLOCK, (bytes.start % BLOCK) as usize);
        let size = object.state.lock().size;
        let mut old: Option<(u64, Bytes)> = None;
        for edge in [
            0..lead,
            lead + (bytes.end - bytes.start) as usize..blocks.len(),
        ] {
            let block = first_block + edge.start as u64 / BLOCK;
            if edge.is_empty() || first_block * BLOCK + edge.start as u64 >= size {
                blocks[edge].fill(0);
                continue;
            }
            let content = match old.take().filter(|(known, _)| *known == block) {
                Some((_, content)) => content,
                None => {
                    self.reader
                        .read_blocks(pass, object, block..block + 1)
                        .await?
                }
            };
            blocks[edge.clone()]
                .copy_from_slice(&content[edge.start % BLOCK_BYTES..][..edge.len()]);
            old = Some((block, content));
        }
        Ok(())
    }

    /// Puts whole blocks in the cache, and has `change` see to the rest of the object's state.
    pub(super) fn make_dirty(
        &self,
        pass: &Pass,
        writing: &Writing<'_>,
        first_block: u64,
        data: Bytes,
        earmark: &mut Portion<'_>,
        change: impl FnOnce(&mut State),
    ) -> Result<()> {
        let object = writing.object;
        let mut state = object.state.lock();
        // Under the lock, so that closing finds every block that was accepted.
        self.env.health.accepting()?;
        if state.presence == Presence::Dead {
            return Ok(());
        }
        // Under the lock too, so that a snapshot finds every block of the era that it has ended.
        state.enter(self.catalog.era());
        let before = state.dirty.blocks();
        state.dirty.insert(first_block, data, pass.class);
        earmark.hand_over(state.dirty.blocks() - before);
        change(&mut state);
        self.write_back.schedule(pass, object, &mut state);
        Ok(())
    }

    /// Whether the volume has room for a write of `bytes` as things stand. It sets nothing aside.
    pub async fn has_room_for(
        &self,
        pass: &Pass,
        object: &Object,
        bytes: Range<u64>,
    ) -> Result<bool> {
        let blocks = blocks_of(&byte_range(bytes.start, bytes.end - bytes.start)?);
        let (object, volume) = (&object.resident, self.budget.ceiling.usage().into());
        let owner = object.state.lock().record.owner;
        let available = self.accounts.narrow(owner, volume).available_blocks;
        if 2 * (blocks.end - blocks.start) <= available {
            return Ok(true);
        }
        let need = self.need(pass, object, &blocks, true).await?;
        Ok(self.room.try_grant(need).is_some())
    }

    /// Locks the object, and takes a grant of exactly as many of `blocks` as the object lacks, and of
    /// what snapshots will keep of the others if the change `replaces` them.
    pub(super) async fn lock_with_grant<'a>(
        &'a self,
        pass: &Pass,
        object: &'a Arc<Resident>,
        blocks: &Range<u64>,
        replaces: bool,
    ) -> Result<(Writing<'a>, Grant<'a>)> {
        loop {
            let writing = self.lock_for_change(pass, object).await?;
            let need = self.need(pass, object, blocks, replaces).await?;
            if let Some(grant) = self.room.try_grant(need) {
                return Ok((writing, grant));
            }
            drop(writing);
            Box::pin(self.room.wait_for(need)).await?;
        }
    }

    async fn need(
        &self,
        pass: &Pass,
        object: &Resident,
        blocks: &Range<u64>,
        replaces: bool,
    ) -> Result<Need> {
        let (extents, class) = (&*self.extents, pass.class);
        let new_blocks = count_lacking(extents, class, object, blocks).await?;
        let displaced_blocks = match self.catalog.newest() {
            Some(newest) if replaces && new_blocks < blocks.end - blocks.start => {
                Box::pin(count_displaced(extents, class, object, blocks, newest)).await?
            }
            _ => 0,
        };
        let owner = object.state.lock().record.owner;
        Ok(Need {
            owner,
            new_blocks,
            displaced_blocks,
        })
    }

    /// Locks the object, and finishes a truncation that was cut short. It is safe to drop.
    pub async fn lock_for_change<'a>(
        &self,
        pass: &Pass,
        object: &'a Arc<Resident>,
    ) -> Result<Writing<'a>> {
        if object.is_in_snapshot() {
            return Err(Error::InSnapshot);
        }
        let writing = object.lock_writing().await;
        self.finish_trim(pass, &writing).await?;
        Ok(writing)
    }

    /// Removes the extents that a truncation has left past the end.
    pub(super) async fn finish_trim(&self, pass: &Pass, writing: &Writing<'_>) -> Result<()> {
        let object = writing.object;
        let first = {
            let state = object.state.lock();
            state.record.trimming.then(|| state.size.div_ceil(BLOCK))
        };
        let Some(first) = first else { return Ok(()) };
        Box::pin(async {
            let mapping = object.lock_mapping().await;
            self.extents
                .remap_in_steps(pass, writing, &mapping, first..END_BLOCK, |_| None, None)
                .await
        })
        .await
    }
}
