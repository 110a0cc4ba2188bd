//! Changing an object's size. A file with many extents loses them in several commits, the first of
//! which marks it, so that after a crash the next change to it, or a chore, finishes the job.

use super::write::Writer;
use crate::store::blocks::byte_range;
use crate::store::layout::BLOCK;
use crate::store::layout::extent::{END_BLOCK, Extent};
use crate::store::objects::Resident;
use crate::store::space::Purpose;
use crate::store::{Intent, Object, Result, Transaction};
use crate::throttle::Pass;

/// Unless the object grows, it loses what is preallocated past `size`, as on ext4.
pub async fn truncate(writer: &Writer, pass: &Pass, object: &Object, size: u64) -> Result<()> {
    let (object, class) = (&object.resident, pass.class);
    byte_range(size, 0)?;
    let mut transaction = writer.transactions.begin(pass, Intent::Keep).await?;
    let _for_last_block = match size % BLOCK {
        0 => None,
        _ => Some(
            writer
                .env
                .unless_killed(pass, writer.room.earmark(class, 1))
                .await??,
        ),
    };
    let writing = writer
        .env
        .unless_killed(pass, writer.lock_for_change(pass, object))
        .await??;
    let mut mapping = None;
    let mut trimming = false;
    if size <= object.state.lock().size {
        if size > 0 {
            writer.write_back.write_out(pass, &writing).await?;
        }
        let mapping = mapping.insert(
            writer
                .env
                .unless_killed(pass, object.lock_mapping())
                .await?,
        );
        let last_block = cut_last_block(writer, pass, &mut transaction, object, size).await?;
        let first = last_block
            .as_ref()
            .map_or(size.div_ceil(BLOCK), |extent| extent.blocks.start);
        trimming = writer
            .extents
            .remap(
                &mut transaction.draft,
                &*mapping,
                &(first..END_BLOCK),
                last_block,
            )
            .await?
            < END_BLOCK;
        transaction.draft.update_state(object, move |state| {
            (state.dirty, state.unmapped_blocks) = Default::default();
            state.end_block = Some(size.div_ceil(BLOCK));
            // Appends have to be stored in order, or a crash would show zeros before them.
            state.schedule.cursor = 0;
        });
    }
    let now = writer.env.now();
    transaction.draft.update_state(object, move |state| {
        (state.size, state.record.trimming) = (size, trimming);
        state.touch(now);
    });
    transaction.commit().await?;
    drop(mapping);
    object.written.notify(usize::MAX);
    writer.finish_trim(pass, &writing).await
}

/// A copy of the block that `size` ends in, with zeros after it. It rides in the transaction,
/// so that the bytes cut off can never come back.
async fn cut_last_block(
    writer: &Writer,
    pass: &Pass,
    transaction: &mut Transaction<'_>,
    object: &Resident,
    size: u64,
) -> Result<Option<Extent>> {
    let (block, kept_bytes) = (size / BLOCK, (size % BLOCK) as usize);
    if kept_bytes == 0 {
        return Ok(None);
    }
    let read = writer.reader.read_blocks(pass, object, block..block + 1);
    let mut data = writer.env.unless_killed(pass, read).await??.to_vec();
    if data[kept_bytes..].iter().all(|byte| *byte == 0) {
        return Ok(None);
    }
    data[kept_bytes..].fill(0);
    // Until the commit no extent has the block, so giving up now would leak it.
    transaction.pass_point_of_no_return().await?;
    let (devices, _) = writer.tiers.devices_for_data(object, &(block..block + 1));
    let address = writer
        .space
        .allocate(pass.class, &devices, Purpose::Small(pass.class).of(1))
        .await?
        .start;
    transaction.draft.record.carry_block(address, &data);
    Ok(Some(Extent::holding(
        writer.env.format,
        block,
        address,
        &[data.into()],
    )))
}
