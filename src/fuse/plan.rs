//! Everything about a mount that can be checked before anything is written.

use std::fs::File;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{bail, ensure};
use nix::errno::Errno;
use nix::unistd::geteuid;

use super::discover;
use super::mount_table::MountEntry;
use super::options::MountOptions;
use crate::config::Config;

/// Its paths are absolute, since the daemon leaves the working directory.
pub struct Plan {
    /// The mount table shows the first as the source.
    pub(super) devices: Vec<String>,
    pub(super) directory: PathBuf,
    pub(super) options: MountOptions,
    pub(super) config: Config,
    /// The size of the images to make, if they are missing.
    pub create_bytes: Option<u64>,
    /// mount(8) names a single device, even of a pool.
    pub for_mount_helper: bool,
}

#[derive(PartialEq)]
pub(super) enum Found {
    ReadyToMount,
    AlreadyMounted,
}

impl Plan {
    pub fn new(
        mut devices: Vec<String>,
        directory: &Path,
        mut options: MountOptions,
    ) -> anyhow::Result<Self> {
        let directory = std::path::absolute(directory)?;
        let load = |path| load_classes(path, &directory).map(|(config, _)| config);
        let config = options.class_file.as_deref().map(load).transpose()?;
        options.class_file = options.class_file.map(std::path::absolute).transpose()?;
        check_fuse()?;
        devices.append(&mut options.devices);
        Ok(Self {
            devices,
            directory,
            options,
            config: config.unwrap_or_default(),
            create_bytes: None,
            for_mount_helper: false,
        })
    }

    /// It starts threads, so a daemon calls it after its fork.
    pub(super) fn find_devices(&mut self) -> anyhow::Result<Found> {
        let mounted = check_directory(&self.directory, self.create_bytes.is_some())?;
        let by_tag = self.devices.iter().any(|name| discover::is_tag(name));
        let devices = discover::resolve_tags(&self.devices)?;
        self.devices = devices
            .iter()
            .map(|name| crate::device::absolute_name(name))
            .collect();
        if let Some(mount) = mounted {
            // `mount -a` cannot tell that a tag which it did not resolve is mounted already.
            if self.for_mount_helper
                && by_tag
                && self.devices.iter().any(|name| mount.source == **name)
            {
                return Ok(Found::AlreadyMounted);
            }
            let (source, directory) = (mount.source.display(), mount.directory.display());
            bail!(
                "{source} is already mounted on {directory}; run `qosfs umount {directory}` first"
            );
        }
        if self.for_mount_helper
            && let [only] = &self.devices[..]
            && only.starts_with("/dev/")
        {
            self.devices.extend(discover::rest_of_pool(only));
        }
        Ok(Found::ReadyToMount)
    }
}

/// Logs the warnings, and gives them too.
pub(super) fn load_classes(path: &Path, directory: &Path) -> anyhow::Result<(Config, Vec<String>)> {
    let config = Config::load(path)?;
    let warnings = config.warnings_at(directory.components().as_path());
    for warning in &warnings {
        log::warn!("{}: {warning}", path.display());
    }
    Ok((config, warnings))
}

fn check_fuse() -> anyhow::Result<()> {
    if let Err(error) = File::options().read(true).write(true).open("/dev/fuse") {
        let remedy = match error.kind() {
            ErrorKind::PermissionDenied if !geteuid().is_root() => {
                "mount as root, or have root run `chmod 666 /dev/fuse`"
            }
            _ => "run `modprobe fuse`, or start the container with `--device /dev/fuse`",
        };
        bail!("cannot open /dev/fuse: {error}; {remedy}");
    }
    ensure!(
        geteuid().is_root() || Command::new("fusermount3").arg("-V").output().is_ok(),
        "only root can mount without fusermount3; install the package fuse3"
    );
    Ok(())
}

/// Gives the volume that is mounted there already.
fn check_directory(directory: &Path, may_create: bool) -> anyhow::Result<Option<MountEntry>> {
    let name = directory.display();
    // Unlike `stat`, this always goes to the daemon of a mount.
    match nix::sys::statvfs::statvfs(directory) {
        Ok(_) => ensure!(
            directory.is_dir(),
            "{name} is not a directory; name the mount point last"
        ),
        Err(Errno::ENOENT) if may_create => return Ok(None),
        Err(Errno::ENOENT) => bail!("the mount point {name} does not exist; run `mkdir {name}`"),
        Err(Errno::ENOTCONN) => {
            bail!("the daemon of {name} has died; run `qosfs umount {name}` first")
        }
        Err(errno) => bail!("cannot mount on {name}: {}", errno.desc()),
    }
    MountEntry::find(directory)
}
