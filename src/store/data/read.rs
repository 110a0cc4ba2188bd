//! Reads an object's bytes from the cache, the log's blocks and the devices, and verifies them.
//!
//! A read takes no lock, so its blocks may be freed and reused while it waits in a queue. They then
//! fail their checksums, and it starts again from the extents.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use rangemap::RangeSet;

use super::extents::gaps;
use super::read_ahead::{Fetch, ReadAhead};
use super::{blocks_of, bytes_in, cut_at};
use crate::device::{AlignedBuffer, BLOCK_BYTES};
use crate::qos::{Direction, Stream, Tag, Urgency};
use crate::store::layout::BLOCK;
use crate::store::layout::address::Address;
use crate::store::layout::extent::{Extent, MAX_DATA_BLOCKS, block_checksum};
use crate::store::object::Resident;
use crate::store::{Error, Object, Result, Store};
use crate::throttle::Pass;

/// Whole blocks of the object, from the one named on.
type Part = (u64, Bytes);

/// Blocks that did not read as their extent says.
#[derive(PartialEq)]
struct Fault {
    blocks: Range<u64>,
    address: Address,
    checksum: u32,
    /// Did the device give bytes at all?
    was_read: bool,
}

pub(super) fn read_tag(pass: &Pass, object: &Resident, urgency: Urgency) -> Tag {
    Tag {
        class: pass.class,
        urgency,
        stream: Some(Stream {
            file: object.id.0,
            rate: pass.read_rate,
        }),
    }
}

impl Store {
    /// Short only at the end of the object.
    pub async fn read(
        &self,
        pass: &Pass,
        object: &Object,
        ahead: Option<&ReadAhead>,
        offset: u64,
        len: usize,
    ) -> Result<Bytes> {
        let started = self.runtime.now();
        let within_size = || {
            offset
                ..offset
                    .saturating_add(len as u64)
                    .min(object.shared.state.lock().size)
                    .max(offset)
        };
        self.pace_read(pass, object, within_size()).await?;
        let bytes = within_size();
        let _attended = self.reservations.attend(
            pass,
            object.id().0,
            Direction::Read,
            bytes.end - bytes.start,
        );
        let mut data = Bytes::new();
        if !bytes.is_empty() {
            if offset == 0 && ahead.is_some() {
                self.prefetch_extents(pass, &object.shared, 0).await;
            }
            let (blocks, stored) = self
                .read_verified(pass, &object.shared, blocks_of(&bytes), ahead)
                .await?;
            self.note_read(pass, &object.shared, &blocks_of(&bytes), &stored);
            let lead = (offset % BLOCK) as usize;
            data = blocks.slice(lead..lead + (bytes.end - bytes.start) as usize);
        }
        let (counters, now) = (self.stats.class(pass.class), self.runtime.now());
        counters.read_bytes.fetch_add(data.len() as u64, Relaxed);
        counters.read_ops.fetch_add(1, Relaxed);
        counters.record_latency(now, now - started);
        Ok(data)
    }

    async fn pace_read(&self, pass: &Pass, object: &Object, bytes: Range<u64>) -> Result<()> {
        let len = bytes.end - bytes.start;
        if pass.spares_holes && len > 0 && self.throttle.has_limits() {
            let blocks = blocks_of(&bytes);
            let extents = self.extents_if_clean(pass, &object.shared, &blocks).await?;
            if extents.is_some_and(|all| all.iter().all(|extent| extent.data.is_none())) {
                return Ok(());
            }
        }
        Ok(self.throttle.pace(pass, Direction::Read, len).await?)
    }

    /// Whole blocks for the store's own use: not counted, throttled or read ahead of.
    pub(super) async fn read_blocks(
        &self,
        pass: &Pass,
        object: &Resident,
        blocks: Range<u64>,
    ) -> Result<Bytes> {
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
        let mut last_fault = None;
        loop {
            // Dirty runs first: they turn into extents, never the other way.
            let mut parts: Vec<Part> = object
                .state
                .lock()
                .dirty
                .within(blocks.clone())
                .map(|run| (run.first_block, run.data))
                .collect();
            let stored = self
                .stored_extents(pass, object, &blocks, &mut parts)
                .await?;
            let mut fetches = ahead
                .map(|ahead| ahead.fetches_for(&stored))
                .unwrap_or_default();
            self.fetch_the_rest(
                read_tag(pass, object, Urgency::Awaited),
                &stored,
                &mut fetches,
            );
            if let Some(ahead) = ahead.take() {
                self.read_ahead(pass, object, ahead, &blocks).await;
            }
            match verified_parts(&stored, &fetches, &mut parts).await {
                Ok(()) => return Ok((assemble(&blocks, parts), stored)),
                Err(fault) if last_fault.as_ref() == Some(&fault) => {
                    let Range { start, end } = fault.blocks;
                    if fault.was_read {
                        self.pool.note_wrong_checksum(fault.address);
                    }
                    return Err(Error::DamagedData {
                        offset: start * BLOCK,
                        len: (end - start) * BLOCK,
                    });
                }
                Err(fault) => last_fault = Some(fault),
            }
        }
    }

    /// What has to come from the devices, given the dirty `parts`. Adds the parts that are in the log.
    async fn stored_extents(
        &self,
        pass: &Pass,
        object: &Resident,
        blocks: &Range<u64>,
        parts: &mut Vec<Part>,
    ) -> Result<Vec<Extent>> {
        let not_dirty = gaps(parts.iter().map(blocks_of_part), blocks.clone());
        if not_dirty.is_empty() {
            return Ok(Vec::new());
        }
        let extents = self
            .extents(pass.class, object.id, blocks, usize::MAX)
            .await?;
        let mut stored = Vec::new();
        for extent in not_dirty
            .iter()
            .flat_map(|gap| extents.iter().filter_map(|extent| extent.clipped(gap)))
        {
            let Some(span) = extent.span() else { continue };
            let in_log = self.index.unwritten(&span).into_iter();
            let mut in_log: Vec<Part> = in_log
                .map(|(address, data)| (extent.blocks.start + (address - span.start), data))
                .collect();
            in_log.retain(|(block, data)| extent.matches(*block, data));
            let rest = gaps(in_log.iter().map(blocks_of_part), extent.blocks.clone());
            stored.extend(rest.iter().filter_map(|gap| extent.clipped(gap)));
            parts.extend(in_log);
        }
        Ok(stored)
    }

    /// Starts reads of the blocks of `extents` that `fetches` do not cover yet.
    pub(super) fn fetch_the_rest(
        &self,
        tag: Tag,
        extents: &[Extent],
        fetches: &mut Vec<Arc<Fetch>>,
    ) {
        let mut missing: RangeSet<Address> = extents
            .iter()
            .filter_map(Extent::span)
            .filter(|span| !span.is_empty())
            .collect();
        fetches
            .iter()
            .for_each(|fetch| missing.remove(fetch.span.clone()));
        for span in missing {
            for part in cut_at(0..span.end - span.start, MAX_DATA_BLOCKS) {
                let span = span.start + part.start..span.start + part.end;
                fetches.push(Arc::new(Fetch::new(self.pool.read(tag, &span), span)));
            }
        }
    }
}

fn blocks_of_part((first_block, data): &Part) -> Range<u64> {
    *first_block..first_block + data.len() as u64 / BLOCK
}

async fn verified_parts(
    extents: &[Extent],
    fetches: &[Arc<Fetch>],
    parts: &mut Vec<Part>,
) -> std::result::Result<(), Fault> {
    for extent in extents {
        let data = extent.data.as_ref().expect("only data extents are fetched");
        let mut done = 0;
        while done < extent.len() {
            let fault = |index: u64, len: u64| Fault {
                blocks: extent.blocks.start + index..extent.blocks.start + index + len,
                address: data.address + index,
                checksum: data.checksum(index),
                was_read: false,
            };
            let address = data.address + done;
            let fetch = fetches
                .iter()
                .find(|fetch| fetch.span.contains(&address))
                .ok_or_else(|| fault(done, 1))?;
            let len = (fetch.span.end - address).min(extent.len() - done);
            let bytes = fetch.bytes().await.ok_or_else(|| fault(done, len))?;
            let bytes = bytes
                .slice(bytes_in(address - fetch.span.start)..)
                .slice(..bytes_in(len));
            for (index, block) in (done..).zip(bytes.chunks(BLOCK_BYTES)) {
                if block_checksum(block) != data.checksum(index) {
                    return Err(Fault {
                        was_read: true,
                        ..fault(index, 1)
                    });
                }
            }
            parts.push((extent.blocks.start + done, bytes));
            done += len;
        }
    }
    Ok(())
}

/// The parts in their places, with zeros between them.
fn assemble(blocks: &Range<u64>, mut parts: Vec<Part>) -> Bytes {
    let len = bytes_in(blocks.end - blocks.start);
    if let Some((_, whole)) = parts.pop_if(|(_, data)| data.len() == len) {
        return whole;
    }
    let has_holes = parts.iter().map(|(_, data)| data.len()).sum::<usize>() < len;
    let mut buffer = if has_holes {
        AlignedBuffer::zeroed(len)
    } else {
        AlignedBuffer::recycled(len)
    };
    for (block, data) in parts {
        buffer[bytes_in(block - blocks.start)..][..data.len()].copy_from_slice(&data);
    }
    buffer.freeze()
}
