//! Where the far copy of a superblock can lie.

use std::ops::Range;

/// The last block before 5, 6, 7, 8, 10, 12, 14, 16, 20 MiB and so on: four to each doubling.
///
/// The series does not depend on a device's size, so a search finds the copy on a device that has
/// been enlarged since, and reads at most 103 blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FarPlace(u8);

const LAST_NUMBER: u8 = 103;

impl FarPlace {
    pub const NEAREST: Self = Self(1);

    pub fn numbered(number: u8) -> Option<Self> {
        (1..=LAST_NUMBER).contains(&number).then_some(Self(number))
    }

    pub fn number(self) -> u8 {
        self.0
    }

    pub const fn block(self) -> u64 {
        let (doublings, step) = (self.0 / 4, self.0 as u64 % 4);
        ((4 + step) << (8 + doublings)) - 1
    }

    /// The nearest first.
    pub fn among(blocks: Range<u64>) -> impl DoubleEndedIterator<Item = Self> {
        let all = (1..=LAST_NUMBER).map(Self);
        all.filter(move |place| blocks.contains(&place.block()))
    }

    pub fn farthest(blocks: Range<u64>) -> Option<Self> {
        Self::among(blocks).next_back()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::layout::address::MAX_DEVICE_BLOCKS;

    #[test]
    fn a_device_of_any_size_has_a_place_in_its_last_fifth() {
        let ends_mib = FarPlace::among(0..20 << 8).map(|place| (place.block() + 1) >> 8);
        assert!(ends_mib.eq([5, 6, 7, 8, 10, 12, 14, 16, 20]));
        let just_too_small = FarPlace::among(4096..u64::MAX).map(FarPlace::block);
        for blocks in just_too_small.chain([MAX_DEVICE_BLOCKS]) {
            let place = FarPlace::farthest(0..blocks).unwrap();
            assert!(place.block() + 1 >= blocks / 5 * 4, "{blocks}");
        }
    }
}
