//! The file systems that are compared.

use std::fmt;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use clap::ValueEnum;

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
}

impl Contender {
    pub(super) fn format(self, device: &Path) -> Result<()> {
        let (program, options) = match self {
            Self::Qosfs | Self::Fifo | Self::Uncached => {
                return mkfs(&[device.to_owned()], &[], true);
            }
            // Nothing is left to do in the background, and the image keeps its pages.
            Self::Ext4 | Self::Fuse2fs => (
                "mkfs.ext4",
                "-qF -E lazy_itable_init=0,lazy_journal_init=0,nodiscard",
            ),
            Self::Ntfs3g => ("mkntfs", "--quiet --quick --force"),
        };
        run(Command::new(program).args(options.split(' ')).arg(device)).map(drop)
    }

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
                Mount::qosfs(
                    &[device.to_owned()],
                    dir,
                    &to_toml(settings.iter().chain(&own)),
                )
            }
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
