//! The data path: an object's bytes, from the call to the cache, and back from there or the devices.
//!
//! The [`Reader`] takes no lock. The [`Writer`] puts bytes in the cache, where write-back takes over.
//! The other families of calls that change content are built on these two.

mod assign;
mod fallocate;
mod fetch;
mod footprint;
mod fragments;
mod payload;
mod read;
mod read_ahead;
mod rewrite;
mod route;
mod scatter;
mod seek;
mod sync;
#[cfg(test)]
mod tests;
mod truncate;
mod write;

use std::sync::Arc;

use self::assign::Assigner;
use self::fallocate::Fallocator;
pub use self::fragments::{seeks_among, seeks_within};
pub use self::payload::Payload;
pub use self::read::Reader;
pub use self::read_ahead::ReadAhead;
pub use self::rewrite::{Batch, Rewriter};
pub use self::scatter::{Scatter, TOLERATED_SEEKS};
pub use self::seek::{seek_data, seek_hole};
use self::sync::Syncer;
use self::truncate::Truncator;
pub use self::write::Writer;
use super::services::Services;

pub struct DataPath {
    pub reader: Arc<Reader>,
    pub writer: Arc<Writer>,
    pub rewriter: Arc<Rewriter>,
    pub scatter: Arc<Scatter>,
    pub truncator: Truncator,
    pub fallocator: Fallocator,
    pub syncer: Syncer,
    pub assigner: Assigner,
}

impl DataPath {
    pub fn new(services: &Services) -> Self {
        let scatter = Scatter::new(&services.core.env);
        let reader = Reader::new(services, &scatter);
        let writer = Writer::new(services, &reader, &scatter);
        Self {
            rewriter: Rewriter::new(services, &reader),
            truncator: Truncator::new(services, &reader, &writer),
            fallocator: Fallocator::new(services, &reader, &writer),
            syncer: Syncer::new(services),
            assigner: Assigner::new(services, &writer),
            scatter,
            reader,
            writer,
        }
    }
}
