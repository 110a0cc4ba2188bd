//! An image in use. Its device and its queues share it, and the last of them lets the lock go.

use std::sync::atomic::AtomicU64;

use super::image::Image;
use super::tenure::Tenure;
use crate::device::Access;

pub(super) struct OpenImage {
    pub image: Image,
    pub access: Access,
    /// `None` for a look that takes no lock.
    pub tenure: Option<Tenure>,
    pub last_size_bytes: AtomicU64,
}

impl Drop for OpenImage {
    fn drop(&mut self) {
        if let Some(Err(error)) = self.tenure.as_ref().map(|tenure| tenure.end(&self.image)) {
            log::warn!("letting go of a Ceph image: {error}");
        }
    }
}
