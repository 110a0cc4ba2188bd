//! The command line's end of the control file.

use std::fs::File;
use std::io::{BufRead, BufReader, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use nix::errno::Errno;
use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;
use serde::de::DeserializeOwned;

use super::protocol::{MAX_REQUEST_BYTES, Message, Progress, Request};
use crate::backend::InodeId;
use crate::daemon::mount_table::LIST_MOUNTS;
use crate::fuse::ioctl_number;

#[derive(Debug, thiserror::Error)]
#[error("the daemon of {0} has died; mount the volume again, or run `qosfs umount {0}`")]
pub struct DeadDaemon(String);

/// Sends `request` to the daemon of the mount on `directory`, and waits for its answer.
pub fn call<T: DeserializeOwned>(directory: &Path, request: &Request) -> anyhow::Result<T> {
    Connection::open(directory)?.call(request, |_| {})
}

/// Opens `.qosfs/NAME`, or says what is wrong with the mount.
pub fn open_pseudo_file(directory: &Path, name: &str) -> anyhow::Result<File> {
    let root = root_above(directory);
    let file = File::open(
        root.as_deref()
            .unwrap_or(directory)
            .join(".qosfs")
            .join(name),
    );
    let directory = directory.display();
    file.map_err(|error| match error.kind() {
        ErrorKind::NotFound | ErrorKind::NotADirectory => {
            anyhow!("no qosfs volume is mounted on {directory}; `{LIST_MOUNTS}` lists the mounts")
        }
        ErrorKind::NotConnected => DeadDaemon(directory.to_string()).into(),
        _ if error.raw_os_error() == Some(libc::EMFILE) => anyhow!(
            "too many files in {directory}/.qosfs are open; close some, or try again in a moment"
        ),
        _ => anyhow!("cannot reach the daemon of {directory}: {error}"),
    })
}

/// The root of the volume that `path` is in.
fn root_above(path: &Path) -> Option<PathBuf> {
    let path = path.canonicalize().ok()?;
    let device = path.metadata().ok()?.dev();
    let is_root = |directory: &&Path| {
        // No file of a user has that number, whatever its name.
        (directory.join(".qosfs").symlink_metadata())
            .is_ok_and(|it| (it.dev(), it.ino()) == (device, InodeId::FIRST_RESERVED.0))
    };
    path.ancestors().find(is_root).map(Path::to_owned)
}

/// The root of the volume that `path` is in, and the path's inode.
pub fn locate(path: &Path) -> anyhow::Result<(PathBuf, u64)> {
    let locate = || {
        let inode = path.metadata()?.ino();
        let root = root_above(path).context(
            "not below the mount point of a qosfs volume; `findmnt -t fuse.qosfs,fuseblk.qosfs` lists them",
        )?;
        anyhow::Ok((root, inode))
    };
    locate().with_context(|| path.display().to_string())
}

pub struct Connection(File);

impl Connection {
    pub fn open(directory: &Path) -> anyhow::Result<Self> {
        open_pseudo_file(directory, "control").map(Self)
    }

    /// For a volume that has no path any more.
    pub fn below(root: &File) -> nix::Result<Self> {
        let flags = OFlag::O_RDONLY | OFlag::O_CLOEXEC;
        openat(root, ".qosfs/control", flags, Mode::empty()).map(|file| Self(file.into()))
    }

    pub fn call<T: DeserializeOwned>(
        self,
        request: &Request,
        mut on_progress: impl FnMut(Progress),
    ) -> anyhow::Result<T> {
        let request = serde_json::to_vec(request)?;
        ensure!(
            request.len() <= MAX_REQUEST_BYTES,
            "the arguments take more than {MAX_REQUEST_BYTES} bytes"
        );
        let number = ioctl_number(request.len());
        // SAFETY: the kernel reads as many bytes as the number announces, and writes none.
        Errno::result(unsafe { libc::ioctl(self.0.as_raw_fd(), number as _, request.as_ptr()) })
            .context("the daemon did not take the request")?;
        for line in BufReader::new(self.0).lines() {
            match serde_json::from_str(&line.context("the daemon went away")?)? {
                Message::Progress(progress) => on_progress(progress),
                Message::Done(answer) => return Ok(serde_json::from_value(answer)?),
                Message::Failed(cause) => bail!(cause),
            }
        }
        bail!("the daemon gave no answer")
    }
}
