//! Moves stored data: to defragment, to change tier, or to empty a device.
//!
//! The data never becomes dirty, so a sync of its file does not wait for the class that moves it.
//!
//! 1. Runs of blocks are gathered into a [`Batch`], and read.
//! 2. Copies are written where new data would go, and flushed. No lock of the file is held so far.
//! 3. Under the file's mapping, each block that is still where it was read gets the copy as its
//!    extent. A block that has been written or removed meanwhile stays so, and its copy is freed.
//!
//! A copy keeps the era of its original, so snapshots find it at the new place, and the old one is
//! freed. A crash before the last step leaves the copies in space that nothing has recorded as used.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use rangemap::{RangeMap, RangeSet};

use super::read::Reader;
use crate::config::ClassId;
use crate::qos::{Direction, Tag, Urgency};
use crate::store::blocks::{blocks_of, gaps};
use crate::store::budget::Budget;
use crate::store::draft::Committer;
use crate::store::env::Env;
use crate::store::extents::{EXTENTS_PER_STEP, Extents};
use crate::store::journal::Journal;
use crate::store::layout::BLOCK;
use crate::store::layout::address::{Address, spans_of};
use crate::store::layout::era::Era;
use crate::store::layout::extent::{Extent, MAX_DATA_BLOCKS};
use crate::store::objects::{Presence, Resident, Run};
use crate::store::pool::finish_all;
use crate::store::room::Room;
use crate::store::services::Services;
use crate::store::snapshots::Ending;
use crate::store::space::{Space, Watch};
use crate::store::write_back::{Chunk, Placer, WAVE_BLOCKS, WriteBack};
use crate::store::{Error, Object, ObjectId, Result};
use crate::throttle::Pass;

/// Each may keep an object in memory.
const MOST_RUNS: usize = 256;

/// Runs that are moved together, with one flush.
#[derive(Default)]
pub struct Batch {
    runs: Vec<(Arc<Resident>, Range<u64>)>,
    blocks: u64,
    /// Whether the last run goes on in the next batch, and so needs room after its copy.
    is_cut: bool,
    /// The object that was read last, and so the one that an error about damage is of.
    pub last_read: ObjectId,
}

/// The address and the era of a block, if it has an address and is not dirty.
type Place = Option<(Address, Era)>;

/// A run as it was read.
struct Original {
    object: Arc<Resident>,
    first_block: u64,
    data: Bytes,
    places: Vec<Place>,
    watches: Vec<Watch>,
}

pub struct Rewriter {
    env: Arc<Env>,
    space: Arc<Space>,
    journal: Arc<Journal>,
    budget: Arc<Budget>,
    committer: Arc<Committer>,
    extents: Arc<Extents>,
    placer: Arc<Placer>,
    write_back: Arc<WriteBack>,
    room: Arc<Room>,
    reader: Arc<Reader>,
}

impl Rewriter {
    pub fn new(services: &Services, reader: &Arc<Reader>) -> Arc<Self> {
        Arc::new(Self {
            env: services.core.env.clone(),
            space: services.core.space.clone(),
            journal: services.core.journal.clone(),
            budget: services.budget.clone(),
            committer: services.committer.clone(),
            extents: services.extents.clone(),
            placer: services.placer.clone(),
            write_back: services.write_back.clone(),
            room: services.room.clone(),
            reader: reader.clone(),
        })
    }

    /// Writes the stored data among `len` bytes from `offset` anew, in long runs and where new data
    /// would go. Neither the content nor the times change.
    pub async fn rewrite(
        self: &Arc<Self>,
        pass: &Pass,
        object: &Object,
        offset: u64,
        len: u64,
    ) -> Result<()> {
        let bytes = offset..offset.saturating_add(len).min(object.status().size);
        self.rewrite_if(pass, &object.resident, blocks_of(&bytes), |_| true)
            .await
    }

    /// As [`Self::rewrite`], for the extents within `blocks` that are `picked`.
    pub async fn rewrite_if(
        self: &Arc<Self>,
        pass: &Pass,
        object: &Arc<Resident>,
        blocks: Range<u64>,
        picked: impl Fn(&Extent) -> bool,
    ) -> Result<()> {
        let mut batch = Batch::default();
        self.gather(pass, &mut batch, object, blocks, picked)
            .await?;
        self.finish(pass, &mut batch).await
    }

    /// Adds the `picked` extents within `blocks` to `batch`, and moves that whenever it is full.
    pub async fn gather(
        self: &Arc<Self>,
        pass: &Pass,
        batch: &mut Batch,
        object: &Arc<Resident>,
        mut blocks: Range<u64>,
        picked: impl Fn(&Extent) -> bool,
    ) -> Result<()> {
        if object.is_in_snapshot() {
            return Err(Error::InSnapshot);
        }
        while !blocks.is_empty() {
            let extents = (self.extents).within(pass.class, object.id, &blocks, EXTENTS_PER_STEP);
            let extents = extents.await?;
            let wanted = extents.iter().filter(|it| it.data.is_some() && picked(it));
            for extent in wanted
                .filter_map(|it| it.clipped(&blocks))
                .collect::<Vec<_>>()
            {
                self.add(pass, batch, object, extent.blocks).await?;
            }
            let unfinished = extents.get(EXTENTS_PER_STEP - 1);
            blocks.start = unfinished.map_or(blocks.end, |last| last.blocks.end);
        }
        Ok(())
    }

    /// Moves what `batch` has. The new extents are then committed, though not durable yet.
    pub async fn finish(self: &Arc<Self>, pass: &Pass, batch: &mut Batch) -> Result<()> {
        let (class, blocks) = (pass.class, std::mem::take(&mut batch.blocks));
        let is_cut = std::mem::take(&mut batch.is_cut);
        if blocks == 0 {
            return Ok(());
        }
        self.env.health.accepting()?;
        let governor = &self.env.governor;
        governor
            .pace(pass, Direction::Write, blocks * BLOCK)
            .await?;
        let charge = self.write_back.charge_cache(pass, blocks * BLOCK).await?;
        let mut originals = Vec::new();
        for (object, run) in std::mem::take(&mut batch.runs) {
            batch.last_read = object.id;
            originals.push(self.read(pass, object, run).await?);
        }
        let this = self.clone();
        // Giving up half way would leak the blocks of the copies.
        let replace = async move {
            let _held = (charge, this.room.earmark(class, blocks).await?);
            let _under_way = this.room.begin_move().await?;
            (this.env.health).vital(this.replace(class, &originals, is_cut).await)
        };
        self.env.to_the_end(replace).await
    }

    async fn add(
        self: &Arc<Self>,
        pass: &Pass,
        batch: &mut Batch,
        object: &Arc<Resident>,
        mut run: Range<u64>,
    ) -> Result<()> {
        // A volume that is nearly full has few blocks to spare for copies.
        let spare_blocks = MAX_DATA_BLOCKS.max(self.budget.headroom.eventual_blocks() / 4);
        let most_blocks = spare_blocks.min(self.write_back.wave_blocks_of(pass.flow()));
        while !run.is_empty() {
            if batch.blocks >= most_blocks || batch.runs.len() == MOST_RUNS {
                batch.is_cut = (batch.runs.last())
                    .is_some_and(|(its, last)| its.id == object.id && last.end == run.start);
                self.finish(pass, batch).await?;
            }
            let part = run.start..run.end.min(run.start + most_blocks - batch.blocks);
            (run.start, batch.blocks) = (part.end, batch.blocks + part.end - part.start);
            match batch.runs.last_mut() {
                Some((its, last)) if its.id == object.id && last.end == part.start => {
                    last.end = part.end;
                }
                _ => batch.runs.push((object.clone(), part)),
            }
        }
        Ok(())
    }

    async fn read(&self, pass: &Pass, object: Arc<Resident>, run: Range<u64>) -> Result<Original> {
        let period = self.space.reuse.period();
        let in_turn = Tag::new(pass.class, Urgency::Awaited);
        let places = self.clean_places(in_turn, &object, &run).await?;
        let spans = spans_of(places.iter().flatten().map(|(address, _)| *address)).into_iter();
        let watches = spans.map(|span| self.space.reuse.watch(span, period));
        Ok(Original {
            watches: watches.collect(),
            first_block: run.start,
            data: self.reader.read_blocks(pass, &object, run).await?,
            object,
            places,
        })
    }

    async fn replace(&self, class: ClassId, originals: &[Original], is_cut: bool) -> Result<()> {
        let (pool, tag) = (&self.env.pool, Tag::new(class, Urgency::Awaited));
        let mut copies = Vec::new();
        for (index, original) in originals.iter().enumerate() {
            let run = Run::new(original.first_block, original.data.clone(), class);
            original.object.state.lock().schedule.moves += 1;
            let following = if is_cut && index + 1 == originals.len() {
                WAVE_BLOCKS
            } else {
                0
            };
            let chunks = self
                .placer
                .place(&original.object, vec![run], following)
                .await?;
            copies.extend(chunks.into_iter().map(|chunk| (original, chunk)));
        }
        let write = |(_, chunk): &(_, Chunk)| pool.write(tag, &chunk.span, chunk.pieces.clone());
        finish_all(copies.iter().map(write).collect()).await?;
        // Data first: a record that outlived its data would turn old content into an I/O error.
        let devices = copies.iter().map(|(_, chunk)| chunk.span.start.device());
        let flush = |device| Ok(pool.disk(device)?.flush(tag));
        let flushes = devices.collect::<BTreeSet<_>>().into_iter().map(flush);
        finish_all(flushes.collect::<Result<_>>()?).await?;
        for (original, chunk) in copies {
            self.commit(class, original, &chunk).await?;
        }
        (originals.iter()).for_each(|original| original.object.state.lock().schedule.moves -= 1);
        Ok(())
    }

    /// Makes `chunk` the stored data of those of its blocks that are as in `original`.
    async fn commit(&self, class: ClassId, original: &Original, chunk: &Chunk) -> Result<()> {
        let (object, blocks) = (&original.object, &chunk.blocks);
        let copy = Extent::holding(
            self.env.format,
            blocks.start,
            chunk.span.start,
            &chunk.pieces,
        );
        // The file's syncs wait for the mapping, so nothing under it may wait for this class's turn.
        self.journal.wait_until_ready(&Pass::of(class)).await?;
        let mapping = object.lock_mapping().await;
        let out_of_turn = Tag::new(class, Urgency::Immediate);
        let around = blocks.start.saturating_sub(1)..blocks.end;
        let places = self.clean_places(out_of_turn, object, &around).await?;
        let stale: RangeSet<_> = original.watches.iter().flat_map(Watch::stale).collect();
        let is_alive = object.state.lock().presence != Presence::Dead;
        let unchanged = blocks.clone().filter_map(|block| {
            let before = original.places[(block - original.first_block) as usize];
            let now = places[(block - around.start) as usize];
            let (address, born) = now.filter(|_| is_alive && before == now)?;
            // Blocks of eras that no snapshot lies between can then share an extent again.
            let born = self.committer.catalog.earliest_like(born);
            (!stale.contains(&address)).then_some((block..block + 1, born))
        });
        let unchanged: RangeMap<_, _> = unchanged.collect();
        for (part, born) in unchanged.iter() {
            let mut draft = self.committer.draft(class);
            draft.bequest.ending = Ending::Moved;
            let new = copy.clipped(part).map(|new| new.born_in(*born));
            (self
                .extents
                .remap(&mut draft, out_of_turn.urgency, &mapping, part, new))
            .await?;
            draft.commit().await?;
        }
        drop(mapping);
        let mut draft = self.committer.draft(class);
        draft.bequest.ending = Ending::Moved;
        let unused = gaps(unchanged.into_iter().map(|(part, _)| part), blocks.clone());
        for part in unused.iter().filter_map(|part| copy.clipped(part)) {
            // Only what a record has taken can be released.
            draft.take_up(&part);
            draft.give_up(object.id, part);
        }
        draft.commit().await
    }

    async fn clean_places(
        &self,
        tag: Tag,
        object: &Resident,
        blocks: &Range<u64>,
    ) -> Result<Vec<Place>> {
        // Dirty runs first: they turn into extents, never the other way.
        let dirty: RangeSet<u64> = {
            let state = object.state.lock();
            state
                .dirty
                .within(blocks.clone())
                .map(|run| run.blocks())
                .collect()
        };
        let extents = self
            .extents
            .look_up(tag, object.id, blocks, usize::MAX)
            .await?;
        let place = |block: u64| {
            let extent =
                extents.get(extents.partition_point(|extent| extent.blocks.end <= block))?;
            let address = extent.span()?.start + block.checked_sub(extent.blocks.start)?;
            (!dirty.contains(&block)).then_some((address, extent.born))
        };
        Ok(blocks.clone().map(place).collect())
    }
}
