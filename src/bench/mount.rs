//! A mount that the benchmark made.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use nix::mount::{MntFlags, umount2};
use nix::sys::signal::Signal;

use super::process::{Child, qosfs, run, wait_until};

pub struct Mount {
    dir: PathBuf,
    daemon: Child,
}

impl Mount {
    /// Returns once `command`, a daemon that stays in the foreground, has mounted `dir`.
    pub fn start(command: &mut Command, dir: &Path) -> Result<Self> {
        fs::create_dir_all(dir)?;
        let mut mount = Self {
            dir: dir.to_owned(),
            daemon: Child::spawn(command)?,
        };
        wait_until(|| {
            let has_ended = mount.daemon.has_ended()?;
            let is_mounted = is_mounted(dir);
            ensure!(is_mounted || !has_ended, "{command:?} mounted nothing");
            Ok(is_mounted)
        })?;
        Ok(mount)
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Returns once the daemon has written everything and gone.
    pub fn unmount(mut self) -> Result<()> {
        run(qosfs("umount").arg(&self.dir))?;
        self.daemon.finish().map(drop)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        self.daemon.end_by(Signal::SIGTERM);
        if is_mounted(&self.dir) {
            detach(&self.dir);
        }
    }
}

/// A mount whose daemon is dead counts too.
fn is_mounted(dir: &Path) -> bool {
    let device = |path: &Path| fs::metadata(path).map(|found| found.dev()).ok();
    device(dir) != dir.parent().and_then(device)
}

fn detach(dir: &Path) {
    if umount2(dir, MntFlags::MNT_DETACH).is_err() {
        let mut as_user = Command::new("fusermount3");
        let _ = as_user.arg("-uz").arg(dir).stderr(Stdio::null()).status();
    }
}
