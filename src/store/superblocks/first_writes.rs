//! What has to be written to the devices of a volume that was just opened, before any change is.

use super::assemble::Lagging;
use super::copies::{TAG, write, write_copies};
use crate::device::{AlignedBuffer, BLOCK_BYTES};
use crate::store::Result;
use crate::store::layout::address::Span;
use crate::store::layout::superblock::Superblock;
use crate::store::pool::Pool;

pub struct FirstWrites {
    /// The header of the log's last batch, if a crash tore that.
    pub torn: Option<Span>,
    pub lagging: Lagging,
}

impl FirstWrites {
    /// Makes the devices safe to change.
    pub async fn make(self, pool: &Pool, superblock: &mut Superblock) -> Result<()> {
        if let Some(header) = &self.torn {
            // A later batch in its place could supply the missing sectors and lose its own
            // header. The torn one would then come back, after its blocks had been reused.
            let zeros = vec![AlignedBuffer::zeroed(BLOCK_BYTES).freeze()];
            pool.write(TAG, header, zeros).finish().await?;
        }
        self.catch_up(pool, superblock).await?;
        outdate_images(pool, superblock).await
    }

    /// Makes it safe to write to the space that `superblock` has free.
    pub async fn catch_up(self, pool: &Pool, superblock: &Superblock) -> Result<()> {
        // A killed daemon may have left what was just read in a device's volatile cache.
        pool.flush(TAG).await?;
        // The space of the generation before is about to be reused, so no copy may still name it.
        for (copy, disk) in self.lagging {
            write_copies(&disk, TAG, superblock, &[copy])
                .finish()
                .await?;
        }
        Ok(())
    }
}

/// Writes a generation after which an image that was copied earlier is known to be stale.
pub async fn outdate_images(pool: &Pool, superblock: &mut Superblock) -> Result<()> {
    superblock.generation += 1;
    write(pool, TAG, superblock).await
}
