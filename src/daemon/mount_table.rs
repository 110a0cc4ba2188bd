//! Finds qosfs mounts in the kernel's table, without asking their daemons, which may be dead.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use nix::fcntl::OFlag;

use super::flags::MountFlags;
use super::own_proc;

/// The command that lists the mounts.
pub const LIST_MOUNTS: &str = "findmnt -t fuse.qosfs,fuseblk.qosfs";

/// A mount of any type.
pub struct Row {
    id: String,
    parent_id: String,
    device_number: String,
    /// What part of the file system is mounted.
    pub root: PathBuf,
    pub directory: PathBuf,
    mount_options: String,
    pub kind: String,
    source: OsString,
    /// Those that all mounts of the file system share.
    pub options: String,
}

#[derive(Clone, Debug, PartialEq)]
pub struct MountEntry {
    pub directory: PathBuf,
    pub source: OsString,
    /// `MAJOR:MINOR`, which all bind mounts of the volume share.
    pub device_number: String,
    pub owner_uid: u32,
    pub is_blkdev: bool,
    pub allows_others: bool,
    pub(super) flags: MountFlags,
    /// A bind mount can be read-only when the volume is not.
    pub volume_is_read_only: bool,
}

/// `poll` reports each change of the table as urgent data.
pub fn open() -> anyhow::Result<File> {
    own_proc::open("self/mountinfo", OFlag::O_RDONLY).context(own_proc::REQUIREMENT)
}

pub fn rows() -> anyhow::Result<Vec<Row>> {
    let mut table = Vec::new();
    open()?.read_to_end(&mut table)?;
    Ok(parse(&table))
}

fn parse(table: &[u8]) -> Vec<Row> {
    let text = |field: &[u8]| String::from_utf8_lossy(field).into_owned();
    let row = |line: &[u8]| {
        let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
        let [
            id,
            parent,
            number,
            root,
            path,
            own,
            ..,
            kind,
            source,
            shared,
        ] = fields[..]
        else {
            return None;
        };
        Some(Row {
            id: text(id),
            parent_id: text(parent),
            device_number: text(number),
            root: unescape(root).into(),
            directory: unescape(path).into(),
            mount_options: text(own),
            kind: text(kind),
            source: unescape(source),
            options: text(shared),
        })
    };
    table.split(|&byte| byte == b'\n').filter_map(row).collect()
}

impl MountEntry {
    /// The qosfs mount that is on top at `directory`, if there is one.
    pub fn find(directory: &Path) -> anyhow::Result<Option<Self>> {
        let directory = resolve(directory).with_context(|| directory.display().to_string())?;
        Ok(Self::topmost(&rows()?, &directory))
    }

    pub fn at(directory: &Path) -> anyhow::Result<Self> {
        match Self::find(directory)? {
            Some(entry) => Ok(entry),
            None => bail!(
                "no qosfs volume is mounted on {}; `{LIST_MOUNTS}` lists the mounts",
                directory.display()
            ),
        }
    }

    /// A mount of the whole volume that this one is of, as it is now: this very one if it qualifies.
    pub fn of_whole_volume(&self) -> anyhow::Result<Option<Self>> {
        let rows = rows()?;
        let whole = rows.iter().filter(|row| row.root == Path::new("/"));
        let mounts = whole.filter_map(Self::from_row);
        let own = mounts.filter(|mount| mount.volume() == self.volume());
        Ok(own.min_by_key(|mount| mount.directory != self.directory))
    }

    /// After a lazy unmount, the directory may have another mount on it.
    pub fn is_attached(&self) -> bool {
        let found = rows().map(|rows| Self::topmost(&rows, &self.directory));
        found.is_ok_and(|top| top.is_some_and(|top| top.volume() == self.volume()))
    }

    /// The number alone will not do: the kernel gives it out again as soon as the volume is unmounted.
    fn volume(&self) -> (&str, &OsStr) {
        (&self.device_number, &self.source)
    }

    pub fn major_and_minor(&self) -> anyhow::Result<(u32, u32)> {
        let (major, minor) = (self.device_number.split_once(':')).context("no device number")?;
        Ok((major.parse()?, minor.parse()?))
    }

    pub fn read_ahead_setting(&self) -> PathBuf {
        let suffix = if self.is_blkdev { "-fuseblk" } else { "" };
        let number = &self.device_number;
        format!("/sys/class/bdi/{number}{suffix}/read_ahead_kb").into()
    }

    /// The table is in the order of making, so a mount that was moved can cover a later one.
    fn topmost(rows: &[Row], directory: &Path) -> Option<Self> {
        let stack = || rows.iter().filter(|row| row.directory == directory);
        let is_covered = |row: &Row| stack().any(|it| it.parent_id == row.id && it.id != row.id);
        Self::from_row(stack().rfind(|row| !is_covered(row))?)
    }

    fn from_row(row: &Row) -> Option<Self> {
        let is_blkdev = match &*row.kind {
            "fuse.qosfs" => false,
            "fuseblk.qosfs" => true,
            _ => return None,
        };
        let options = || row.options.split(',');
        let owner = options().find_map(|option| option.strip_prefix("user_id="))?;
        Some(Self {
            directory: row.directory.clone(),
            source: row.source.clone(),
            device_number: row.device_number.clone(),
            owner_uid: owner.parse().ok()?,
            is_blkdev,
            allows_others: options().any(|option| option == "allow_other"),
            flags: MountFlags::in_table(row.mount_options.split(',').chain(options())),
            volume_is_read_only: options().any(|option| option == "ro"),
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
    use nix::mount::MsFlags;

    use super::*;

    const MOUNTS: &[u8] = b"\
28 34 0:40 / /moved rw - tmpfs none rw
30 1 0:41 / /mnt/a\\040b ro,noatime shared:1 - fuse.qosfs /my\\040disk.img rw,sync,user_id=7,group_id=8
31 1 0:42 / /covered rw - fuse.qosfs /dev/sdb rw,user_id=0,group_id=0
32 31 0:43 / /covered rw - tmpfs none rw
33 1 8:32 / /disk rw - fuseblk.qosfs /dev/sdc rw,user_id=0,group_id=0
34 1 0:44 / /moved rw - fuse.qosfs /dev/sdd rw,user_id=0,group_id=0
";

    fn found(directory: &str) -> Option<MountEntry> {
        MountEntry::topmost(&parse(MOUNTS), Path::new(directory))
    }

    #[test]
    fn names_with_blanks_are_found() {
        let expected = MountEntry {
            directory: "/mnt/a b".into(),
            source: "/my disk.img".into(),
            device_number: "0:41".into(),
            owner_uid: 7,
            is_blkdev: false,
            allows_others: false,
            flags: MountFlags(MsFlags::MS_RDONLY | MsFlags::MS_NOATIME | MsFlags::MS_SYNCHRONOUS),
            volume_is_read_only: false,
        };
        assert_eq!(found("/mnt/a b"), Some(expected));
        assert!(found("/disk").unwrap().is_blkdev);
    }

    #[test]
    fn a_mount_under_another_is_not_found() {
        assert_eq!((found("/covered"), found("/moved")), (None, None));
    }
}
