//! Frees what only deleted snapshots had, in small steps, in the class `maintenance`.
//!
//! It reads only the listings of lifetimes that no snapshot is left in. A snapshot's record goes last,
//! so that after a crash the next mount goes on from where this stopped. It adds no item, and so
//! needs no space.

use std::sync::Arc;

use super::budget::Budget;
use super::core::Core;
use super::draft::Committer;
use super::env::Env;
use super::error::{Error, Result};
use super::journal::Index;
use super::layout::era::Era;
use super::layout::extent::Extent;
use super::layout::key;
use super::layout::node::Entry;
use super::layout::past::{self, Held, Lifetime, SnapshotRecord};
use super::snapshots::Catalog;
use crate::config::ClassId;

const CLASS: ClassId = ClassId::MAINTENANCE;
const ITEMS_PER_STEP: usize = 256;

pub struct Sweeper {
    env: Arc<Env>,
    index: Arc<Index>,
    budget: Arc<Budget>,
    catalog: Arc<Catalog>,
    committer: Arc<Committer>,
    changing: tokio::sync::Mutex<()>,
}

impl Sweeper {
    pub fn new(
        core: &Core,
        budget: &Arc<Budget>,
        catalog: &Arc<Catalog>,
        committer: &Arc<Committer>,
    ) -> Arc<Self> {
        Arc::new(Self {
            env: core.env.clone(),
            index: core.journal.index.clone(),
            budget: budget.clone(),
            catalog: catalog.clone(),
            committer: committer.clone(),
            changing: tokio::sync::Mutex::default(),
        })
    }

    /// While the result lives, nothing else changes or frees what is in the past.
    pub async fn lock(&self) -> tokio::sync::MutexGuard<'_, ()> {
        self.changing.lock().await
    }

    /// Waits for a deleted snapshot, and frees the space of all. Fails once the volume takes no more
    /// changes.
    pub async fn sweep_all(&self) -> Result<()> {
        let (health, catalog) = (&self.env.health, &self.catalog);
        let is_due = || catalog.next_unswept().is_some() && health.accepting().is_ok();
        health.wait_until(&catalog.changed, is_due).await?;
        while let Some(number) = catalog.next_unswept() {
            match self.sweep(number).await {
                Ok(()) => {}
                Err(stopped @ Error::ReadOnly(_)) => return Err(stopped),
                Err(error) => log::error!(
                    "cannot free the space of a deleted snapshot: {error}; it stays in use until the \
                     next mount, or if the volume is damaged, until `qosfs fsck --repair` has run"
                ),
            }
            catalog.finish_sweep(number);
        }
        Ok(())
    }

    /// The lifetimes that end with a snapshot lie between its two neighbours.
    async fn sweep(&self, number: Era) -> Result<()> {
        let first = self.catalog.earliest_like(number);
        // The era first, since a snapshot that begins in between ends it.
        let (era, next) = (self.catalog.era(), self.catalog.oldest_after(number));
        let from = |last| past::held_from(Lifetime { last, first });
        let end = Lifetime {
            last: next.unwrap_or(era),
            first: Era::default(),
        };
        let (mut keys, mut limit) = (from(number)..past::held_from(end), 1);
        while !keys.is_empty() {
            self.env.health.accepting()?;
            self.env.pool.pay_debt(CLASS).await;
            let _changing = self.lock().await;
            let mut items = self.index.scan(CLASS, &keys, limit).await?;
            let Some((head, _)) = items.first() else {
                break;
            };
            let (lifetime, _) = past::split_held(head)?;
            if lifetime.first < first {
                (keys.start, limit) = (from(lifetime.last), 1);
                continue;
            }
            let is_dead = |(key, _): &Entry| {
                past::split_held(key).is_ok_and(|(lifetime, _)| !self.catalog.holds(lifetime))
            };
            items.truncate(items.iter().take_while(|item| is_dead(item)).count());
            let Some((last, _)) = items.last() else {
                return Err(Error::damaged("a snapshot's listing is out of place"));
            };
            (keys.start, limit) = (key::key_after(last), ITEMS_PER_STEP);
            self.free(&items).await?;
        }
        let mut draft = self.committer.draft(CLASS);
        draft.record.delete(&SnapshotRecord::key(number));
        draft.commit().await
    }

    async fn free(&self, held: &[Entry]) -> Result<()> {
        self.budget.headroom.make_room_to_keep().await?;
        let (mut draft, mut blocks) = (self.committer.draft(CLASS), 0);
        for (key, _) in held {
            draft.record.delete(key);
            let (lifetime, Held::Listing(item)) = past::split_held(key)? else {
                continue;
            };
            let version = past::past_key(item, lifetime);
            if key::is_extent(item)
                && let Some(value) = self.index.get(CLASS, &version).await?
                && let extent = Extent::decode(item, value)?
                && let Some(span) = extent.span().filter(|span| !span.is_empty())
            {
                draft.record.mark_free(&span);
                blocks += extent.len();
            }
            draft.record.delete(&version);
        }
        draft.bequest.swept_blocks = blocks;
        draft.commit().await?;
        self.budget.ceiling.granted.give_back(blocks);
        self.catalog.changed.notify(usize::MAX);
        Ok(())
    }
}
