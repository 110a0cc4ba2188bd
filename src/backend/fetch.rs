//! The bytes of a write that waits outside memory.

use super::error::StorageError;

/// Reads the bytes back. It may block.
pub type Fetch = Box<dyn FnOnce() -> std::io::Result<Vec<u8>> + Send + Sync>;

pub async fn fetched(fetch: Fetch) -> Result<Vec<u8>, StorageError> {
    // The thread that has woken the write may be a device's.
    futures_lite::future::yield_now().await;
    fetch().map_err(|error| {
        let cause = format!("the data of a waiting write could not be read back: {error}");
        log::error!("{cause}");
        StorageError::Device(cause)
    })
}
