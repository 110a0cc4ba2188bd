//! The models that start commands in the order of their arrival, and have no cache.
//! A flush ends with the last of the transfers before it.

use super::mechanism::{Command, Ends, Mechanism, Ticket};
use super::platter::seek_time;
use crate::runtime::{MICROSECOND, Nanos};

/// 100 MB/s.
const HDD_NANOS_PER_BYTE: Nanos = 10;
/// Half a turn at 7200 rpm.
const HDD_ROTATION: Nanos = 4_170 * MICROSECOND;

const SSD_CHANNELS: usize = 4;
const SSD_REQUEST: Nanos = 200 * MICROSECOND;
/// 50 MB/s on each channel.
const SSD_NANOS_PER_BYTE: Nanos = 20;

pub struct Instant;

impl Mechanism for Instant {
    fn accept(&mut self, now: Nanos, ticket: Ticket, _: Command, ends: &mut Ends) {
        ends.insert((now, ticket));
    }
}

pub struct Hdd {
    size_bytes: u64,
    /// Where the last transfer ended.
    position: u64,
    busy_until: Nanos,
}

impl Hdd {
    pub fn new(size_bytes: u64) -> Self {
        Self {
            size_bytes,
            position: 0,
            busy_until: 0,
        }
    }

    fn time_to_reach(&self, offset: u64) -> Nanos {
        let by_seeking = seek_time(offset.abs_diff(self.position), self.size_bytes) + HDD_ROTATION;
        match offset.checked_sub(self.position) {
            Some(gap) => by_seeking.min(gap.saturating_mul(HDD_NANOS_PER_BYTE)),
            None => by_seeking,
        }
    }
}

impl Mechanism for Hdd {
    fn accept(&mut self, now: Nanos, ticket: Ticket, command: Command, ends: &mut Ends) {
        self.busy_until = self.busy_until.max(now);
        if let Command::Read { offset, len } | Command::Write { offset, len, .. } = command {
            self.busy_until += self.time_to_reach(offset) + len * HDD_NANOS_PER_BYTE;
            self.position = offset + len;
        }
        ends.insert((self.busy_until, ticket));
    }
}

#[derive(Default)]
pub struct Ssd {
    busy_until: [Nanos; SSD_CHANNELS],
}

impl Mechanism for Ssd {
    fn accept(&mut self, now: Nanos, ticket: Ticket, command: Command, ends: &mut Ends) {
        let end = match command {
            Command::Read { len, .. } | Command::Write { len, .. } => {
                let first_free = self.busy_until.iter_mut().min().expect("it has a channel");
                *first_free = now.max(*first_free) + SSD_REQUEST + len * SSD_NANOS_PER_BYTE;
                *first_free
            }
            Command::Flush => self.busy_until.into_iter().fold(now, Nanos::max),
        };
        ends.insert((end, ticket));
    }
}
