//! Locks hold between the mount and the directory below, as they would between two hosts.

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::signal::Signal;

use super::*;

fn range(kind: i32, start: i64, len: i64) -> libc::flock {
    libc::flock {
        l_type: kind as i16,
        l_whence: libc::SEEK_SET as i16,
        l_start: start,
        l_len: len,
        l_pid: 0,
    }
}

fn try_range(file: &File, kind: i32, start: i64, len: i64) -> bool {
    match fcntl(file, FcntlArg::F_SETLK(&range(kind, start, len))) {
        Err(Errno::EAGAIN) => false,
        outcome => outcome.map(|_| true).unwrap(),
    }
}

#[track_caller]
fn assert_others_can_lock(can: bool, mount: &Mount, kind: i32, start: i64, len: i64) {
    for path in [mount.path("file"), mount.below("file")] {
        Tenant::run("other", || {
            assert_eq!(try_range(&open_for_both(path), kind, start, len), can)
        });
    }
}

fn with_file(test: impl FnOnce(&Mount)) {
    let volume = Volume::over_new_directory("");
    let mount = volume.mount();
    fs::write(mount.below("file"), "").unwrap();
    // Other tests start processes, which would hold copies of this one's descriptors.
    Tenant::run("locker", || test(&mount));
}

#[test]
fn a_lock_on_a_range_holds_on_both_sides_until_its_process_closes_any_descriptor() {
    with_file(|mount| {
        let (reader, writer) = (
            File::open(mount.path("file")).unwrap(),
            open_for_both(mount.path("file")),
        );
        assert!(try_range(&reader, libc::F_RDLCK, 0, 20));
        assert!(try_range(&writer, libc::F_WRLCK, 10, 10));
        assert_others_can_lock(true, mount, libc::F_RDLCK, 0, 10);
        assert_others_can_lock(false, mount, libc::F_WRLCK, 0, 10);
        assert_others_can_lock(false, mount, libc::F_RDLCK, 19, 0);
        assert_others_can_lock(true, mount, libc::F_WRLCK, 20, 0);
        let holder = std::process::id() as i32;
        Tenant::run("asker", || {
            let mut found = range(libc::F_RDLCK, 0, 0);
            fcntl(
                open_for_both(mount.path("file")),
                FcntlArg::F_GETLK(&mut found),
            )
            .unwrap();
            assert_eq!((found.l_start, found.l_len, found.l_pid), (10, 10, holder));
        });
        drop(File::open(mount.path("file")).unwrap());
        assert_others_can_lock(true, mount, libc::F_WRLCK, 0, 0);
    });
}

#[test]
fn flock_holds_on_both_sides_and_apart_from_locks_on_ranges() {
    with_file(|mount| {
        let [first, second] = [(); 2].map(|()| open_for_both(mount.path("file")));
        let below = open_for_both(mount.below("file"));
        below.lock().unwrap();
        assert!(first.try_lock_shared().is_err());
        below.unlock().unwrap();
        first.try_lock().unwrap();
        assert!(second.try_lock_shared().is_err() && below.try_lock_shared().is_err());
        assert_others_can_lock(true, mount, libc::F_WRLCK, 0, 0);
        drop(first);
        second.try_lock().unwrap();
    });
}

#[test]
fn a_lock_of_an_open_file_outlasts_other_closes_and_ends_with_that_file() {
    with_file(|mount| {
        let file = open_for_both(mount.path("file"));
        fcntl(&file, FcntlArg::F_OFD_SETLK(&range(libc::F_WRLCK, 0, 0))).unwrap();
        drop(file.try_clone().unwrap());
        assert_others_can_lock(false, mount, libc::F_RDLCK, 0, 1);
        drop(file);
        assert!(try_range(
            &open_for_both(mount.path("file")),
            libc::F_WRLCK,
            0,
            0
        ));
    });
}

#[test]
fn a_wait_for_a_lock_takes_no_thread_and_ends_with_the_lock_or_a_signal() {
    with_file(|mount| {
        let below = open_for_both(mount.below("file"));
        below.lock().unwrap();
        let wait = || open_for_both(mount.path("file")).lock().unwrap();
        let mut waiters: Vec<_> = (0..40).map(|_| Tenant::start("waiter", wait)).collect();
        wait_until("all have asked", || descriptors_of(mount) > 80);
        let mut timed = command("flock");
        timed
            .args(["--timeout=0.1", "--conflict-exit-code=7"])
            .arg(mount.path("file"));
        timed.arg("true").fails_saying(&["exit status: 7"]);
        let killed = waiters.pop().unwrap();
        killed.signal(Signal::SIGKILL);
        killed.wait();
        assert!(waiters.iter_mut().all(Tenant::is_running));
        below.unlock().unwrap();
        waiters.into_iter().for_each(Tenant::succeeds);
    });
}
