//! Keeps everybody else off a device, however the holder dies and until its last I/O has ended.
//!
//! 1. A block device is opened with `O_EXCL`, as the kernel's own users of it are.
//! 2. An image needs an exclusive `flock` to begin with. It then keeps a shared one, which still
//!    refuses the next claim, and lets in a program that only looks.
//! 3. The same bytes may have other names. Loop devices over the device are opened with `O_EXCL`,
//!    and what is behind a loop device gets a shared `flock`.
//! 4. A [`Mark`] says which bytes are in use, since several loop devices may each cover a part.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use nix::sys::statfs::{FsType, NFS_SUPER_MAGIC, fstatfs};
use parking_lot::Mutex;

use super::marks::Mark;
use super::topology::Topology;
use super::udev;
use crate::device::error::locked_by_another;
use crate::device::{Access, Error, OpenOptions};

const RETRY_PERIOD: Duration = Duration::from_millis(10);
const ALL_BYTES: Range<u64> = 0..u64::MAX;
/// NFS, and both names of SMB. They make a byte-range lock of `flock`, and on SMB a shared one
/// forbids writing. So a writer keeps its exclusive lock there.
const NETWORK_FILE_SYSTEMS: [FsType; 3] = [
    NFS_SUPER_MAGIC,
    FsType(0xff53_4d42_u32 as _),
    FsType(0xfe53_4d42_u32 as _),
];

pub(super) struct Claim {
    pub file: File,
    aliases: Vec<File>,
    /// For a device that the kernel will mount: a second descriptor that has `O_EXCL` instead of
    /// `file`. Closing it lets the kernel claim the device while `file` stays open.
    placeholder: Mutex<Option<File>>,
}

enum ClaimError {
    Failed(io::Error),
    /// Who has it, and the remedy.
    Busy(String),
}

impl From<io::Error> for ClaimError {
    fn from(error: io::Error) -> Self {
        Self::Failed(error)
    }
}

impl Claim {
    /// Calls `pause` between tries.
    pub fn take(
        name: &str,
        topology: Option<&Topology>,
        options: &OpenOptions,
        mut pause: impl FnMut(Duration),
    ) -> Result<Self, Error> {
        let path = Path::new(name);
        let backing_file = topology.and_then(Topology::backing_file);
        let is_closing = || {
            let mut files = [Some(path), backing_file.as_deref()].into_iter().flatten();
            files.any(|path| File::open(path).is_ok_and(|file| Mark::CLOSING.is_on(&file)))
        };
        let mut deadline = Instant::now() + options.busy_grace;
        let mut has_waited = false;
        loop {
            // Look for the mark before trying, since a holder that goes in between takes its mark
            // with it.
            if options.access != Access::Inspect && is_closing() {
                if !std::mem::replace(&mut has_waited, true) {
                    log::info!("waiting for the last mount of {name} to finish writing");
                }
                // The holder's other locks may outlast its mark by a moment, so allow for that.
                deadline = Instant::now() + OpenOptions::default().busy_grace;
            }
            let is_last_try = Instant::now() >= deadline;
            match Self::try_take(path, topology, options) {
                Ok(claim) => return Ok(claim),
                Err(ClaimError::Failed(error)) => return Err(Error::of_path(name, error)),
                Err(ClaimError::Busy(holder)) if is_last_try => {
                    let device = name.to_owned();
                    return Err(Error::Busy { device, holder });
                }
                Err(ClaimError::Busy(_)) => pause(RETRY_PERIOD),
            }
        }
    }

    pub fn announce_closing(&self) {
        for file in self.aliases.iter().chain([&self.file]) {
            if let Err(errno) = Mark::CLOSING.put_on(file) {
                log::warn!("cannot tell other programs to wait for the device: {errno}");
            }
        }
    }

    pub fn yield_to_kernel(&self) {
        if let Some(_placeholder) = self.placeholder.lock().take() {
            // The daemon writes for longer than the kernel holds the device. During that time our
            // mark keeps qosfs off it, and this lock keeps off programs that know nothing of marks.
            let _ = self.file.try_lock_shared();
        }
    }

    fn try_take(
        path: &Path,
        topology: Option<&Topology>,
        options: &OpenOptions,
    ) -> Result<Self, ClaimError> {
        let writes = options.access == Access::Write;
        let is_claimed = options.access != Access::Inspect;
        let is_exclusive = is_claimed && topology.is_some();
        let has_placeholder = is_exclusive && options.for_kernel_mount;
        let placeholder = has_placeholder.then(|| open(path, false, true));
        let mut claim = Self {
            placeholder: Mutex::new(placeholder.transpose()?),
            file: open(path, writes, is_exclusive && !has_placeholder)?,
            aliases: Vec::new(),
        };
        if !is_claimed {
            return Ok(claim);
        }
        match topology {
            Some(_) if udev::is_being_changed(&claim.file) => return Err(busy(path)),
            Some(topology) => {
                mark_in_use(path, &claim.file, ALL_BYTES)?;
                claim.aliases.extend(claim_backing_file(topology)?);
            }
            None => claim_image(path, &claim.file)?,
        }
        for device in Topology::loops_over(path) {
            claim.aliases.push(claim_loop(&device)?);
        }
        Ok(claim)
    }
}

fn open(path: &Path, writes: bool, is_exclusive: bool) -> Result<File, ClaimError> {
    let mut options = File::options();
    options.custom_flags(if is_exclusive { libc::O_EXCL } else { 0 });
    match options.read(true).write(writes).open(path) {
        Err(error) if error.kind() == ErrorKind::ResourceBusy => Err(ClaimError::Busy(format!(
            "by a mount, swap, RAID, LVM or another program; check the name \
             (`findmnt --source {0}` and `lsblk {0}` show who has it)",
            path.display()
        ))),
        opened => Ok(opened?),
    }
}

fn claim_image(path: &Path, image: &File) -> Result<(), ClaimError> {
    match image.try_lock() {
        // NFS gives an exclusive lock only to a writer. A shared one keeps writers out too.
        Err(TryLockError::Error(error)) if error.raw_os_error() == Some(libc::EBADF) => {}
        attempt => {
            check_lock(path, attempt)?;
            if NETWORK_FILE_SYSTEMS
                .contains(&fstatfs(image).map_err(io::Error::from)?.filesystem_type())
            {
                return Ok(());
            }
        }
    }
    mark_in_use(path, image, ALL_BYTES)?;
    check_lock(path, image.try_lock_shared())
}

fn claim_backing_file(device: &Topology) -> Result<Option<File>, ClaimError> {
    let Some((Ok(file), path)) = device.backing_file().map(|path| (File::open(&path), path)) else {
        return Ok(None);
    };
    check_lock(&path, file.try_lock_shared())?;
    mark_in_use(&path, &file, device.extent())?;
    Ok(Some(file))
}

fn claim_loop(device: &Path) -> Result<File, ClaimError> {
    open(device, false, true).map_err(|refusal| {
        let device = device.display();
        ClaimError::Busy(match refusal {
            ClaimError::Busy(holder) => format!("as {device}, {holder}"),
            // A user who may not open the loop device cannot know that it is unused.
            ClaimError::Failed(_) => format!(
                "as {device}, a loop device; run as root, or have root unmount and detach it"
            ),
        })
    })
}

/// Sets our mark before looking for another's, so that of two processes that do this at once, at
/// least one sees the other.
fn mark_in_use(path: &Path, file: &File, bytes: Range<u64>) -> Result<(), ClaimError> {
    let mark = Mark::in_use(bytes);
    match mark.put_on(file) {
        Ok(()) if mark.is_on(file) => Err(busy(path)),
        // Somebody has a write lock on the whole file.
        Err(nix::errno::Errno::EAGAIN) => Err(busy(path)),
        // On a file system that has no byte-range locks, the other guards have to do.
        _ => Ok(()),
    }
}

fn check_lock(path: &Path, attempt: Result<(), TryLockError>) -> Result<(), ClaimError> {
    attempt.map_err(|error| match error {
        TryLockError::Error(error) => ClaimError::Failed(error),
        TryLockError::WouldBlock => busy(path),
    })
}

fn busy(path: &Path) -> ClaimError {
    ClaimError::Busy(locked_by_another(path))
}
