//! Clears what a killed daemon has left on a mount point.

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail};
use nix::errno::Errno;

use super::mount_table::MountEntry;
use super::own_proc;
use super::unmount::{Busy, WhenBusy, remove};

const LOCK_ATTEMPTS: u32 = 100;
const LOCK_RETRY_PERIOD: Duration = Duration::from_millis(20);

/// Removes qosfs mounts from the top of `directory` for as long as they are dead.
pub fn clear(directory: &Path) -> anyhow::Result<()> {
    if !is_dead(directory) {
        return Ok(());
    }
    let _one_at_a_time = lock_parent(directory);
    while is_dead(directory) {
        let name = directory.display();
        let Some(mount) = MountEntry::find(directory)? else {
            bail!("{name} is in a dead mount that is not a qosfs volume's own; see `findmnt`");
        };
        // While a block device is mounted, even lazily, a new mount of it gets the dead one back.
        let when_busy = match mount.is_blkdev {
            true => WhenBusy::Refuse,
            false => WhenBusy::Detach,
        };
        match remove(&mount.directory, when_busy) {
            Err(error) if error.is::<Busy>() => bail!(
                "the daemon of {name} has died, and the kernel keeps {} for as long as the dead \
                 mount is in use; end its users{}, and mount again",
                mount.source.display(),
                users_of(&mount.directory)
            ),
            removed => removed.context("the daemon of an earlier mount has died")?,
        }
        log::warn!("removed the mount of a dead daemon from {name}");
    }
    Ok(())
}

/// Unlike `stat`, `statfs` always goes to the daemon. For a mount that is closed to this user,
/// the kernel answers it, so that mount is never taken for dead.
fn is_dead(directory: &Path) -> bool {
    let answer = nix::sys::statvfs::statvfs(directory);
    matches!(answer, Err(Errno::ENOTCONN | Errno::ECONNABORTED))
}

/// Of two commands that find the same dead mount, the slower must not remove the faster one's new
/// mount. Anyone can hold this lock, so it is not waited for without end.
fn lock_parent(directory: &Path) -> Option<File> {
    let parent = File::open(directory.parent()?).ok()?;
    for _ in 0..LOCK_ATTEMPTS {
        if parent.try_lock().is_ok() {
            return Some(parent);
        }
        std::thread::sleep(LOCK_RETRY_PERIOD);
    }
    None
}

/// As a remark in brackets. fuser(1) cannot tell, since it asks the dead daemon.
fn users_of(directory: &Path) -> String {
    let is_user = |pid: &i32| {
        let links = ["cwd", "root", "exe"].map(|link| format!("{pid}/{link}"));
        let links = links.into_iter().chain(own_proc::descriptors_of(*pid));
        let mut targets = links.filter_map(|link| own_proc::target_of(&link));
        targets.any(|target| target.starts_with(directory))
    };
    let processes = own_proc::numbers_in(".").unwrap_or_default().into_iter();
    let users: Vec<_> = processes
        .filter(is_user)
        .map(|pid| pid.to_string())
        .collect();
    match users.is_empty() {
        true => " (mappings of its files, or mounts below it)".to_owned(),
        false => format!(" (pid {})", users.join(", ")),
    }
}
