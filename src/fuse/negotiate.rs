//! What the daemon and the kernel agree on at the start.

use std::io::Write;

use fuser::{InitFlags, KernelConfig};

use super::connection::open_control;

pub const MAX_REQUEST_BYTES: u32 = 1 << 20;
/// For read-ahead, asynchronous I/O and write-back, of all classes together. It is a little under
/// the most that the kernel allows, so that the threshold of congestion can lie above it.
pub const BACKGROUND_SLOTS: u16 = u16::MAX - 255;

/// The write-back cache is left out, since it would hide the writer and absorb throttling.
const WANTED: [InitFlags; 8] = [
    InitFlags::FUSE_ASYNC_DIO,
    InitFlags::FUSE_DO_READDIRPLUS,
    InitFlags::FUSE_READDIRPLUS_AUTO,
    // File handles then last beyond the kernel's cache, and beyond the mount.
    InitFlags::FUSE_EXPORT_SUPPORT,
    InitFlags::FUSE_PARALLEL_DIROPS,
    InitFlags::FUSE_POSIX_ACL,
    // A default ACL takes the place of the umask.
    InitFlags::FUSE_DONT_MASK,
    // Spares every write a `getxattr`.
    InitFlags::FUSE_HANDLE_KILLPRIV_V2,
];

/// The kernel keeps the locks on such files itself.
const FOR_OWN_FILES: &[InitFlags] = &[InitFlags::FUSE_CACHE_SYMLINKS];
const FOR_FOREIGN_FILES: &[InitFlags] = &[InitFlags::FUSE_POSIX_LOCKS, InitFlags::FUSE_FLOCK_LOCKS];

/// What not every kernel can do.
pub struct Abilities {
    /// A file that is opened past the page cache can still be mapped, and the kernel stores what
    /// mappings have changed before it writes past them. Both hold from Linux 6.6.
    pub maps_direct_files: bool,
}

pub fn negotiate(kernel: &mut KernelConfig, is_foreign: bool) -> Abilities {
    let further = match is_foreign {
        true => FOR_FOREIGN_FILES,
        false => FOR_OWN_FILES,
    };
    // One at a time, so that an older kernel refuses only what it lacks.
    for &capability in WANTED.iter().chain(further) {
        if kernel.add_capabilities(capability).is_err() {
            log::warn!("the kernel does not offer {capability:?}");
        }
    }
    let in_range = kernel.set_max_background(BACKGROUND_SLOTS).is_ok()
        && kernel.set_congestion_threshold(BACKGROUND_SLOTS).is_ok()
        && kernel.set_max_write(MAX_REQUEST_BYTES).is_ok();
    assert!(in_range, "fuser refused a constant");
    let maps_direct_files = kernel.add_capabilities(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP);
    Abilities {
        maps_direct_files: maps_direct_files.is_ok(),
    }
}

/// While a mount is congested, the kernel drops everybody's read-ahead and reads page by page. So
/// one class that fills the slots must not make it so. `fuser` cannot ask for a threshold above the
/// slots, and only root gets it this way. `device` is the mount's major and minor number.
pub fn rule_out_congestion(device: (u32, u32)) {
    let threshold = u16::MAX.to_string();
    let control = open_control(device, "congestion_threshold");
    if let Err(error) = control.and_then(|mut file| file.write_all(threshold.as_bytes())) {
        log::debug!("the threshold of congestion stays as it is: {error}");
    }
}
