//! Which tier data belongs on, on a volume that has fast and slow devices.
//!
//! 1. A write or read **pins** its object to the `tier` of the file or of the class, if there is one.
//!    Reads also **heat** the stripe that they visit.
//! 2. Write-back asks [`Tiers::devices_for_data`] where a stripe goes: to the tier of its pin, or
//!    without one to the fast tier if it is hot. Fast blocks are **allotted** from the part of the
//!    fast tier that the object's class may have. If that is used up, the data goes to the slow tier.
//! 3. The commit of the extent turns the allotment into **stored** blocks of that class.
//! 4. A read that finds a stripe on the wrong tier leaves a **wish**. The mover, a job of
//!    `maintenance`, copies the stripe to where step 2 would place it now.
//!
//! The mover makes room for a class only by evicting that class's colder stripes, so no class can
//! evict another's data.

mod fast_space;
mod heat;
mod wishes;

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

pub use self::fast_space::{Allotment, FastSpace};
use self::heat::{HOT, Heat};
pub use self::wishes::Wish;
use self::wishes::Wishes;
use super::core::Core;
use super::env::Env;
use super::layout::BLOCK;
use super::layout::address::DeviceId;
use super::layout::extent::Extent;
use super::layout::object::{ClassKey, Pin};
use super::objects::{Resident, State};
use super::pool::STRIPE_BLOCKS;
use super::space::Space;
use crate::config::{ClassId, Config, Tier};
use crate::stats::Counter;
use crate::throttle::Pass;

pub struct Tiers {
    env: Arc<Env>,
    space: Arc<Space>,
    pub fast_space: Arc<FastSpace>,
    pub wishes: Wishes,
    heat: Mutex<Heat>,
    reviewing: Mutex<()>,
}

impl Tiers {
    pub async fn load(core: &Core) -> Arc<Self> {
        let tiers = Arc::new(Self {
            env: core.env.clone(),
            space: core.space.clone(),
            fast_space: Arc::default(),
            wishes: Wishes::default(),
            heat: Mutex::default(),
            reviewing: Mutex::default(),
        });
        if let Err(error) = tiers.fast_space.load(&core.journal.index).await {
            log::warn!("the classes' use of the fast tier is unknown: {error}");
        }
        let weak = Arc::downgrade(&tiers);
        core.env.governor.after_each_change(move || {
            weak.upgrade()
                .iter()
                .for_each(|tiers| tiers.review_bounds())
        });
        tiers.review_bounds();
        tiers
    }

    /// Works the bounds out anew, after a change in the classes or the devices.
    pub fn review_bounds(&self) {
        let preferences = self.env.pool.preferences();
        let fast = preferences
            .devices_of(Tier::Fast)
            .iter()
            .map(|device| self.space.blocks_on(*device).total);
        let fast_blocks = fast.sum();
        // Under the lock, or of two reloads the earlier could set its bounds last.
        let reviewing = self.reviewing.lock();
        let config = self.env.governor.config();
        self.fast_space.set_bounds(&config, fast_blocks);
        for (id, class) in config.classes_by_id() {
            if config.family(id) != id {
                *self.env.governor.counters(id).fast_bytes.lock() = None;
                continue;
            }
            let (fast_space, key) = (self.fast_space.clone(), ClassKey::named(&class.name));
            let fast_bytes = move || fast_space.stored_blocks(key) * BLOCK;
            *self.env.governor.counters(id).fast_bytes.lock() = Some(Box::new(fast_bytes));
        }
        drop(reviewing);
        if preferences.has_both_tiers() {
            self.wishes.enforce_bounds();
        }
    }

    /// The devices for `blocks` of an object, the best first.
    pub fn devices_for_data(
        &self,
        object: &Resident,
        blocks: &Range<u64>,
    ) -> (Vec<DeviceId>, Option<Allotment>) {
        debug_assert_eq!(
            blocks.start / STRIPE_BLOCKS,
            (blocks.end - 1) / STRIPE_BLOCKS,
            "the blocks are of one stripe"
        );
        let preferences = self.env.pool.preferences();
        let mut allotment = None;
        if preferences.has_both_tiers()
            && self.belongs_on(object, blocks.start / STRIPE_BLOCKS) == Tier::Fast
        {
            let key = object.state.lock().record.fast.class;
            allotment = self.fast_space.allot(key, blocks.end - blocks.start);
        }
        let tier = if allotment.is_some() {
            Tier::Fast
        } else {
            Tier::Slow
        };
        (
            preferences.for_data(object.id, blocks.start, tier),
            allotment,
        )
    }

    /// Pins the object as the pass or its class asks.
    pub fn note_write(&self, pass: &Pass, object: &Resident) {
        let config = self.env.governor.config();
        let class_tier = config
            .classes
            .get(pass.class.index())
            .and_then(|class| class.tier);
        let mut state = object.state.lock();
        state.record.pin = pass.tier.map(Pin::File).or(class_tier.map(Pin::Class));
        adopt(&mut state, &config, pass.class);
    }

    /// Counts a read of `blocks`, of which the devices gave `stored`, and has misplaced data moved.
    pub fn note_read(
        &self,
        pass: &Pass,
        object: &Arc<Resident>,
        blocks: &Range<u64>,
        stored: &[Extent],
    ) {
        let preferences = self.env.pool.preferences();
        if !preferences.has_both_tiers() {
            return;
        }
        let (mut fast_blocks, mut slow_blocks) = (0, 0);
        for extent in stored {
            *(if extent.is_on(preferences.fast_devices) {
                &mut fast_blocks
            } else {
                &mut slow_blocks
            }) += extent.len();
        }
        let (counters, now) = (
            self.env.governor.counters(pass.class),
            self.env.runtime.now(),
        );
        counters.add(now, Counter::FastReadBytes, fast_blocks * BLOCK);
        counters.add(now, Counter::SlowReadBytes, slow_blocks * BLOCK);

        let config = self.env.governor.config();
        let reader_tier = config
            .classes
            .get(pass.class.index())
            .and_then(|class| class.tier);
        if pass.class == ClassId::MAINTENANCE
            || object.is_in_snapshot()
            || reader_tier == Some(Tier::Slow) && pass.tier.is_none()
        {
            return;
        }
        {
            let mut state = object.state.lock();
            let class_pin = state.record.pin.filter(|pin| matches!(pin, Pin::Class(_)));
            state.record.pin = pass.tier.map(Pin::File).or(class_pin);
            adopt(&mut state, &config, pass.class);
        }
        let stripe = blocks.start / STRIPE_BLOCKS;
        let is_new_visit = self
            .heat
            .lock()
            .visit(pass.class, (object.id, stripe), blocks, now)
            .is_some();
        let is_misplaced = match self.belongs_on(object, stripe) {
            Tier::Fast => slow_blocks > 0,
            // Data that has merely cooled stays until its room is needed.
            Tier::Slow => fast_blocks > 0 && object.state.lock().record.pin.is_some(),
        };
        if is_new_visit && is_misplaced {
            self.wishes.add(pass.class, object, stripe);
        }
    }

    pub fn belongs_on(&self, object: &Resident, stripe: u64) -> Tier {
        let pin = object.state.lock().record.pin;
        pin.map_or_else(
            || {
                if self.heat_of(object, stripe) >= HOT {
                    Tier::Fast
                } else {
                    Tier::Slow
                }
            },
            Pin::tier,
        )
    }

    /// So that an evicted stripe is not placed on the fast tier again.
    pub fn forget_heat(&self, object: &Resident, stripe: u64) {
        self.heat.lock().forget((object.id, stripe));
    }

    pub fn heat_of(&self, object: &Resident, stripe: u64) -> f32 {
        self.heat
            .lock()
            .score((object.id, stripe), self.env.runtime.now())
    }
}

/// An object's fast blocks count against the class that used it last while it had none. Those of
/// an automatic child count against its parent, since they outlast the child.
fn adopt(state: &mut State, config: &Config, class: ClassId) {
    if state.record.fast.blocks == 0
        && state.schedule.waves_started == state.schedule.waves_ended
        && state.schedule.moves == 0
        && let Some(class) = config.classes.get(config.family(class).index())
    {
        state.record.fast.class = ClassKey::named(&class.name);
    }
}
