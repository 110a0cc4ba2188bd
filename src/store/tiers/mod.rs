//! Which tier data belongs on. It follows the file's or the class's `tier`, and otherwise its heat.
//!
//! A class makes room on the fast tier only at its own cost, so none can evict another's data.

mod heat;
mod ledger;
mod migrate;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use self::heat::{HOT, Heat};
pub(super) use self::ledger::Claim;
use self::ledger::Ledger;
use self::migrate::Migrations;
use super::Store;
use super::layout::BLOCK;
use super::layout::address::DeviceId;
use super::layout::extent::Extent;
use super::layout::object::{Owner, Pin};
use super::object::{Resident, State};
use super::pool::STRIPE_BLOCKS;
use crate::config::{ClassId, Tier};
use crate::throttle::Pass;

#[derive(Default)]
pub(super) struct Tiers {
    pub ledger: Arc<Ledger>,
    reviewing: Mutex<()>,
    heat: Mutex<Heat>,
    migrations: Migrations,
}

impl Store {
    /// Works the bounds out anew, after a change in the classes or the devices.
    pub(super) fn review_tiers(&self) {
        let preferences = self.env.pool.preferences();
        let fast = preferences
            .devices_of(Tier::Fast)
            .iter()
            .map(|device| self.space.blocks_on(*device).total);
        let fast_blocks = fast.sum();
        // Under the lock, or of two reloads the earlier could set its bounds last.
        let reviewing = self.tiers.reviewing.lock();
        let config = self.env.governor.config();
        self.tiers.ledger.set_bounds(&config, fast_blocks);
        for (id, class) in config.classes_by_id() {
            let (ledger, owner) = (self.tiers.ledger.clone(), Owner::named(&class.name));
            let fast_bytes = move || ledger.stored_blocks(owner) * BLOCK;
            *self.env.governor.counters(id).fast_bytes.lock() = Some(Box::new(fast_bytes));
        }
        drop(reviewing);
        if preferences.has_both_tiers() {
            self.enforce_bounds_later();
        }
    }

    /// The devices for `blocks` of an object, the best first.
    pub(super) fn devices_for_data(
        &self,
        object: &Resident,
        blocks: &Range<u64>,
    ) -> (Vec<DeviceId>, Option<Claim>) {
        let preferences = self.env.pool.preferences();
        let mut claim = None;
        if preferences.has_both_tiers()
            && self.belongs_on(object, blocks.start / STRIPE_BLOCKS) == Tier::Fast
        {
            let owner = object.state.lock().record.fast.owner;
            claim = self.tiers.ledger.claim(owner, blocks.end - blocks.start);
        }
        let tier = if claim.is_some() {
            Tier::Fast
        } else {
            Tier::Slow
        };
        (preferences.for_data(object.id, blocks.start, tier), claim)
    }

    pub(super) fn note_write(&self, pass: &Pass, object: &Resident) {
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
    pub(super) fn note_read(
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
        let counters = self.env.governor.counters(pass.class);
        counters
            .fast_read_bytes
            .fetch_add(fast_blocks * BLOCK, Relaxed);
        counters
            .slow_read_bytes
            .fetch_add(slow_blocks * BLOCK, Relaxed);

        let config = self.env.governor.config();
        let reader_tier = config
            .classes
            .get(pass.class.index())
            .and_then(|class| class.tier);
        if pass.class == ClassId::MAINTENANCE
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
            .tiers
            .heat
            .lock()
            .visit(
                pass.class,
                (object.id, stripe),
                blocks,
                self.env.runtime.now(),
            )
            .is_some();
        let is_misplaced = match self.belongs_on(object, stripe) {
            Tier::Fast => slow_blocks > 0,
            // Data that has merely cooled stays until its room is needed.
            Tier::Slow => fast_blocks > 0 && object.state.lock().record.pin.is_some(),
        };
        if is_new_visit && is_misplaced {
            self.migrate_later(pass.class, object, stripe);
        }
    }

    fn belongs_on(&self, object: &Resident, stripe: u64) -> Tier {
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

    fn heat_of(&self, object: &Resident, stripe: u64) -> f32 {
        self.tiers
            .heat
            .lock()
            .score((object.id, stripe), self.env.runtime.now())
    }
}

/// An object's fast blocks count against the class that used it last while it had none.
fn adopt(state: &mut State, config: &crate::config::Config, class: ClassId) {
    if state.record.fast.blocks == 0
        && state.schedule.batches_started == state.schedule.batches_ended
        && let Some(class) = config.classes.get(class.index())
    {
        state.record.fast.owner = Owner::named(&class.name);
    }
}
