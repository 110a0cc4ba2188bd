use std::fs::File;
use std::os::unix::fs::PermissionsExt;

use nix::errno::Errno;
use tempfile::TempDir;

use super::sandbox::refusing;
use super::{SIZE, impatient, new_image};
use crate::device::local::Claim;
use crate::device::{Access, Error, create_image, open};

fn refusal(path: &str) -> String {
    let error = open(path, &impatient(Access::Write)).err().unwrap();
    error.to_string()
}

fn is_busy(path: &str, access: Access) -> bool {
    matches!(open(path, &impatient(access)), Err(Error::Busy { .. }))
}

#[test]
fn a_device_in_use_is_refused_but_can_be_inspected() {
    for held in [Access::Write, Access::Read] {
        let (_directory, path) = new_image();
        let holder = open(&path, &impatient(held)).unwrap();
        assert!(is_busy(&path, Access::Write) && is_busy(&path, Access::Read));
        let look = open(&path, &impatient(Access::Inspect)).unwrap();
        assert_eq!(look.size_bytes(), SIZE);
        holder.announce_closing();
        drop(holder);
        open(&path, &impatient(Access::Write)).unwrap();
    }
}

/// Version 0.1 holds an image by an exclusive `flock`, and its loop device by a shared one.
#[test]
fn an_image_in_use_can_be_locked_for_a_look_and_no_more() {
    let (_directory, path) = new_image();
    let _holder = open(&path, &impatient(Access::Write)).unwrap();
    let other = File::open(&path).unwrap();
    assert!(other.try_lock().is_err());
    other.try_lock_shared().unwrap();

    for lock in [File::lock, File::lock_shared] {
        let (_directory, path) = new_image();
        let other = File::open(&path).unwrap();
        lock(&other).unwrap();
        assert!(is_busy(&path, Access::Write) && is_busy(&path, Access::Read));
    }
}

#[test]
fn an_image_can_be_read_where_only_writers_may_lock_exclusively_as_on_nfs() {
    let (_directory, path) = new_image();
    let exclusive = Some((libc::LOCK_EX | libc::LOCK_NB) as u32);
    let read_as_on_nfs = |path: String| {
        let work = move || open(&path, &impatient(Access::Read));
        refusing(libc::SYS_flock, exclusive, Errno::EBADF, work)
    };
    let _reader = read_as_on_nfs(path.clone()).unwrap();
    assert!(is_busy(&path, Access::Write));

    let (_directory, path) = new_image();
    let _writer = open(&path, &impatient(Access::Write)).unwrap();
    assert!(matches!(read_as_on_nfs(path), Err(Error::Busy { .. })));
}

#[test]
fn a_holder_that_is_closing_is_waited_for() {
    let (_directory, path) = new_image();
    let options = impatient(Access::Write);
    let mut holder = open(&path, &options).ok();
    holder.as_ref().unwrap().announce_closing();
    let mut pauses = 0;
    let pause = |_| {
        pauses += 1;
        holder.take_if(|_| pauses == 3);
    };
    Claim::take(&path, None, &options, pause).unwrap();
    assert!(holder.is_none());
}

#[test]
fn a_wrong_path_gets_its_cause() {
    let directory = TempDir::new().unwrap();
    let path = |name| format!("{}/{name}", directory.path().display());
    nix::unistd::mkfifo(&*path("fifo"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let missing = refusal(&path("missing"));
    assert!(missing.contains("does not exist") && !missing.contains("mkfs"));
    assert!(refusal(&path("")).contains("is a directory"));
    assert!(refusal(&path("fifo")).contains("special file"));
    let error = create_image(&path("no/disk.img"), SIZE).unwrap_err();
    assert!(error.to_string().contains("/no does not exist"));
}

#[test]
fn an_image_is_private_and_never_replaces_a_file() {
    let (_directory, path) = new_image();
    assert!(!create_image(&path, 2 * SIZE).unwrap());
    let metadata = std::fs::metadata(&path).unwrap();
    assert_eq!(
        (metadata.len(), metadata.permissions().mode() & 0o777),
        (SIZE, 0o600)
    );
}

#[test]
fn the_size_follows_an_image_that_grows() {
    let (_directory, path) = new_image();
    let device = open(&path, &impatient(Access::Write)).unwrap();
    File::options()
        .write(true)
        .open(&path)
        .unwrap()
        .set_len(2 * SIZE)
        .unwrap();
    assert_eq!(device.size_bytes(), 2 * SIZE);
}
