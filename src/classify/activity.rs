//! How fast one thread has been reading and writing lately, in each class.

use parking_lot::Mutex;

use crate::config::ClassId;
use crate::runtime::{Nanos, SECOND};

/// A rate covers this period and the one before it.
const PERIOD: Nanos = 2 * SECOND;

#[derive(Default)]
pub struct Activity(Mutex<Vec<PeriodBytes>>);

struct PeriodBytes {
    class: ClassId,
    period: u64,
    bytes: u64,
}

impl Activity {
    pub fn add(&self, now: Nanos, class: ClassId, bytes: u64) {
        let period = now / PERIOD;
        let mut counts = self.0.lock();
        match counts
            .iter_mut()
            .find(|count| (count.class, count.period) == (class, period))
        {
            Some(count) => count.bytes += bytes,
            None => {
                counts.retain(|count| count.period + 1 >= period);
                counts.push(PeriodBytes {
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
            .filter(|count| count.period + 1 >= now / PERIOD)
            .map(|count| (count.class, count.bytes as f64 / seconds))
            .collect()
    }
}
