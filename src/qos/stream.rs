//! The two values in which a file's own rate travels once it has been admitted.
//!
//! A [`Stream`] goes with each request to the policy, and a [`Flow`] keeps the file's dirty data
//! apart from the rest of its class. A backend gets both from the pass and hands them on unread.
//! They are plain values, so no table has to hear of a file that is opened or closed.

use crate::config::{ClassId, FileRate};
use crate::runtime::Nanos;

const LEAST_FLOW_BYTES_PER_SECOND: u64 = 1 << 20;
const MOST_FLOW_BYTES_PER_SECOND: u64 = 1 << 28;

/// The file that a request belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stream {
    pub file: u64,
    /// The file's own rate in the request's direction.
    pub rate: Option<FileRate>,
}

impl Stream {
    pub(super) fn bytes_per_second(self) -> Option<u64> {
        self.rate.map(FileRate::bytes_per_second)
    }

    /// For how long a transfer of `bytes` keeps the file's rate, if it has one.
    pub(super) fn span(self, bytes: u64) -> Option<Nanos> {
        let rate = self.rate?;
        Some((bytes as f64 * rate.period as f64 / rate.bytes.get() as f64) as Nanos)
    }
}

/// Writes that share a line at the watermark and a queue for write-back: those of one class to its
/// files without a rate, or to its files of about the same rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Flow {
    pub class: ClassId,
    /// Rounded up to a power of two, so that a class has few flows however many rates its users
    /// make up.
    pub(super) bytes_per_second: Option<u64>,
}

impl Flow {
    pub fn new(class: ClassId, rate: Option<FileRate>) -> Self {
        let rounded = |rate: FileRate| {
            rate.bytes_per_second()
                .clamp(LEAST_FLOW_BYTES_PER_SECOND, MOST_FLOW_BYTES_PER_SECOND)
                .next_power_of_two()
        };
        Self {
            class,
            bytes_per_second: rate.map(rounded),
        }
    }
}
