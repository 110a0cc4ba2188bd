//! The bytes on the device, as `docs/format.md` describes them. No I/O happens here.

pub mod address;
pub mod batch;
pub mod era;
pub mod extent;
pub mod far_place;
pub mod group;
pub mod key;
pub mod node;
pub mod object;
pub mod past;
pub mod record;
pub mod ring;
pub mod superblock;
pub mod usage;
pub mod version;
pub mod weight;

use bytes::{Buf, Bytes};

use super::error::{Error, Result};

/// The block size, for arithmetic on offsets.
pub const BLOCK: u64 = crate::device::BLOCK_BYTES as u64;

fn take(bytes: &mut Bytes, len: usize) -> Result<Bytes> {
    if len > bytes.len() {
        return Err(Error::damaged(
            "a length runs past the end of its structure",
        ));
    }
    Ok(bytes.split_to(len))
}

fn take_array<const N: usize>(bytes: &mut impl Buf) -> Result<[u8; N]> {
    let mut array = [0; N];
    bytes.try_copy_to_slice(&mut array)?;
    Ok(array)
}
