//! Takes a mount out of the directory tree.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};

use super::control::{self, Request};
use super::mount_table::MountEntry;
use super::outcome::Listener;
use crate::device;

/// How long a lazy unmount waits for a flush that gets no further.
const LONGEST_STALL: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
#[error("{0} is in use; end the processes that `fuser -vm {0}` lists")]
pub(super) struct Busy(String);

#[derive(Clone, Copy, PartialEq)]
pub enum WhenBusy {
    Refuse,
    /// Open files keep working, and the volume closes after the last of them.
    Detach,
}

#[derive(PartialEq)]
pub enum Unmounted {
    DevicesFree,
    /// A bind mount, another mount namespace or an open file still holds the volume.
    StillInUse,
    /// The mount is detached, but a device or the daemon does not answer.
    NotYetDurable,
}

/// Returns once everything written so far is durable, or a lazy unmount has stalled.
pub fn unmount(directory: &Path, when_busy: WhenBusy) -> anyhow::Result<Unmounted> {
    let mount = MountEntry::at(directory)?;
    let user = nix::unistd::geteuid();
    ensure!(
        user.is_root() || user.as_raw() == mount.owner_uid,
        "{} was mounted by uid {}; unmount it as that user or as root",
        directory.display(),
        mount.owner_uid
    );
    let departure = Departure {
        kernel_state: File::open(mount.read_ahead_setting()).ok(),
        daemon: Listener::find(&mount),
        mount,
    };
    // This asks the daemon nothing, and still leads to it once the mount is detached.
    let mut only_a_place = File::options();
    only_a_place.read(true).custom_flags(libc::O_PATH);
    let root = only_a_place.open(&departure.mount.directory).ok();
    match when_busy {
        WhenBusy::Refuse => {
            let synced = sync(root);
            remove(&departure.mount.directory, when_busy)?;
            departure.finish(synced)
        }
        WhenBusy::Detach => {
            remove(&departure.mount.directory, when_busy)?;
            departure.finish_unless_stalled(root)
        }
    }
}

/// There is no last flush to wait for if the volume stays in use, so it is synced in any case.
/// `None` for a daemon that is dead or closed to this user, which must not prevent the unmount.
fn sync(root: Option<File>) -> Option<anyhow::Result<()>> {
    let connection = control::Connection::below(&root?).ok()?;
    Some(connection.call(&Request::SyncForUnmount, |_| {}))
}

/// What has to be looked up while the volume is still mounted.
struct Departure {
    mount: MountEntry,
    /// The kernel removes this file when the last user of the volume goes.
    kernel_state: Option<File>,
    daemon: Listener,
}

impl Departure {
    fn finish(&self, synced: Option<anyhow::Result<()>>) -> anyhow::Result<Unmounted> {
        let is_readable = |mut file: &File| file.read(&mut [0]).is_ok();
        let is_in_use = self.kernel_state.as_ref().is_some_and(is_readable);
        if !is_in_use && synced.is_some() && !self.daemon.has_found_daemon() {
            self.wait_for_source();
        }
        let synced = synced.unwrap_or(Ok(()));
        let (flushed, unmounted) = match is_in_use {
            true => (synced, Unmounted::StillInUse),
            false => (self.daemon.wait().and(synced), Unmounted::DevicesFree),
        };
        flushed.with_context(|| {
            let directory = self.mount.directory.display();
            format!("{directory} is unmounted, but recent writes may be lost")
        })?;
        Ok(unmounted)
    }

    fn finish_unless_stalled(self, root: Option<File>) -> anyhow::Result<Unmounted> {
        let (departure, (sender, outcome)) = (Arc::new(self), mpsc::channel());
        let finishing = departure.clone();
        std::thread::Builder::new()
            .spawn(move || sender.send(finishing.finish(sync(root))).ok())?;
        let (mut progress, mut since) = (Vec::new(), Instant::now());
        while since.elapsed() < LONGEST_STALL {
            match outcome.recv_timeout(LONGEST_STALL / 10) {
                Err(RecvTimeoutError::Timeout) => {}
                outcome => return outcome?,
            }
            let latest = departure.daemon.progress();
            if latest != progress {
                (progress, since) = (latest, Instant::now());
            }
        }
        Ok(Unmounted::NotYetDurable)
    }

    /// For a daemon that cannot be seen from here: opening a device waits for a holder that is closing.
    fn wait_for_source(&self) {
        let how = device::OpenOptions {
            access: device::Access::Read,
            ..Default::default()
        };
        if let Some(path) = self.mount.source.to_str().filter(|it| it.starts_with('/')) {
            drop(device::open(path, &how));
        }
    }
}

pub(super) fn remove(directory: &Path, when_busy: WhenBusy) -> anyhow::Result<()> {
    let mut flags = MntFlags::UMOUNT_NOFOLLOW;
    flags.set(MntFlags::MNT_DETACH, when_busy == WhenBusy::Detach);
    let result = match umount2(directory, flags) {
        Err(Errno::EPERM) => remove_as_user(directory, when_busy),
        result => result.map_err(Into::into),
    };
    let directory = directory.display();
    match result {
        Err(error) if error.downcast_ref() == Some(&Errno::EBUSY) => {
            Err(Busy(directory.to_string()).into())
        }
        result => result.with_context(|| format!("cannot unmount {directory}")),
    }
}

fn remove_as_user(directory: &Path, when_busy: WhenBusy) -> anyhow::Result<()> {
    let output = Command::new("fusermount3")
        .arg("-u")
        .args((when_busy == WhenBusy::Detach).then_some("-z"))
        .arg(directory)
        .env("LC_ALL", "C")
        .stdin(Stdio::null())
        .output()
        .context("cannot run fusermount3; install the package fuse3")?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    match complaint.trim() {
        _ if output.status.success() => Ok(()),
        complaint if complaint.ends_with(Errno::EBUSY.desc()) => Err(Errno::EBUSY.into()),
        complaint => bail!("{complaint}"),
    }
}
