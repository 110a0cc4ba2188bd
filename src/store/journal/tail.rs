//! The end of the log that is still in memory. No I/O happens here.

use bytes::Bytes;

use crate::config::ClassId;
use crate::dispatch::Write;
use crate::store::layout::BLOCK;
use crate::store::layout::address::{DeviceId, blocks_in};
use crate::store::layout::batch::{self, LogPoint};
use crate::store::layout::ring::Ring;
use crate::store::layout::superblock::Superblock;

/// Records are written without being asked once they come to this, so that the tail stays short.
const FULL_BATCH_BYTES: usize = 256 << 10;

/// A position counts the blocks that the log has ever had. A replay needs those from `start` to
/// `head`.
pub struct Tail {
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
    pub appended_records: u64,
    durable_records: u64,
    /// Pays for a write that nobody asked for. Over time, each class is last as often as it appends.
    pub last_class: ClassId,
}

/// The sealed batches that one write of the log takes to the device.
pub struct LogWrite {
    pub device: DeviceId,
    pub writes: Vec<Write>,
    /// Where the log is durable up to once the write has succeeded.
    position: u64,
    records: u64,
}

impl Tail {
    /// The log of `superblock`, whose last whole batch ends at `head`.
    pub fn new(superblock: &Superblock, head: LogPoint, nonce: u64) -> Self {
        Self {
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
            appended_records: 0,
            durable_records: 0,
            last_class: ClassId::MAINTENANCE,
        }
    }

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

    /// Goes on at `position`. Only while nothing is in memory.
    pub fn skip_to(&mut self, position: u64) {
        debug_assert!(self.open.is_empty() && self.sealed.is_empty());
        (self.head.position, self.durable) = (position, position);
    }

    /// Whether the first so many records that were appended are durable.
    pub fn is_durable(&self, records: u64) -> bool {
        self.durable_records >= records
    }

    pub fn has_full_batch(&self) -> bool {
        self.sealed.len() > self.sealed_in_write
    }

    pub fn append(&mut self, class: ClassId, record: Bytes) {
        self.open_bytes += record.len();
        self.open.push(record);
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
            debug_assert!(
                self.used_blocks() <= self.ring.blocks,
                "the log laps records that are still needed"
            );
        }
        self.head
    }

    /// Seals the open batch, and gives all that is not durable. If the write is given up, the next
    /// one takes the same batches again.
    pub fn begin_write(&mut self) -> LogWrite {
        let position = self.seal().position;
        self.sealed_in_write = self.sealed.len();
        LogWrite {
            device: self.ring.device,
            writes: self.sealed_writes(),
            position,
            records: self.appended_records,
        }
    }

    /// `written` is durable.
    pub fn finish_write(&mut self, written: &LogWrite) {
        debug_assert!(written.position >= self.durable && written.records >= self.durable_records);
        self.sealed
            .drain(..std::mem::take(&mut self.sealed_in_write));
        (self.durable, self.durable_records) = (written.position, written.records);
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
        debug_assert_eq!(
            position, self.head.position,
            "the sealed batches have a gap"
        );
        writes
    }
}
