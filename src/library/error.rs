//! Errors as callers know them from `std::fs`: an `ErrorKind`, with a message that gives the cause.

use std::io::{self, ErrorKind};

use crate::{device, fs, store};

pub fn invalid(cause: String) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, cause)
}

pub fn into_io(error: impl Into<fs::Error>) -> io::Error {
    use fs::Error::*;
    use store::Error::*;
    let error = error.into();
    let kind = match &error {
        NotFound | NoSuchXattr | Store(NoSuchObject(_)) => ErrorKind::NotFound,
        Exists => ErrorKind::AlreadyExists,
        NotDirectory => ErrorKind::NotADirectory,
        IsDirectory => ErrorKind::IsADirectory,
        NotEmpty => ErrorKind::DirectoryNotEmpty,
        NameTooLong => ErrorKind::InvalidFilename,
        TooManyLinks => ErrorKind::TooManyLinks,
        XattrTooLarge | Invalid(_) => ErrorKind::InvalidInput,
        DefaultAclOnFile | NotPermitted(_) => ErrorKind::PermissionDenied,
        Unsupported(_) => ErrorKind::Unsupported,
        TooManyXattrs | Store(NoSpace) => ErrorKind::StorageFull,
        Store(TooLarge) => ErrorKind::FileTooLarge,
        Store(ReadOnly(_)) => ErrorKind::ReadOnlyFilesystem,
        Store(DamagedData { .. } | DamagedMetadata(_)) => ErrorKind::InvalidData,
        Store(_) => ErrorKind::Other,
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
