//! Where a block device lies, as sysfs tells it. Without sysfs, every device is a plain whole disk.

use std::fs::{self, Metadata};
use std::ops::Range;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use crate::device::BLOCK_BYTES;

/// The unit of `start` and `size`, whatever the device's own sectors are.
const SECTOR_BYTES: u64 = 512;
const BLOCK: u64 = BLOCK_BYTES as u64;

/// A block device's directory in sysfs.
pub(super) struct Topology(PathBuf);

impl Topology {
    pub fn of(node: &Metadata) -> Option<Self> {
        let (major, minor) = (libc::major(node.rdev()), libc::minor(node.rdev()));
        let entry = Self(format!("/sys/dev/block/{major}:{minor}").into());
        node.file_type().is_block_device().then_some(entry)
    }

    /// The loop devices that are attached to the file or block device at `path`.
    pub fn loops_over(path: &Path) -> Vec<PathBuf> {
        let path = fs::canonicalize(path).ok();
        let entries = fs::read_dir("/sys/block").into_iter().flatten().flatten();
        entries
            .map(|entry| Self(entry.path()))
            // Compared by name, since a look at another loop's file could hang on a stuck mount.
            .filter(|disk| path.is_some() && disk.backing_file() == path)
            .filter_map(|disk| disk.whole_disk_node())
            .collect()
    }

    pub fn whole_disk_node(&self) -> Option<PathBuf> {
        let entry = fs::canonicalize(self.whole_disk().0).ok()?;
        Some(Path::new("/dev").join(entry.file_name()?.to_str()?.replace('!', "/")))
    }

    /// What is behind a loop device or a partition of one.
    pub fn backing_file(&self) -> Option<PathBuf> {
        let line = fs::read_to_string(self.whole_disk().0.join("loop/backing_file")).ok()?;
        Some(line.trim_end_matches('\n').into())
    }

    /// The bytes that it covers of its backing file, or else of its disk.
    pub fn extent(&self) -> Range<u64> {
        let start = self.whole_disk().number("loop/offset") + self.number("start") * SECTOR_BYTES;
        start..start + self.number("size") * SECTOR_BYTES
    }

    /// Why writing one block may rewrite a part of another, if it may.
    pub fn shared_sectors(&self) -> Option<String> {
        let disk = self.whole_disk();
        let physical_bytes = disk.number("queue/physical_block_size");
        let is_aligned = match self.text("alignment_offset").as_deref() {
            // The kernel says -1 of a stack of devices that do not agree.
            Some(offset) if offset != "0" => {
                offset.parse().is_ok_and(|it: u64| it.is_multiple_of(BLOCK))
            }
            // Some disks put their first sector off the grid, which the kernel has allowed for.
            _ if physical_bytes >= BLOCK => disk.number("loop/offset").is_multiple_of(BLOCK),
            // Virtual disks and adapters report small sectors whatever is under them.
            _ => self.extent().start.is_multiple_of(BLOCK),
        };
        if !is_aligned {
            return Some("it is not aligned to physical sectors of 4KiB".to_owned());
        }
        (physical_bytes > BLOCK)
            .then(|| format!("its physical sectors have {physical_bytes} bytes"))
    }

    fn whole_disk(&self) -> Self {
        let is_partition = self.0.join("partition").exists();
        Self(self.0.join(if is_partition { ".." } else { "." }))
    }

    fn text(&self, name: &str) -> Option<String> {
        Some(fs::read_to_string(self.0.join(name)).ok()?.trim().into())
    }

    /// 0 if this kind of device has no such attribute.
    fn number(&self, name: &str) -> u64 {
        let number = self.text(name).and_then(|text| text.parse().ok());
        number.unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_that_share_a_physical_sector_are_noticed() {
        let cases = [
            (4096, 2048, 0, None),
            (512, 2048, 0, None),
            // A disk that is made for partitions at sector 63.
            (4096, 63, 0, None),
            (4096, 63, 512, Some("not aligned")),
            (4096, 2048, -1, Some("not aligned")),
            (512, 63, 0, Some("not aligned")),
            (16384, 2048, 0, Some("16384 bytes")),
        ];
        for (physical_bytes, start, alignment_offset, expected) in cases {
            let disk = tempfile::tempdir().unwrap();
            for (name, value) in [
                ("queue/physical_block_size", physical_bytes),
                ("part/partition", 1),
                ("part/start", start),
                ("part/alignment_offset", alignment_offset),
            ] {
                let path = disk.path().join(name);
                fs::create_dir_all(path.parent().unwrap()).unwrap();
                fs::write(path, format!("{value}\n")).unwrap();
            }
            let cause = Topology(disk.path().join("part")).shared_sectors();
            assert_eq!(cause.is_some(), expected.is_some(), "{cause:?}");
            assert!(cause.unwrap_or_default().contains(expected.unwrap_or("")));
        }
    }
}
