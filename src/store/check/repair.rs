//! Writes a surveyed volume's trees anew in free space, and then switches the superblocks.
//!
//! Nothing that the old trees or their log point to is touched, so a repair that is cut short
//! leaves the volume as it found it.

use std::collections::BTreeMap;

use rangemap::RangeSet;

use super::claims::Claims;
use super::items::{Cursor, all_keys};
use super::{Meter, Survey, TAG, Watcher};
use crate::device::{AlignedBuffer, BLOCK_BYTES};
use crate::store::journal::CheckpointWriter;
use crate::store::layout::address::{Address, blocks_in};
use crate::store::layout::extent::Extent;
use crate::store::layout::group::{self, GROUPS_PER_PAGE, Summary};
use crate::store::layout::key::{self, EXTENTS, RECORD};
use crate::store::layout::node::NodePointer;
use crate::store::layout::superblock::Superblock;
use crate::store::space::Purpose;
use crate::store::tree::rebuild::Builder;
use crate::store::{Result, Store, superblocks};

/// Past this many runs, the gaps between them are gigabytes, and partly used groups count as full.
const MAX_HELD_RUNS: usize = 1 << 20;

impl Survey {
    /// The devices have to be open for writing.
    pub async fn write(&self, watcher: Watcher<'_>) -> Result<()> {
        let store = self.store();
        let superblock = store.checkpoints.lock().await;
        let first_writes = store
            .core
            .take_first_writes()
            .expect("a survey is written only once");
        // No new generation yet: it would restore an overwritten start, which is the only sign
        // that the log may be overwritten too.
        first_writes.catch_up(&store.env.pool, &superblock).await?;
        store.space.forget_map();
        store
            .space
            .load(&superblock, self.blocks_to_spare())
            .await?;
        write_carried_blocks(store).await?;

        let payers = BTreeMap::new();
        let (mut writer, mut used) = (
            CheckpointWriter::new(&store.env, &store.space, &payers),
            Claims::default(),
        );
        let items = self.write_items(&mut writer, &mut used, watcher).await?;
        let item_nodes = writer.take_nodes();
        (item_nodes.stored)
            .iter()
            .flat_map(NodePointer::spans)
            .for_each(|span| used.insert(&span));
        let space = write_space(store, &mut writer, &used).await?;
        let nodes = (item_nodes.stored.len() + writer.take_nodes().stored.len()) as u64;
        writer.finish().await?;
        store.env.pool.flush(TAG, |_| true).await?;

        store.log.skip_ring().await;
        let log_start = store.log.tail().seal();
        let (generation, totals) = (superblock.generation + 1, self.totals);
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
        superblocks::write(&store.env.pool, TAG, &next).await?;
        superblocks::outdate_images(&store.env.pool, &mut next).await
    }

    fn blocks_to_spare(&self) -> RangeSet<Address> {
        let view = self.store().index.view();
        let mut held = view.open.used.clone();
        held.extend(view.open.released.spans().iter().cloned());
        for group in self.claims.groups() {
            match held.len() {
                ..MAX_HELD_RUNS => held.extend(self.claims.within(group)),
                _ => held.insert(group.span()),
            }
        }
        held
    }

    async fn write_items(
        &self,
        writer: &mut CheckpointWriter<'_>,
        used: &mut Claims,
        watcher: Watcher<'_>,
    ) -> Result<Option<NodePointer>> {
        let store = self.store();
        let mut meter = Meter::new(watcher, "repairing", self.totals.objects);
        let mut builder = Builder::new(&store.index.tree, writer);
        let mut cursor = Cursor::over(all_keys());
        while let Some((key, value)) = cursor.next_in(&self.items).await? {
            let (object, table, _) = key::split(&key).expect("malformed keys have been removed");
            if table != EXTENTS {
                meter.advance((table == RECORD).into())?;
                builder.append((key, value)).await?;
                continue;
            }
            let extent = Extent::decode(&key, value)?;
            let parts = match extent.span() {
                Some(span) if used.overlaps(&span) => copy_of(store, &extent, span.start).await?,
                _ => vec![extent],
            };
            for part in parts {
                part.span().inspect(|span| used.insert(span));
                builder
                    .append((
                        key::extent(object, part.blocks.end).into(),
                        part.encode().into(),
                    ))
                    .await?;
            }
        }
        builder.finish().await
    }
}

async fn write_carried_blocks(store: &Store) -> Result<()> {
    let payers = BTreeMap::new();
    let carried: Vec<_> = store.index.view().open.blocks_to_write().collect();
    let mut writer = CheckpointWriter::new(&store.env, &store.space, &payers);
    for (address, data) in carried {
        writer.write_block(address, &data).await?;
    }
    writer.finish().await
}

/// Gives an extent blocks of its own. It keeps its checksums, so what was damaged stays unreadable.
async fn copy_of(store: &Store, extent: &Extent, from: Address) -> Result<Vec<Extent>> {
    let (mut parts, mut done) = (Vec::new(), 0);
    while done < extent.len() {
        let purpose = Purpose::Small(TAG.class);
        let span = store
            .space
            .allocate(TAG.class, &[from.device()], purpose.of(extent.len() - done))
            .await?;
        let mut blocks = Vec::new();
        for index in done..done + blocks_in(&span) {
            let read = store
                .env
                .pool
                .read(TAG, &(from + index).span(1))
                .finish()
                .await;
            blocks.push(read.unwrap_or_else(|_| AlignedBuffer::zeroed(BLOCK_BYTES).freeze()));
        }
        store.env.pool.write(TAG, &span, blocks).finish().await?;
        let first = extent.blocks.start + done;
        let mut part = extent
            .clipped(&(first..first + blocks_in(&span)))
            .expect("it is within the extent");
        part.data.as_mut().expect("the extent has data").address = span.start;
        parts.push(part);
        done += blocks_in(&span);
    }
    Ok(parts)
}

async fn write_space(
    store: &Store,
    writer: &mut CheckpointWriter<'_>,
    used: &Claims,
) -> Result<Option<NodePointer>> {
    let mut pages = BTreeMap::new();
    for group in used.groups() {
        let unused = || vec![Summary::UNUSED; GROUPS_PER_PAGE as usize];
        let page = pages
            .entry(group.0 / GROUPS_PER_PAGE)
            .or_insert_with(unused);
        page[(group.0 % GROUPS_PER_PAGE) as usize] = Summary::of(group, &used.within(group));
    }
    let mut builder = Builder::new(&store.space.tree, writer);
    for (page, summaries) in pages {
        builder
            .append((
                group::page_key(page).into(),
                group::encode_page(&summaries).into(),
            ))
            .await?;
    }
    for group in used.groups() {
        builder
            .append((group.key().into(), group.encode(&used.within(group)).into()))
            .await?;
    }
    builder.finish().await
}
