//! The one place where errors become errno values.

use fuser::Errno;

use crate::{backend, store};

/// An errno that `?` can make from the errors of the layers below.
pub struct Refusal(pub Errno);

impl From<Errno> for Refusal {
    fn from(errno: Errno) -> Self {
        Self(errno)
    }
}

impl From<backend::Error> for Refusal {
    fn from(error: backend::Error) -> Self {
        use backend::Error::*;
        Self(match error {
            NotFound => Errno::ENOENT,
            Exists => Errno::EEXIST,
            NotDirectory => Errno::ENOTDIR,
            IsDirectory => Errno::EISDIR,
            NotEmpty => Errno::ENOTEMPTY,
            NameTooLong => Errno::ENAMETOOLONG,
            TooManyLinks => Errno::EMLINK,
            NoSuchXattr => Errno::NO_XATTR,
            XattrTooLarge => Errno::ERANGE,
            TooManyXattrs => Errno::ENOSPC,
            DefaultAclOnFile => Errno::EACCES,
            Invalid(cause) => {
                log::info!("a request was refused: {cause}");
                Errno::EINVAL
            }
            NotPermitted(_) => Errno::EPERM,
            Unsupported(_) => Errno::EOPNOTSUPP,
            Os(errno) => Errno::from_i32(errno),
            Storage(error) => return error.into(),
        })
    }
}

impl From<store::Error> for Refusal {
    fn from(error: store::Error) -> Self {
        use store::Error::*;
        Self(match error {
            NoSuchObject(_) => Errno::ESTALE,
            NoSpace => Errno::ENOSPC,
            TooLarge => Errno::EFBIG,
            ReadOnly(_) => Errno::EROFS,
            Abandoned => Errno::EINTR,
            // The file system has logged it with the file's path.
            DamagedData { .. } => Errno::EIO,
            DamagedMetadata(_) | Device(_) | Unusable(_) => {
                log::error!("a request failed: {error}");
                Errno::EIO
            }
        })
    }
}
