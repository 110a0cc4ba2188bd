//! Removes what would make a device pass for a part of a volume.

use std::ops::Range;
use std::sync::Arc;

use super::copies::{TAG, read_blocks};
use super::find::{LOG_SAMPLE, sample_of_log};
use crate::device::{AlignedBuffer, BLOCK_BYTES};
use crate::dispatch::{Dispatcher, Write};
use crate::store::Result;
use crate::store::layout::BLOCK;
use crate::store::layout::far_place::FarPlace;
use crate::store::layout::superblock::{COPY_BLOCKS, MAGIC, Member};
use crate::store::pool::{Disk, Pending};

/// The first MiB comes last, or a crash would leave a device that asks to be repaired.
pub async fn erase(dispatcher: &Arc<Dispatcher>) -> Result<()> {
    erase_far_copies(dispatcher, FarPlace::among(0..u64::MAX)).await?;
    let log = sample_of_log(dispatcher).await.map(|_| LOG_SAMPLE);
    zero(dispatcher, Vec::from_iter(log)).await?;
    erase_copies(dispatcher, COPY_BLOCKS).await
}

/// Once the superblocks have `member`, a copy in another place would only grow stale.
pub async fn erase_former_far_copy(disk: &Disk, member: &Member) -> Result<()> {
    let former = (disk.member.far_place).filter(|place| Some(*place) != member.far_place);
    erase_far_copies(&disk.dispatcher, former).await
}

pub async fn erase_far_copies(
    dispatcher: &Arc<Dispatcher>,
    places: impl IntoIterator<Item = FarPlace>,
) -> Result<()> {
    erase_copies(dispatcher, places.into_iter().map(FarPlace::block)).await
}

/// Writes only where it finds one, since zeros over holes would make a sparse image larger.
async fn erase_copies(
    dispatcher: &Arc<Dispatcher>,
    blocks: impl IntoIterator<Item = u64>,
) -> Result<()> {
    let start_read = |block| (block, read_blocks(dispatcher, block, 1));
    let reads: Vec<_> = blocks.into_iter().map(start_read).collect();
    let mut found = Vec::new();
    for (block, read) in reads {
        // A block that cannot be read now may be readable later.
        if !read.await.is_ok_and(|bytes| !bytes.starts_with(&MAGIC)) {
            found.push(block..block + 1);
        }
    }
    zero(dispatcher, found).await
}

async fn zero(dispatcher: &Arc<Dispatcher>, runs: Vec<Range<u64>>) -> Result<()> {
    if runs.is_empty() {
        return Ok(());
    }
    let zeros = |run: Range<u64>| Write {
        offset: run.start * BLOCK,
        pieces: vec![AlignedBuffer::zeroed(run.count() * BLOCK_BYTES).freeze()],
    };
    let writes = runs.into_iter().map(zeros).collect();
    let start = |dispatcher: &Dispatcher| dispatcher.barrier(TAG, writes);
    Pending::on(dispatcher, "a write or flush", start)
        .finish()
        .await
}
