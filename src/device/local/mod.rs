//! Block devices and image files.

mod blocking;
mod claim;
mod image;
mod marks;
mod ring;
#[cfg(test)]
mod tests;
mod topology;
mod udev;
mod workers;

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use blocking::DeviceFile;
use claim::Claim;
pub(super) use image::create_image;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use ring::RingQueue;
use topology::Topology;
pub use udev::{ProbesHeldOff, hold_off_probes};
use workers::ThreadQueue;

use super::{Access, AlignedBuffer, BLOCK_BYTES, Device, Error, OpenOptions, Queue};
use crate::runtime::Runtime;

pub(super) struct LocalDevice {
    path: String,
    handle: Arc<DeviceFile>,
    is_direct: bool,
    last_size_bytes: AtomicU64,
}

impl LocalDevice {
    pub fn open(path: &str, options: &OpenOptions) -> Result<Self, Error> {
        let failed = |error| Error::of_path(path, error);
        // Looked at before it is opened, since opening a FIFO blocks and opening a tape rewinds it.
        let node = std::fs::metadata(path).map_err(failed)?;
        let topology = Topology::of(&node);
        let is_block_device = topology.is_some();
        if !is_block_device && !node.is_file() {
            let cause = if node.is_dir() {
                "it is a directory"
            } else {
                "it is a special file"
            };
            return Err(Error::unusable(
                path,
                cause,
                "name a block device or an image file",
            ));
        }
        let claim = Claim::take(path, topology.as_ref(), options, std::thread::sleep)?;
        if is_block_device {
            check_geometry(path, &claim.file, options.access)?;
        }
        if options.access == Access::Write {
            warn_of_shared_sectors(path);
        }
        Ok(Self {
            path: path.to_owned(),
            is_direct: try_direct_io(&claim.file).map_err(failed)?,
            last_size_bytes: AtomicU64::new(size_of(&claim.file).map_err(failed)?),
            handle: Arc::new(DeviceFile::new(claim, is_block_device)),
        })
    }
}

impl Device for LocalDevice {
    fn name(&self) -> &str {
        &self.path
    }

    fn size_bytes(&self) -> u64 {
        if let Ok(size) = size_of(self.handle.file()) {
            self.last_size_bytes.store(size, Relaxed);
        }
        self.last_size_bytes.load(Relaxed)
    }

    fn queue(&self, runtime: &Runtime) -> io::Result<Box<dyn Queue>> {
        super::require_real_time(runtime)?;
        // Through the page cache, io_uring would use threads too, and let flushes overlap.
        if self.is_direct {
            match RingQueue::new(self.handle.clone()) {
                Ok(queue) => return Ok(Box::new(queue)),
                Err(error) => log::info!("{}: no io_uring, using threads: {error}", self.path),
            }
        }
        Ok(Box::new(ThreadQueue::new(self.handle.clone())))
    }

    fn announce_closing(&self) {
        self.handle.claim.announce_closing();
    }

    fn yield_to_kernel(&self) {
        self.handle.claim.yield_to_kernel();
    }

    fn local_file(&self) -> Option<&File> {
        Some(self.handle.file())
    }
}

/// Warns if writing one block rewrites part of another. It is no refusal, since the device may hold
/// a volume already, and many disks finish a sector even as the power fails.
pub fn warn_of_shared_sectors(spec: &str) {
    let topology = std::fs::metadata(spec)
        .ok()
        .and_then(|it| Topology::of(&it));
    if let Some(cause) = topology.and_then(|topology| topology.shared_sectors()) {
        log::warn!(
            "{spec}: {cause}, so a power cut during a write may damage synced data beside it; \
             prefer a device with sectors of at most 4KiB, and partitions that start at a whole MiB"
        );
    }
}

fn size_of(mut file: &File) -> io::Result<u64> {
    file.seek(SeekFrom::End(0))
}

/// Turns direct I/O on, and off again if a trial read shows that blocks are not aligned enough.
fn try_direct_io(file: &File) -> io::Result<bool> {
    let flags = OFlag::from_bits_retain(fcntl(file, FcntlArg::F_GETFL)?);
    if fcntl(file, FcntlArg::F_SETFL(flags | OFlag::O_DIRECT)).is_err() {
        return Ok(false);
    }
    let trial = file.read_at(&mut AlignedBuffer::recycled(BLOCK_BYTES), 0);
    let is_refused = trial.is_err_and(|error| error.kind() == io::ErrorKind::InvalidInput);
    if is_refused {
        fcntl(file, FcntlArg::F_SETFL(flags))?;
    }
    Ok(!is_refused)
}

fn check_geometry(path: &str, device: &File, access: Access) -> Result<(), Error> {
    nix::ioctl_read_bad!(
        is_write_protected,
        nix::request_code_none!(0x12, 94),
        libc::c_int
    );
    nix::ioctl_read_bad!(sector_bytes, libc::BLKSSZGET, libc::c_int);
    let (mut protected, mut sector) = (0, 0);
    // SAFETY: BLKROGET and BLKSSZGET each store one int.
    unsafe {
        is_write_protected(device.as_raw_fd(), &mut protected)
            .and_then(|_| sector_bytes(device.as_raw_fd(), &mut sector))
            .map_err(|errno| Error::of_path(path, errno.into()))?;
    }
    // The kernel lets a protected device be opened for writing, and fails only the writes.
    if protected != 0 && access == Access::Write {
        return Err(Error::of_path(path, nix::errno::Errno::EROFS.into()));
    }
    // Writing a block would rewrite its neighbours, and a power cut could then damage them.
    if sector as usize > BLOCK_BYTES {
        let cause = format!("its sectors have {sector} bytes");
        return Err(Error::unusable(
            path,
            cause,
            "use a device with sectors of 4096 bytes or less",
        ));
    }
    Ok(())
}
