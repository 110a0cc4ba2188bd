//! How fast one thread has been reading and writing lately, in each class.

use parking_lot::Mutex;

use crate::config::ClassId;
use crate::runtime::{Nanos, SECOND};

/// A rate covers this period and the one before it.
const PERIOD: Nanos = 2 * SECOND;

#[derive(Default)]
pub struct Activity(Mutex<Vec<Tally>>);

struct Tally {
    class: ClassId,
    period: u64,
    bytes: u64,
}

impl Activity {
    pub fn add(&self, now: Nanos, class: ClassId, bytes: u64) {
        let period = now / PERIOD;
        let mut tallies = self.0.lock();
        match tallies
            .iter_mut()
            .find(|tally| (tally.class, tally.period) == (class, period))
        {
            Some(tally) => tally.bytes += bytes,
            None => {
                tallies.retain(|tally| tally.period + 1 >= period);
                tallies.push(Tally {
                    class,
                    period,
                    bytes,
                });
            }
        }
    }

    /// Bytes per second. A class may come twice, and then its rate is the sum.
    pub fn rates(&self, now: Nanos) -> Vec<(ClassId, f64)> {
        let seconds = (PERIOD + now % PERIOD) as f64 / SECOND as f64;
        (self.0.lock().iter())
            .filter(|tally| tally.period + 1 >= now / PERIOD)
            .map(|tally| (tally.class, tally.bytes as f64 / seconds))
            .collect()
    }
}
