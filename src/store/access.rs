//! Turns an open volume read-only, and writable again.

use super::assemble::Lagging;
use super::layout::address::Span;
use super::layout::superblock::Superblock;
use super::lifecycle::claim;
use super::pool::Pool;
use super::superblocks::TAG;
use super::{Error, Result, Store};
use crate::config::ClassId;
use crate::device::{AlignedBuffer, BLOCK_BYTES};

/// What opening found, and has to be seen to before the first change.
pub(super) struct FirstWrites {
    /// The header of the log's last batch, if a crash tore that.
    pub torn: Option<Span>,
    pub lagging: Lagging,
}

impl FirstWrites {
    pub async fn make(self, pool: &Pool, superblock: &mut Superblock) -> Result<()> {
        if let Some(header) = &self.torn {
            // A later batch in its place could supply the missing sectors and lose its own
            // header. The torn one would then come back, after its blocks had been reused.
            let zeros = vec![AlignedBuffer::zeroed(BLOCK_BYTES).freeze()];
            pool.write(TAG, header, zeros).finish().await?;
        }
        claim(pool, superblock, self.lagging).await
    }
}

impl Store {
    /// Whether that was asked for. A [failure](Store::failure) is another matter.
    pub fn is_read_only(&self) -> bool {
        self.health.is_read_only()
    }

    /// Makes everything durable. Nothing is written afterwards, until [`Store::make_writable`].
    pub async fn make_read_only(&self) -> Result<()> {
        if self.is_read_only() {
            return Ok(());
        }
        self.refuse_new_changes();
        let _no_change_of_devices = self.members.lock().await;
        let settled = self.reclaim(ClassId::MAINTENANCE).await;
        let _no_checkpoint = self.checkpoints.superblock.lock().await;
        let _no_log_write = self.log.writer().await;
        self.health.turn_read_only();
        settled
    }

    /// The devices must be open for writing.
    pub async fn make_writable(&self) -> Result<()> {
        let mut superblock = self.checkpoints.superblock.lock().await;
        self.health.running()?;
        let first_writes = self.first_writes.lock().take();
        let is_first_time = first_writes.is_some();
        if let Some(writes) = first_writes {
            let made = writes.make(&self.pool, &mut superblock).await;
            made.inspect_err(|error: &Error| self.health.stop(&error.to_string()))?;
        }
        self.health.turn_writable();
        if is_first_time {
            self.start_background();
            self.resume_chores();
        }
        Ok(())
    }

    /// For a repair or an upgrade, which opens the volume read-only and then writes by itself, once.
    pub(super) fn take_first_writes(&self) -> FirstWrites {
        let first_writes = self.first_writes.lock().take();
        first_writes.expect("nothing has been written yet")
    }

    pub(super) fn refuse_new_changes(&self) {
        // Between two commits, so that each is either refused or in the next checkpoint.
        let _tail = self.log.tail();
        self.health.begin_draining();
    }
}
