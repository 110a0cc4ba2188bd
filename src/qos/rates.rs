//! Arithmetic on the amounts per second of limits and reservations.

use std::ops::Range;

use super::Direction;
use super::weights::lineage;
use crate::config::{ClassId, Config, Rates};
use crate::runtime::{Nanos, SECOND};

/// The calls that one pair of rates counts: those in one direction, or with `None` all.
pub type Scope = Option<Direction>;

pub const SCOPES: [Scope; 3] = [Some(Direction::Read), Some(Direction::Write), None];

/// The bytes and the operations per second that `rates` sets for `scope`.
pub fn in_scope(rates: &Rates, scope: Scope) -> [Option<u64>; 2] {
    match scope {
        Some(Direction::Read) => [rates.read_bytes, rates.read_operations],
        Some(Direction::Write) => [rates.write_bytes, rates.write_operations],
        None => [rates.bytes, rates.operations],
    }
}

/// How the key of a limit or a reservation ends.
pub fn ending(scope: Scope, counts_operations: bool) -> &'static str {
    let way = scope.map_or(0, |direction| 1 + direction as usize);
    Rates::ENDINGS[3 * usize::from(counts_operations) + way]
}

/// The most bytes per second that `rates` covers in `scope`.
pub fn bytes_covered(rates: &Rates, scope: Scope) -> Option<u64> {
    let one_way = match scope {
        Some(Direction::Read) => rates.read_bytes,
        Some(Direction::Write) => rates.write_bytes,
        None => rates
            .read_bytes
            .zip(rates.write_bytes)
            .map(|(read, write)| read.saturating_add(write)),
    };
    one_way.into_iter().chain(rates.bytes).min()
}

/// The lowest limit on `class` and its ancestors, and whose that is.
pub fn tightest_limit(config: &Config, class: ClassId, scope: Scope) -> Option<(ClassId, u64)> {
    let limits = lineage(config, class)
        .filter_map(|id| Some((id, bytes_covered(&config.class(id).limit, scope)?)));
    limits.min_by_key(|(_, limit)| *limit)
}

/// How long `amount` takes at `per_second`.
pub fn span(amount: u64, per_second: u64) -> Nanos {
    (amount as f64 * SECOND as f64 / per_second.max(1) as f64) as Nanos
}

/// One reserved rate of one class.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Promise {
    pub class: ClassId,
    pub scope: Scope,
    pub counts_operations: bool,
    pub per_second: u64,
}

impl Promise {
    /// Every reserved rate, in the order of the classes.
    pub fn all(config: &Config) -> Vec<Self> {
        let mut promises = Vec::new();
        for (class, settings) in config.classes_by_id().filter(|(_, class)| !class.retired) {
            for scope in SCOPES {
                let amounts = in_scope(&settings.reserve, scope)
                    .into_iter()
                    .zip([false, true]);
                promises.extend(amounts.filter_map(|(per_second, counts_operations)| {
                    Some(Self {
                        class,
                        scope,
                        counts_operations,
                        per_second: per_second?,
                    })
                }));
            }
        }
        promises
    }

    /// The range that has the promises of `class`, and no others.
    pub fn range_of(class: ClassId) -> Range<Self> {
        let least = |class| Self {
            class,
            scope: None,
            counts_operations: false,
            per_second: 0,
        };
        least(class)..least(ClassId(class.0 + 1))
    }

    /// Its key in the class file.
    pub fn key(&self) -> String {
        format!("reserve{}", ending(self.scope, self.counts_operations))
    }

    pub fn covers(&self, direction: Direction) -> bool {
        self.scope.is_none_or(|scope| scope == direction)
    }

    /// For how long one transfer of `bytes` keeps it.
    pub fn span(&self, bytes: u64) -> Nanos {
        span(
            if self.counts_operations { 1 } else { bytes },
            self.per_second,
        )
    }
}
