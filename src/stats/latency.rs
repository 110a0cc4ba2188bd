//! Percentiles of the last few seconds, so that they show how a class fares now.

use hdrhistogram::Histogram;
use parking_lot::Mutex;

use crate::runtime::{MICROSECOND, Nanos, SECOND};

/// Percentiles cover this period and the one before it.
pub const PERIOD: Nanos = 5 * SECOND;
const SIGNIFICANT_DIGITS: u8 = 2;
const LONGEST_MICROSECONDS: u64 = 3_600_000_000;

/// Takes no memory until the class does something.
#[derive(Default)]
pub struct RecentLatency(Mutex<[Option<PeriodLatencies>; 2]>);

struct PeriodLatencies {
    number: u64,
    microseconds: Histogram<u32>,
}

/// The histogram starts small and grows with the longest time that it is given, since there may be
/// thousands of classes.
fn empty_histogram() -> Histogram<u32> {
    Histogram::new(SIGNIFICANT_DIGITS).expect("the precision is valid")
}

impl RecentLatency {
    pub fn record(&self, now: Nanos, took: Nanos) {
        let number = now / PERIOD;
        let mut periods = self.0.lock();
        let period = periods[number as usize % 2].get_or_insert_with(|| PeriodLatencies {
            number,
            microseconds: empty_histogram(),
        });
        if period.number < number {
            period.number = number;
            period.microseconds.reset();
        }
        let took = took.div_ceil(MICROSECOND).min(LONGEST_MICROSECONDS);
        (period.microseconds.record(took)).expect("the histogram grows");
    }

    pub fn clear(&self) {
        *self.0.lock() = Default::default();
    }

    /// Zero where nothing was recorded lately.
    pub fn quantiles<const N: usize>(&self, now: Nanos, quantiles: [f64; N]) -> [Nanos; N] {
        let recent = (self.0.lock().iter().flatten())
            .filter(|period| period.number + 1 >= now / PERIOD)
            .map(|period| period.microseconds.clone())
            .reduce(|sum, other| sum + other);
        quantiles.map(|quantile| {
            recent
                .as_ref()
                .map_or(0, |all| all.value_at_quantile(quantile) * MICROSECOND)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_span_two_periods_and_then_forget() {
        let latency = RecentLatency::default();
        for microseconds in 1..=100 {
            let now = if microseconds <= 50 { 0 } else { PERIOD };
            latency.record(now, microseconds * MICROSECOND);
        }
        assert_eq!(latency.quantiles(PERIOD, [0.5, 0.99]), [50_000, 99_000]);
        assert_eq!(latency.quantiles(2 * PERIOD, [0.5]), [75_000]);
        assert_eq!(latency.quantiles(3 * PERIOD, [0.5]), [0]);
        latency.record(4 * PERIOD, 7 * MICROSECOND);
        assert_eq!(latency.quantiles(4 * PERIOD, [1.0]), [7_000]);
    }
}
