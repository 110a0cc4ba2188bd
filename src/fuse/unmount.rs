//! Takes a mount out of the directory tree.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, bail, ensure};
use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};

use super::control::{self, Request};
use super::mount_table::MountEntry;
use super::outcome::Listener;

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
}

/// Returns once everything written so far is durable.
pub fn unmount(directory: &Path, when_busy: WhenBusy) -> anyhow::Result<Unmounted> {
    let mount = MountEntry::at(directory)?;
    let user = nix::unistd::geteuid();
    ensure!(
        user.is_root() || user.as_raw() == mount.owner_uid,
        "{} was mounted by uid {}; unmount it as that user or as root",
        directory.display(),
        mount.owner_uid
    );
    // The kernel removes this file when the last user of the volume goes.
    let kernel_state = File::open(mount.read_ahead_setting());
    // There is no last flush to wait for if the volume stays in use, so sync first.
    // A daemon that is dead, or closed to this user, must not prevent the unmount.
    let synced = match control::Connection::open(&mount.directory) {
        Ok(connection) => connection.call(&Request::SyncForUnmount, |_| {}),
        Err(_) => Ok(()),
    };
    let daemon = Listener::find(&mount);
    remove(&mount.directory, when_busy)?;
    let in_use = kernel_state.is_ok_and(|mut file| file.read(&mut [0]).is_ok());
    let (flushed, unmounted) = match in_use {
        true => (synced, Unmounted::StillInUse),
        false => (daemon.wait().and(synced), Unmounted::DevicesFree),
    };
    flushed.with_context(|| {
        let directory = directory.display();
        format!("{directory} is unmounted, but recent writes may be lost")
    })?;
    Ok(unmounted)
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
            bail!("{directory} is in use; end the processes that `fuser -vm {directory}` lists")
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
