//! The intent log, which makes a commit durable long before a checkpoint puts it in the trees.
//!
//! The life of a record:
//!
//! 1. A commit **appends** it to the open batch of the [`Tail`], in memory.
//! 2. The batch is **sealed**, and so gets its position and checksum, when it is full, when the log
//!    is written, or when a checkpoint begins.
//! 3. Whoever needs the record durable **writes** the log, which takes all the sealed batches.
//!    Callers that come meanwhile wait, and share the next write. The data that a record points to
//!    is in the record or durable already, so this touches no device but the log's.
//! 4. A checkpoint that has the record becomes durable. It moves the log's start past the record,
//!    whose blocks in the ring can then be **overwritten**.
//!
//! After a crash, [`replay`](super::replay) reads the batches from the start on, up to the first
//! that is not whole.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::replay::unreadable_blocks_at;
use super::tail::Tail;
use crate::config::ClassId;
use crate::qos::{Tag, Urgency};
use crate::store::env::Env;
use crate::store::error::Result;

pub struct Log {
    env: Arc<Env>,
    tail: Mutex<Tail>,
    writer: tokio::sync::Mutex<()>,
}

/// While this is held, nobody else writes the log.
pub struct LogWriter<'a> {
    log: &'a Log,
    _guard: tokio::sync::MutexGuard<'a, ()>,
}

impl Log {
    pub fn new(env: Arc<Env>, tail: Tail) -> Self {
        Self {
            env,
            tail: Mutex::new(tail),
            writer: tokio::sync::Mutex::new(()),
        }
    }

    /// This lock puts commits in order. It is never held across I/O.
    pub fn tail(&self) -> MutexGuard<'_, Tail> {
        self.tail.lock()
    }

    /// Waits for the write that is under way.
    pub async fn writer(&self) -> LogWriter<'_> {
        LogWriter {
            log: self,
            _guard: self.writer.lock().await,
        }
    }

    /// Starts afresh a whole ring on, where no batch from after a damaged one can turn up again.
    /// Only while nothing is in memory, and with a checkpoint before the next record.
    pub async fn skip_ring(&self) {
        let (ring, head) = {
            let mut tail = self.tail();
            (tail.ring, tail.seal().position)
        };
        let unreadable_blocks = unreadable_blocks_at(&self.env.pool, ring, head).await;
        self.tail().skip_to(head + ring.blocks + unreadable_blocks);
    }

    /// Makes every record appended so far durable.
    pub async fn sync(&self, class: ClassId) -> Result<()> {
        let wanted = self.tail().appended_records;
        if self.tail().is_durable(wanted) {
            return Ok(());
        }
        let writer = self.writer().await;
        if self.tail().is_durable(wanted) {
            return Ok(());
        }
        writer.write(class).await
    }
}

impl LogWriter<'_> {
    /// Makes every record appended so far durable, at once and as a debt of `class`.
    pub async fn write(&self, class: ClassId) -> Result<()> {
        let Env { health, pool, .. } = &*self.log.env;
        health.writable()?;
        let mut write = self.log.tail().begin_write();
        let tag = Tag::new(class, Urgency::Immediate);
        let batches = std::mem::take(&mut write.writes);
        health.vital(
            pool.disk(write.device)?
                .write_durably(tag, batches)
                .finish()
                .await,
        )?;
        self.log.tail().finish_write(&write);
        Ok(())
    }
}
