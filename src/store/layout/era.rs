//! The clock by which snapshots tell what is theirs.

use bytes::Buf;

use crate::store::error::{Error, Result};

pub const SLOT_BITS: u32 = 17;

/// The time between two snapshots. A volume starts in era 0, and a snapshot has the number of
/// the era that it ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Era(pub u32);

impl Era {
    /// An extent has 28 bits for its era.
    pub const LAST: Self = Self((1 << 28) - 1);

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    pub fn previous(self) -> Option<Self> {
        self.0.checked_sub(1).map(Self)
    }

    /// The part of a snapshot's number that goes into its inode numbers.
    pub fn slot(self) -> u32 {
        self.0 % (1 << SLOT_BITS)
    }

    pub fn encode(self) -> [u8; 4] {
        self.0.to_le_bytes()
    }

    pub fn decode(bytes: &mut impl Buf) -> Result<Self> {
        Some(Self(bytes.try_get_u32_le()?))
            .filter(|era| *era <= Self::LAST)
            .ok_or_else(|| Error::damaged("an era is later than any can be"))
    }
}
