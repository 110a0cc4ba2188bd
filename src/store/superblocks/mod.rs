//! Reading and writing the copies of the superblock.
//!
//! Two copies lie in a device's first MiB. Format 2 adds a far one, which every checkpoint writes
//! as well and which is believed only when both of the others are gone.

mod assemble;
mod copies;
mod erase;
mod find;
mod first_writes;
mod fresh;
mod probe;

pub use self::assemble::{Assembly, assemble};
pub use self::copies::{TAG, write, write_copies};
pub use self::erase::{erase, erase_far_copies, erase_former_far_copy};
pub use self::find::read;
pub use self::first_writes::{FirstWrites, outdate_images};
pub use self::fresh::{MIN_DEVICE_BYTES, first_superblock, new_uuid, usable_blocks};
pub use self::probe::{Identity, Search, erase_device, identify, remains};
