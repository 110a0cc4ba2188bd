//! Finds qosfs mounts in the kernel's table, without asking their daemons, which may be dead.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};

const TABLE: &str = "/proc/self/mountinfo";
const TYPE: &[u8] = b"fuse.qosfs";

#[derive(Debug, PartialEq)]
pub struct MountEntry {
    pub directory: PathBuf,
    pub source: OsString,
    /// `MAJOR:MINOR`, which all bind mounts of the volume share.
    pub device_number: String,
    pub owner_uid: u32,
}

impl MountEntry {
    /// The qosfs mount that is on top at `directory`, if there is one.
    pub fn find(directory: &Path) -> anyhow::Result<Option<Self>> {
        let directory = resolve(directory).with_context(|| directory.display().to_string())?;
        let table = std::fs::read(TABLE).with_context(|| format!("{TABLE}; mount /proc"))?;
        Ok(Self::topmost(&table, &directory))
    }

    pub fn at(directory: &Path) -> anyhow::Result<Self> {
        match Self::find(directory)? {
            Some(entry) => Ok(entry),
            None => bail!(
                "no qosfs volume is mounted on {}; `findmnt -t fuse.qosfs` lists the mounts",
                directory.display()
            ),
        }
    }

    pub fn read_ahead_setting(&self) -> PathBuf {
        format!("/sys/class/bdi/{}/read_ahead_kb", self.device_number).into()
    }

    fn topmost(table: &[u8], directory: &Path) -> Option<Self> {
        let fields = table
            .rsplit(|&byte| byte == b'\n')
            .map(|line| line.split(|&byte| byte == b' ').collect::<Vec<_>>())
            .find(|fields| {
                fields
                    .get(4)
                    .is_some_and(|path| unescape(path) == directory)
            })?;
        let [.., TYPE, source, options] = fields[..] else {
            return None;
        };
        let mut options = str::from_utf8(options).ok()?.split(',');
        let owner = options.find_map(|option| option.strip_prefix("user_id="))?;
        Some(Self {
            directory: directory.to_owned(),
            source: unescape(source),
            device_number: str::from_utf8(fields[2]).ok()?.to_owned(),
            owner_uid: owner.parse().ok()?,
        })
    }
}

/// The canonical path, even of a mount that does not answer this user or anyone.
fn resolve(directory: &Path) -> io::Result<PathBuf> {
    directory.canonicalize().or_else(|error| {
        let directory = std::path::absolute(directory)?;
        match (directory.parent(), directory.file_name()) {
            (Some(parent), Some(name)) => Ok(parent.canonicalize()?.join(name)),
            _ => Err(error),
        }
    })
}

/// The kernel writes blanks and backslashes as three octal digits.
fn unescape(mut field: &[u8]) -> OsString {
    let mut bytes = Vec::with_capacity(field.len());
    loop {
        field = match field {
            [b'\\', high @ b'0'..=b'3', middle, low, rest @ ..] => {
                bytes.push((high & 3) << 6 | (middle & 7) << 3 | low & 7);
                rest
            }
            [byte, rest @ ..] => {
                bytes.push(*byte);
                rest
            }
            [] => return OsString::from_vec(bytes),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MOUNTS: &[u8] = b"\
30 1 0:41 / /mnt/a\\040b rw shared:1 - fuse.qosfs /my\\040disk.img rw,user_id=7,group_id=8
31 1 0:42 / /covered rw - fuse.qosfs /dev/sdb rw,user_id=0,group_id=0
32 31 0:43 / /covered rw - tmpfs none rw
";

    #[test]
    fn names_with_blanks_are_found() {
        let expected = MountEntry {
            directory: "/mnt/a b".into(),
            source: "/my disk.img".into(),
            device_number: "0:41".into(),
            owner_uid: 7,
        };
        let found = MountEntry::topmost(MOUNTS, Path::new("/mnt/a b"));
        assert_eq!(found, Some(expected));
    }

    #[test]
    fn a_mount_under_another_is_not_found() {
        assert_eq!(MountEntry::topmost(MOUNTS, Path::new("/covered")), None);
    }
}
