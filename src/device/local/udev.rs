//! systemd's convention for block devices: <https://systemd.io/BLOCK_DEVICE_LOCKING/>.
//!
//! udev holds a shared `flock` on the whole disk while it probes, and probes again when a writer
//! closes the device. A program that formats holds an exclusive one meanwhile. A mount holds none.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use super::topology::Topology;
use crate::device::error::{Error, locked_by_another};

/// Long enough for a probe, or for a neighbouring partition to be formatted.
const PATIENCE: Duration = Duration::from_secs(5);
const RETRY_PERIOD: Duration = Duration::from_millis(10);

/// While it lives, udev leaves the disk alone. Then it looks at what has been written.
#[derive(Default)]
#[must_use]
pub struct ProbesHeldOff {
    _locked_disk: Option<File>,
    /// Closed last, since udev passes over a change while the disk is locked.
    _writer: Option<File>,
}

/// Does nothing unless `spec` names a block device whose disk this user may open.
pub fn hold_off_probes(spec: &str) -> Result<ProbesHeldOff, Error> {
    let topology = fs::metadata(spec).ok().and_then(|node| Topology::of(&node));
    let path = topology.and_then(|topology| topology.whole_disk_node());
    let Some((Ok(disk), path)) = path.map(|path| (File::open(&path), path)) else {
        return Ok(ProbesHeldOff::default());
    };
    let deadline = Instant::now() + PATIENCE;
    while would_block(disk.try_lock()) && !is_locked_for_us(&disk) {
        if Instant::now() >= deadline {
            // A probe that hangs changes nothing, and is repeated afterwards.
            if !is_being_changed(&disk) {
                break;
            }
            let (device, holder) = (spec.to_owned(), locked_by_another(&path));
            return Err(Error::Busy { device, holder });
        }
        std::thread::sleep(RETRY_PERIOD);
    }
    Ok(ProbesHeldOff {
        _locked_disk: Some(disk),
        _writer: File::options().write(true).open(spec).ok(),
    })
}

/// Has some unrelated program locked the device to format or partition it?
pub(super) fn is_being_changed(device: &File) -> bool {
    let is_locked = would_block(device.try_lock_shared());
    let _ = device.unlock();
    is_locked && !is_locked_for_us(device)
}

fn would_block(attempt: Result<(), TryLockError>) -> bool {
    matches!(attempt, Err(TryLockError::WouldBlock))
}

/// Does this process or an ancestor hold the exclusive lock? `udevadm lock` and systemd-makefs take
/// it and then run `mkfs`, and two devices of a pool may be partitions of one disk.
fn is_locked_for_us(device: &File) -> bool {
    let Ok(node) = device.metadata() else {
        return false;
    };
    let (major, minor) = (libc::major(node.dev()), libc::minor(node.dev()));
    let inode = format!(" {major:02x}:{minor:02x}:{} ", node.ino());
    let is_the_lock = |line: &str| {
        ["FLOCK", "WRITE", &inode]
            .iter()
            .all(|it| line.contains(it))
    };
    let mut family = std::iter::successors(Some("self".to_owned()), |pid| parent_of(pid));
    family.any(|pid| {
        let files = Path::new("/proc").join(pid).join("fdinfo").read_dir();
        (files.into_iter().flatten().flatten())
            .filter_map(|file| fs::read_to_string(file.path()).ok())
            .any(|details| details.lines().any(is_the_lock))
    })
}

fn parent_of(pid: &str) -> Option<String> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let parent = status.lines().find_map(|line| line.strip_prefix("PPid:"))?;
    Some(parent.trim().to_owned())
}
