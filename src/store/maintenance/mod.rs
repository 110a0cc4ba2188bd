//! Turns an open volume read-only, and writable again.

use super::{Error, Result, Store};
use crate::config::ClassId;

impl Store {
    /// Whether that was asked for. A [failure](Store::failure) is another matter.
    pub fn is_read_only(&self) -> bool {
        self.env.health.is_read_only()
    }

    /// Makes everything durable. Nothing is written afterwards, until [`Store::make_writable`].
    pub async fn make_read_only(&self) -> Result<()> {
        if self.is_read_only() {
            return Ok(());
        }
        self.journal.refuse_new_changes();
        let _no_change_of_devices = self.members.lock().await;
        let drained = self.room.reclaim(ClassId::MAINTENANCE).await;
        let _no_checkpoint = self.checkpoints.lock().await;
        let _no_log_write = self.log.writer().await;
        self.env.health.turn_read_only();
        drained
    }

    /// The devices must be open for writing.
    pub async fn make_writable(&self) -> Result<()> {
        let mut superblock = self.checkpoints.lock().await;
        self.env.health.running()?;
        let first_writes = self.core.take_first_writes();
        let is_first_time = first_writes.is_some();
        if let Some(writes) = first_writes {
            let made = writes.make(&self.env.pool, &mut superblock).await;
            made.inspect_err(|error: &Error| self.env.health.stop(&error.to_string()))?;
        }
        self.env.health.turn_writable();
        if is_first_time {
            self.start_background();
            self.resume_chores();
        }
        Ok(())
    }
}
