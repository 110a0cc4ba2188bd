//! The reservations of classes, as floors under their shares.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::config::{ClassId, Config};
use crate::qos::policy::VolumeWide;
use crate::qos::policy::floors::Floors;
use crate::qos::{Promise, Request};
use crate::runtime::Nanos;

pub struct Reserved {
    /// Ordered by class.
    promises: Vec<Promise>,
    /// Service on any device of the volume counts.
    floors: Arc<Mutex<Floors<Promise>>>,
}

impl Reserved {
    pub fn new(volume: &VolumeWide) -> Self {
        Self {
            promises: Vec::new(),
            floors: volume.state(),
        }
    }

    pub fn configure(&mut self, config: &Config) {
        self.promises = Promise::all(config);
    }

    /// Counts `request` towards the reservations of the classes in `lineage`.
    pub fn serve(&self, now: Nanos, lineage: impl Iterator<Item = ClassId>, request: &Request) {
        let Some(direction) = request
            .action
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
                self.floors
                    .lock()
                    .serve(now, *promise, promise.span(request.len));
            }
        }
    }

    /// A promise that is behind, and the class that `beneficiary` says would make use of it.
    pub fn choose(
        &self,
        now: Nanos,
        beneficiary: impl Fn(&Promise) -> Option<ClassId>,
    ) -> Option<(Promise, ClassId)> {
        if self.promises.is_empty() {
            return None;
        }
        let wanted =
            (self.promises.iter()).filter_map(|promise| Some((*promise, beneficiary(promise)?)));
        self.floors.lock().choose(now, wanted)
    }

    pub fn is_any_well_behind(&self, now: Nanos, is_wanted: impl Fn(&Promise) -> bool) -> bool {
        let floors = self.floors.lock();
        self.promises
            .iter()
            .any(|promise| floors.is_well_behind(now, *promise) && is_wanted(promise))
    }

    pub fn wants_more(&self, now: Nanos, promise: Promise) -> bool {
        self.floors.lock().wants_more(now, promise)
    }
}
