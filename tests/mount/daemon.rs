//! How the daemon starts and ends.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use nix::sys::signal::Signal;

use crate::harness::*;

const LEN: usize = 8 * MIB;

#[test]
fn mount_creates_a_volume_and_returns_holding_no_stream_of_the_caller() {
    let volume = Volume::without_image();
    fs::remove_dir(&volume.dir).unwrap();
    // Reads both streams to their end, and descriptor 3 is a copy of one.
    let mut mount = command("sh");
    mount.args(["-c", "\"$0\" mount --create 256M disk.img mnt 3>&1", QOSFS]);
    mount.current_dir(volume.beside(".")).succeeds();
    fs::write(volume.dir.join("file"), "kept").unwrap();
    volume.unmount();
    mount.succeeds();
    assert_eq!(fs::read(volume.dir.join("file")).unwrap(), b"kept");
    volume.unmount();
}

#[test]
fn sigterm_and_sigint_drain_a_mount_that_is_in_use() {
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let volume = Volume::new();
        let mount = volume.mount();
        let mut file = File::create(mount.path("file")).unwrap();
        file.write_all(&pattern(LEN)).unwrap();
        mount.signal(signal);
        assert!(mount.wait_for_exit().success());
        assert!(!volume.is_mounted());
        assert!(file.write_all(b"too late").is_err());
        assert!(fs::read(volume.mount().path("file")).unwrap() == pattern(LEN));
    }
}

/// The kernel may write the pages back by itself, so the test tries until they were still dirty.
#[test]
fn sigterm_saves_the_pages_of_a_mapping_that_lives_on() {
    const LEN: usize = 64 << 10;
    wait_until("the signal has found the pages dirty", || {
        let volume = Volume::new();
        let mount = volume.mount();
        let path = mount.path("file");
        File::create(&path).unwrap().set_len(LEN as u64).unwrap();
        let _holder = Tenant::start("holder", || {
            let file = File::options().read(true).write(true).open(&path).unwrap();
            Mapping::of(&file).0.copy_from_slice(&pattern(LEN));
            File::create(volume.beside("stored")).unwrap();
            loop {
                nix::unistd::pause();
            }
        });
        wait_until("it has stored", || volume.beside("stored").exists());
        let were_dirty = mount.counter("default", "write_bytes") == 0;
        mount.signal(Signal::SIGTERM);
        assert!(mount.wait_for_exit().success());
        let _mount = volume.mount();
        assert!(fs::read(&path).unwrap() == pattern(LEN));
        were_dirty
    });
}

/// Starts `command`, again if it is refused before the daemon has noticed the unmount.
fn start_waiting(volume: &Volume, command: &mut Command) -> Child {
    let log = volume.beside("waiting");
    let mut start = || {
        let command = command.env("QOSFS_LOG", "info").stdout(Stdio::null());
        command.stderr(File::create(&log).unwrap()).spawn().unwrap()
    };
    let mut running = start();
    wait_until("it waits for the device", || {
        if let Some(status) = running.try_wait().unwrap() {
            assert!(!status.success(), "it did not wait");
            running = start();
        }
        fs::read_to_string(&log).unwrap().contains("waiting for")
    });
    running
}

#[test]
fn after_a_plain_unmount_an_immediate_mount_or_fsck_waits_for_the_flush() {
    let outer = Volume::new();
    let host = Host::on(&outer);
    let volume = host.guest();
    let mut fsck = qosfs("fsck");
    fsck.arg(&volume.image);
    volume.mount_command().succeeds();
    for (name, mut next) in [("first", volume.mount_command()), ("second", fsck)] {
        host.stop_writes();
        fs::write(volume.dir.join(name), pattern(MIB)).unwrap();
        volume.unmount_plainly();
        let mut waiting = start_waiting(&volume, &mut next);
        host.resume_writes();
        assert!(waiting.wait().unwrap().success());
    }
    let mount = volume.mount();
    for name in ["first", "second"] {
        assert!(fs::read(mount.path(name)).unwrap() == pattern(MIB));
    }
}

#[test]
fn umount_returns_only_when_the_image_is_complete() {
    let (volume, copy) = (Volume::new(), Volume::without_image());
    let mount = volume.mount();
    fs::write(mount.path("file"), pattern(LEN)).unwrap();
    volume.unmount();
    mount.crash();
    command("cp").arg(&volume.image).arg(&copy.image).succeeds();
    copy.check();
    assert!(fs::read(copy.mount().path("file")).unwrap() == pattern(LEN));
}

#[test]
fn umount_leaves_a_busy_mount_alone_unless_it_is_lazy() {
    let volume = Volume::new();
    let mount = volume.mount();
    let mut file = File::create(mount.path("file")).unwrap();
    let mut umount = qosfs("umount");
    umount.arg(mount.dir()).fails_saying(&["in use", "fuser"]);
    assert!(volume.is_mounted());
    umount.arg("--lazy").succeeds();
    assert!(!volume.is_mounted());
    file.write_all(b"late").unwrap();
    drop(file);
    assert!(mount.wait_for_exit().success());
    assert_eq!(fs::read(volume.mount().path("file")).unwrap(), b"late");
}

#[test]
fn the_mount_of_a_dead_daemon_is_explained_and_goes_by_unmounting_or_mounting() {
    let volume = Volume::new();
    for mounts_again in [false, true] {
        let mount = volume.mount();
        mount.signal(Signal::SIGKILL);
        wait_until("the daemon is dead", || {
            let statistics = nix::sys::statvfs::statvfs(mount.dir());
            statistics.err() == Some(nix::errno::Errno::ENOTCONN)
        });
        let advice = ["died", "qosfs umount"];
        qosfs("sync").arg(mount.dir()).fails_saying(&advice);
        if mounts_again {
            volume.mount_command().succeeds();
            fs::write(mount.path("file"), "served").unwrap();
        }
        volume.unmount();
        assert!(!volume.is_mounted());
    }
}

/// Whether the thread with this directory in /proc sleeps until something else wakes it.
fn sleeps_without_timeout(thread: &Path) -> bool {
    const IORING_ENTER_EXT_ARG: u64 = 1 << 3;
    let state = fs::read_to_string(thread.join("syscall")).unwrap_or_default();
    let mut words = state.split(' ');
    let call = words.next().and_then(|number| number.parse().ok());
    let fourth = words.nth(3).and_then(|word| word.strip_prefix("0x"));
    let fourth = fourth.and_then(|digits| u64::from_str_radix(digits, 16).ok());
    match call.zip(fourth) {
        Some((libc::SYS_futex, timeout)) => timeout == 0,
        Some((libc::SYS_io_uring_enter, flags)) => flags & IORING_ENTER_EXT_ARG == 0,
        Some((libc::SYS_read | libc::SYS_recvfrom | libc::SYS_wait4, _)) => true,
        _ => false,
    }
}

#[test]
fn an_idle_daemon_does_not_run_at_all() {
    let volume = Volume::new();
    let mount = volume.mount();
    for index in 0..100 {
        let file = File::create(mount.path(&format!("{index}"))).unwrap();
        file.sync_all().unwrap();
    }
    // The kernel's workers only show their parent's last call, and other tests change the table.
    let is_own = |thread: &PathBuf| {
        let name = fs::read_to_string(thread.join("comm")).unwrap_or_default();
        !name.starts_with("iou-") && name != "mount-table\n"
    };
    let threads = || {
        let all = fs::read_dir(format!("/proc/{}/task", mount.pid())).unwrap();
        all.map(|thread| thread.unwrap().path()).filter(is_own)
    };
    let processor_use = || -> Vec<_> {
        let of = |thread: PathBuf| fs::read(thread.join("schedstat")).ok();
        threads().map(of).collect()
    };
    wait_until("no thread runs or has set a timer", || {
        let before = processor_use();
        threads().all(|thread| sleeps_without_timeout(&thread)) && before == processor_use()
    });
}

#[test]
fn with_discard_an_image_shrinks_when_a_file_is_deleted() {
    let volume = Volume::new();
    let allocated_bytes = || volume.image.metadata().unwrap().blocks() as usize * 512;
    let mount = volume.mount();
    fs::write(mount.path("file"), pattern(32 * MIB)).unwrap();
    mount.unmount();
    let before = allocated_bytes();
    let mount = volume.mount_with(|daemon| _ = daemon.args(["-o", "discard"]));
    fs::remove_file(mount.path("file")).unwrap();
    mount.unmount();
    assert!(allocated_bytes() < before - 31 * MIB);
}
