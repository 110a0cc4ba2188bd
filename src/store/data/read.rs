//! Reads an object's bytes from the cache, the log's blocks and the devices, and verifies them.
//!
//! A read takes no lock, so its blocks may be freed and reused while it waits in a queue. It is
//! told which those are, and looks them up again.

use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;

use super::fetch::{Fetcher, Segment, Verified, blocks_of_segment, read_tag, verified_segments};
use super::read_ahead::{Prefetcher, ReadAhead};
use super::route::Gaps;
use super::scatter::Scatter;
use crate::device::AlignedBuffer;
use crate::governor::Work;
use crate::qos::Urgency;
use crate::store::blocks::{blocks_of, bytes_in, gaps};
use crate::store::env::Env;
use crate::store::extents::Extents;
use crate::store::layout::BLOCK;
use crate::store::layout::extent::Extent;
use crate::store::objects::Resident;
use crate::store::services::Services;
use crate::store::tiers::Tiers;
use crate::store::{Error, Object, Result};
use crate::throttle::Pass;

pub struct Reader {
    env: Arc<Env>,
    tiers: Arc<Tiers>,
    extents: Arc<Extents>,
    fetcher: Arc<Fetcher>,
    prefetcher: Prefetcher,
}

impl Reader {
    pub fn new(services: &Services, scatter: &Arc<Scatter>) -> Arc<Self> {
        let fetcher = Fetcher::new(services);
        Arc::new(Self {
            env: services.core.env.clone(),
            tiers: services.tiers.clone(),
            extents: services.extents.clone(),
            fetcher: fetcher.clone(),
            prefetcher: Prefetcher::new(services, &fetcher, scatter),
        })
    }

    /// Short only at the end of the object.
    pub async fn read(
        &self,
        pass: &Pass,
        object: &Object,
        ahead: Option<&ReadAhead>,
        offset: u64,
        len: usize,
    ) -> Result<Bytes> {
        let length = || {
            let size = object.resident.state.lock().size;
            size.saturating_sub(offset).min(len as u64)
        };
        let work = self.work_of(pass, object, offset, length).await?;
        let call = self.env.governor.admit(pass, object.id().0, work, length);
        let call = call.await?;
        let (bytes, mut data) = (offset..offset + call.bytes, Bytes::new());
        if !bytes.is_empty() {
            let read = pin!(async {
                let object = &object.resident;
                if offset == 0 && ahead.is_some() {
                    self.prefetcher.prefetch_extents(pass, object, 0).await;
                }
                (self.read_verified(pass, object, blocks_of(&bytes), ahead)).await
            });
            let (blocks, stored) = self.env.unless_killed(pass, read).await??;
            if let Some(ahead) = ahead.filter(|_| bytes.end >= object.resident.state.lock().size) {
                ahead.release();
            }
            self.tiers
                .note_read(pass, &object.resident, &blocks_of(&bytes), &stored);
            let lead = (offset % BLOCK) as usize;
            data = blocks.slice(lead..lead + (bytes.end - bytes.start) as usize);
        }
        call.finish(data.len() as u64);
        Ok(data)
    }

    async fn work_of(
        &self,
        pass: &Pass,
        object: &Object,
        offset: u64,
        length: impl Fn() -> u64,
    ) -> Result<Work> {
        if pass.spares_holes
            && self.env.governor.throttle().has_limits()
            && let len @ 1.. = length()
        {
            let blocks = blocks_of(&(offset..offset + len));
            let extents = pin!(self.extents_if_clean(pass, &object.resident, &blocks));
            let extents = self.env.unless_killed(pass, extents).await??;
            if extents.is_some_and(|all| all.iter().all(|extent| extent.data.is_none())) {
                return Ok(Work::ReadOfHoles);
            }
        }
        Ok(Work::Read)
    }

    /// Whole blocks for the store's own use: not counted, throttled or read ahead of.
    pub(super) async fn read_blocks(
        &self,
        pass: &Pass,
        object: &Resident,
        blocks: Range<u64>,
    ) -> Result<Bytes> {
        // Without the file's read rate, which a call that changes the file has not booked.
        let pass = &Pass::of(pass.class);
        Ok(self.read_verified(pass, object, blocks, None).await?.0)
    }

    /// The blocks, and those of their extents that came from the devices.
    async fn read_verified(
        &self,
        pass: &Pass,
        object: &Resident,
        blocks: Range<u64>,
        mut ahead: Option<&ReadAhead>,
    ) -> Result<(Bytes, Vec<Extent>)> {
        let (mut segments, mut last_fault) = (Vec::<Segment>::new(), None);
        let mut from_devices = None;
        // With no cache above, the next read may want these blocks again, so the window gets them.
        if let Some(ahead) = ahead.filter(|_| pass.is_unbuffered) {
            Box::pin(self.prefetcher.read_ahead(pass, object, ahead, &blocks)).await;
        }
        loop {
            // Dirty runs first: they turn into extents, never the other way.
            let not_dirty = add_dirty_segments(object, &blocks, &mut segments);
            let mut stored = self
                .fetcher
                .stored_within(pass.class, object.id, &not_dirty)
                .await?;
            segments.append(&mut stored.in_log);
            let mut fetches = ahead
                .map(|ahead| ahead.fetches_for(&stored.on_devices))
                .unwrap_or_default();
            let tag = read_tag(pass, object, Urgency::Awaited);
            let gaps = last_fault
                .as_ref()
                .map_or(Gaps::ReadThrough, |_| Gaps::Skip);
            self.fetcher
                .fetch_the_rest(tag, &stored, gaps, &mut fetches);
            if let Some(ahead) = ahead.take().filter(|_| !pass.is_unbuffered) {
                self.prefetcher
                    .read_ahead(pass, object, ahead, &blocks)
                    .await;
            }
            let outcome = verified_segments(&stored.on_devices, &fetches, &mut segments).await;
            let extents = from_devices.take().unwrap_or(stored.on_devices);
            match outcome {
                Verified::Whole => return Ok((assemble(&blocks, segments), extents)),
                Verified::Stale => {}
                Verified::Faulty(fault) if last_fault.as_ref() == Some(&fault) => {
                    let Range { start, end } = fault.blocks;
                    if fault.was_read {
                        self.env.pool.note_wrong_checksum(fault.address);
                    }
                    return Err(Error::DamagedData {
                        offset: start * BLOCK,
                        len: (end - start) * BLOCK,
                    });
                }
                Verified::Faulty(fault) => last_fault = Some(fault),
            }
            from_devices = Some(extents);
        }
    }

    /// `None` if any of the blocks is dirty.
    async fn extents_if_clean(
        &self,
        pass: &Pass,
        object: &Resident,
        blocks: &Range<u64>,
    ) -> Result<Option<Vec<Extent>>> {
        if object.state.lock().dirty.has_any(blocks) {
            return Ok(None);
        }
        self.extents
            .within(pass.class, object.id, blocks, usize::MAX)
            .await
            .map(Some)
    }
}

/// Adds what is dirty of the blocks that `segments` lack, and gives those that they lack then.
fn add_dirty_segments(
    object: &Resident,
    blocks: &Range<u64>,
    segments: &mut Vec<Segment>,
) -> Vec<Range<u64>> {
    let lacking = |segments: &mut Vec<Segment>| {
        segments.sort_unstable_by_key(|(block, _)| *block);
        gaps(segments.iter().map(blocks_of_segment), blocks.clone())
    };
    let (unread, known) = (lacking(segments), segments.len());
    let state = object.state.lock();
    let dirty = unread
        .iter()
        .flat_map(|gap| state.dirty.within(gap.clone()));
    segments.extend(dirty.map(|run| (run.first_block, run.data)));
    drop(state);
    if segments.len() == known {
        unread
    } else {
        lacking(segments)
    }
}

/// The segments in their places, with zeros between them.
fn assemble(blocks: &Range<u64>, mut segments: Vec<Segment>) -> Bytes {
    let len = bytes_in(blocks.end - blocks.start);
    if let Some((_, whole)) = segments.pop_if(|(_, data)| data.len() == len) {
        return whole;
    }
    let has_holes = segments.iter().map(|(_, data)| data.len()).sum::<usize>() < len;
    let mut buffer = if has_holes {
        AlignedBuffer::zeroed(len)
    } else {
        AlignedBuffer::recycled(len)
    };
    for (block, data) in segments {
        buffer[bytes_in(block - blocks.start)..][..data.len()].copy_from_slice(&data);
    }
    buffer.freeze()
}
