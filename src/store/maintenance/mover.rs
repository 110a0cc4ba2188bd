//! Moves stripes between the tiers, one at a time, in the class `maintenance`.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::past_mover::PastMover;
use crate::config::{ClassId, Tier};
use crate::store::data::Rewriter;
use crate::store::env::Env;
use crate::store::extents::Extents;
use crate::store::journal::Index;
use crate::store::layout::extent::{END_BLOCK, Extent};
use crate::store::layout::key::{self, Key};
use crate::store::layout::object::{ClassKey, Pin};
use crate::store::layout::past::all_past;
use crate::store::objects::{Objects, Resident};
use crate::store::pool::STRIPE_BLOCKS;
use crate::store::services::Services;
use crate::store::space::Space;
use crate::store::tiers::{Tiers, Wish};
use crate::store::write_back::WAVE_BLOCKS;
use crate::store::{Error, ObjectId, Result};
use crate::throttle::Pass;

const CLASS: ClassId = ClassId::MAINTENANCE;
/// How far the search for a cold stripe goes for the sake of one hot one.
const SWEEP_STEPS: usize = 64;
/// A stripe replaces only one that is this many times colder, so that two never take turns.
const HEAT_MARGIN: f32 = 2.0;

/// Enough to bring a checkpoint, and with it the space, soon.
const EVICTED_PAST_BYTES: u64 = 32 << 20;

/// Where the search among each class's fast data goes on: an object and a block.
type Hands = BTreeMap<ClassKey, (ObjectId, u64)>;

pub struct Mover {
    env: Arc<Env>,
    space: Arc<Space>,
    index: Arc<Index>,
    objects: Arc<Objects>,
    tiers: Arc<Tiers>,
    extents: Arc<Extents>,
    rewriter: Arc<Rewriter>,
    past_mover: Arc<PastMover>,
    /// Where the search for fast data that only snapshots have goes on.
    unsearched_past: tokio::sync::Mutex<Range<Key>>,
}

impl Mover {
    pub fn new(
        services: &Services,
        rewriter: &Arc<Rewriter>,
        past_mover: &Arc<PastMover>,
    ) -> Arc<Self> {
        Arc::new(Self {
            env: services.core.env.clone(),
            space: services.core.space.clone(),
            index: services.core.journal.index.clone(),
            objects: services.objects.clone(),
            tiers: services.tiers.clone(),
            extents: services.extents.clone(),
            rewriter: rewriter.clone(),
            past_mover: past_mover.clone(),
            unsearched_past: all_past().into(),
        })
    }

    /// Runs until the volume takes no more changes.
    pub async fn run(&self) -> Result<()> {
        let mut hands = Hands::new();
        loop {
            let moved = match self.tiers.wishes.next(&self.env.health).await? {
                Wish::Move(object, stripe) => self.fulfil_wish(&mut hands, &object, stripe).await,
                Wish::EnforceBounds => self.enforce_bounds(&mut hands).await,
            };
            self.env.health.writable()?;
            if let Err(error) = moved {
                log::warn!("data stays on the tier where it is: {error}");
            }
        }
    }

    async fn fulfil_wish(
        &self,
        hands: &mut Hands,
        object: &Arc<Resident>,
        stripe: u64,
    ) -> Result<()> {
        let tier = self.tiers.belongs_on(object, stripe);
        if tier == Tier::Fast {
            let extents = self
                .extents
                .within(CLASS, object.id, &blocks_of(stripe), usize::MAX)
                .await?;
            let misplaced = extents.iter().filter(|extent| self.is_off(tier, extent));
            let blocks = misplaced
                .filter_map(|extent| extent.clipped(&blocks_of(stripe)))
                .map(|extent| extent.len())
                .sum();
            let record = object.state.lock().record;
            let heat = record
                .pin
                .map_or_else(|| self.tiers.heat_of(object, stripe), |_| f32::MAX);
            for _ in 0..SWEEP_STEPS {
                if self.tiers.fast_space.has_room(record.fast.class, blocks) {
                    return self.move_stripe(object, stripe, tier).await;
                }
                self.sweep(hands, record.fast.class, Some(heat / HEAT_MARGIN))
                    .await?;
            }
            return Ok(());
        }
        self.move_stripe(object, stripe, tier).await
    }

    /// Takes one turn of the hand, from the start, for each class that has more than it may.
    async fn enforce_bounds(&self, hands: &mut Hands) -> Result<()> {
        for class in self.tiers.fast_space.over_their_bounds() {
            hands.remove(&class);
            while !self.tiers.fast_space.has_room(class, 0)
                && self.sweep(hands, class, None).await?
            {}
        }
        Ok(())
    }

    /// Moves the hand one step over `class`'s fast data, and evicts the stripe there unless it is
    /// pinned or as hot as `spared_heat`. False when the hand has come round.
    async fn sweep(
        &self,
        hands: &mut Hands,
        class: ClassKey,
        spared_heat: Option<f32>,
    ) -> Result<bool> {
        let (from, block) = hands.remove(&class).unwrap_or_default();
        let keys = key::fast_object(class, from)..key::fast_object(class, ObjectId(u64::MAX));
        let listed = self.index.scan(CLASS, &keys, 1).await?.pop();
        let Some(id) = listed.and_then(|(key, _)| key::object_of_fast(&key)) else {
            return Ok(false);
        };
        hands.insert(class, (ObjectId(id.0 + 1), 0));
        let object = match self.objects.load(CLASS, id).await {
            Err(Error::NoSuchObject(_)) => return Ok(true),
            object => object?,
        };
        let is_pinned = object.state.lock().record.pin.map(Pin::tier) == Some(Tier::Fast);
        if is_pinned && spared_heat.is_some() {
            return Ok(true);
        }
        let rest = if id == from { block } else { 0 }..END_BLOCK;
        let Some(extent) = self
            .extents
            .find(CLASS, id, rest.clone(), |extent| {
                self.is_off(Tier::Slow, extent)
            })
            .await?
        else {
            return Ok(true);
        };
        let stripe = extent.blocks.start.max(rest.start) / STRIPE_BLOCKS;
        hands.insert(class, (id, blocks_of(stripe).end));
        if spared_heat.is_none_or(|heat| self.tiers.heat_of(&object, stripe) < heat) {
            self.tiers.forget_heat(&object, stripe);
            self.move_stripe(&object, stripe, Tier::Slow).await?;
        }
        Ok(true)
    }

    /// The copy is placed by the same rule that asked for the move.
    async fn move_stripe(&self, object: &Arc<Resident>, stripe: u64, to: Tier) -> Result<()> {
        if self.free_blocks_on(to) < STRIPE_BLOCKS {
            return match to {
                Tier::Fast => self.evict_past().await,
                Tier::Slow => Ok(()),
            };
        }
        self.rewriter
            .rewrite_if(&Pass::of(CLASS), object, blocks_of(stripe), |extent| {
                self.is_off(to, extent)
            })
            .await
    }

    /// What only snapshots have counts against no class, and stays fast until its room is needed.
    async fn evict_past(&self) -> Result<()> {
        let (mut keys, mut moved_bytes) = (self.unsearched_past.lock().await, 0);
        let fast_devices = self.env.pool.preferences().fast_devices;
        for _ in 0..SWEEP_STEPS {
            if self.free_blocks_on(Tier::Slow) < 2 * WAVE_BLOCKS {
                break;
            }
            moved_bytes += self.past_mover.step(&mut keys, fast_devices).await?;
            if keys.is_empty() {
                *keys = all_past();
                break;
            } else if moved_bytes >= EVICTED_PAST_BYTES {
                break;
            }
        }
        Ok(())
    }

    fn free_blocks_on(&self, tier: Tier) -> u64 {
        let preferences = self.env.pool.preferences();
        let devices = preferences.devices_of(tier).iter();
        devices
            .map(|device| self.space.blocks_on(*device).free)
            .sum()
    }

    fn is_off(&self, tier: Tier, extent: &Extent) -> bool {
        extent.data.is_some()
            && extent.is_on(self.env.pool.preferences().fast_devices) != (tier == Tier::Fast)
    }
}

fn blocks_of(stripe: u64) -> Range<u64> {
    stripe * STRIPE_BLOCKS..(stripe + 1) * STRIPE_BLOCKS
}
