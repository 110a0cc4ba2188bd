//! Sets space aside for a change, and waits for some if the [`Budget`] has none just now.
//!
//! The waits here write out the data of every object and finish deletes, so a caller must hold no
//! object's lock.

use std::sync::Arc;

use super::accounts::{Accounts, Charge, Names, Usage};
use super::budget::{
    Budget, Intent, Portion, Tally, blocks_for_new_items, blocks_worth_items, less_their_extents,
};
use super::core::Core;
use super::draft::Committer;
use super::env::Env;
use super::error::{Error, Result};
use super::journal::Checkpoints;
use super::layout::BLOCK;
use super::layout::object::ClassKey;
use super::reaper::Reaper;
use super::snapshots::Catalog;
use super::space::Space;
use super::write_back::WriteBack;
use crate::config::ClassId;
use crate::runtime::{MILLISECOND, Nanos};

/// How long a checkpoint is put off for dirty data, whose class may be slow, to free more.
const WRITE_OUT_PATIENCE: Nanos = 250 * MILLISECOND;
/// Beginning a change to items sets nothing aside. This has room for the small ones under way.
const BLOCKS_FOR_SMALL_CHANGES: u64 = (1 << 20) / BLOCK;

pub struct Room {
    env: Arc<Env>,
    space: Arc<Space>,
    checkpoints: Arc<Checkpoints>,
    budget: Arc<Budget>,
    catalog: Arc<Catalog>,
    accounts: Arc<Accounts>,
    reaper: Arc<Reaper>,
    write_back: Arc<WriteBack>,
    /// Those who wait for headroom are served in order.
    line: tokio::sync::Mutex<()>,
    /// What the first of them needs, and others have to leave.
    awaited: Tally,
    /// Shared by the moves of data that have taken blocks for their copies.
    moves: tokio::sync::RwLock<()>,
}

/// What a change to a file's content asks of the volume.
#[derive(Clone, Copy)]
pub struct Need {
    pub owner: ClassKey,
    /// Those that the file lacks. They count against its owner.
    pub new_blocks: u64,
    /// Those that it replaces and a snapshot keeps.
    pub displaced_blocks: u64,
}

/// The room for a [`Need`], which goes back on drop unless it has been handed over.
pub struct Grant<'a> {
    portion: Portion<'a>,
    charge: Charge<'a>,
    pub new_blocks: u64,
}

impl Need {
    /// A displaced block may get an extent, a listing and a sum of its own in the past.
    fn blocks(self) -> u64 {
        self.new_blocks + self.displaced_blocks + self.displaced_blocks.div_ceil(6)
    }
}

impl Grant<'_> {
    /// The file now has so many of the new blocks.
    pub fn hand_over(&mut self, blocks: u64) {
        let blocks = blocks.min(self.new_blocks);
        self.new_blocks -= blocks;
        self.portion.hand_over(blocks);
        self.charge.hand_over(Usage::of(blocks, 0));
    }

    /// Gives what is set aside for displaced blocks, which the caller has to give back in the end.
    pub fn hand_over_spare(&mut self) -> u64 {
        let spare_blocks = self.portion.blocks() - self.new_blocks;
        self.portion.hand_over(spare_blocks);
        spare_blocks
    }
}

impl Room {
    pub fn new(
        core: &Core,
        committer: &Committer,
        reaper: &Arc<Reaper>,
        write_back: &Arc<WriteBack>,
    ) -> Arc<Self> {
        Arc::new(Self {
            env: core.env.clone(),
            space: core.space.clone(),
            checkpoints: core.journal.checkpoints.clone(),
            budget: committer.budget.clone(),
            catalog: committer.catalog.clone(),
            accounts: committer.accounts.clone(),
            reaper: reaper.clone(),
            write_back: write_back.clone(),
            line: tokio::sync::Mutex::default(),
            awaited: Tally::default(),
            moves: tokio::sync::RwLock::default(),
        })
    }

    /// Sees to the space of a small change to items.
    pub async fn make(&self, class: ClassId, intent: Intent) -> Result<()> {
        if intent == Intent::Keep {
            return self.budget.headroom.make_room_to_keep().await;
        }
        self.grant(intent, 0, || self.kept_from(class, 0)).await?;
        self.earmark(class, BLOCKS_FOR_SMALL_CHANGES)
            .await
            .map(drop)
    }

    /// Sets aside what items of so many bytes need, until they are committed.
    pub async fn for_items(
        &self,
        class: ClassId,
        intent: Intent,
        bytes: u64,
    ) -> Result<[Portion<'_>; 2]> {
        let blocks = blocks_worth_items(bytes);
        Ok([
            (self.grant(intent, blocks, || self.kept_from(class, blocks))).await?,
            self.earmark(class, blocks_for_new_items(bytes)).await?,
        ])
    }

    /// Lets files have `blocks` more, beside the `kept_blocks` that are reserved for others. It may
    /// wait for deletes, and writes nobody's data out.
    pub async fn grant(
        &self,
        intent: Intent,
        blocks: u64,
        kept_blocks: impl Fn() -> u64 + Send + Sync,
    ) -> Result<Portion<'_>> {
        match self.budget.ceiling.try_grant(intent, blocks, kept_blocks()) {
            Some(grant) => Ok(grant),
            None => Box::pin(self.grant_after_deletes(intent, blocks, kept_blocks)).await,
        }
    }

    /// A change that needs nothing is granted however full the volume is.
    pub fn try_grant(&self, need: Need) -> Option<Grant<'_>> {
        let ceiling = &self.budget.ceiling;
        let portion = match need.blocks() {
            0 => ceiling.granted.take(0),
            blocks => ceiling.try_grant(Intent::Grow, blocks, self.kept_beside(need))?,
        };
        Some(Grant {
            portion,
            charge: self.accounts.try_charge(need.owner, need.new_blocks)?,
            new_blocks: need.new_blocks,
        })
    }

    /// Returns when [`Self::try_grant`] would have said yes, and fails if waiting cannot bring that.
    pub async fn wait_for(&self, need: Need) -> Result<()> {
        let usage = Usage::of(need.new_blocks, 0);
        drop(
            self.accounts
                .charge(need.owner, &Names::default(), usage)
                .await?,
        );
        let granted = self.grant(Intent::Grow, need.blocks(), || self.kept_beside(need));
        granted.await.map(drop)
    }

    /// Free blocks for a change to be written to.
    pub async fn earmark(&self, class: ClassId, blocks: u64) -> Result<Portion<'_>> {
        match self
            .budget
            .headroom
            .try_earmark(blocks, self.awaited.blocks())
        {
            Some(earmark) => Ok(earmark),
            None => Box::pin(self.earmark_in_line(class, blocks)).await,
        }
    }

    /// Keeps accepted changes from counting on the blocks of a device that is to leave.
    pub async fn earmark_device(&self, class: ClassId, blocks: u64) -> Result<Portion<'_>> {
        self.earmark(class, less_their_extents(blocks)).await
    }

    /// What files may have less once a device of `blocks` has left.
    pub async fn lost_with_device(&self, blocks: u64) -> Result<u64> {
        if self.budget.ceiling.is_overfilled() {
            // Deletes may show the overfill to be smaller than it was taken for.
            self.reaper.wait().await?;
            self.checkpoints.take().await?;
        }
        Ok(self.budget.ceiling.lost_with_device(blocks))
    }

    /// [`Self::reclaim`] waits for as long as the result lives, so closing the volume or removing a
    /// device leaves no copy half made. Its holder must not wait for room.
    pub async fn begin_move(&self) -> Result<impl Send> {
        let under_way = self.moves.read().await;
        self.env.health.accepting().map(|()| under_way)
    }

    /// Makes everything durable, and frees all that overwrites and deletes have given up.
    pub async fn reclaim(&self, class: ClassId) -> Result<()> {
        drop(self.moves.write().await);
        self.write_back.write_out_all(class).await?;
        self.reaper.wait().await?;
        self.checkpoints.take().await
    }

    fn kept_from(&self, class: ClassId, blocks: u64) -> u64 {
        (self.accounts).kept_from(|| self.accounts.owner_for(class), Some(blocks))
    }

    /// Displaced blocks use up nobody's reserve, so one cannot let them come before another.
    fn kept_beside(&self, need: Need) -> u64 {
        let covered = (need.displaced_blocks == 0).then_some(need.new_blocks);
        self.accounts.kept_from(|| need.owner, covered)
    }

    async fn grant_after_deletes(
        &self,
        intent: Intent,
        blocks: u64,
        kept_blocks: impl Fn() -> u64 + Send + Sync,
    ) -> Result<Portion<'_>> {
        if blocks > self.space.blocks().total {
            return Err(Error::NoSpace);
        }
        let (ceiling, catalog) = (&self.budget.ceiling, &self.catalog);
        let is_over =
            || catalog.unswept() == 0 || ceiling.try_grant(intent, blocks, kept_blocks()).is_some();
        self.env
            .health
            .wait_until(&catalog.changed, is_over)
            .await?;
        self.reaper.wait().await?;
        (ceiling.grant_after_checkpoint(intent, blocks, kept_blocks)).await
    }

    async fn earmark_in_line(&self, class: ClassId, blocks: u64) -> Result<Portion<'_>> {
        if blocks > self.space.blocks().total {
            return Err(Error::NoSpace);
        }
        let headroom = &self.budget.headroom;
        let earmarked = &headroom.earmarked;
        let _first_in_line = self.line.lock().await;
        let _awaited = self.awaited.take(blocks);
        let mut has_reclaimed = false;
        loop {
            // A checkpoint under way has taken blocks, and is about to give more back.
            let no_checkpoint = self.checkpoints.lock().await;
            let is_hopeless = earmarked.blocks() == 0 && headroom.eventual_blocks() < blocks;
            match headroom.try_earmark(blocks, 0) {
                Some(earmark) => return Ok(earmark),
                None if is_hopeless && has_reclaimed => return Err(Error::NoSpace),
                None => drop(no_checkpoint),
            }
            has_reclaimed = is_hopeless;
            if is_hopeless {
                self.reclaim(class).await?;
                continue;
            }
            self.write_back.hurry_all(class);
            let written =
                (self.env.health).wait_until(&earmarked.emptied, || earmarked.blocks() == 0);
            let due = self.env.runtime.now() + WRITE_OUT_PATIENCE;
            self.env.runtime.until(due, written).await.transpose()?;
            if let Some(earmark) = headroom.try_earmark(blocks, 0) {
                return Ok(earmark);
            }
            self.checkpoints.take().await?;
        }
    }
}
