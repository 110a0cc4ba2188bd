//! Why a call of a backend failed.

use crate::throttle::Abandoned;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("no such file or directory")]
    NotFound,
    #[error("it exists already")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("it is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("the file has as many links as it can have")]
    TooManyLinks,
    #[error("no such extended attribute")]
    NoSuchXattr,
    #[error("an extended attribute's name is 255 bytes at most, and its value 64 KiB")]
    XattrTooLarge,
    #[error("the names of one file's extended attributes cannot exceed 64 KiB")]
    TooManyXattrs,
    #[error("only a directory can have a default ACL")]
    DefaultAclOnFile,
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotPermitted(&'static str),
    #[error("{0}")]
    Unsupported(&'static str),
    #[error("only {0} bytes could be written")]
    PartlyWritten(u32),
    /// An errno value of the operating system, which a mount hands on as it is.
    #[error("{}", std::io::Error::from_raw_os_error(*.0))]
    Os(i32),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

impl Error {
    pub fn invalid(cause: &str) -> Self {
        Self::Invalid(cause.to_owned())
    }

    pub fn damaged(what: impl Into<String>) -> Self {
        StorageError::damaged(what).into()
    }
}

/// A failure of what holds the files, and not of what was asked.
#[derive(Clone, Debug, thiserror::Error)]
pub enum StorageError {
    #[error("object {0} does not exist")]
    NoSuchObject(u64),
    #[error("the volume is full")]
    NoSpace,
    #[error("the file's class is at its limit of space or of files")]
    OverQuota,
    #[error("a snapshot cannot be changed")]
    InSnapshot,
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

impl StorageError {
    pub fn damaged(what: impl Into<String>) -> Self {
        Self::DamagedMetadata(what.into())
    }
}

impl From<Abandoned> for StorageError {
    fn from(_: Abandoned) -> Self {
        Self::Abandoned
    }
}
