//! The versions of the on-disk format.

use crate::store::error::{Error, Result};

/// A volume keeps its format until it is upgraded. Each format can hold all that an earlier one can.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Format {
    One = 1,
    /// Adds block checksums that are not linear, a far copy of the superblock, snapshots, and the
    /// classes' use of space.
    #[default]
    Two = 2,
}

impl Format {
    pub const ALL: [Self; 2] = [Self::One, Self::Two];
    pub const NEWEST: Self = Self::Two;

    pub fn number(self) -> u32 {
        self as u32
    }

    pub fn require_second(self) -> Result<()> {
        match self {
            Self::One => Err(Error::Unusable(
                "that needs format 2, and the volume has format 1; run `qosfs upgrade` while it is not mounted".into(),
            )),
            Self::Two => Ok(()),
        }
    }

    pub fn numbered(number: u32) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|format| format.number() == number)
    }
}
