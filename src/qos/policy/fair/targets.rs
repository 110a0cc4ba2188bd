//! Latency targets: while a class misses its own, the slices and the depth of the others shrink.

use std::collections::BTreeMap;

use crate::config::{ClassId, Config};
use crate::runtime::{Nanos, SECOND};

const SHRINK: f64 = 0.5;
/// Undoes one miss in 400 hits. So misses stay well under the one in a hundred that a p99 allows.
const GROW: f64 = 1.001_734;
const LEAST_SCALE: f64 = 1.0 / 64.0;
/// A class that has been away for this long holds nobody back.
const MEMORY: Nanos = 5 * SECOND;

struct Squeeze {
    scale: f64,
    seen_at: Nanos,
}

#[derive(Default)]
pub struct Targets {
    targets: Vec<Option<Nanos>>,
    squeezes: BTreeMap<ClassId, Squeeze>,
}

impl Targets {
    /// A class without a target of its own has that of its nearest ancestor.
    pub fn configure(&mut self, config: &Config) {
        let target = |(id, _)| config.lineage(id).find_map(|class| class.latency_target);
        self.targets = config.classes_by_id().map(target).collect();
        self.squeezes
            .retain(|class, _| self.targets[class.index()].is_some());
    }

    pub fn observe(&mut self, now: Nanos, class: ClassId, latency: Nanos) {
        let Some(target) = self.targets[class.index()] else {
            return;
        };
        let before = self
            .squeezes
            .get(&class)
            .map_or(1.0, |squeeze| squeeze.scale);
        let scale = (before * if latency > target { SHRINK } else { GROW }).max(LEAST_SCALE);
        self.squeezes.insert(
            class,
            Squeeze {
                scale,
                seen_at: now,
            },
        );
        self.squeezes
            .retain(|_, squeeze| squeeze.scale < 1.0 && now < squeeze.seen_at + MEMORY);
    }

    /// The part of the usual slice or depth that the classes other than `except` ask for; `None` for
    /// all of it.
    pub fn scale(&self, now: Nanos, except: Option<ClassId>) -> Option<f64> {
        (self.squeezes.iter())
            .filter(|(missing, squeeze)| {
                Some(**missing) != except && now < squeeze.seen_at + MEMORY
            })
            .map(|(_, squeeze)| squeeze.scale)
            .reduce(f64::min)
    }
}
