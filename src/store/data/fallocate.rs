//! The modes of `fallocate`. They keep and free the same blocks as on ext4.
//!
//! All that a killed caller may give up on comes before the first change of content, since the
//! kernel keeps its cached pages when the call fails.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::footprint::Lacking;
use super::payload::charged;
use super::read::Reader;
use super::write::Writer;
use crate::backend::Allocation;
use crate::device::{AlignedBuffer, BLOCK_BYTES};
use crate::store::accounts::Accounts;
use crate::store::blocks::{blocks_of, byte_range};
use crate::store::budget::{Budget, Portion, blocks_worth_items};
use crate::store::env::Env;
use crate::store::extents::Extents;
use crate::store::layout::BLOCK;
use crate::store::layout::era::Era;
use crate::store::layout::extent::Extent;
use crate::store::layout::weight::counted_for_past_extent;
use crate::store::objects::{Resident, SoleMapping, Writing};
use crate::store::room::{Grant, Room};
use crate::store::services::Services;
use crate::store::snapshots::Catalog;
use crate::store::transaction::Transactions;
use crate::store::write_back::CacheCharge;
use crate::store::write_back::WriteBack;
use crate::store::{Intent, Object, Result, Transaction};
use crate::throttle::Pass;

/// A range begins and ends in at most this many blocks that it covers only in part.
const EDGE_BLOCKS: u64 = 2;

/// Room in the cache and on the devices for the edges of a range, if it has any.
type RoomForEdges<'a> = Option<(CacheCharge, Portion<'a>)>;

/// The block that a snapshot keeps, and its items in the past.
const SPARE_BLOCKS_PER_EDGE: u64 = 2;

/// Room for what snapshots keep of a range, as long as the era lasts.
type RoomForBequest<'a> = (Era, Portion<'a>);

/// All that it takes to make a range read as zeros, without another long wait.
struct Clearing<'a> {
    /// The blocks that the range covers whole, if there are any.
    whole: Option<(Range<u64>, SoleMapping<'a>)>,
    /// Blocks with their new content.
    edges: Vec<(u64, Bytes)>,
    earmark: Option<Portion<'a>>,
}

pub struct Fallocator {
    env: Arc<Env>,
    budget: Arc<Budget>,
    catalog: Arc<Catalog>,
    accounts: Arc<Accounts>,
    extents: Arc<Extents>,
    write_back: Arc<WriteBack>,
    room: Arc<Room>,
    transactions: Arc<Transactions>,
    reader: Arc<Reader>,
    writer: Arc<Writer>,
}

impl Fallocator {
    pub fn new(services: &Services, reader: &Arc<Reader>, writer: &Arc<Writer>) -> Self {
        Self {
            env: services.core.env.clone(),
            budget: services.budget.clone(),
            catalog: services.catalog.clone(),
            accounts: services.accounts.clone(),
            extents: services.extents.clone(),
            write_back: services.write_back.clone(),
            room: services.room.clone(),
            transactions: services.transactions.clone(),
            reader: reader.clone(),
            writer: writer.clone(),
        }
    }

    pub async fn allocate(
        &self,
        pass: &Pass,
        object: &Object,
        offset: u64,
        len: u64,
        how: Allocation,
    ) -> Result<()> {
        let (object, bytes) = (&object.resident, byte_range(offset, len)?);
        let (zeroed, keep_size) = match how {
            Allocation::Punch => return self.punch_hole(pass, object, bytes).await,
            Allocation::Reserve { keep_size } => (0..0, keep_size),
            Allocation::Zero { keep_size } => (bytes.clone(), keep_size),
        };
        self.preallocate(pass, object, bytes, zeroed, keep_size)
            .await
    }

    /// What is preallocated past the block that the object ends in stays.
    async fn punch_hole(
        &self,
        pass: &Pass,
        object: &Arc<Resident>,
        mut bytes: Range<u64>,
    ) -> Result<()> {
        let mut transaction = self.transactions.begin(pass, Intent::Keep).await?;
        let room = self.room_for_edges(pass, &bytes).await?;
        let locked = self.writer.lock_for_change(pass, object);
        let writing = self.env.unless_killed(pass, locked).await??;
        let size = object.state.lock().size;
        if bytes.start < size {
            if bytes.end >= size {
                bytes.end = size.next_multiple_of(BLOCK);
            }
            let clearing = self.prepare_clearing(pass, &writing, &bytes, room).await?;
            let bequest = self
                .room_for_bequest(pass, object, &clearing, false)
                .await?;
            transaction.pass_point_of_no_return().await?;
            self.clear(pass, &writing, clearing, bequest, |_| None)
                .await?;
        }
        self.end_allocation(transaction, writing, 0).await
    }

    /// Promises space for `bytes`, so that writing them cannot fail for lack of any, and makes the
    /// `zeroed` among them read as zeros. It never gives space up, so a full volume refuses only
    /// holes and what snapshots keep, and does so before anything has changed.
    async fn preallocate(
        &self,
        pass: &Pass,
        object: &Arc<Resident>,
        bytes: Range<u64>,
        zeroed: Range<u64>,
        keep_size: bool,
    ) -> Result<()> {
        let mut transaction = self.transactions.begin(pass, Intent::Keep).await?;
        let blocks = blocks_of(&bytes);
        let room = self.room_for_edges(pass, &zeroed).await?;
        let locked = self.writer.lock_with_grant(pass, object, &blocks, false);
        let (writing, grant) = self.env.unless_killed(pass, locked).await??;
        let clearing = self.prepare_clearing(pass, &writing, &zeroed, room).await?;
        let bequest = self.room_for_bequest(pass, object, &clearing, true).await?;
        transaction.pass_point_of_no_return().await?;
        self.promise_holes(pass, &writing, blocks, grant).await?;
        let promised = |blocks| Some(Extent::promising(blocks));
        self.clear(pass, &writing, clearing, bequest, promised)
            .await?;
        let least_size = if keep_size { 0 } else { bytes.end };
        self.end_allocation(transaction, writing, least_size).await
    }

    async fn end_allocation(
        &self,
        mut transaction: Transaction<'_>,
        writing: Writing<'_>,
        least_size: u64,
    ) -> Result<()> {
        let (object, now) = (writing.object, self.env.now());
        transaction.draft.update_state(object, move |state| {
            state.size = state.size.max(least_size);
            state.touch(now);
        });
        transaction.commit().await
    }

    /// Preallocates those of `blocks` that the object lacks. It leaves dirty blocks alone.
    async fn promise_holes(
        &self,
        pass: &Pass,
        writing: &Writing<'_>,
        blocks: Range<u64>,
        mut grant: Grant<'_>,
    ) -> Result<()> {
        let (object, class) = (writing.object, pass.class);
        let mut lacking = Lacking::within(object, blocks);
        loop {
            let next = lacking.next(&self.extents, class, object);
            let Some(holes) = self.env.unless_killed(pass, next).await?? else {
                return Ok(());
            };
            for hole in holes {
                let extent = Extent::promising(hole.clone());
                self.extents.fill_hole(class, writing, extent).await?;
                // A damaged count of blocks may have hidden holes from the grant.
                grant.hand_over(hole.end - hole.start);
            }
        }
    }

    async fn room_for_edges<'a>(
        &'a self,
        pass: &Pass,
        bytes: &Range<u64>,
    ) -> Result<RoomForEdges<'a>> {
        if bytes.start.is_multiple_of(BLOCK) && bytes.end.is_multiple_of(BLOCK) {
            return Ok(None);
        }
        let charge = self.write_back.charge_cache(pass, EDGE_BLOCKS * BLOCK);
        let charge = charge.await?;
        let earmark = self.room.earmark(pass.class, EDGE_BLOCKS);
        let earmark = self.env.unless_killed(pass, earmark).await??;
        Ok(Some((charge, earmark)))
    }

    async fn prepare_clearing<'a>(
        &self,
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
            let zeroed = self.zeroed_edges(pass, writing, bytes, charge);
            edges = self.env.unless_killed(pass, zeroed).await??;
        }
        let mut whole = None;
        if !blocks.is_empty() {
            if object.state.lock().dirty.has_any(&blocks) {
                self.write_back.write_out(pass, writing).await?;
            }
            let mapping = self.env.unless_killed(pass, object.lock_mapping());
            whole = Some((blocks, mapping.await?));
        }
        Ok(Clearing {
            whole,
            edges,
            earmark,
        })
    }

    /// Sets aside all that snapshots will keep, so that the clearing cannot stop half way. If the
    /// range `stays_allocated`, its blocks then count twice.
    async fn room_for_bequest(
        &self,
        pass: &Pass,
        object: &Resident,
        clearing: &Clearing<'_>,
        stays_allocated: bool,
    ) -> Result<RoomForBequest<'_>> {
        let (ceiling, era) = (&self.budget.ceiling, self.catalog.era());
        let Some(newest) = self.catalog.newest() else {
            return Ok((era, ceiling.granted.take(0)));
        };
        let whole = clearing
            .whole
            .as_ref()
            .map_or(0..0, |(blocks, _)| blocks.clone());
        let (mut held_blocks, mut item_bytes) = (0, 0);
        let add = |extent: &Extent| {
            let held = extent
                .clipped(&whole)
                .filter(|it| it.data.is_some() && it.born <= newest);
            held_blocks += held.as_ref().map_or(0, Extent::len);
            item_bytes += held.map_or(0, |held| counted_for_past_extent(held.len()));
            false
        };
        let counted = self.extents.find(pass.class, object.id, whole.clone(), add);
        self.env.unless_killed(pass, counted).await??;
        let (owner, doubles) = (
            object.state.lock().record.owner,
            stays_allocated && held_blocks > 0,
        );
        let blocks =
            blocks_worth_items(item_bytes) + SPARE_BLOCKS_PER_EDGE * clearing.edges.len() as u64;
        let kept_blocks = || self.accounts.kept_from(|| owner, None);
        let portion = match (doubles, blocks) {
            (true, _) => {
                (ceiling.grant_after_checkpoint(Intent::Grow, blocks + held_blocks, kept_blocks))
                    .await?
            }
            (false, 0) => ceiling.granted.take(0),
            (false, _) => (ceiling.grant_after_checkpoint(Intent::Bequeath, blocks, || 0)).await?,
        };
        Ok((era, portion))
    }

    /// The blocks that `bytes` cover in part and that have data there, with zeros in its place.
    async fn zeroed_edges(
        &self,
        pass: &Pass,
        writing: &Writing<'_>,
        bytes: &Range<u64>,
        charge: CacheCharge,
    ) -> Result<Vec<(u64, Bytes)>> {
        let head = bytes.start..bytes.end.min(bytes.start.next_multiple_of(BLOCK));
        let tail = head.end.max(bytes.end / BLOCK * BLOCK)..bytes.end;
        let mut buffer = AlignedBuffer::zeroed(EDGE_BLOCKS as usize * BLOCK_BYTES);
        let mut changed = Vec::new();
        for edge in [head, tail].into_iter().filter(|edge| !edge.is_empty()) {
            let blocks = blocks_of(&edge);
            let content = self
                .reader
                .read_blocks(pass, writing.object, blocks)
                .await?;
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
        &self,
        pass: &Pass,
        writing: &Writing<'_>,
        mut clearing: Clearing<'_>,
        (paid_in, mut bequest): RoomForBequest<'_>,
        new: fn(Range<u64>) -> Option<Extent>,
    ) -> Result<()> {
        if let Some(earmark) = &mut clearing.earmark {
            for (block, data) in clearing.edges {
                self.writer
                    .make_dirty(pass, writing, block, data, earmark, |state| {
                        let spare_blocks = SPARE_BLOCKS_PER_EDGE.min(bequest.blocks());
                        bequest.hand_over(spare_blocks);
                        state.spare_blocks += spare_blocks;
                    })?;
            }
        }
        let Some((blocks, mapping)) = clearing.whole else {
            return Ok(());
        };
        let extents = &self.extents;
        extents
            .remap_in_steps(pass, writing, &mapping, blocks, new, Some(paid_in))
            .await
    }
}
