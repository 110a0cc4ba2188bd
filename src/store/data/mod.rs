//! The data path: an object's bytes, from the call to the cache, and back from there or the devices.
//!
//! The [`Reader`] takes no lock. The [`Writer`] puts bytes in the cache, where write-back takes over.
//! The other families of calls that change content are built on these two.

mod fallocate;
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

use std::sync::Arc;

use self::fallocate::Fallocator;
pub use self::fragments::seeks_within;
pub use self::payload::Payload;
pub use self::read::Reader;
pub use self::read_ahead::ReadAhead;
pub use self::rewrite::Rewriter;
pub use self::seek::{seek_data, seek_hole};
use self::sync::Syncer;
use self::truncate::Truncator;
pub use self::write::Writer;
use super::services::Services;

pub struct DataPath {
    pub reader: Arc<Reader>,
    pub writer: Arc<Writer>,
    pub rewriter: Arc<Rewriter>,
    pub truncator: Truncator,
    pub fallocator: Fallocator,
    pub syncer: Syncer,
}

impl DataPath {
    pub fn new(services: &Services) -> Self {
        let reader = Reader::new(services);
        let writer = Writer::new(services, &reader);
        Self {
            rewriter: Rewriter::new(services, &reader, &writer),
            truncator: Truncator::new(services, &reader, &writer),
            fallocator: Fallocator::new(services, &reader, &writer),
            syncer: Syncer::new(services),
            reader,
            writer,
        }
    }
}
