//! The options of `mount -o`.

use std::path::PathBuf;

use anyhow::bail;
use fuser::MountOption;

/// Options that mount(8) or systemd act on, or that say what qosfs does anyway.
const WITHOUT_EFFECT: &[&str] = &[
    "",
    "defaults",
    "auto",
    "noauto",
    "nofail",
    "_netdev",
    "user",
    "nouser",
    "users",
    "owner",
    "group",
    "acl",
    "user_xattr",
    "default_permissions",
    "nodiratime",
    "diratime",
    "lazytime",
    "nolazytime",
    "silent",
    "loud",
];
const PREFIXES_WITHOUT_EFFECT: &[&str] = &["x-", "X-", "comment=", "user="];

pub const OPTIONS_HELP: &str = "config=FILE, device=DEVICE, ro, noatime, nosuid, nodev, noexec, \
    sync, dirsync, discard, allow_other, takeover";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct MountOptions {
    pub class_file: Option<PathBuf>,
    /// More devices of the pool, since fstab has room for one.
    pub devices: Vec<String>,
    pub read_only: bool,
    pub no_atime: bool,
    pub no_suid: bool,
    pub no_dev: bool,
    pub no_exec: bool,
    pub sync: bool,
    pub dir_sync: bool,
    pub discard: bool,
    pub allow_other: bool,
    pub takeover: bool,
}

impl MountOptions {
    /// Of two options that conflict, the later wins. `sloppy` passes over unknown ones.
    pub fn parse(list: &str, sloppy: bool) -> anyhow::Result<Self> {
        let mut options = Self::default();
        for option in list.split(',') {
            if option == "remount" {
                bail!("a mount's options cannot change; unmount it and mount it again");
            }
            if !options.apply(option) && !sloppy {
                bail!("unknown mount option {option:?}; the options are {OPTIONS_HELP}");
            }
        }
        Ok(options)
    }

    /// Says whether the option is known.
    fn apply(&mut self, option: &str) -> bool {
        match option {
            "ro" | "rw" => self.read_only = option == "ro",
            "noatime" | "atime" | "relatime" | "norelatime" | "strictatime" | "nostrictatime" => {
                self.no_atime = option == "noatime"
            }
            "nosuid" | "suid" => self.no_suid = option == "nosuid",
            "nodev" | "dev" => self.no_dev = option == "nodev",
            "noexec" | "exec" => self.no_exec = option == "noexec",
            "sync" | "async" => self.sync = option == "sync",
            "discard" | "nodiscard" => self.discard = option == "discard",
            "dirsync" => self.dir_sync = true,
            "allow_other" => self.allow_other = true,
            "takeover" => self.takeover = true,
            _ => match option.split_once('=') {
                Some(("config", path)) if !path.is_empty() => self.class_file = Some(path.into()),
                Some(("device", name)) if !name.is_empty() => self.devices.push(name.to_owned()),
                _ => {
                    let mut prefixes = PREFIXES_WITHOUT_EFFECT.iter();
                    return WITHOUT_EFFECT.contains(&option)
                        || prefixes.any(|prefix| option.starts_with(prefix));
                }
            },
        }
        true
    }

    /// FUSE mounts are `nosuid` and `nodev` unless told otherwise, which only root may do.
    pub(super) fn kernel_flags(&self, by_root: bool) -> impl Iterator<Item = MountOption> {
        [
            (self.read_only, MountOption::RO),
            (self.no_atime, MountOption::NoAtime),
            (by_root && !self.no_suid, MountOption::Suid),
            (by_root && !self.no_dev, MountOption::Dev),
            (self.no_exec, MountOption::NoExec),
            (self.sync, MountOption::Sync),
            (self.dir_sync, MountOption::DirSync),
        ]
        .into_iter()
        .filter_map(|(wanted, flag)| wanted.then_some(flag))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_fstab_line_keeps_only_what_concerns_qosfs() {
        let list = "defaults,ro,nofail,_netdev,x-systemd.automount,config=/a=b,device=/dev/b,rw";
        let expected = MountOptions {
            class_file: Some("/a=b".into()),
            devices: vec!["/dev/b".into()],
            ..MountOptions::default()
        };
        assert_eq!(MountOptions::parse(list, false).unwrap(), expected);
    }

    #[test]
    fn an_unknown_option_is_named_unless_the_mount_is_sloppy() {
        let error = MountOptions::parse("ro,discrad", false).unwrap_err();
        assert!(error.to_string().contains("\"discrad\""), "{error}");
        assert!(MountOptions::parse("ro,discrad", true).unwrap().read_only);
    }
}
