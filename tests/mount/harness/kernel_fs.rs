//! A file system of the kernel's own, on a loop device unless it is tmpfs. Only root can make one.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::Path;

use super::{Run, Volume, command};

pub const KERNEL_KINDS: [&str; 4] = ["ext4", "xfs", "btrfs", "tmpfs"];
/// The least that XFS takes.
const IMAGE_BYTES: u64 = 300 << 20;

/// Dropping it unmounts it, which frees the loop device.
pub struct KernelFs(Volume);

impl KernelFs {
    pub fn new(kind: &str) -> Self {
        let options: &[_] = if kind == "ext4" {
            &["-b", "4096", "-I", "256"]
        } else {
            &[]
        };
        Self::with_options(kind, options, "rw")
    }

    pub fn with_options(kind: &str, of_mkfs: &[&str], of_mount: &str) -> Self {
        let (place, mut mount) = (Volume::without_image(), command("mount"));
        mount.args(["-t", kind, "-o", of_mount]);
        if kind == "tmpfs" {
            mount.args(["-o", "mode=755"]);
        } else {
            File::create(&place.image)
                .unwrap()
                .set_len(IMAGE_BYTES)
                .unwrap();
            let mut mkfs = command(format!("mkfs.{kind}"));
            mkfs.arg("-q").args(of_mkfs).arg(&place.image).succeeds();
            mount.args(["-o", "loop"]);
        }
        mount.args([&place.image, &place.dir]).succeeds();
        Self(place)
    }

    /// Drops all that is not on the device, as a power cut would, and mounts it again. For ext4.
    pub fn cut_power(&self) {
        const SHUT_DOWN: libc::c_ulong = 0x8004_587d;
        const WITHOUT_JOURNAL: u32 = 2;
        let root = File::open(self.dir()).unwrap();
        // SAFETY: the call only reads the number.
        assert_eq!(
            unsafe { libc::ioctl(root.as_raw_fd(), SHUT_DOWN, &WITHOUT_JOURNAL) },
            0
        );
        drop(root);
        self.0.unmount_plainly();
        command("mount")
            .args([&self.0.image, &self.0.dir])
            .succeeds();
    }

    pub fn dir(&self) -> &Path {
        &self.0.dir
    }
}
