//! `qosfs health`, on mounts that are really in trouble.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use nix::sys::signal::Signal;

use crate::harness::*;

fn health(directory: &Path, flags: &[&str]) -> (i32, String) {
    let output = qosfs("health").args(flags).arg(directory).output().unwrap();
    let line = String::from_utf8(output.stdout).unwrap();
    assert!(line.lines().count() <= 1, "{line}");
    (output.status.code().unwrap(), line)
}

#[track_caller]
fn assert_health(directory: &Path, status: i32, phrase: &str) {
    let found = health(directory, &["--timeout", "100s"]);
    assert!(found.0 == status && found.1.contains(phrase), "{found:?}");
}

#[test]
fn a_failed_reload_warns_until_one_succeeds_and_a_scrub_is_noted() {
    let volume = Volume::new();
    let mount = volume.mount();
    assert_health(mount.dir(), 0, "OK: up ");
    fs::write(&volume.class_file, "class.a.wieght = 1").unwrap();
    mount.signal(Signal::SIGHUP);
    wait_until("the reload has failed", || {
        mount.stats()["last_reload"].is_object()
    });
    assert_health(mount.dir(), 1, "did you mean `weight`?");
    mount.reload("");
    qosfs("scrub").arg(mount.dir()).succeeds();
    assert_health(mount.dir(), 0, "OK");
    assert_eq!(mount.stats()["last_scrub"]["successful"], true);
}

#[test]
fn little_space_warns_and_a_write_that_finds_none_is_critical() {
    let volume = Volume::new();
    let mount = volume.mount();
    let available = mount.stats()["space"]["available_bytes"].as_i64().unwrap();
    let most = File::create(mount.path("most")).unwrap();
    nix::fcntl::posix_fallocate(&most, 0, available / 100 * 95).unwrap();
    assert_health(mount.dir(), 1, "WARNING: little space");
    let mut rest = File::create(mount.path("rest")).unwrap();
    while rest.write_all(&[1; MIB]).is_ok() {}
    assert_health(mount.dir(), 2, "CRITICAL: full");
}

#[test]
fn a_device_or_a_daemon_that_does_not_answer_is_critical() {
    let outer = Volume::new();
    let host = Host::on(&outer);
    let guest = host.guest();
    let mount = guest.mount();
    host.stop_writes();
    fs::write(mount.path("file"), pattern(MIB)).unwrap();
    wait_until("the device is stalled", || {
        health(mount.dir(), &[]).1.contains("guest.img")
    });
    assert_health(mount.dir(), 2, "CRITICAL: stalled");
    host.resume_writes();
    wait_until("the device answers", || health(mount.dir(), &[]).0 == 0);

    mount.signal(Signal::SIGSTOP);
    wait_until("the daemon has stopped", || {
        let threads = fs::read_dir(format!("/proc/{}/task", mount.pid())).unwrap();
        let mut states =
            threads.filter_map(|it| fs::read_to_string(it.ok()?.path().join("status")).ok());
        states.all(|status| status.contains("State:\tT"))
    });
    let (status, line) = health(mount.dir(), &["--timeout", "100ms"]);
    assert!(
        status == 2 && line.contains("no answer from the daemon"),
        "{line}"
    );
    mount.signal(Signal::SIGKILL);
    assert_health(mount.dir(), 2, "has died");
}

#[test]
fn a_daemon_whose_binary_was_replaced_warns() {
    let volume = Volume::new();
    let binary = volume.binary_for_all();
    command(&binary)
        .arg("mount")
        .arg(&volume.image)
        .arg(&volume.dir)
        .succeeds();
    assert_health(&volume.dir, 0, "OK");
    fs::remove_file(binary).unwrap();
    volume.binary_for_all();
    assert_health(&volume.dir, 1, "older than the installed binary");
    volume.unmount();
}

#[test]
fn no_mount_and_wrong_usage_are_unknown() {
    let volume = Volume::without_image();
    assert_health(&volume.dir, 3, "UNKNOWN: no qosfs volume is mounted");
    assert_eq!(health(&volume.dir, &["--no-such-flag"]).0, 3);
}
