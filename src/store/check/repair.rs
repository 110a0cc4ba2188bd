//! Writes a surveyed volume's trees anew in free space, and then switches the superblocks.
//!
//! Nothing that the old trees or their log point to is touched, so a repair that is cut short
//! leaves the volume as it found it.

use std::collections::BTreeMap;

use rangemap::RangeSet;

use super::items::Cursor;
use super::used_blocks::UsedBlocks;
use super::{Meter, Survey, TAG, Watcher};
use crate::device::{AlignedBuffer, BLOCK_BYTES};
use crate::store::core::Core;
use crate::store::journal::CheckpointWriter;
use crate::store::layout::address::{Address, blocks_in};
use crate::store::layout::extent::Extent;
use crate::store::layout::group::{self, GROUPS_PER_PAGE, Summary};
use crate::store::layout::key::{self, EXTENTS, RECORD, all_keys};
use crate::store::layout::node::NodePointer;
use crate::store::layout::past;
use crate::store::layout::superblock::Superblock;
use crate::store::space::Purpose;
use crate::store::tree::rebuild::Builder;
use crate::store::{Result, superblocks};

/// Past this many runs, the gaps between them are gigabytes, and partly used groups count as full.
const MAX_HELD_RUNS: usize = 1 << 20;

/// The devices have to be open for writing.
pub async fn repair(survey: &Survey, watcher: Watcher<'_>) -> Result<()> {
    let core = survey.core();
    let superblock = core.journal.checkpoints.lock().await;
    let first_writes = core
        .take_first_writes()
        .expect("a survey is written only once");
    // No new generation yet: it would restore an overwritten start, which is the only sign
    // that the log may be overwritten too.
    first_writes.catch_up(&core.env.pool, &superblock).await?;
    core.space.forget_map();
    core.space
        .load(&superblock, blocks_to_spare(survey))
        .await?;
    write_carried_blocks(core).await?;

    let payers = BTreeMap::new();
    let (mut writer, mut used) = (
        CheckpointWriter::new(&core.env, &core.space, &payers),
        UsedBlocks::default(),
    );
    let items = write_items(survey, &mut writer, &mut used, watcher).await?;
    let item_nodes = writer.take_nodes();
    (item_nodes.stored)
        .iter()
        .flat_map(NodePointer::spans)
        .for_each(|span| used.insert(&span));
    let space = write_space(core, &mut writer, &used).await?;
    let nodes = (item_nodes.stored.len() + writer.take_nodes().stored.len()) as u64;
    writer.finish().await?;
    // For the copies that extents were given.
    core.env.pool.flush(TAG).await?;

    core.journal.log.skip_ring().await;
    let log_start = core.journal.log.tail().seal();
    let (generation, totals) = (superblock.generation + 1, survey.totals);
    let mut next = Superblock {
        generation,
        log_start,
        items,
        space,
        nodes,
        item_bytes: item_nodes.item_bytes as u64,
        totals,
        ..superblock.clone()
    };
    superblocks::write(&core.env.pool, TAG, &next).await?;
    superblocks::outdate_images(&core.env.pool, &mut next).await
}

fn blocks_to_spare(survey: &Survey) -> RangeSet<Address> {
    let view = survey.core().journal.index.view();
    let mut held = view.open.used.clone();
    held.extend(view.open.released.spans().iter().cloned());
    for group in survey.used.groups() {
        match held.len() {
            ..MAX_HELD_RUNS => held.extend(survey.used.within(group)),
            _ => held.insert(group.span()),
        }
    }
    held
}

async fn write_items(
    survey: &Survey,
    writer: &mut CheckpointWriter<'_>,
    used: &mut UsedBlocks,
    watcher: Watcher<'_>,
) -> Result<Option<NodePointer>> {
    let core = survey.core();
    let mut meter = Meter::new(watcher, "repairing", survey.totals.objects);
    let mut builder = Builder::new(&core.journal.index.tree, writer);
    let mut cursor = Cursor::over(all_keys());
    while let Some((key, value)) = cursor.next_in(&survey.items).await? {
        let (object, table, _) = key::split(&key).expect("malformed keys have been removed");
        if table != EXTENTS {
            meter.advance((table == RECORD && !past::is_past(object)).into())?;
            builder.append(&key, &value).await?;
            continue;
        }
        let (own, lifetime) = match past::is_past(object) {
            true => past::split_past(&key).map(|(own, lifetime)| (own, Some(lifetime)))?,
            false => (key.to_vec(), None),
        };
        let extent = Extent::decode(&own, value)?;
        if let Some((span, lifetime)) = extent.span().zip(lifetime) {
            let place = match used.overlaps(&span) {
                true => copy_in_one_piece(core, &extent, span.start).await?,
                false => extent,
            };
            place.span().inspect(|span| used.insert(span));
            builder
                .append(&past::past_key(&own, lifetime), &place.encode())
                .await?;
            continue;
        }
        let parts = match extent.span() {
            Some(span) if used.overlaps(&span) => copy_of(core, &extent, span.start).await?,
            _ => vec![extent],
        };
        for part in parts {
            part.span().inspect(|span| used.insert(span));
            builder
                .append(&key::extent(object, part.blocks.end), &part.encode())
                .await?;
        }
    }
    builder.finish().await
}

async fn write_carried_blocks(core: &Core) -> Result<()> {
    let payers = BTreeMap::new();
    let carried: Vec<_> = core.journal.index.view().open.blocks_to_write().collect();
    let mut writer = CheckpointWriter::new(&core.env, &core.space, &payers);
    for (address, block) in carried {
        writer.write_block(address, &block).await?;
    }
    writer.finish().await
}

/// Gives an extent blocks of its own. It keeps its checksums, so what was damaged stays unreadable.
async fn copy_of(core: &Core, extent: &Extent, from: Address) -> Result<Vec<Extent>> {
    let (mut parts, mut done) = (Vec::new(), 0);
    while done < extent.len() {
        let purpose = Purpose::Small(TAG.class);
        let span = core
            .space
            .allocate(TAG.class, &[from.device()], purpose.of(extent.len() - done))
            .await?;
        let mut blocks = Vec::new();
        for index in done..done + blocks_in(&span) {
            let read = core
                .env
                .pool
                .read(TAG, &(from + index).span(1))
                .finish()
                .await;
            blocks.push(read.unwrap_or_else(|_| AlignedBuffer::zeroed(BLOCK_BYTES).freeze()));
        }
        core.env.pool.write(TAG, &span, blocks).finish().await?;
        let first = extent.blocks.start + done;
        let part = extent.clipped(&(first..first + blocks_in(&span)));
        parts.push(part.expect("it is within the extent").moved_to(span.start));
        done += blocks_in(&span);
    }
    Ok(parts)
}

/// For an extent in the past, whose listing has been written already. A copy that comes in several
/// pieces is of no use, and the next one starts in a new run of free blocks.
async fn copy_in_one_piece(core: &Core, extent: &Extent, from: Address) -> Result<Extent> {
    loop {
        if let [whole] = &copy_of(core, extent, from).await?[..] {
            return Ok(whole.clone());
        }
    }
}

async fn write_space(
    core: &Core,
    writer: &mut CheckpointWriter<'_>,
    used: &UsedBlocks,
) -> Result<Option<NodePointer>> {
    let mut pages = BTreeMap::new();
    for group in used.groups() {
        let unused = || vec![Summary::UNUSED; GROUPS_PER_PAGE as usize];
        let page = pages
            .entry(group.0 / GROUPS_PER_PAGE)
            .or_insert_with(unused);
        page[(group.0 % GROUPS_PER_PAGE) as usize] = Summary::of(group, &used.within(group));
    }
    let mut builder = Builder::new(&core.space.tree, writer);
    for (page, summaries) in pages {
        builder
            .append(&group::page_key(page), &group::encode_page(&summaries))
            .await?;
    }
    for group in used.groups() {
        builder
            .append(&group.key(), &group.encode(&used.within(group)))
            .await?;
    }
    builder.finish().await
}
