//! The times of files.

use std::time::{Duration, SystemTime};

/// Counted from 1970. `nanos` counts forwards, also where `seconds` is negative.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp {
    pub seconds: i64,
    pub nanos: u32,
}

impl Timestamp {
    pub const NANOS_PER_SECOND: u32 = 1_000_000_000;

    /// The low bits of the nanoseconds since 1970; 0 for an earlier time.
    pub fn low_nanos(self) -> u32 {
        let whole = |seconds: u64| (seconds as u32).wrapping_mul(Self::NANOS_PER_SECOND);
        u64::try_from(self.seconds).map_or(0, |seconds| whole(seconds).wrapping_add(self.nanos))
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(SystemTime::UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        let second = i128::from(Self::NANOS_PER_SECOND);
        Self {
            seconds: nanos.div_euclid(second) as i64,
            nanos: nanos.rem_euclid(second) as u32,
        }
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        let seconds = Duration::from_secs(time.seconds.unsigned_abs());
        let whole = if time.seconds < 0 {
            Self::UNIX_EPOCH - seconds
        } else {
            Self::UNIX_EPOCH + seconds
        };
        whole + Duration::from_nanos(time.nanos.into())
    }
}

/// When reading updates the access time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Atime {
    /// After the inode has changed, and otherwise once a day.
    #[default]
    Relative,
    Never,
    Always,
}
