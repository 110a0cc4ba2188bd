//! Keeps everybody else off a device.
//!
//! `O_EXCL` holds a block device against the kernel's own users, and `flock` holds either kind
//! against other programs. Both last until the file is closed and its last I/O has ended, however
//! the holder dies. A holder that is closing also locks one far-off byte, which others can see.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, fcntl};

use crate::device::{Access, Error, OpenOptions};

const CLOSING_BYTE: libc::off_t = libc::off_t::MAX - 1;
const RETRY_PERIOD: Duration = Duration::from_millis(10);

pub(super) struct Claim {
    pub file: File,
    /// Other ways to the same bytes: an image's loop devices, or a loop device's image.
    _aliases: Vec<File>,
}

enum Refusal {
    Failed(io::Error),
    /// Who has it, and the remedy.
    Busy(String),
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        Self::Failed(error)
    }
}

impl Claim {
    pub fn take(path: &str, is_block_device: bool, options: &OpenOptions) -> Result<Self, Error> {
        let mut deadline = Instant::now() + options.busy_grace;
        let mut has_waited = false;
        loop {
            let holder = match Self::try_take(Path::new(path), is_block_device, options.access) {
                Ok(claim) => return Ok(claim),
                Err(Refusal::Failed(error)) => return Err(Error::of_path(path, error)),
                Err(Refusal::Busy(holder)) => holder,
            };
            if is_closing(path) {
                if !std::mem::replace(&mut has_waited, true) {
                    log::info!("waiting for the last mount of {path} to finish writing");
                }
                // The holder's locks go one by one.
                deadline = Instant::now() + OpenOptions::default().busy_grace;
            } else if Instant::now() >= deadline {
                let device = path.to_owned();
                return Err(Error::Busy { device, holder });
            }
            std::thread::sleep(RETRY_PERIOD);
        }
    }

    pub fn announce_closing(&self) {
        let mark = closing_byte_lock(libc::F_RDLCK);
        if let Err(errno) = fcntl(&self.file, FcntlArg::F_OFD_SETLK(&mark)) {
            log::warn!("cannot tell other programs to wait for the device: {errno}");
        }
    }

    fn try_take(path: &Path, is_block_device: bool, access: Access) -> Result<Self, Refusal> {
        let (file, _aliases) = if access == Access::Inspect {
            (File::open(path)?, Vec::new())
        } else {
            let file = open_exclusively(path, is_block_device, access == Access::Write)?;
            lock(path, file.try_lock())?;
            let aliases = if is_block_device {
                claim_image_of(&file)?
            } else {
                claim_loops_of(path)?
            };
            (file, aliases)
        };
        Ok(Self { file, _aliases })
    }
}

fn open_exclusively(path: &Path, is_block_device: bool, write: bool) -> Result<File, Refusal> {
    let flags = if is_block_device { libc::O_EXCL } else { 0 };
    match File::options()
        .read(true)
        .write(write)
        .custom_flags(flags)
        .open(path)
    {
        Err(error) if error.kind() == ErrorKind::ResourceBusy => Err(Refusal::Busy(format!(
            "by a mount, swap, RAID, LVM or another program; unmount or release it first \
             (`findmnt --source {0}` and `lsblk {0}` show who has it)",
            path.display()
        ))),
        opened => Ok(opened?),
    }
}

fn lock(path: &Path, attempt: Result<(), TryLockError>) -> Result<(), Refusal> {
    attempt.map_err(|error| match error {
        TryLockError::Error(error) => Refusal::Failed(error),
        TryLockError::WouldBlock => Refusal::Busy(format!(
            "by a mount or another program; unmount it, or let the program finish \
             (`findmnt --source {0}` and `fuser -v {0}` show who has it)",
            path.display()
        )),
    })
}

/// The lock is shared, because several loop devices may each cover a part of one image.
fn claim_image_of(device: &File) -> Result<Vec<File>, Refusal> {
    let number = device.metadata()?.rdev();
    let entry = format!(
        "/sys/dev/block/{}:{}",
        libc::major(number),
        libc::minor(number)
    );
    let image =
        backing_file(Path::new(&entry)).and_then(|path| Some((File::open(&path).ok()?, path)));
    let Some((image, path)) = image else {
        return Ok(Vec::new());
    };
    lock(&path, image.try_lock_shared())?;
    Ok(vec![image])
}

fn claim_loops_of(image: &Path) -> Result<Vec<File>, Refusal> {
    let image = fs::canonicalize(image)?;
    let mut loops = Vec::new();
    for entry in fs::read_dir("/sys/block").into_iter().flatten().flatten() {
        // Compared by name, since a look at another loop's file could hang on a stuck mount.
        if backing_file(&entry.path()).as_ref() != Some(&image) {
            continue;
        }
        let device = Path::new("/dev").join(entry.file_name());
        let through = |holder| Refusal::Busy(format!("as {}, {holder}", device.display()));
        match open_exclusively(&device, true, false) {
            Ok(file) => loops.push(file),
            Err(Refusal::Busy(holder)) => return Err(through(holder)),
            // A user who may not open the loop device cannot know that it is unused.
            Err(Refusal::Failed(_)) => {
                return Err(through(
                    "a loop device; detach it with `losetup --detach`".to_owned(),
                ));
            }
        }
    }
    Ok(loops)
}

/// The image behind the block device that has this directory in sysfs, if it is a loop device.
fn backing_file(entry: &Path) -> Option<PathBuf> {
    let line = fs::read_to_string(entry.join("loop/backing_file")).ok()?;
    Some(line.trim_end_matches('\n').into())
}

fn is_closing(path: &str) -> bool {
    let mut lock = closing_byte_lock(libc::F_WRLCK);
    let is_known =
        File::open(path).is_ok_and(|file| fcntl(&file, FcntlArg::F_OFD_GETLK(&mut lock)).is_ok());
    is_known && i32::from(lock.l_type) == libc::F_RDLCK && lock.l_start == CLOSING_BYTE
}

fn closing_byte_lock(kind: libc::c_int) -> libc::flock {
    libc::flock {
        l_type: kind as libc::c_short,
        l_whence: libc::SEEK_SET as libc::c_short,
        l_start: CLOSING_BYTE,
        l_len: 1,
        l_pid: 0,
    }
}
