//! What a caller was promised outlasts the daemon.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use nix::sys::wait::{Id, WaitPidFlag, waitid};

use crate::harness::*;

const LEN: usize = 64 << 10;

/// Kills the daemon right after `promise`, which is given a new file, returns.
fn survives_a_crash(open_flags: i32, promise: impl FnOnce(&Mount, &File)) {
    let volume = Volume::new();
    let mount = volume.mount();
    let path = mount.path("file");
    let mut options = File::options();
    options.write(true).create(true).custom_flags(open_flags);
    let mut file = options.open(&path).unwrap();
    file.write_all(&pattern(LEN)).unwrap();
    promise(&mount, &file);
    mount.crash();
    let _mount = volume.mount();
    assert!(fs::read(path).unwrap() == pattern(LEN));
}

#[test]
fn fsync_and_fdatasync_reach_the_device() {
    survives_a_crash(0, |_, file| file.sync_all().unwrap());
    survives_a_crash(0, |_, file| file.sync_data().unwrap());
}

#[test]
fn synchronous_writes_reach_the_device_even_if_direct() {
    use libc::{O_DIRECT, O_DSYNC, O_SYNC};
    for flags in [O_SYNC, O_DSYNC, O_SYNC | O_DIRECT, O_DSYNC | O_DIRECT] {
        survives_a_crash(flags, |_, _| {});
    }
}

#[test]
fn asynchronous_direct_writes_with_o_dsync_reach_the_device_though_no_fsync_follows() {
    let volume = Volume::new();
    let mount = volume.mount();
    let mut options = File::options();
    options
        .write(true)
        .create(true)
        .custom_flags(libc::O_DIRECT | libc::O_DSYNC);
    let file = options.open(mount.path("file")).unwrap();
    // The kernel does a write that extends the file synchronously.
    file.set_len(LEN as u64).unwrap();
    transfer_at_once(&file, &mut pattern(LEN), true);
    mount.crash();
    assert!(fs::read(volume.mount().path("file")).unwrap() == pattern(LEN));
}

#[test]
fn a_temporary_file_that_is_linked_has_its_content() {
    let volume = Volume::new();
    let mount = volume.mount();
    let mut options = File::options();
    let mut file = options
        .write(true)
        .custom_flags(libc::O_TMPFILE)
        .open(mount.dir())
        .unwrap();
    file.write_all(&pattern(LEN)).unwrap();
    let unnamed = format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd());
    command("ln")
        .args(["-L", &unnamed])
        .arg(mount.path("file"))
        .succeeds();
    File::open(mount.dir()).unwrap().sync_all().unwrap();
    mount.crash();
    assert!(fs::read(volume.mount().path("file")).unwrap() == pattern(LEN));
}

#[test]
fn the_sync_command_reaches_the_device() {
    survives_a_crash(0, |mount, _| {
        qosfs("sync").arg(mount.dir()).succeeds();
    });
}

#[test]
fn fsync_of_a_directory_reaches_the_device() {
    let volume = Volume::new();
    let mount = volume.mount();
    fs::create_dir(mount.path("made")).unwrap();
    File::open(mount.dir()).unwrap().sync_all().unwrap();
    mount.crash();
    assert!(volume.mount().path("made").is_dir());
}

#[test]
fn the_options_sync_and_dirsync_need_no_fsync() {
    let volume = Volume::new();
    let mount = volume.mount_with(|daemon| _ = daemon.arg("-odirsync"));
    fs::create_dir(mount.path("made")).unwrap();
    mount.crash();
    let mount = volume.mount_with(|daemon| _ = daemon.arg("-osync"));
    fs::write(mount.path("made/file"), "kept").unwrap();
    mount.crash();
    assert_eq!(fs::read(volume.mount().path("made/file")).unwrap(), b"kept");
}

#[test]
fn data_that_nobody_syncs_reaches_the_device_by_itself() {
    let volume = Volume::new();
    let mount = volume.mount();
    fs::write(mount.path("file"), pattern(LEN)).unwrap();
    wait_until("a copy of the device has the file", || {
        // Only so that the daemon is not stopped most of the time.
        std::thread::sleep(std::time::Duration::from_secs(1));
        let copy = Volume::without_image();
        // A stopped daemon leaves the device as a crash would.
        mount.signal(nix::sys::signal::SIGSTOP);
        waitid(Id::Pid(mount.pid()), WaitPidFlag::WSTOPPED).unwrap();
        command("cp").arg(&volume.image).arg(&copy.image).succeeds();
        mount.signal(nix::sys::signal::SIGCONT);
        fs::read(copy.mount().path("file")).is_ok_and(|bytes| bytes == pattern(LEN))
    });
}
