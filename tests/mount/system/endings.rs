//! Ending a mount whose device has stopped, or that is still in use.

use std::fs::{self, File};
use std::io::Write;

use nix::sys::signal::Signal;

use crate::harness::*;

#[test]
fn a_lazy_unmount_does_not_wait_for_a_device_that_has_stopped() {
    for stays_open in [true, false] {
        let outer = Volume::new();
        let host = Host::on(&outer);
        let volume = host.guest();
        let mount = volume.mount();
        host.stop_writes();
        let mut file = File::create(mount.path("file")).unwrap();
        file.write_all(&pattern(MIB)).unwrap();
        let file = stays_open.then_some(file);
        qosfs("umount").arg("--lazy").arg(mount.dir()).succeeds();
        assert!(!volume.is_mounted());
        wait_until("the flush is stuck", || host.holds_a_write());
        host.resume_writes();
        drop(file);
        assert!(mount.wait_for_exit().success());
        assert!(fs::read(volume.mount().path("file")).unwrap() == pattern(MIB));
    }
}

#[test]
fn a_lazy_unmount_does_not_wait_for_a_daemon_that_has_stopped() {
    let volume = Volume::new();
    let mount = volume.mount();
    fs::write(mount.path("file"), "kept").unwrap();
    mount.signal(Signal::SIGSTOP);
    qosfs("umount").arg("--lazy").arg(mount.dir()).succeeds();
    assert!(!volume.is_mounted());
    mount.signal(Signal::SIGCONT);
    assert!(mount.wait_for_exit().success());
    assert_eq!(fs::read(volume.mount().path("file")).unwrap(), b"kept");
}

#[test]
fn a_signal_detaches_a_mount_in_use_before_it_waits_for_the_device() {
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let outer = Volume::new();
        let host = Host::on(&outer);
        let volume = host.guest();
        let mount = volume.mount();
        host.stop_writes();
        let mut options = File::options();
        let options = options.read(true).write(true).create_new(true);
        let mut file = options.open(mount.path("file")).unwrap();
        file.write_all(&pattern(MIB)).unwrap();
        mount.signal(signal);
        wait_until("the mount is detached", || !volume.is_mounted());
        wait_until("the flush is stuck", || host.holds_a_write());
        host.resume_writes();
        assert!(mount.wait_for_exit().success());
        assert!(fs::read(volume.mount().path("file")).unwrap() == pattern(MIB));
    }
}

/// A test that is slow to write misses the time that it is given, so it tries until it is in time.
#[test]
fn after_sigterm_an_open_file_can_still_take_its_last_words() {
    let outer = Volume::new();
    let host = Host::on(&outer);
    let volume = host.guest();
    wait_until("a write is taken while the daemon flushes", || {
        let mount = volume.mount();
        host.stop_writes();
        let mut file = File::create(mount.path("file")).unwrap();
        mount.signal(Signal::SIGTERM);
        wait_until("the mount is detached", || !volume.is_mounted());
        wait_until("the flush is stuck", || host.holds_a_write());
        let is_taken = file.write_all(b"last").is_ok();
        host.resume_writes();
        drop(file);
        assert!(mount.wait_for_exit().success());
        is_taken
    });
    assert_eq!(fs::read(volume.mount().path("file")).unwrap(), b"last");
}
