//! What a worker can put between itself and its file. Both need root, and both end with the
//! process, however that ends.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::unistd::{Uid, seteuid};

/// Makes the working directory an overlayfs mount whose upper layer has the file `name`.
pub fn enter_overlay(name: &str) -> Result<()> {
    let dir = format!("{name}.overlay");
    for part in ["lower", "upper", "work", "merged"] {
        fs::create_dir_all(format!("{dir}/{part}"))?;
    }
    fs::rename(name, format!("{dir}/upper/{name}"))?;
    std::env::set_current_dir(dir)?;
    let layers = Some("lowerdir=lower,upperdir=upper,workdir=work");
    let overlay = Some("overlay");
    mount(overlay, "merged", overlay, MsFlags::empty(), layers)
        .context("cannot mount overlayfs")?;
    std::env::set_current_dir("merged")?;
    Ok(umount2(".", MntFlags::MNT_DETACH)?)
}

/// `struct loop_config` of `<linux/loop.h>`.
#[derive(Default)]
#[repr(C)]
struct LoopConfig {
    backing_file: u32,
    block_size: u32,
    fields_before_flags: [u32; 13],
    flags: u32,
    fields_after_flags: [u64; 30],
}

const LO_FLAGS_AUTOCLEAR: u32 = 4;

nix::ioctl_none_bad!(find_free_loop, 0x4C82);
nix::ioctl_write_ptr_bad!(configure_loop, 0x4C0A, LoopConfig);

/// A loop device, open for direct I/O, and the file that it is over.
pub struct LoopOverFile {
    pub device: File,
    pub file: File,
}

/// It is `user` who opens the file and sets the device up, which `losetup` could not do.
pub fn attach_loop(name: &str, user: Uid) -> Result<LoopOverFile> {
    let mut options = File::options();
    options.read(true).write(true);
    let file = as_user(user, || options.open(name))??;
    let config = LoopConfig {
        backing_file: file.as_raw_fd() as u32,
        flags: LO_FLAGS_AUTOCLEAR,
        ..LoopConfig::default()
    };
    let control = File::open("/dev/loop-control").context("cannot open /dev/loop-control")?;
    options.custom_flags(libc::O_DIRECT);
    loop {
        // SAFETY: the request has no argument.
        let number = unsafe { find_free_loop(control.as_raw_fd()) }?;
        let device = options.open(format!("/dev/loop{number}"))?;
        // SAFETY: `config` has the size and the layout that the request reads.
        match as_user(user, || unsafe {
            configure_loop(device.as_raw_fd(), &config)
        })? {
            Ok(_) => return Ok(LoopOverFile { device, file }),
            // Another process was quicker to take that device.
            Err(Errno::EBUSY) => {}
            Err(error) => return Err(error).context("cannot set up a loop device"),
        }
    }
}

fn as_user<T>(user: Uid, action: impl FnOnce() -> T) -> Result<T> {
    seteuid(user)?;
    let result = action();
    seteuid(Uid::from_raw(0))?;
    Ok(result)
}
