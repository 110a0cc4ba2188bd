//! The file systems that are compared.

use std::fmt;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use clap::ValueEnum;

use crate::lab::bench::below::format_ext4;
use crate::lab::bench::mount::Mount;
use crate::lab::bench::process::run;
use crate::lab::bench::rig::mkfs;
use crate::lab::bench::settings::{Setting, to_toml};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Contender {
    Qosfs,
    // qosfs with no QoS.
    Fifo,
    // qosfs in a class with `page_cache = false`.
    Uncached,
    Ext4,
    Fuse2fs,
    #[value(name = "ntfs-3g")]
    Ntfs3g,
    // These three take a directory, as qosfs does with --over.
    Tmpfs,
    Bindfs,
    Mergerfs,
}

impl Contender {
    pub fn can_run(self, is_over: bool) -> bool {
        match self {
            Self::Qosfs | Self::Fifo | Self::Uncached => true,
            Self::Ext4 | Self::Fuse2fs | Self::Ntfs3g => !is_over,
            Self::Tmpfs | Self::Bindfs | Self::Mergerfs => is_over,
        }
    }

    pub(super) fn format(self, device: &Path) -> Result<()> {
        match self {
            Self::Qosfs | Self::Fifo | Self::Uncached => mkfs(&[device.to_owned()], &[], true),
            Self::Ext4 | Self::Fuse2fs => format_ext4(device),
            Self::Ntfs3g => {
                let options = ["--quiet", "--quick", "--force"];
                run(Command::new("mkntfs").args(options).arg(device)).map(drop)
            }
            Self::Tmpfs | Self::Bindfs | Self::Mergerfs => unreachable!("{self} takes no device"),
        }
    }

    /// `device` may be a directory.
    pub(super) fn mount(
        self,
        device: &Path,
        scratch: &Path,
        settings: &[Setting],
    ) -> Result<Mount> {
        let dir = &scratch.join("mount");
        let peer = |program, options: &[&str]| {
            Mount::by_daemon(
                Command::new(program).arg(device).arg(dir).args(options),
                dir,
            )
        };
        match self {
            Self::Qosfs | Self::Fifo | Self::Uncached => {
                let own = match self {
                    Self::Fifo => Some(Setting::new("scheduler.policy", "fifo")),
                    Self::Uncached => Some(Setting::new("class.default.page_cache", "false")),
                    _ => None,
                };
                let class_file = to_toml(settings.iter().chain(&own));
                match device.is_dir() {
                    true => Mount::qosfs_over(device, dir, &class_file),
                    false => Mount::qosfs(&[device.to_owned()], dir, &class_file),
                }
            }
            Self::Tmpfs => Mount::bound(device, dir),
            Self::Bindfs => peer("bindfs", &["-f", "-o", "big_writes"]),
            Self::Mergerfs => peer("mergerfs", &["-f", "-o", "minfreespace=0"]),
            Self::Ext4 => Mount::in_kernel("ext4", device, dir),
            Self::Fuse2fs => peer("fuse2fs", &["-f", "-o", "big_writes"]),
            Self::Ntfs3g => peer("ntfs-3g", &["-o", "no_detach,big_writes"]),
        }
    }
}

impl fmt::Display for Contender {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}
