//! Errors as callers know them from `std::fs`: an `ErrorKind`, with a message that gives the cause.

use std::io::{self, ErrorKind};

use crate::{backend, device};

pub fn invalid(cause: String) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, cause)
}

pub fn into_io(error: impl Into<backend::Error>) -> io::Error {
    use backend::Error::*;
    use backend::StorageError::*;
    let error = error.into();
    let kind = match &error {
        NotFound | NoSuchXattr | Storage(NoSuchObject(_)) => ErrorKind::NotFound,
        Exists => ErrorKind::AlreadyExists,
        NotDirectory => ErrorKind::NotADirectory,
        IsDirectory => ErrorKind::IsADirectory,
        NotEmpty => ErrorKind::DirectoryNotEmpty,
        NameTooLong => ErrorKind::InvalidFilename,
        TooManyLinks => ErrorKind::TooManyLinks,
        XattrTooLarge | Invalid(_) => ErrorKind::InvalidInput,
        DefaultAclOnFile | NotPermitted(_) => ErrorKind::PermissionDenied,
        Unsupported(_) => ErrorKind::Unsupported,
        TooManyXattrs | Storage(NoSpace) => ErrorKind::StorageFull,
        Storage(TooLarge) => ErrorKind::FileTooLarge,
        Storage(OverQuota) => ErrorKind::QuotaExceeded,
        Storage(ReadOnly(_) | InSnapshot) => ErrorKind::ReadOnlyFilesystem,
        Storage(DamagedData { .. } | DamagedMetadata(_)) => ErrorKind::InvalidData,
        Os(errno) => io::Error::from_raw_os_error(*errno).kind(),
        Storage(_) | PartlyWritten(_) => ErrorKind::Other,
    };
    io::Error::new(kind, error)
}

pub fn device_into_io(error: device::Error) -> io::Error {
    let kind = match error {
        device::Error::Missing { .. } => ErrorKind::NotFound,
        device::Error::Busy { .. } => ErrorKind::ResourceBusy,
        _ => ErrorKind::Other,
    };
    io::Error::new(kind, error)
}
