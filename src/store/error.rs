//! What can go wrong in the store.

pub use crate::backend::StorageError as Error;

pub type Result<T> = std::result::Result<T, Error>;

impl From<bytes::TryGetError> for Error {
    fn from(_: bytes::TryGetError) -> Self {
        Self::damaged("a structure ends too soon")
    }
}
