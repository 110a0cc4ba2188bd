//! The modes of `fallocate`. They keep and free the same blocks as on ext4.
//!
//! All that a killed caller may give up on comes before the first change, since the kernel keeps
//! its cached pages when the call fails.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::footprint::Lacking;
use super::payload::charged;
use super::write::Writer;
use crate::config::ClassId;
use crate::device::{AlignedBuffer, BLOCK_BYTES};
use crate::store::blocks::{blocks_of, byte_range};
use crate::store::budget::Portion;
use crate::store::layout::BLOCK;
use crate::store::layout::extent::Extent;
use crate::store::objects::{Resident, SoleMapping, Writing};
use crate::store::{Intent, Object, Result, Transaction};
use crate::throttle::{DirtyCharge, Pass};

/// A range begins and ends in at most this many blocks that it covers only in part.
const EDGE_BLOCKS: u64 = 2;

#[derive(PartialEq)]
enum OldData {
    Kept,
    Zeroed,
}

/// Room in the cache and on the devices for the edges of a range, if it has any.
type RoomForEdges<'a> = Option<(DirtyCharge, Portion<'a>)>;

/// All that it takes to make a range read as zeros, without another long wait.
struct Clearing<'a> {
    /// The blocks that the range covers whole, if there are any.
    whole: Option<(Range<u64>, SoleMapping<'a>)>,
    /// Blocks with their new content.
    edges: Vec<(u64, Bytes)>,
    earmark: Option<Portion<'a>>,
}

/// Promises space for the range, so that writing it cannot fail for lack of any.
pub async fn preallocate(
    writer: &Writer,
    pass: &Pass,
    object: &Object,
    offset: u64,
    len: u64,
    keep_size: bool,
) -> Result<()> {
    let (object, bytes) = (&object.resident, byte_range(offset, len)?);
    allocate(writer, pass, object, bytes, keep_size, OldData::Kept).await
}

/// As [`preallocate`], and the range reads as zeros. It never gives its space up, so a
/// full volume refuses only holes, and does so before anything has changed.
pub async fn zero_range(
    writer: &Writer,
    pass: &Pass,
    object: &Object,
    offset: u64,
    len: u64,
    keep_size: bool,
) -> Result<()> {
    let (object, bytes) = (&object.resident, byte_range(offset, len)?);
    allocate(writer, pass, object, bytes, keep_size, OldData::Zeroed).await
}

/// What is preallocated past the block that the object ends in stays.
pub async fn punch_hole(
    writer: &Writer,
    pass: &Pass,
    object: &Object,
    offset: u64,
    len: u64,
) -> Result<()> {
    let (object, mut bytes) = (&object.resident, byte_range(offset, len)?);
    let mut transaction = writer.transactions.begin(pass, Intent::Keep).await?;
    let room = room_for_edges(writer, pass, &bytes).await?;
    let locked = writer.lock_for_change(pass, object);
    let writing = writer.env.unless_killed(pass, locked).await??;
    let size = object.state.lock().size;
    if bytes.start < size {
        if bytes.end >= size {
            bytes.end = size.next_multiple_of(BLOCK);
        }
        let clearing = prepare_clearing(writer, pass, &writing, &bytes, room).await?;
        transaction.pass_point_of_no_return().await?;
        clear(writer, pass, &writing, clearing, |_| None).await?;
    }
    end_allocation(writer, transaction, writing, 0).await
}

async fn allocate(
    writer: &Writer,
    pass: &Pass,
    object: &Arc<Resident>,
    bytes: Range<u64>,
    keep_size: bool,
    old_data: OldData,
) -> Result<()> {
    let mut transaction = writer.transactions.begin(pass, Intent::Keep).await?;
    let blocks = blocks_of(&bytes);
    let zeroed = if old_data == OldData::Zeroed {
        bytes.clone()
    } else {
        0..0
    };
    let room = room_for_edges(writer, pass, &zeroed).await?;
    let locked = writer.lock_with_grant(pass, object, &blocks);
    let (writing, grant) = writer.env.unless_killed(pass, locked).await??;
    let clearing = prepare_clearing(writer, pass, &writing, &zeroed, room).await?;
    transaction.pass_point_of_no_return().await?;
    promise_holes(writer, pass.class, &writing, blocks, grant).await?;
    let promised = |blocks| Some(Extent::promising(blocks));
    clear(writer, pass, &writing, clearing, promised).await?;
    let least_size = if keep_size { 0 } else { bytes.end };
    end_allocation(writer, transaction, writing, least_size).await
}

async fn end_allocation(
    writer: &Writer,
    mut transaction: Transaction<'_>,
    writing: Writing<'_>,
    least_size: u64,
) -> Result<()> {
    let (object, now) = (writing.object, writer.env.now());
    transaction.draft.update_state(object, move |state| {
        state.size = state.size.max(least_size);
        state.touch(now);
    });
    transaction.commit().await
}

/// Preallocates those of `blocks` that the object lacks. It leaves dirty blocks alone.
async fn promise_holes(
    writer: &Writer,
    class: ClassId,
    writing: &Writing<'_>,
    blocks: Range<u64>,
    mut grant: Portion<'_>,
) -> Result<()> {
    let object = writing.object;
    let mut lacking = Lacking::within(object, blocks);
    while let Some(holes) = lacking.next(&writer.extents, class, object).await? {
        for hole in holes {
            let extent = Extent::promising(hole.clone());
            writer.extents.fill_hole(class, writing, extent).await?;
            // A damaged count of blocks may have hidden holes from the grant.
            grant.hand_over(grant.blocks().min(hole.end - hole.start));
        }
    }
    Ok(())
}

async fn room_for_edges<'a>(
    writer: &'a Writer,
    pass: &Pass,
    bytes: &Range<u64>,
) -> Result<RoomForEdges<'a>> {
    if bytes.start.is_multiple_of(BLOCK) && bytes.end.is_multiple_of(BLOCK) {
        return Ok(None);
    }
    let charge = writer.write_back.charge_cache(pass, EDGE_BLOCKS * BLOCK);
    let charge = charge.await?;
    let earmark = writer.room.earmark(pass.class, EDGE_BLOCKS);
    let earmark = writer.env.unless_killed(pass, earmark).await??;
    Ok(Some((charge, earmark)))
}

async fn prepare_clearing<'a>(
    writer: &Writer,
    pass: &Pass,
    writing: &Writing<'a>,
    bytes: &Range<u64>,
    room: RoomForEdges<'a>,
) -> Result<Clearing<'a>> {
    let object = writing.object;
    let blocks = bytes.start.div_ceil(BLOCK)..bytes.end / BLOCK;
    let (charge, earmark) = room.unzip();
    let mut edges = Vec::new();
    if let Some(charge) = charge {
        let zeroed = zeroed_edges(writer, pass, object, bytes, charge);
        edges = writer.env.unless_killed(pass, zeroed).await??;
    }
    let mut whole = None;
    if !blocks.is_empty() {
        if object.state.lock().dirty.has_any(&blocks) {
            writer.write_back.write_out(pass, writing).await?;
        }
        let mapping = writer.env.unless_killed(pass, object.lock_mapping());
        whole = Some((blocks, mapping.await?));
    }
    Ok(Clearing {
        whole,
        edges,
        earmark,
    })
}

/// The blocks that `bytes` cover in part and that have data there, with zeros in its place.
async fn zeroed_edges(
    writer: &Writer,
    pass: &Pass,
    object: &Resident,
    bytes: &Range<u64>,
    charge: DirtyCharge,
) -> Result<Vec<(u64, Bytes)>> {
    let head = bytes.start..bytes.end.min(bytes.start.next_multiple_of(BLOCK));
    let tail = head.end.max(bytes.end / BLOCK * BLOCK)..bytes.end;
    let mut buffer = AlignedBuffer::zeroed(EDGE_BLOCKS as usize * BLOCK_BYTES);
    let mut changed = Vec::new();
    for edge in [head, tail].into_iter().filter(|edge| !edge.is_empty()) {
        let blocks = blocks_of(&edge);
        let content = writer.reader.read_blocks(pass, object, blocks).await?;
        let lead = (edge.start % BLOCK) as usize;
        let zeroed = lead..lead + (edge.end - edge.start) as usize;
        if content[zeroed.clone()].iter().any(|byte| *byte != 0) {
            let copy = &mut buffer[changed.len() * BLOCK_BYTES..][..BLOCK_BYTES];
            copy.copy_from_slice(&content);
            copy[zeroed].fill(0);
            changed.push(edge.start / BLOCK);
        }
    }
    let mut data = charged(buffer, charge);
    let with_content = |block| (block, data.split_to(BLOCK_BYTES));
    Ok(changed.into_iter().map(with_content).collect())
}

/// Puts what `new` gives in place of the whole blocks.
async fn clear(
    writer: &Writer,
    pass: &Pass,
    writing: &Writing<'_>,
    mut clearing: Clearing<'_>,
    new: fn(Range<u64>) -> Option<Extent>,
) -> Result<()> {
    if let Some(earmark) = &mut clearing.earmark {
        for (block, data) in clearing.edges {
            writer.make_dirty(pass, writing, block, data, earmark, |_| {})?;
        }
    }
    let Some((blocks, mapping)) = clearing.whole else {
        return Ok(());
    };
    let extents = &writer.extents;
    extents
        .remap_in_steps(pass, writing, &mapping, blocks, new)
        .await
}
