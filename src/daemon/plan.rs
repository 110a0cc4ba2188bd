//! Everything about a mount that can be checked before anything is written.

use std::fs::File;
use std::io::{BufReader, ErrorKind};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{bail, ensure};
use nix::unistd::geteuid;

use super::mount_table::MountEntry;
use super::options::MountOptions;
use super::{control, dead, discover};
use crate::config::{Config, Loaded};

/// Its paths are absolute, since the daemon leaves the working directory.
pub struct Plan {
    /// The mount table shows the first as the source. With the option `over`, that is a directory.
    pub(super) devices: Vec<String>,
    pub(super) directory: PathBuf,
    pub(super) options: MountOptions,
    pub(super) config: Config,
    /// How many names in the class file stand for nobody.
    pub(super) missing_accounts: usize,
    /// The size of the images to make, if they are missing.
    pub create_bytes: Option<u64>,
    /// mount(8) names a single device, even of a pool.
    pub for_mount_helper: bool,
}

#[derive(PartialEq)]
pub(super) enum Readiness {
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
        let loaded = options.class_file.as_deref().map(Loaded::from_file);
        let Loaded {
            config,
            missing_accounts,
        } = loaded.transpose()?.unwrap_or_default();
        // Refusing would leave the volume unmounted at the first boot after a `userdel`.
        for missing in &missing_accounts {
            log::warn!("{missing} (the mount goes on, and that name matches nobody)");
        }
        if let Some(path) = &options.class_file {
            log_warnings(&config, path, &directory);
        }
        options.class_file = options.class_file.map(std::path::absolute).transpose()?;
        check_fuse()?;
        options.check_kind()?;
        ensure!(
            !options.over || devices.len() == 1,
            "name one directory to serve, and then the mount point"
        );
        ensure!(
            !options.blkdev || geteuid().is_root(),
            "only root can mount with `blkdev`; leave the option out, and use `qosfs sync`"
        );
        devices.append(&mut options.devices);
        Ok(Self {
            devices,
            directory,
            options,
            config,
            missing_accounts: missing_accounts.len(),
            create_bytes: None,
            for_mount_helper: false,
        })
    }

    /// It starts threads, so a daemon calls it after its fork.
    pub(super) fn find_devices(&mut self) -> anyhow::Result<Readiness> {
        dead::clear(&self.directory)?;
        let mounted = check_directory(&self.directory, self.create_bytes.is_some())?;
        let named = self.devices[0].clone();
        self.devices = self.absolute_names()?;
        if let Some(mount) = mounted {
            // `mount -a` only knows a mount by its source, and tries again under any other name.
            if self.for_mount_helper && mount.source != *named && self.are_serving(&mount) {
                return Ok(Readiness::AlreadyMounted);
            }
            let (source, directory) = (mount.source.display(), mount.directory.display());
            bail!(
                "{source} is already mounted on {directory}; run `qosfs umount {directory}` first"
            );
        }
        if self.for_mount_helper
            && !self.options.over
            && let [only] = &self.devices[..]
            && discover::block_device_number(only).is_some()
        {
            self.devices.extend(discover::rest_of_pool(only));
        }
        if self.options.blkdev {
            self.put_block_device_first()?;
        }
        Ok(Readiness::ReadyToMount)
    }

    fn absolute_names(&self) -> anyhow::Result<Vec<String>> {
        if self.options.over {
            let source = std::path::absolute(&self.devices[0])?;
            return Ok(vec![
                source.components().as_path().to_string_lossy().into_owned(),
            ]);
        }
        if let Some(name) = self.devices.iter().find(|name| Path::new(name).is_dir()) {
            bail!(
                "{name} is a directory, and no volume; add --over, or the option `over`, to serve it"
            );
        }
        let devices = discover::resolve_tags(&self.devices)?;
        Ok(devices
            .iter()
            .map(|name| crate::device::absolute_name(name))
            .collect())
    }

    /// The daemon is asked, since the source in the mount table may have left the pool.
    fn are_serving(&self, mount: &MountEntry) -> bool {
        let members = members_of(&mount.directory)
            .unwrap_or_else(|| vec![mount.source.to_string_lossy().into_owned()]);
        let is_member = |name: &String| members.iter().any(|it| discover::is_same_device(name, it));
        self.devices.iter().any(is_member)
    }

    fn put_block_device_first(&mut self) -> anyhow::Result<()> {
        let is_block_device = |name: &String| discover::block_device_number(name).is_some();
        let Some(index) = self.devices.iter().position(is_block_device) else {
            bail!(
                "`blkdev` needs a block device, and {} is not one; leave the option out, or \
                 attach an image with `losetup --find --show --direct-io=on IMAGE`",
                self.devices[0]
            );
        };
        self.devices[..=index].rotate_right(1);
        Ok(())
    }
}

fn members_of(directory: &Path) -> Option<Vec<String>> {
    let stats = control::open_pseudo_file(directory, "stats.json").ok()?;
    let stats: serde_json::Value = serde_json::from_reader(BufReader::new(stats)).ok()?;
    let path = |device: &serde_json::Value| Some(device["path"].as_str()?.to_owned());
    stats["devices"].as_array()?.iter().map(path).collect()
}

/// Gives the warnings about the class file at `path` too.
pub(super) fn log_warnings(config: &Config, path: &Path, directory: &Path) -> Vec<String> {
    let warnings = config.warnings_at(directory.components().as_path());
    for warning in &warnings {
        log::warn!("{}: {warning}", path.display());
    }
    warnings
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
    if let Ok(Some(mount)) = MountEntry::find(directory) {
        return Ok(Some(mount));
    }
    match directory.metadata().map(|found| found.is_dir()) {
        Ok(true) => Ok(None),
        Ok(false) => bail!("{name} is not a directory; name the mount point last"),
        Err(error) => match error.kind() {
            ErrorKind::NotFound if may_create => Ok(None),
            ErrorKind::NotFound => {
                bail!("the mount point {name} does not exist; run `mkdir {name}`")
            }
            _ => bail!("cannot mount on {name}: {error}"),
        },
    }
}
