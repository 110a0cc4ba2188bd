//! Finds a place for dirty runs, and makes the data there the object's stored data.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use crate::config::ClassId;
use crate::device::BLOCK_BYTES;
use crate::qos::Urgency;
use crate::store::core::Core;
use crate::store::draft::{Committer, Draft};
use crate::store::env::Env;
use crate::store::error::Result;
use crate::store::extents::Extents;
use crate::store::layout::BLOCK;
use crate::store::layout::address::{Span, blocks_in};
use crate::store::layout::era::Era;
use crate::store::layout::extent::{Extent, MAX_DATA_BLOCKS};
use crate::store::objects::{Mapping, Resident, Run, SoleMapping};
use crate::store::snapshots::Ending;
use crate::store::space::{Purpose, Space, Wanted};
use crate::store::tiers::{Allotment, Tiers};

pub struct Placer {
    env: Arc<Env>,
    space: Arc<Space>,
    tiers: Arc<Tiers>,
    committer: Arc<Committer>,
    extents: Arc<Extents>,
}

/// The data of one extent, with its place.
pub struct Chunk {
    pub blocks: Range<u64>,
    pub span: Span,
    pub pieces: Vec<Bytes>,
    pub class: ClassId,
    born: Era,
    _allotment: Option<Allotment>,
}

impl Placer {
    pub fn new(
        core: &Core,
        tiers: &Arc<Tiers>,
        committer: &Arc<Committer>,
        extents: &Arc<Extents>,
    ) -> Arc<Self> {
        Arc::new(Self {
            env: core.env.clone(),
            space: core.space.clone(),
            tiers: tiers.clone(),
            committer: committer.clone(),
            extents: extents.clone(),
        })
    }

    /// Finds room for `runs` of one era, if possible where `following_blocks` fit after them. No chunk crosses
    /// a multiple of 1 MiB, so aligned reads need no copy.
    pub async fn place(
        &self,
        object: &Resident,
        runs: Vec<Run>,
        following_blocks: u64,
    ) -> Result<Vec<Chunk>> {
        let mut all_blocks = runs.iter().map(Run::len).sum::<u64>() + following_blocks;
        let is_bulk = all_blocks >= MAX_DATA_BLOCKS;
        let mut runs = VecDeque::from(runs);
        let mut chunks = Vec::new();
        while let Some(&Run {
            first_block,
            class,
            born,
            ..
        }) = runs.front()
        {
            let unit_end = (first_block + 1).next_multiple_of(MAX_DATA_BLOCKS);
            let mut end = first_block;
            for run in &runs {
                if run.first_block != end || run.class != class || end == unit_end {
                    break;
                }
                end = run.blocks().end.min(unit_end);
            }
            let (devices, _allotment) = self.tiers.devices_for_data(object, &(first_block..end));
            let purpose = if is_bulk {
                Purpose::Bulk(class)
            } else {
                Purpose::Small(class)
            };
            let wanted = Wanted {
                all_blocks,
                ..purpose.of(end - first_block)
            };
            let span = self.space.allocate(class, &devices, wanted).await?;
            all_blocks -= blocks_in(&span);
            let blocks = first_block..first_block + blocks_in(&span);
            let mut pieces = Vec::new();
            while let Some(run) = runs.pop_front_if(|run| run.first_block < blocks.end) {
                pieces.push(run.clipped(&blocks).data);
                if run.blocks().end > blocks.end {
                    runs.push_front(run.clipped(&(blocks.end..u64::MAX)));
                }
            }
            chunks.push(Chunk {
                blocks,
                span,
                pieces,
                class,
                born,
                _allotment,
            });
        }
        debug_assert_eq!(all_blocks, following_blocks, "every block has a place");
        Ok(chunks)
    }

    /// A draft that makes `chunk` the stored data of its blocks, which held it when the object had
    /// `size` bytes. `wave` is the ticket of the wave that has those blocks, if any does.
    pub async fn map<'a>(
        &'a self,
        class: ClassId,
        mapping: &'a impl Mapping,
        chunk: &Chunk,
        size: u64,
        wave: Option<u64>,
    ) -> Result<Draft<'a>> {
        let (mut draft, blocks) = (self.committer.draft(class), chunk.blocks.clone());
        let extent = Extent::holding(
            self.env.format,
            blocks.start,
            chunk.span.start,
            &chunk.pieces,
        );
        let born = chunk.born;
        draft.bequest.ending = Ending::In(born);
        self.extents
            .remap(
                &mut draft,
                Urgency::Awaited,
                mapping,
                &blocks,
                Some(extent.born_in(born)),
            )
            .await?;
        draft.update_state(mapping.object(), move |state| {
            state.dirty.remove_written(&blocks, wave, born);
            state.record.size = state.record.size.max(size.min(blocks.end * BLOCK));
        });
        Ok(draft)
    }

    /// Commits all of the object's dirty data inside log records. A checkpoint writes it to its place.
    pub async fn carry_in_log(&self, class: ClassId, mapping: &SoleMapping<'_>) -> Result<()> {
        self.env.health.writable()?;
        loop {
            let (runs, size) = {
                let state = mapping.object().state.lock();
                let (runs, older_size) = state.dirty.first_layer();
                (runs, older_size.unwrap_or(state.size))
            };
            if runs.is_empty() {
                return Ok(());
            }
            self.carry(class, mapping, runs, size).await?;
            mapping.object().written.notify(usize::MAX);
        }
    }

    async fn carry(
        &self,
        class: ClassId,
        mapping: &SoleMapping<'_>,
        runs: Vec<Run>,
        size: u64,
    ) -> Result<()> {
        for chunk in self.place(mapping.object(), runs, 0).await? {
            let mut draft = self.map(class, mapping, &chunk, size, None).await?;
            let blocks = chunk
                .pieces
                .iter()
                .flat_map(|piece| piece.chunks(BLOCK_BYTES));
            for (index, block) in (0..).zip(blocks) {
                draft.record.carry_block(chunk.span.start + index, block);
            }
            draft.commit().await?;
        }
        Ok(())
    }
}
