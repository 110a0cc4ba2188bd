//! Why an operation on the file system failed.

use crate::store;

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
    #[error(transparent)]
    Store(#[from] store::Error),
}

impl Error {
    pub fn invalid(cause: &str) -> Self {
        Self::Invalid(cause.to_owned())
    }

    pub(super) fn damaged(what: impl Into<String>) -> Self {
        Self::Store(store::Error::DamagedMetadata(what.into()))
    }
}
