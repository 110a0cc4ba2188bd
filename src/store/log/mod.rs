//! The intent log: a ring of batches, written by whoever needs them durable first.

pub mod replay;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};

use super::error::Result;
use super::health::Health;
use super::layout::BLOCK;
use super::layout::address::{Address, DeviceId, DeviceSet, Span, blocks_in};
use super::layout::batch::{self, LogPoint};
use super::layout::superblock::{LOG_START_BLOCK, Superblock};
use super::pool::Pool;
use crate::config::ClassId;
use crate::dispatch::Write;
use crate::qos::{Tag, Urgency};

/// Records are written without being asked once they come to this, so that the tail stays short.
const FULL_BATCH_BYTES: usize = 256 << 10;

pub(super) struct Log {
    tail: Mutex<Tail>,
    /// Held while batches are written, so that those who come meanwhile share the next write.
    writer: tokio::sync::Mutex<()>,
}

pub(super) type Writer<'a> = tokio::sync::MutexGuard<'a, ()>;

#[derive(Clone, Copy)]
pub struct Ring {
    pub device: DeviceId,
    pub blocks: u64,
}

impl Ring {
    pub fn of(superblock: &Superblock) -> Self {
        Self {
            device: superblock.log_device,
            blocks: superblock.log_blocks,
        }
    }

    /// Where `blocks` blocks from `position` on lie: in two places if they wrap.
    pub fn spans(self, position: u64, blocks: u64) -> impl Iterator<Item = Span> {
        let first = Address::new(self.device, LOG_START_BLOCK);
        let index = position % self.blocks;
        let before_end = blocks.min(self.blocks - index);
        [
            (first + index).span(before_end),
            first.span(blocks - before_end),
        ]
        .into_iter()
        .filter(|span| !span.is_empty())
    }
}

/// The end of the log that is still in memory.
pub(super) struct Tail {
    pub ring: Ring,
    salt: u64,
    nonce: u64,
    /// The last checkpoint needs nothing before this position.
    pub start: u64,
    durable: u64,
    /// After the last sealed batch.
    head: LogPoint,
    sealed: Vec<Bytes>,
    /// How many of those are being written. They are no reason for a write that nobody asked for.
    sealed_in_write: usize,
    open: Vec<Bytes>,
    open_bytes: usize,
    /// Devices with data that these records point to, and that may not be durable yet.
    unflushed: DeviceSet,
    /// The same for the batches of the write under way, kept in case that is given up.
    flushing: DeviceSet,
    pub appended_records: u64,
    durable_records: u64,
    /// Pays for a write that nobody asked for. Over time, each class is last as often as it appends.
    pub last_class: ClassId,
}

impl Tail {
    pub fn used_blocks(&self) -> u64 {
        self.head.position - self.start
    }

    pub fn has_room(&self, record_bytes: usize) -> bool {
        self.used_blocks() + batch::blocks_for(self.open_bytes + record_bytes) <= self.ring.blocks
    }

    /// Goes on in the ring of `device`, without the batches that the last checkpoint covers.
    pub fn move_to(&mut self, device: DeviceId) {
        self.ring.device = device;
        while self.durable < self.start {
            self.durable += self.sealed.remove(0).len() as u64 / BLOCK;
        }
    }

    pub fn is_durable(&self) -> bool {
        self.durable_records == self.appended_records
    }

    pub fn has_full_batch(&self) -> bool {
        self.sealed.len() > self.sealed_in_write
    }

    pub fn append(&mut self, class: ClassId, record: Bytes, unflushed: DeviceSet) {
        self.open_bytes += record.len();
        self.open.push(record);
        self.unflushed.merge(unflushed);
        self.appended_records += 1;
        self.last_class = class;
        if self.open_bytes >= FULL_BATCH_BYTES {
            self.seal();
        }
    }

    /// Ends the open batch, and gives the point after it.
    pub fn seal(&mut self) -> LogPoint {
        if !self.open.is_empty() {
            let (blocks, head) =
                batch::encode(self.salt, self.head, self.durable, self.nonce, &self.open);
            self.sealed.push(blocks);
            self.open.clear();
            (self.head, self.open_bytes) = (head, 0);
        }
        self.head
    }

    fn sealed_writes(&self) -> Vec<Write> {
        let mut position = self.durable;
        let mut writes = Vec::new();
        for mut blocks in self.sealed.iter().cloned() {
            for span in self.ring.spans(position, blocks.len() as u64 / BLOCK) {
                let piece = blocks.split_to((blocks_in(&span) * BLOCK) as usize);
                writes.push(Write {
                    offset: span.start.byte_offset(),
                    pieces: vec![piece],
                });
                position += blocks_in(&span);
            }
        }
        writes
    }
}

impl Log {
    /// The log of `superblock`, whose last whole batch ends at `head`.
    pub fn new(superblock: &Superblock, head: LogPoint, nonce: u64) -> Self {
        let tail = Tail {
            ring: Ring::of(superblock),
            salt: superblock.salt,
            nonce,
            start: superblock.log_start.position,
            durable: head.position,
            head,
            sealed: Vec::new(),
            sealed_in_write: 0,
            open: Vec::new(),
            open_bytes: 0,
            unflushed: DeviceSet::default(),
            flushing: DeviceSet::default(),
            appended_records: 0,
            durable_records: 0,
            last_class: ClassId::MAINTENANCE,
        };
        Self {
            tail: Mutex::new(tail),
            writer: tokio::sync::Mutex::new(()),
        }
    }

    /// This lock puts commits in order. It is never held across I/O.
    pub fn tail(&self) -> MutexGuard<'_, Tail> {
        self.tail.lock()
    }

    pub async fn writer(&self) -> Writer<'_> {
        self.writer.lock().await
    }

    /// Starts afresh a whole ring on, where no batch from after a damaged one can turn up again.
    /// Only while nothing is in memory, and with a checkpoint before the next record.
    pub async fn skip_ring(&self, pool: &Pool) {
        let (ring, position) = {
            let tail = self.tail();
            (tail.ring, tail.head.position)
        };
        let position =
            position + ring.blocks + replay::unreadable_blocks_at(pool, ring, position).await;
        let mut tail = self.tail();
        (tail.head.position, tail.durable) = (position, position);
    }

    /// Makes every record appended so far durable.
    pub async fn sync(&self, pool: &Pool, health: &Health, class: ClassId) -> Result<()> {
        let wanted = self.tail().appended_records;
        if self.tail().durable_records >= wanted {
            return Ok(());
        }
        let writer = self.writer().await;
        if self.tail().durable_records >= wanted {
            return Ok(());
        }
        self.write(&writer, pool, health, class).await
    }

    pub async fn write(
        &self,
        _: &Writer<'_>,
        pool: &Pool,
        health: &Health,
        class: ClassId,
    ) -> Result<()> {
        health.writable()?;
        let (writes, batches, head, records, unflushed, device) = {
            let mut tail = self.tail();
            let head = tail.seal();
            tail.sealed_in_write = tail.sealed.len();
            let unflushed = std::mem::take(&mut tail.unflushed);
            tail.flushing.merge(unflushed);
            (
                tail.sealed_writes(),
                tail.sealed.len(),
                head,
                tail.appended_records,
                tail.flushing,
                tail.ring.device,
            )
        };
        let tag = Tag::new(class, Urgency::Immediate);
        // Data first: a record that outlived its data would turn old content into an I/O error.
        health.vital(pool.flush(tag, |device| unflushed.contains(device)).await)?;
        health.vital(pool.disk(device)?.write_durably(tag, writes).finish().await)?;
        let mut tail = self.tail();
        tail.sealed.drain(..batches);
        tail.sealed_in_write = 0;
        tail.flushing = DeviceSet::default();
        (tail.durable, tail.durable_records) = (head.position, records);
        Ok(())
    }
}
