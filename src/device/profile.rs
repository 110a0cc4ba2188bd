//! What a volume's devices were measured to deliver.

use bytes::{Buf, BufMut};

use crate::runtime::Nanos;

const ENCODED_BYTES: usize = 32;

/// Every figure is above zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Profile {
    /// A rate that can be promised under the workload that was measured.
    pub capacity_bytes_per_second: u64,
    /// The device time that a small request at a random place takes, when others are queued too.
    pub request_nanos: Nanos,
    /// The rates of one sequential stream.
    pub read_bytes_per_second: u64,
    pub write_bytes_per_second: u64,
}

impl Profile {
    pub fn to_bytes(self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(ENCODED_BYTES);
        bytes.put_u64_le(self.capacity_bytes_per_second);
        bytes.put_u64_le(self.request_nanos);
        bytes.put_u64_le(self.read_bytes_per_second);
        bytes.put_u64_le(self.write_bytes_per_second);
        bytes
    }

    /// Ignores what a later version may have added at the end.
    pub fn from_bytes(mut bytes: &[u8]) -> Option<Self> {
        let mut figure = || bytes.try_get_u64_le().ok().filter(|&figure| figure > 0);
        Some(Self {
            capacity_bytes_per_second: figure()?,
            request_nanos: figure()?,
            read_bytes_per_second: figure()?,
            write_bytes_per_second: figure()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_profile_survives_encoding_and_a_short_or_zero_one_is_none() {
        let profile = Profile {
            capacity_bytes_per_second: 1,
            request_nanos: 2,
            read_bytes_per_second: 3,
            write_bytes_per_second: 4,
        };
        let bytes = profile.to_bytes();
        assert_eq!(Profile::from_bytes(&bytes), Some(profile));
        assert_eq!(Profile::from_bytes(&bytes[..ENCODED_BYTES - 1]), None);
        assert_eq!(Profile::from_bytes(&[0; ENCODED_BYTES]), None);
    }
}
