//! A mount that the benchmark made.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use nix::mount::{MntFlags, MsFlags, umount2};
use nix::sys::signal::Signal;

use super::process::{ChildProcess, qosfs, run, wait_until};

pub struct Mount {
    dir: PathBuf,
    daemon: Option<ChildProcess>,
}

impl Mount {
    pub fn qosfs(devices: &[PathBuf], dir: &Path, class_file: &str) -> Result<Self> {
        Self::by_daemon(
            mount_command(dir, class_file)?
                .arg("--")
                .args(devices)
                .arg(dir),
            dir,
        )
    }

    pub fn qosfs_over(source: &Path, dir: &Path, class_file: &str) -> Result<Self> {
        Self::by_daemon(
            mount_command(dir, class_file)?
                .arg("--over")
                .args([source, dir]),
            dir,
        )
    }

    /// Returns once `command`, a daemon that stays in the foreground, has mounted `dir`.
    pub fn by_daemon(command: &mut Command, dir: &Path) -> Result<Self> {
        let mut mount = Self::at(dir)?;
        let daemon = mount.daemon.insert(ChildProcess::spawn(command)?);
        wait_until(|| {
            ensure!(!daemon.has_ended()?, "{command:?} mounted nothing");
            Ok(is_mounted(dir))
        })?;
        Ok(mount)
    }

    pub fn in_kernel(kind: &str, device: &Path, dir: &Path) -> Result<Self> {
        Self::by_kernel(Some(kind), device, dir, MsFlags::empty())
    }

    pub fn bound(source: &Path, dir: &Path) -> Result<Self> {
        Self::by_kernel(None, source, dir, MsFlags::MS_BIND)
    }

    fn by_kernel(kind: Option<&str>, source: &Path, dir: &Path, flags: MsFlags) -> Result<Self> {
        let mount = Self::at(dir)?;
        nix::mount::mount(Some(source), dir, kind, flags, None::<&str>)
            .with_context(|| format!("cannot mount {} on {}", source.display(), dir.display()))?;
        Ok(mount)
    }

    fn at(dir: &Path) -> Result<Self> {
        fs::create_dir_all(dir)?;
        Ok(Self {
            dir: dir.to_owned(),
            daemon: None,
        })
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn daemon_id(&self) -> Option<u32> {
        self.daemon.as_ref().map(ChildProcess::id)
    }

    pub fn reload(&self, class_file: &str) -> Result<()> {
        write_class_file(&self.dir, class_file)?;
        run(qosfs("reload").arg(&self.dir)).map(drop)
    }

    /// Returns once the daemon has written everything and gone.
    pub fn unmount(mut self) -> Result<()> {
        if umount2(&self.dir, MntFlags::empty()).is_err() {
            run(qosfs("umount").arg(&self.dir))?;
        }
        self.daemon
            .iter_mut()
            .try_for_each(|daemon| daemon.finish().map(drop))
    }

    pub fn crash(mut self) {
        self.stop_daemon(Signal::SIGKILL);
    }

    fn stop_daemon(&mut self, signal: Signal) {
        if let Some(mut daemon) = self.daemon.take() {
            daemon.end_by(signal);
        }
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        self.stop_daemon(Signal::SIGTERM);
        if is_mounted(&self.dir) && umount2(&self.dir, MntFlags::MNT_DETACH).is_err() {
            let mut as_user = Command::new("fusermount3");
            let _ = as_user
                .arg("-uz")
                .arg(&self.dir)
                .stderr(Stdio::null())
                .status();
        }
    }
}

fn mount_command(dir: &Path, class_file: &str) -> Result<Command> {
    let mut command = qosfs("mount");
    command.args(["--foreground", "--config"]);
    command.arg(write_class_file(dir, class_file)?);
    Ok(command)
}

fn write_class_file(dir: &Path, text: &str) -> Result<PathBuf> {
    let path = dir.with_file_name("classes.toml");
    fs::write(&path, text)?;
    Ok(path)
}

/// A mount whose daemon is dead counts too.
fn is_mounted(dir: &Path) -> bool {
    let device = |path: &Path| fs::metadata(path).map(|found| found.dev()).ok();
    device(dir) != dir.parent().and_then(device)
}
