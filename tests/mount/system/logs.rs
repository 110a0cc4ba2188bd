//! A log whose reader is stuck, as one that writes to the mount can be.

use std::fs;
use std::io::Read;
use std::process::Stdio;

use nix::fcntl::{FcntlArg, fcntl};

use crate::harness::*;

#[test]
fn requests_do_not_wait_for_the_log() {
    let volume = Volume::new();
    let (mut log, stderr) = std::io::pipe().unwrap();
    let pipe_bytes = fcntl(&log, FcntlArg::F_GETPIPE_SZ).unwrap() as usize;
    let mut daemon = volume.mount_command();
    daemon.arg("--foreground").env("QOSFS_LOG", "fuser=debug");
    let mut running = daemon.stdout(Stdio::null()).stderr(stderr).spawn().unwrap();
    drop(daemon);
    wait_until("the volume is mounted", || volume.is_mounted());
    for index in 0..pipe_bytes / 100 {
        fs::create_dir(volume.dir.join(index.to_string())).unwrap();
    }
    let reader = std::thread::spawn(move || {
        let mut text = Vec::new();
        log.read_to_end(&mut text).map(|_| text.len()).unwrap()
    });
    volume.unmount();
    assert!(running.wait().unwrap().success());
    assert!(reader.join().unwrap() > pipe_bytes, "the pipe never filled");
}

#[test]
fn a_user_cannot_flood_the_log() {
    const REFUSALS: usize = 2000;
    let volume = Volume::new();
    let mount = volume.mount();
    fs::write(mount.path("file"), "").unwrap();
    for _ in 0..REFUSALS {
        xattr::set(mount.path("file"), "user.qosfs.read_rate", b"fast").unwrap_err();
    }
    mount.unmount();
    let log = fs::read_to_string(volume.beside("log")).unwrap();
    let logged = log.matches("refused").count();
    assert!((1..REFUSALS / 4).contains(&logged), "{logged}");
    assert!(log.contains("unmounted"));
}
