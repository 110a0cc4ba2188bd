//! How often each stripe has been come back to lately. It is kept in memory only.

use std::ops::Range;

use crate::config::ClassId;
use crate::runtime::{Nanos, SECOND};
use crate::store::fair_cache::FairCache;
use crate::store::layout::object::ObjectId;

/// Three visits within a few minutes.
pub const HOT: f32 = 2.5;
const HALF_LIFE: Nanos = 600 * SECOND;
/// The reads of one burst are one visit.
const VISIT_GAP: Nanos = SECOND;
/// Covers 256 GiB in about 8 MiB.
const TRACKED_STRIPES: usize = 1 << 16;

/// An object and the number of one of its stripes.
pub type Stripe = (ObjectId, u64);

pub struct Heat(FairCache<Stripe, Visits>);

struct Visits {
    score: f32,
    scored_at: Nanos,
    /// Where the last read ended. A slow stream that goes on from there is not coming back.
    end_block: u64,
}

impl Visits {
    fn score(&self, now: Nanos) -> f32 {
        self.score * 0.5f32.powf(now.saturating_sub(self.scored_at) as f32 / HALF_LIFE as f32)
    }
}

impl Default for Heat {
    fn default() -> Self {
        Self(FairCache::new(TRACKED_STRIPES))
    }
}

impl Heat {
    /// Notes a read of `blocks`. If that is a new visit, gives the stripe's score.
    pub fn visit(
        &mut self,
        class: ClassId,
        stripe: Stripe,
        blocks: &Range<u64>,
        now: Nanos,
    ) -> Option<f32> {
        let Some(visits) = self.0.get(&stripe) else {
            self.0.insert(
                class,
                stripe,
                Visits {
                    score: 1.0,
                    scored_at: now,
                    end_block: blocks.end,
                },
            );
            return Some(1.0);
        };
        let continues = visits.end_block == blocks.start;
        visits.end_block = blocks.end;
        (!continues && now >= visits.scored_at + VISIT_GAP).then(|| {
            (visits.score, visits.scored_at) = (visits.score(now) + 1.0, now);
            visits.score
        })
    }

    pub fn score(&mut self, stripe: Stripe, now: Nanos) -> f32 {
        self.0.get(&stripe).map_or(0.0, |visits| visits.score(now))
    }

    pub fn forget(&mut self, stripe: Stripe) {
        self.0.remove(&stripe);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STRIPE: Stripe = (ObjectId(2), 0);

    #[test]
    fn a_slow_stream_is_one_visit() {
        let mut heat = Heat::default();
        for block in 0..100 {
            heat.visit(
                ClassId::DEFAULT,
                STRIPE,
                &(block..block + 1),
                block * 2 * SECOND,
            );
        }
        assert!(heat.score(STRIPE, 200 * SECOND) <= 1.0);
    }

    #[test]
    fn three_visits_are_hot_and_then_fade() {
        let mut heat = Heat::default();
        for visit in 0..3 {
            heat.visit(ClassId::DEFAULT, STRIPE, &(0..1), visit * 30 * SECOND);
        }
        assert!(heat.score(STRIPE, 60 * SECOND) >= HOT);
        assert!(heat.score(STRIPE, 60 * SECOND + HALF_LIFE) < HOT);
    }
}
