//! Reads the log back after a crash.

use std::collections::BTreeSet;

use bytes::{Buf, Bytes, BytesMut};

use super::index::Index;
use crate::config::ClassId;
use crate::qos::{Tag, Urgency};
use crate::store::error::Result;
use crate::store::layout::BLOCK;
use crate::store::layout::address::Span;
use crate::store::layout::batch::{Header, LogPoint, MAX_BATCH_BYTES};
use crate::store::layout::key;
use crate::store::layout::object::ObjectId;
use crate::store::layout::past::split_past;
use crate::store::layout::record::{self, Change};
use crate::store::layout::ring::Ring;
use crate::store::layout::superblock::{MAX_COUNTER, Superblock};
use crate::store::pool::Pool;

const READ_BLOCKS: u64 = MAX_BATCH_BYTES as u64 / BLOCK;
/// How far past a bad batch to look for a later one.
const LOOK_AHEAD_BLOCKS: u64 = 2 * READ_BLOCKS;
const TAG: Tag = Tag {
    class: ClassId::MAINTENANCE,
    urgency: Urgency::Immediate,
    stream: None,
};

pub struct Replayed {
    /// After the last whole batch.
    pub head: LogPoint,
    /// The batch at `head` was durable once, so synced changes from there on are lost.
    pub is_damaged: bool,
    /// Where the header of a batch that was only partly written lies.
    pub torn: Option<Span>,
}

/// The ring's blocks from `position` on.
struct RingReader<'a> {
    pool: &'a Pool,
    ring: Ring,
    position: u64,
    buffer: BytesMut,
    unreadable: Vec<u64>,
}

/// Applies to `index` every whole batch after the checkpoint.
pub async fn replay(pool: &Pool, superblock: &Superblock, index: &Index) -> Result<Replayed> {
    let mut head = superblock.log_start;
    let ring = Ring::of(superblock);
    let mut reader = RingReader::new(pool, ring, head.position);
    let mut torn = None;
    let mut end_of_bad_batch = loop {
        let Some(header) = Header::decode(superblock.salt, head.position, reader.peek(1).await)
        else {
            break head.position + 1;
        };
        let end = header.end();
        let blocks = end.position - head.position;
        let body = header.body(head.chain, reader.peek(blocks).await);
        let Some(body) =
            body.filter(|_| end.position - superblock.log_start.position <= ring.blocks)
        else {
            torn = ring.spans(head.position, 1).next();
            break end.position;
        };
        let changes = record::decode(Bytes::copy_from_slice(body)).ok();
        let Some(changes) = changes.filter(|changes| {
            changes
                .iter()
                .all(|change| is_possible(pool, superblock, change))
        }) else {
            // Its checksum is right, so it was not torn.
            return Ok(Replayed {
                head,
                is_damaged: true,
                torn,
            });
        };
        index.apply(ClassId::MAINTENANCE, changes, body.len());
        reader.skip(blocks);
        head = end;
    };
    let mut is_damaged = reader
        .unreadable
        .iter()
        .any(|position| (head.position..end_of_bad_batch).contains(position));
    end_of_bad_batch += LOOK_AHEAD_BLOCKS;
    while !is_damaged && reader.position < end_of_bad_batch {
        let later = Header::decode(superblock.salt, reader.position, reader.peek(1).await);
        if let Some(header) = later {
            is_damaged = header.durable_before > head.position;
            // One write of the log can be long, and only a later one shows that it was durable.
            end_of_bad_batch = end_of_bad_batch.max(header.end().position + LOOK_AHEAD_BLOCKS);
        }
        reader.skip(1);
    }
    Ok(Replayed {
        head,
        is_damaged,
        torn,
    })
}

/// How many blocks from `position` on cannot be read. A log that began at one would look damaged.
pub async fn unreadable_blocks_at(pool: &Pool, ring: Ring, position: u64) -> u64 {
    let mut reader = RingReader::new(pool, ring, position);
    let mut blocks = 0;
    while blocks < ring.blocks && !reader.read(position + blocks, 1).await {
        blocks += 1;
    }
    blocks
}

/// What came of overwriting the start of the device that has the log.
pub enum Overwrite {
    Harmless,
    MayHaveCostChanges,
    HasCostChanges,
}

/// Reads the whole ring, since an overwritten stretch of any length looks to a replay like the end,
/// which it has found at `head`.
pub async fn overwrite_of(pool: &Pool, superblock: &Superblock, head: u64) -> Overwrite {
    let ring = Ring::of(superblock);
    let (mut reader, head_index) = (RingReader::new(pool, ring, 0), head % ring.blocks);
    let mut verdict = Overwrite::MayHaveCostChanges;
    while reader.position < ring.blocks {
        let index = reader.position;
        match Header::salted(superblock.salt, reader.peek(1).await) {
            Some(header) if header.durable_before > head => return Overwrite::HasCostChanges,
            // The batch that did not verify goes on at the ring's start.
            Some(header)
                if header.position == head
                    && header.end().position - head > ring.blocks - index =>
            {
                verdict = Overwrite::MayHaveCostChanges;
            }
            // The overwrite stopped before this header, and so before the head.
            Some(_) if index <= head_index => verdict = Overwrite::Harmless,
            _ => {}
        }
        reader.skip(1);
    }
    verdict
}

/// The objects that the batches from `position` on would have changed, as far as they can be read.
pub async fn changed_after(
    pool: &Pool,
    superblock: &Superblock,
    position: u64,
) -> BTreeSet<ObjectId> {
    let ring = Ring::of(superblock);
    let (mut reader, mut objects) = (RingReader::new(pool, ring, position), BTreeSet::new());
    while reader.position < superblock.log_start.position + ring.blocks {
        let position = reader.position;
        if let Some(header) = Header::decode(superblock.salt, position, reader.peek(1).await) {
            let body = header.unchecked_body(reader.peek(header.end().position - position).await);
            let changes = record::decode(Bytes::copy_from_slice(body.unwrap_or_default()));
            objects.extend(changes.iter().flatten().filter_map(object_of));
        }
        reader.skip(1);
    }
    objects.remove(&key::VOLUME);
    objects
}

fn object_of(change: &Change) -> Option<ObjectId> {
    match change {
        Change::Put { key, .. } | Change::Delete { key } if split_past(key).is_err() => {
            Some(key::split(key)?.0)
        }
        _ => None,
    }
}

fn is_possible(pool: &Pool, superblock: &Superblock, change: &Change) -> bool {
    match change {
        Change::Use(span) | Change::Free(span) => pool.is_for_data(span, superblock.log_blocks),
        Change::Block { address, .. } => pool.is_for_data(&address.span(1), superblock.log_blocks),
        _ => object_of(change).is_none_or(|object| object.0 < MAX_COUNTER),
    }
}

impl<'a> RingReader<'a> {
    fn new(pool: &'a Pool, ring: Ring, position: u64) -> Self {
        Self {
            pool,
            ring,
            position,
            buffer: BytesMut::new(),
            unreadable: Vec::new(),
        }
    }

    async fn peek(&mut self, blocks: u64) -> &[u8] {
        let len = (blocks * BLOCK) as usize;
        while self.buffer.len() < len {
            let next = self.position + self.buffer.len() as u64 / BLOCK;
            if !self.read(next, READ_BLOCKS).await {
                // Block by block, since a bad sector past the log's end does no harm.
                for position in next..next + READ_BLOCKS {
                    if !self.read(position, 1).await {
                        self.unreadable.push(position);
                        self.buffer.resize(self.buffer.len() + BLOCK as usize, 0);
                    }
                }
            }
        }
        &self.buffer[..len]
    }

    /// Adds all the blocks to the buffer, or none.
    async fn read(&mut self, position: u64, blocks: u64) -> bool {
        let before = self.buffer.len();
        for span in self.ring.spans(position, blocks) {
            let Ok(bytes) = self.pool.read(TAG, &span).finish().await else {
                self.buffer.truncate(before);
                return false;
            };
            self.buffer.extend_from_slice(&bytes);
        }
        true
    }

    fn skip(&mut self, blocks: u64) {
        self.buffer.advance((blocks * BLOCK) as usize);
        self.position += blocks;
    }
}
