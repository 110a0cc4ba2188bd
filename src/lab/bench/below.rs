//! A file system of another kind, for a benchmark to mount qosfs over.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use fuser::BackgroundSession;
use nix::sys::stat::{major, minor};

use super::disk::SimulatedDisk;
use super::loop_device::LoopDevice;
use super::mount::Mount;
use super::process::run;
use super::rig::BelowKind;
use super::{MIB, slow_share};
use crate::device::Model;

/// Left to itself, the kernel would keep all that a benchmark writes in memory. This is the
/// benchmarks' `cache.size`.
const MOST_DIRTY_BYTES: u64 = 128 * MIB;

pub struct Below {
    pub description: String,
    dir: PathBuf,
    ground: Ground,
}

enum Ground {
    /// The loop device is declared first, so that it lets go of the disk first.
    Ext4(LoopDevice, SimulatedDisk),
    Share {
        _mounted: BackgroundSession,
    },
    Tmpfs {
        _mounted: Mount,
    },
}

impl Below {
    /// Makes it empty. A simulated disk takes no time until [`Below::set_timed`].
    pub fn make(kind: BelowKind, model: Model, size_bytes: u64, scratch: &Path) -> Result<Self> {
        let dir = scratch.join("below");
        let (description, ground) = match kind {
            BelowKind::Ext4 => {
                let path = scratch.join("disk");
                let disk = SimulatedDisk::serve(&path, model, size_bytes)?;
                let device = LoopDevice::over(&path)?;
                format_ext4(device.path())?;
                let description = format!("ext4 on a simulated {model:?}").to_lowercase();
                (description, Ground::Ext4(device, disk))
            }
            BelowKind::Share => {
                let _mounted = slow_share::serve(&dir)?;
                let description = format!("a share that is {:?} away", slow_share::ROUND_TRIP);
                (description, Ground::Share { _mounted })
            }
            BelowKind::Tmpfs => {
                let _mounted = Mount::in_kernel("tmpfs", Path::new("tmpfs"), &dir)?;
                ("tmpfs".to_owned(), Ground::Tmpfs { _mounted })
            }
        };
        Ok(Self {
            description,
            dir,
            ground,
        })
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn set_timed(&self) {
        if let Ground::Ext4(_, disk) = &self.ground {
            disk.set_timed(true);
        }
    }

    /// Mounts ext4 anew, so that nothing of it is cached. The others stay mounted.
    pub fn attach(&self) -> Result<Option<Mount>> {
        let Ground::Ext4(device, _) = &self.ground else {
            return Ok(None);
        };
        Mount::in_kernel("ext4", device.path(), &self.dir).map(Some)
    }

    /// As [`Below::attach`], for use without qosfs.
    pub fn attach_with_bounded_cache(&self) -> Result<Option<(Mount, DirtyBound)>> {
        let Some(mount) = self.attach()? else {
            return Ok(None);
        };
        let device = self.dir.metadata()?.dev();
        let bound =
            DirtyBound(format!("/sys/class/bdi/{}:{}", major(device), minor(device)).into());
        (bound
            .set("max_bytes", MOST_DIRTY_BYTES)
            .and(bound.set("strict_limit", 1)))
        .context("cannot bound the dirty data of plain ext4, which takes Linux 6.2")?;
        Ok(Some((mount, bound)))
    }
}

/// Lifted on drop, since the loop device keeps its settings for its next user.
pub struct DirtyBound(PathBuf);

impl DirtyBound {
    fn set(&self, name: &str, value: u64) -> std::io::Result<()> {
        std::fs::write(self.0.join(name), value.to_string())
    }
}

impl Drop for DirtyBound {
    fn drop(&mut self) {
        drop(self.set("strict_limit", 0).and(self.set("max_ratio", 100)));
    }
}

/// Nothing is left to do in the background, and an image keeps its pages.
pub fn format_ext4(device: &Path) -> Result<()> {
    let options = [
        "-qF",
        "-E",
        "lazy_itable_init=0,lazy_journal_init=0,nodiscard",
    ];
    run(Command::new("mkfs.ext4").args(options).arg(device)).map(drop)
}
