//! How long model devices take. Pure: the time is an argument.

use crate::runtime::{MICROSECOND, MILLISECOND, Nanos};

/// 100 MB/s.
const HDD_NANOS_PER_BYTE: Nanos = 10;
/// Half a turn at 7200 rpm.
const HDD_ROTATION: Nanos = 4_170 * MICROSECOND;
const HDD_SHORTEST_SEEK: Nanos = MILLISECOND;
const HDD_LONGEST_SEEK: Nanos = 9 * MILLISECOND;

const SSD_CHANNELS: usize = 4;
const SSD_REQUEST: Nanos = 200 * MICROSECOND;
/// 50 MB/s on each channel.
const SSD_NANOS_PER_BYTE: Nanos = 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Model {
    #[default]
    Instant,
    /// One head: 100 MB/s, and 5 to 13 ms for a jump.
    Hdd,
    /// Four channels: 14,000 small requests a second, or 200 MB/s.
    Ssd,
}

/// A device that starts requests in the order of their arrival.
#[derive(Clone, Debug)]
pub struct Timing {
    model: Model,
    size_bytes: u64,
    /// Where the last transfer ended.
    position: u64,
    busy_until: Vec<Nanos>,
}

impl Timing {
    pub fn new(model: Model, size_bytes: u64) -> Self {
        let channels = if model == Model::Ssd { SSD_CHANNELS } else { 1 };
        Self {
            model,
            size_bytes,
            position: 0,
            busy_until: vec![0; channels],
        }
    }

    /// Takes on a read or write that arrives at `now`, and tells when it ends.
    pub fn transfer(&mut self, now: Nanos, offset: u64, len: u64) -> Nanos {
        let service = match self.model {
            Model::Instant => 0,
            Model::Hdd => self.time_to_reach(offset) + len * HDD_NANOS_PER_BYTE,
            Model::Ssd => SSD_REQUEST + len * SSD_NANOS_PER_BYTE,
        };
        self.position = offset + len;
        let first_free = self.busy_until.iter_mut().min().expect("it has a channel");
        *first_free = now.max(*first_free) + service;
        *first_free
    }

    /// When a flush that arrives at `now` ends: with the last of the transfers before it.
    pub fn flush(&self, now: Nanos) -> Nanos {
        self.busy_until.iter().copied().fold(now, Nanos::max)
    }

    fn time_to_reach(&self, offset: u64) -> Nanos {
        // The arm accelerates all the way, so its time grows with the root of the distance.
        let stroke = (offset.abs_diff(self.position) as f64 / self.size_bytes as f64).sqrt();
        let travel = (stroke * (HDD_LONGEST_SEEK - HDD_SHORTEST_SEEK) as f64) as Nanos;
        let by_seeking = HDD_SHORTEST_SEEK + travel + HDD_ROTATION;
        match offset.checked_sub(self.position) {
            Some(gap) => by_seeking.min(gap.saturating_mul(HDD_NANOS_PER_BYTE)),
            None => by_seeking,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::SECOND;

    const SIZE: u64 = 8_000_000_000;

    #[test]
    fn the_hard_disk_streams_100_megabytes_a_second() {
        let mut disk = Timing::new(Model::Hdd, SIZE);
        for index in 0..100 {
            disk.transfer(0, index * 1_000_000, 1_000_000);
        }
        assert_eq!(disk.flush(0), SECOND);
    }

    #[test]
    fn a_jump_costs_a_seek_and_half_a_turn_but_a_short_gap_is_passed_over() {
        let jump = |from, to| {
            let mut disk = Timing::new(Model::Hdd, SIZE);
            disk.transfer(0, from, 0);
            disk.transfer(SECOND, to, 0) - SECOND
        };
        assert_eq!(jump(0, SIZE), 13_170 * MICROSECOND);
        assert_eq!(jump(SIZE / 4, 0), 9_170 * MICROSECOND);
        assert_eq!(jump(0, 100_000), MILLISECOND);
    }

    #[test]
    fn the_ssd_serves_four_requests_at_once() {
        let mut disk = Timing::new(Model::Ssd, SIZE);
        let ends = [0; 5].map(|offset| disk.transfer(0, offset, 5_000) / MICROSECOND);
        assert_eq!(ends, [300, 300, 300, 300, 600]);
    }
}
