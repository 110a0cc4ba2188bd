//! Why a device cannot be used, and what to do about it.

use std::io;
use std::path::Path;

use nix::errno::Errno;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The message does not advise making a volume, since the device may hold one and only be
    /// unplugged.
    #[error("{device} does not exist; check the name, and that what holds it is attached")]
    Missing { device: String },
    #[error("{device} is in use {holder}")]
    Busy {
        device: String,
        /// Who has it, and how to get it free.
        holder: String,
    },
    #[error("cannot use {device}: {cause}; {remedy}")]
    Unusable {
        device: String,
        cause: String,
        remedy: String,
    },
}

impl Error {
    pub(super) fn unusable(device: &str, cause: impl ToString, remedy: impl Into<String>) -> Self {
        Self::Unusable {
            device: device.to_owned(),
            cause: cause.to_string(),
            remedy: remedy.into(),
        }
    }

    pub(super) fn of_path(path: &str, error: io::Error) -> Self {
        let errno = Errno::from_raw(error.raw_os_error().unwrap_or_default());
        let remedy = match errno {
            Errno::ENOENT => {
                return Self::Missing {
                    device: path.to_owned(),
                };
            }
            Errno::EACCES | Errno::EPERM if nix::unistd::geteuid().is_root() => {
                "check that it is not immutable (`lsattr`), and that no container, security policy \
                 or file server keeps root from it"
            }
            Errno::EACCES | Errno::EPERM => "run as root, or as a user who may read and write it",
            Errno::EROFS => {
                "make it writable; only `mount -o ro` and a plain `fsck` need no writing"
            }
            Errno::ENOLCK => {
                "put the image on a file system that has locks, or start NFS's lock service"
            }
            Errno::ENOSPC | Errno::EDQUOT | Errno::EFBIG => {
                "choose a smaller size, or a file system with room for the image"
            }
            Errno::ENXIO | Errno::ENODEV | Errno::ENOMEDIUM | Errno::EIO => {
                "check that the device is attached and working (see `dmesg`)"
            }
            Errno::EMFILE | Errno::ENFILE => "raise the limit on open files",
            _ => "name a block device or an image file",
        };
        Self::unusable(path, error, remedy)
    }
}

/// The `holder` of an [`Error::Busy`], for a device that an unknown program has locked.
pub(super) fn locked_by_another(path: &Path) -> String {
    format!(
        "by a mount or another program; unmount it, or let the program finish \
         (`findmnt --source {0}` and `fuser -v {0}` show who has it)",
        path.display()
    )
}
