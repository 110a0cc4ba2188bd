//! How the daemon starts and ends.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::MetadataExt;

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

#[test]
fn sigterm_saves_the_pages_of_a_mapping_that_lives_on() {
    let volume = Volume::new();
    let mount = volume.mount();
    let path = mount.path("file");
    File::create(&path).unwrap().set_len(MIB as u64).unwrap();
    let _holder = Tenant::start("holder", || {
        let file = File::options().read(true).write(true).open(&path).unwrap();
        Mapping::of(&file).0.copy_from_slice(&pattern(MIB));
        File::create(volume.beside("written")).unwrap();
        std::thread::sleep(PATIENCE);
    });
    wait_until("the pages are dirty", || volume.beside("written").exists());
    mount.signal(Signal::SIGTERM);
    assert!(mount.wait_for_exit().success());
    let _mount = volume.mount();
    assert!(fs::read(&path).unwrap() == pattern(MIB));
}

#[test]
fn after_a_plain_unmount_an_immediate_mount_or_fsck_waits_for_the_flush() {
    let volume = Volume::new();
    volume.mount_command().succeeds();
    fs::write(volume.dir.join("first"), pattern(LEN)).unwrap();
    volume.unmount_plainly();
    volume.mount_command().succeeds();
    fs::write(volume.dir.join("second"), pattern(LEN)).unwrap();
    volume.unmount_plainly();
    volume.check();
    let mount = volume.mount();
    for name in ["first", "second"] {
        assert!(fs::read(mount.path(name)).unwrap() == pattern(LEN));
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
fn the_mount_of_a_dead_daemon_is_explained_and_can_be_removed() {
    let volume = Volume::new();
    let mount = volume.mount();
    mount.signal(Signal::SIGKILL);
    wait_until("the daemon is dead", || {
        let statistics = nix::sys::statvfs::statvfs(mount.dir());
        statistics.err() == Some(nix::errno::Errno::ENOTCONN)
    });
    let advice = ["died", "qosfs umount"];
    qosfs("sync").arg(mount.dir()).fails_saying(&advice);
    volume.mount_command().fails_saying(&advice);
    volume.unmount();
    assert!(!volume.is_mounted());
}

#[test]
fn an_idle_daemon_does_not_run_at_all() {
    let volume = Volume::new();
    let mount = volume.mount();
    for index in 0..100 {
        let file = File::create(mount.path(&format!("{index}"))).unwrap();
        file.sync_all().unwrap();
    }
    wait_until("the daemon has slept for a second on end", || {
        let before = mount.processor_use();
        std::thread::sleep(std::time::Duration::from_secs(1));
        !before.is_empty() && before == mount.processor_use()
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
