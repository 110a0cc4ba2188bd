//! Keeps account of promised rates: who is behind, and who goes first when not all can be met.
//!
//! Service is counted as time: 5 MB keep a promise of 10 MB/s for half a second. Each promise has the
//! time up to which it is met, and is behind once the clock has passed that. Classes' reservations and
//! files' rates are both kept this way.

use std::collections::BTreeMap;

use crate::runtime::{MILLISECOND, Nanos};

/// A shortfall older than this is not made up for.
const MOST_BEHIND: Nanos = 500 * MILLISECOND;
/// Service may run this far ahead of a rate, so that it comes in runs that are worth a seek.
const RUN_AHEAD: Nanos = 200 * MILLISECOND;
/// Service from before this long ago does not count towards a rate.
const MOST_AHEAD: Nanos = 1000 * MILLISECOND;
/// Rates are served this much faster than promised, so that applications see no less.
const MARGIN: f64 = 1.01;
/// For this many parts of the device's time that go to rates, one is kept for everybody else.
const PARTS_PER_SPARED: Nanos = 19;

#[derive(Clone, Copy, Default)]
struct Floor {
    /// The service so far keeps the promise up to this time.
    met_until: Nanos,
    /// Advances like `met_until`, but never with the clock. Serving the lowest first makes all
    /// rates fall short in the same proportion.
    order: Nanos,
}

pub struct Floors<K> {
    floors: BTreeMap<K, Floor>,
    order: Nanos,
}

impl<K> Default for Floors<K> {
    fn default() -> Self {
        Self {
            floors: BTreeMap::new(),
            order: 0,
        }
    }
}

impl<K: Ord + Copy> Floors<K> {
    /// Counts service that keeps the promise of `key` for `span`.
    pub fn serve(&mut self, now: Nanos, key: K, span: Nanos) {
        let span = (span as f64 / MARGIN) as Nanos;
        if !self.floors.contains_key(&key) {
            self.floors
                .retain(|_, floor| floor.met_until + 10 * MOST_BEHIND > now);
        }
        let floor = self.floors.entry(key).or_insert(Floor {
            met_until: now,
            order: 0,
        });
        let from = floor.met_until.max(now.saturating_sub(MOST_BEHIND));
        floor.met_until = from
            .saturating_add(span)
            .min(now.saturating_add(MOST_AHEAD.max(span)));
        if from <= now + RUN_AHEAD {
            floor.order = floor.order.max(self.order).saturating_add(span);
        }
    }

    pub fn met_until(&self, key: K) -> Nanos {
        self.floor(key).met_until
    }

    /// Is it further behind than waiting for its turn would explain?
    pub fn is_well_behind(&self, now: Nanos, key: K) -> bool {
        self.met_until(key) + MOST_BEHIND * 2 / 3 <= now
    }

    /// May a run of service for `key` go on?
    pub fn wants_more(&self, now: Nanos, key: K) -> bool {
        self.met_until(key) < now + RUN_AHEAD
    }

    /// Which of `keys` to serve for the sake of its rate, if any is behind.
    pub fn choose<T>(&mut self, now: Nanos, keys: impl Iterator<Item = (K, T)>) -> Option<(K, T)> {
        let behind = keys.filter(|(key, _)| self.met_until(*key) <= now);
        let chosen = behind.min_by_key(|(key, _)| self.floor(*key).order)?;
        self.order = self.order.max(self.floor(chosen.0).order);
        Some(chosen)
    }

    fn floor(&self, key: K) -> Floor {
        self.floors.get(&key).copied().unwrap_or_default()
    }
}

/// Keeps rates that cannot be met from starving those who were promised nothing.
#[derive(Default)]
pub struct Spared {
    /// The device time that they have earned and not had.
    owed: Nanos,
}

impl Spared {
    pub fn note(&mut self, time: Nanos, was_for_a_rate: bool) {
        self.owed = match was_for_a_rate {
            true => self.owed + time / PARTS_PER_SPARED,
            false => self.owed.saturating_sub(time),
        };
    }

    /// Have the others been passed over for long enough to earn a run of `slice`?
    pub fn is_owed(&self, slice: Nanos) -> bool {
        self.owed >= slice
    }
}
