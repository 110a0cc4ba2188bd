//! What can go wrong with a simulated device.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::device::Operation;

/// A power supply. Devices that share a clone of it lose power at the same moment.
#[derive(Clone, Default)]
pub struct Power(Arc<Mutex<Supply>>);

#[derive(Default)]
struct Supply {
    is_cut: bool,
    writes_before_cut: Option<u64>,
}

impl Power {
    /// From now on all I/O fails, including what is under way.
    pub fn cut(&self) {
        self.0.lock().is_cut = true;
    }

    /// Lets `writes` more writes start, and cuts the power in the middle of the one after them.
    pub fn cut_after_writes(&self, writes: u64) {
        self.0.lock().writes_before_cut = Some(writes);
    }

    pub fn is_cut(&self) -> bool {
        self.0.lock().is_cut
    }

    pub(super) fn count_write(&self) {
        let mut supply = self.0.lock();
        match &mut supply.writes_before_cut {
            Some(0) => supply.is_cut = true,
            Some(writes) => *writes -= 1,
            None => {}
        }
    }
}

/// The operations that end in an I/O error. Any part of a failed write may survive a power cut.
#[derive(Clone, Debug, Default)]
pub struct Faults {
    /// Reads that touch these bytes fail.
    pub unreadable: Vec<Range<u64>>,
    /// Writes that touch these bytes fail.
    pub unwritable: Vec<Range<u64>>,
    /// The chances, from 0 to 1, that any other read, write or flush fails.
    pub read_error_chance: f64,
    pub write_error_chance: f64,
    pub flush_error_chance: f64,
}

impl Faults {
    pub(super) fn strike(&self, operation: &Operation, rng: &mut fastrand::Rng) -> bool {
        let touches = |ranges: &[Range<u64>], offset: u64| {
            let end = offset + operation.transfer_bytes() as u64;
            ranges.iter().any(|bad| bad.start < end && offset < bad.end)
        };
        match *operation {
            Operation::Read { offset, .. } => {
                touches(&self.unreadable, offset) || rng.f64() < self.read_error_chance
            }
            Operation::Write {
                offset, through, ..
            } => {
                touches(&self.unwritable, offset)
                    || rng.f64() < self.write_error_chance
                    || (through && rng.f64() < self.flush_error_chance)
            }
            Operation::Flush => rng.f64() < self.flush_error_chance,
            Operation::Discard { .. } => false,
        }
    }
}
