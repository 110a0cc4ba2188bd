//! The data path: an object's bytes, from the call to the cache, and back from there or the devices.
//!
//! The [`Reader`] takes no lock. The [`Writer`] puts bytes in the cache, where write-back takes over.
//! The other calls that change content are functions of the writer, one family to a file.

mod allocate;
mod fetch;
mod footprint;
mod fragments;
mod payload;
mod read;
mod read_ahead;
mod rewrite;
mod seek;
mod sync;
#[cfg(test)]
mod tests;
mod truncate;
mod write;

pub use self::allocate::{preallocate, punch_hole, zero_range};
pub use self::fragments::seeks_within;
pub use self::payload::Payload;
pub use self::read::Reader;
pub use self::read_ahead::ReadAhead;
pub use self::rewrite::{rewrite, rewrite_if};
pub use self::seek::{seek_data, seek_hole};
pub use self::sync::{order_data, sync, sync_all, sync_for_unmount};
pub use self::truncate::truncate;
pub use self::write::Writer;
