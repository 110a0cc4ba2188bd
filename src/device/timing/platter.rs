//! The moving parts of a drive: a platter that turns at 7200 rpm whether or not it is used, and a head.

use crate::runtime::{MILLISECOND, Nanos, SECOND};

const TURN: Nanos = SECOND / 120;
/// 150 MB/s.
const TRACK_BYTES: u64 = 1_250_000;
/// How far the head reads on after a read, in case the next one follows it.
const LOOK_AHEAD: Nanos = spin_time(1 << 20);
const SHORTEST_SEEK: Nanos = MILLISECOND;
const LONGEST_SEEK: Nanos = 9 * MILLISECOND;

/// The time that an arm takes to cross `distance` bytes of a disk.
pub fn seek_time(distance: u64, size_bytes: u64) -> Nanos {
    // The arm accelerates all the way, so its time grows with the root of the distance.
    let stroke = (distance as f64 / size_bytes as f64).sqrt();
    SHORTEST_SEEK + (stroke * (LONGEST_SEEK - SHORTEST_SEEK) as f64) as Nanos
}

/// The time in which the first `bytes` of the platter pass under the head.
const fn spin_time(bytes: u64) -> Nanos {
    bytes / TRACK_BYTES * TURN + bytes % TRACK_BYTES * TURN / TRACK_BYTES
}

/// A stretch of the platter to read or write.
#[derive(Clone, Copy)]
pub struct Access {
    pub offset: u64,
    pub len: u64,
    pub is_read: bool,
}

pub struct Platter {
    size_bytes: u64,
    /// Where the last access ended.
    position: u64,
    /// When the head passed `position`, if it went on reading from there.
    looking_ahead_since: Option<Nanos>,
}

impl Platter {
    pub fn new(size_bytes: u64) -> Self {
        Self {
            size_bytes,
            position: 0,
            looking_ahead_since: None,
        }
    }

    /// When the head meets the first byte of `access`: before `now`, if it has looked ahead there.
    pub fn start_time(&self, now: Nanos, access: Access) -> Nanos {
        let distance = access.offset.abs_diff(self.position);
        let on_track = match (distance, self.looking_ahead_since) {
            (0, Some(since)) if access.is_read => return since.max(now.saturating_sub(LOOK_AHEAD)),
            (..=TRACK_BYTES, _) => now,
            _ => now + seek_time(distance, self.size_bytes),
        };
        on_track + (spin_time(access.offset) + TURN - on_track % TURN) % TURN
    }

    /// Carries out `access`, and tells when the head is free again.
    pub fn perform(&mut self, now: Nanos, access: Access) -> Nanos {
        let end = access.offset + access.len;
        let passed = self.start_time(now, access) + spin_time(end) - spin_time(access.offset);
        self.position = end;
        self.looking_ahead_since = access.is_read.then_some(passed);
        passed.max(now)
    }
}
