//! What can go wrong in the store.

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("object {0} does not exist")]
    NoSuchObject(u64),
    #[error("the volume is full")]
    NoSpace,
    #[error("a file cannot be that large")]
    TooLarge,
    #[error("the volume is read-only: {0}")]
    ReadOnly(String),
    #[error("the caller went away while it was throttled")]
    Abandoned,
    #[error("{len} bytes at offset {offset} are damaged")]
    DamagedData { offset: u64, len: u64 },
    #[error("damaged metadata: {0}")]
    DamagedMetadata(String),
    #[error("{0}")]
    Device(String),
    /// The devices cannot be used as asked; the text has the cause and the remedy.
    #[error("{0}")]
    Unusable(String),
}

impl Error {
    pub(super) fn damaged(what: impl Into<String>) -> Self {
        Self::DamagedMetadata(what.into())
    }
}

impl From<bytes::TryGetError> for Error {
    fn from(_: bytes::TryGetError) -> Self {
        Self::damaged("a structure ends too soon")
    }
}

impl From<crate::throttle::Abandoned> for Error {
    fn from(_: crate::throttle::Abandoned) -> Self {
        Self::Abandoned
    }
}
