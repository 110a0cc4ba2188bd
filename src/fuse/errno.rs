//! The one place where errors become errno values.

use fuser::Errno;

use crate::backend::{self, StorageError};
use crate::throttle::Abandoned;

pub type Result<T> = std::result::Result<T, Refusal>;

/// An errno that `?` can make from the errors of the layers below.
#[derive(Clone, Copy)]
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
            // Only where no count can be given, as for the pages of a mapping.
            PartlyWritten(_) => Errno::ENOSPC,
            Os(errno) => Errno::from_i32(errno),
            Storage(error) => return error.into(),
        })
    }
}

impl From<StorageError> for Refusal {
    fn from(error: StorageError) -> Self {
        use StorageError::*;
        Self(match error {
            NoSuchObject(_) => Errno::ESTALE,
            NoSpace => Errno::ENOSPC,
            TooLarge => Errno::EFBIG,
            OverQuota => Errno::EDQUOT,
            ReadOnly(_) | InSnapshot => Errno::EROFS,
            Abandoned => Errno::EINTR,
            // The backend has logged it with the file's path.
            DamagedData { .. } => Errno::EIO,
            DamagedMetadata(_) | Device(_) | Unusable(_) => {
                log::error!("a request failed: {error}");
                Errno::EIO
            }
        })
    }
}

impl From<Abandoned> for Refusal {
    fn from(abandoned: Abandoned) -> Self {
        StorageError::from(abandoned).into()
    }
}

/// For a refusal that has to travel through a backend, or end up in a message.
impl From<Refusal> for backend::Error {
    fn from(Refusal(errno): Refusal) -> Self {
        Self::Os(errno.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_errno_value_passes_through_a_backend_as_it_is() {
        for errno in [libc::EINTR, libc::EDQUOT, libc::EREMOTEIO] {
            let carried = backend::Error::from(Refusal(Errno::from_i32(errno)));
            assert_eq!(i32::from(Refusal::from(carried).0), errno);
        }
    }
}
