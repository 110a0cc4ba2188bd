//! What can go wrong in the store.

pub use crate::backend::StorageError as Error;

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub fn no_snapshot(name: &[u8]) -> Self {
        let name = crate::config::printable(name);
        Self::Unusable(format!(
            "there is no snapshot `{name}`; `qosfs snapshot list` shows those of a mounted volume"
        ))
    }
}

impl From<bytes::TryGetError> for Error {
    fn from(_: bytes::TryGetError) -> Self {
        Self::damaged("a structure ends too soon")
    }
}
