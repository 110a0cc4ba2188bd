//! Changing an object's size. A file with many extents loses them in several commits, the first of
//! which marks it, so that after a crash the next change to it, or a chore, finishes the job.

use super::write::Writer;
use crate::store::blocks::byte_range;
use crate::store::layout::BLOCK;
use crate::store::layout::extent::{END_BLOCK, Extent};
use crate::store::objects::{Mapping, Resident, SoleMapping};
use crate::store::space::Purpose;
use crate::store::{Intent, Object, Result, Transaction};
use crate::throttle::Pass;

/// Unless the object grows, it loses what is preallocated past `size`, as on ext4.
pub async fn truncate(writer: &Writer, pass: &Pass, object: &Object, size: u64) -> Result<()> {
    let (env, object) = (&writer.env, &object.resident);
    byte_range(size, 0)?;
    let mut transaction = writer.transactions.begin(pass, Intent::Keep).await?;
    let mut _for_last_block = None;
    if !size.is_multiple_of(BLOCK) {
        let earmark = writer.room.earmark(pass.class, 1);
        _for_last_block = Some(env.unless_killed(pass, earmark).await??);
    }
    let locked = writer.lock_for_change(pass, object);
    let writing = env.unless_killed(pass, locked).await??;
    let (mut mapping, mut trimming) = (None, false);
    if size <= object.state.lock().size {
        if size > 0 {
            writer.write_back.write_out(pass, &writing).await?;
        }
        let mapping = mapping.insert(env.unless_killed(pass, object.lock_mapping()).await?);
        trimming = cut_off(writer, pass, &mut transaction, mapping, size).await?;
    }
    let now = env.now();
    transaction.draft.update_state(object, move |state| {
        (state.size, state.record.trimming) = (size, trimming);
        state.touch(now);
    });
    transaction.commit().await?;
    drop(mapping);
    object.written.notify(usize::MAX);
    writer.finish_trim(pass, &writing).await
}

/// Has `transaction` drop all dirty data, and the extents past `size`. True if those are too many
/// for one commit, and some remain.
async fn cut_off<'a>(
    writer: &Writer,
    pass: &Pass,
    transaction: &mut Transaction<'a>,
    mapping: &'a SoleMapping<'_>,
    size: u64,
) -> Result<bool> {
    let (object, end_block) = (mapping.object(), size.div_ceil(BLOCK));
    let last_block = cut_last_block(writer, pass, transaction, object, size).await?;
    let first = (last_block.as_ref()).map_or(end_block, |extent| extent.blocks.start);
    let (draft, blocks) = (&mut transaction.draft, first..END_BLOCK);
    let remapped = writer.extents.remap(draft, mapping, &blocks, last_block);
    let reached = remapped.await?;
    draft.update_state(object, move |state| {
        (state.dirty, state.unmapped_blocks) = Default::default();
        state.end_block = Some(end_block);
        // Appends have to be stored in order, or a crash would show zeros before them.
        state.schedule.cursor = 0;
    });
    Ok(reached < END_BLOCK)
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
    let wanted = Purpose::Small(pass.class).of(1);
    let place = writer.space.allocate(pass.class, &devices, wanted).await?;
    transaction.draft.record.carry_block(place.start, &data);
    let extent = Extent::holding(writer.env.format, block, place.start, &[data.into()]);
    Ok(Some(extent))
}
