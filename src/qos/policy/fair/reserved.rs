//! The reservations of classes, as floors under their shares.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::config::{ClassId, Config, Rates};
use crate::qos::policy::floors::Floors;
use crate::qos::rates::{self, SCOPES, Scope};
use crate::qos::{Direction, Request, Shared};
use crate::runtime::Nanos;

/// One reserved rate of one class.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Promise {
    pub class: ClassId,
    scope: Scope,
    counts_operations: bool,
    per_second: u64,
}

impl Promise {
    fn all_of(class: ClassId, reserve: &Rates) -> impl Iterator<Item = Self> {
        SCOPES.into_iter().flat_map(move |scope| {
            let amounts = rates::in_scope(reserve, scope)
                .into_iter()
                .zip([false, true]);
            amounts.filter_map(move |(per_second, counts_operations)| {
                Some(Self {
                    class,
                    scope,
                    counts_operations,
                    per_second: per_second?,
                })
            })
        })
    }

    pub fn covers(&self, direction: Direction) -> bool {
        self.scope.is_none_or(|scope| scope == direction)
    }
}

pub struct Reserved {
    /// Ordered by class.
    promises: Vec<Promise>,
    /// Service on any device of the volume counts.
    floors: Arc<Mutex<Floors<Promise>>>,
}

impl Reserved {
    pub fn new(shared: &Shared) -> Self {
        Self {
            promises: Vec::new(),
            floors: shared.state(),
        }
    }

    pub fn configure(&mut self, config: &Config) {
        let classes = config.classes_by_id();
        self.promises = classes
            .flat_map(|(id, class)| Promise::all_of(id, &class.reserve))
            .collect();
    }

    /// Counts `request` towards the reservations of the classes in `lineage`.
    pub fn serve(&self, now: Nanos, lineage: impl Iterator<Item = ClassId>, request: &Request) {
        let Some(direction) = request
            .kind
            .direction()
            .filter(|_| !self.promises.is_empty())
        else {
            return;
        };
        for class in lineage {
            let first = self
                .promises
                .partition_point(|promise| promise.class < class);
            let own = self.promises[first..]
                .iter()
                .take_while(|promise| promise.class == class);
            for promise in own.filter(|promise| promise.covers(direction)) {
                let amount = if promise.counts_operations {
                    1
                } else {
                    request.len
                };
                (self.floors.lock()).serve(now, *promise, rates::span(amount, promise.per_second));
            }
        }
    }

    /// A promise that is behind, and the class that `claimant` says would make use of it.
    pub fn choose(
        &self,
        now: Nanos,
        claimant: impl Fn(&Promise) -> Option<ClassId>,
    ) -> Option<(Promise, ClassId)> {
        if self.promises.is_empty() {
            return None;
        }
        let claimed =
            (self.promises.iter()).filter_map(|promise| Some((*promise, claimant(promise)?)));
        self.floors.lock().choose(now, claimed)
    }

    pub fn wants_more(&self, now: Nanos, promise: Promise) -> bool {
        self.floors.lock().wants_more(now, promise)
    }
}
