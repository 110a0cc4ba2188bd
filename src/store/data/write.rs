//! Takes a write into the cache.

use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;

use crate::device::{AlignedBuffer, BLOCK_BYTES};
use crate::governor::Work;
use crate::store::blocks::{blocks_of, byte_range};
use crate::store::budget::Portion;
use crate::store::layout::BLOCK;
use crate::store::objects::{Presence, Resident, State, Writing};
use crate::store::{Object, Result, Store};
use crate::throttle::{DirtyCharge, Pass};

/// A write's bytes, copied once into aligned memory.
pub struct Payload {
    offset: u64,
    len: usize,
    /// Whole blocks. What lies around the bytes is filled in when they enter the cache.
    blocks: AlignedBuffer,
}

impl Payload {
    pub fn new(offset: u64, data: &[u8]) -> Self {
        let lead = (offset % BLOCK) as usize;
        let mut blocks = AlignedBuffer::recycled((lead + data.len()).next_multiple_of(BLOCK_BYTES));
        blocks[lead..][..data.len()].copy_from_slice(data);
        Self {
            offset,
            len: data.len(),
            blocks,
        }
    }
}

impl AsRef<[u8]> for Payload {
    fn as_ref(&self) -> &[u8] {
        &self.blocks[(self.offset % BLOCK) as usize..][..self.len]
    }
}

/// Memory in the cache. Its class is charged until the last slice of it is dropped.
struct Charged {
    buffer: AlignedBuffer,
    _charge: DirtyCharge,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        self.buffer.as_ref()
    }
}

pub(super) fn charged(buffer: AlignedBuffer, charge: DirtyCharge) -> Bytes {
    Bytes::from_owner(Charged {
        buffer,
        _charge: charge,
    })
}

impl Store {
    /// Returns once the cache has the bytes. The data calls lock, throttle and count by themselves.
    pub async fn write(&self, pass: &Pass, object: &Object, payload: Payload) -> Result<()> {
        let len = payload.len as u64;
        self.env.health.writable()?;
        let call = self
            .env
            .governor
            .admit(pass, object.id().0, Work::Write(len))
            .await?;
        if len > 0 {
            self.tiers.note_write(pass, &object.resident);
            self.accept(pass, &object.resident, payload).await?;
        }
        call.finish(len);
        Ok(())
    }

    async fn accept(
        &self,
        pass: &Pass,
        object: &Arc<Resident>,
        mut payload: Payload,
    ) -> Result<()> {
        let bytes = byte_range(payload.offset, payload.len as u64)?;
        let blocks = blocks_of(&bytes);
        // The cache first: a write that waits there must not keep free blocks from other classes.
        let charge = self
            .write_back
            .charge_cache(pass, payload.blocks.len() as u64)
            .await?;
        self.memory.fit_node_cache();
        let prepare = async {
            let earmark = self
                .room
                .earmark(pass.class, blocks.end - blocks.start)
                .await?;
            let locked = self.lock_with_grant(pass, object, &blocks).await?;
            self.fill_edges(pass, object, &mut payload).await?;
            Result::Ok((earmark, locked))
        };
        let (mut earmark, (writing, mut grant)) = self.unless_killed(pass, pin!(prepare)).await??;
        let data = charged(payload.blocks, charge);
        let now = self.now();
        self.make_dirty(pass, &writing, blocks.start, data, &mut earmark, |state| {
            state.reach(blocks.end);
            state.unmapped_blocks += grant.blocks();
            grant.hand_over(grant.blocks());
            state.size = state.size.max(bytes.end);
            state.touch(now);
        })
    }

    /// Puts the present content around a payload that does not start or end with a block.
    async fn fill_edges(
        &self,
        pass: &Pass,
        object: &Resident,
        payload: &mut Payload,
    ) -> Result<()> {
        let (first_block, lead) = (payload.offset / BLOCK, (payload.offset % BLOCK) as usize);
        let size = object.state.lock().size;
        let mut old: Option<(u64, Bytes)> = None;
        for edge in [0..lead, lead + payload.len..payload.blocks.len()] {
            let block = first_block + edge.start as u64 / BLOCK;
            if edge.is_empty() || first_block * BLOCK + edge.start as u64 >= size {
                payload.blocks[edge].fill(0);
                continue;
            }
            let content = match old.take().filter(|(known, _)| *known == block) {
                Some((_, content)) => content,
                None => self.read_blocks(pass, object, block..block + 1).await?,
            };
            payload.blocks[edge.clone()]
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
        let before = state.dirty.blocks();
        state.dirty.insert(first_block, data, pass.class);
        earmark.hand_over(state.dirty.blocks() - before);
        change(&mut state);
        self.write_back.schedule(pass, object, &mut state);
        Ok(())
    }
}
