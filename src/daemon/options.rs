//! The options of `mount -o`.

use std::path::{Path, PathBuf};

use anyhow::{anyhow, bail, ensure};

use super::flags::FlagChanges;
use crate::config::parse_duration;
use crate::runtime::Nanos;

// A name that ends in `=` or `-` stands for every option that starts with it.
#[rustfmt::skip]
const WITHOUT_EFFECT: &[&str] = &[
    // mount(8), umount(8) or systemd act on these.
    "", "defaults", "auto", "noauto", "nofail", "_netdev", "user", "user=", "nouser", "users",
    "nousers", "owner", "noowner", "group", "nogroup", "comment=", "helper=", "uhelper=", "x-", "X-",
    // These say what qosfs does anyway.
    "acl", "user_xattr", "default_permissions", "errors=remount-ro", "nomand", "seclabel",
    // The kernel ignores these for FUSE.
    "iversion", "noiversion", "silent", "loud",
];
/// mount(8) copies these from the mount table into a remount.
const SHOWN_BY_KERNEL: &[&str] = &["user_id=", "group_id=", "blksize="];
const FOR_SECURITY_MODULES: &[&str] = &[
    "context=",
    "fscontext=",
    "defcontext=",
    "rootcontext=",
    "smackfsdef=",
    "smackfsfloor=",
    "smackfshat=",
    "smackfsroot=",
    "smackfstransmute=",
];
#[rustfmt::skip]
const REFUSED: [(&[&str], &str); 4] = [
    (&["mand"], "Linux has no mandatory locks"),
    (&["errors="], "a volume always turns read-only after an error"),
    (&["loop", "loop=", "offset=", "sizelimit="],
        "an image is mounted as it is; for a part of one, use mount(8) or losetup(8)"),
    (&["bind", "rbind", "move", "shared", "rshared", "slave", "rslave", "private", "rprivate",
        "unbindable", "runbindable"], "only mount(8) does that"),
];

pub const OPTIONS_HELP: &str = "config=FILE, device=DEVICE, ro, remount, blkdev, noatime, \
    strictatime, nodiratime, nosuid, nodev, noexec, nosymfollow, sync, dirsync, discard, \
    allow_other, takeover, over, recheck=TIME, context=LABEL";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct MountOptions {
    pub class_file: Option<PathBuf>,
    /// More devices of the pool, since fstab has room for one.
    pub devices: Vec<String>,
    pub(super) flags: FlagChanges,
    /// For SELinux or Smack, as the kernel takes them.
    pub security_labels: Vec<String>,
    pub discard: Option<bool>,
    pub allow_other: bool,
    pub takeover: bool,
    pub blkdev: bool,
    pub remount: bool,
    /// The source is a directory to serve, and no volume.
    pub over: bool,
    /// Within this time, changes that are made in that directory itself show through the mount.
    pub recheck: Option<Nanos>,
}

impl MountOptions {
    /// Of two options that conflict, the later wins. `sloppy` passes over those that would be refused.
    pub fn parse(list: &str, sloppy: bool) -> anyhow::Result<Self> {
        let list = split(list);
        let mut options = Self {
            remount: list.contains(&"remount"),
            ..Self::default()
        };
        for option in list {
            if let Some(time) = option.strip_prefix("recheck=") {
                let time = if time == "0" {
                    Ok(0)
                } else {
                    parse_duration(time)
                };
                options.recheck = Some(time.map_err(|why| anyhow!("in `{option}`: {why}"))?);
                continue;
            }
            if options.apply(option) || sloppy {
                continue;
            }
            match REFUSED.iter().find(|(names, _)| is_among(option, names)) {
                Some((_, why)) => bail!("the mount option {option:?} is not supported: {why}"),
                None => bail!("unknown mount option {option:?}; the options are {OPTIONS_HELP}"),
            }
        }
        Ok(options)
    }

    /// Refuses the options that only the other kind of mount has.
    pub fn check_kind(&self) -> anyhow::Result<()> {
        if !self.over {
            ensure!(
                self.recheck.is_none(),
                "`recheck` is for a mount over a directory; nothing else changes a volume"
            );
            return Ok(());
        }
        for (option, is_given) in [
            ("device", !self.devices.is_empty()),
            ("blkdev", self.blkdev),
            ("takeover", self.takeover),
            ("discard", self.discard == Some(true)),
        ] {
            ensure!(
                !is_given,
                "`{option}` needs a volume; leave it out for a mount over a directory"
            );
        }
        ensure!(
            !self.allow_other || nix::unistd::geteuid().is_root(),
            "only root can act for other users in a directory; leave `allow_other` out"
        );
        Ok(())
    }

    /// Like mount(8), it leaves out the labels for a security module that is not running.
    pub fn labels_in_force(&self) -> Vec<String> {
        let is_in_force = |label: &&String| {
            let (module, sign) = match label.starts_with("smack") {
                true => ("Smack", "/sys/fs/smackfs/load"),
                false => ("SELinux", "/sys/fs/selinux/enforce"),
            };
            let is_running = Path::new(sign).exists();
            if !is_running {
                log::warn!("{label} has no effect, since {module} is off");
            }
            is_running
        };
        let labels = self.security_labels.iter();
        labels.filter(is_in_force).cloned().collect()
    }

    /// Says whether the option is accepted.
    fn apply(&mut self, option: &str) -> bool {
        match option {
            "discard" | "nodiscard" => self.discard = Some(option == "discard"),
            "allow_other" => self.allow_other = true,
            "takeover" => self.takeover = true,
            "blkdev" => self.blkdev = true,
            "over" => self.over = true,
            "remount" => {}
            _ if is_among(option, FOR_SECURITY_MODULES) => {
                self.security_labels.push(option.to_owned())
            }
            _ => match option.split_once('=') {
                Some(("config", path)) if !path.is_empty() => self.class_file = Some(path.into()),
                Some(("device", name)) if !name.is_empty() => self.devices.push(name.to_owned()),
                _ => {
                    return self.flags.add(option)
                        || is_among(option, WITHOUT_EFFECT)
                        || self.remount && is_among(option, SHOWN_BY_KERNEL);
                }
            },
        }
        true
    }
}

pub fn cannot_change(option: &str) -> anyhow::Error {
    anyhow!("a remount cannot change `{option}`; unmount the volume and mount it again")
}

fn is_among(option: &str, names: &[&str]) -> bool {
    names.iter().any(|name| match name.ends_with(['=', '-']) {
        true => option.starts_with(name),
        false => option == *name,
    })
}

/// A value in double quotes may have commas, as SELinux labels do.
fn split(list: &str) -> Vec<&str> {
    let (mut previous, mut is_quoted) = (' ', false);
    let ends_option = |letter| {
        if letter == '"' {
            is_quoted = previous == '=' && !is_quoted;
        }
        previous = letter;
        letter == ',' && !is_quoted
    };
    list.split(ends_option).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_fstab_line_keeps_only_what_concerns_qosfs() {
        let list = "defaults,nofail,_netdev,x-note=\"a,b\",config=/a=b,device=/dev/b,nousers,\
            uhelper=udisks2,iversion,context=\"u:r:t:s0:c1,c2\"";
        let expected = MountOptions {
            class_file: Some("/a=b".into()),
            devices: vec!["/dev/b".into()],
            security_labels: vec!["context=\"u:r:t:s0:c1,c2\"".into()],
            ..MountOptions::default()
        };
        assert_eq!(MountOptions::parse(list, false).unwrap(), expected);
    }

    #[test]
    fn an_unknown_option_is_named_unless_the_mount_is_sloppy() {
        let error = MountOptions::parse("ro,discrad", false).unwrap_err();
        assert!(error.to_string().contains("\"discrad\""), "{error}");
        let options = MountOptions::parse("ro,discrad", true).unwrap();
        assert!(options.flags.of_new_mount().is_read_only());
    }

    #[test]
    fn an_option_that_cannot_have_its_effect_is_refused_with_the_reason() {
        for (list, reason) in [
            ("mand", "mandatory locks"),
            ("errors=continue", "read-only"),
            ("offset=4096", "losetup"),
            ("remount,bind", "mount(8)"),
            ("user_id=7", "unknown"),
        ] {
            let error = MountOptions::parse(list, false).unwrap_err().to_string();
            assert!(error.contains(reason), "{error}");
        }
    }
}
