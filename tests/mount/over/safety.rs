//! Nothing leads out of the source, and nobody gets more than the file system below allows.
//!
//! Each test has the kernel learn one state of things, and then changes that below.

use std::os::fd::AsRawFd;
use std::os::unix::fs::{chown, symlink};

use super::*;

#[test]
fn a_directory_that_is_swapped_for_a_link_does_not_lead_the_daemon_out() {
    let volume = Volume::over_new_directory("");
    let (mount, outside) = (mount_trusting(&volume), volume.beside("outside"));
    fs::create_dir(&outside).unwrap();
    fs::write(outside.join("secret"), "secret").unwrap();
    fs::create_dir(mount.below("dir")).unwrap();
    Tenant::run("inside", || {
        // From here, the kernel names the directory by its number and follows no link itself.
        std::env::set_current_dir(mount.path("dir")).unwrap();
        fs::remove_dir(mount.below("dir")).unwrap();
        symlink(&outside, mount.below("dir")).unwrap();
        assert!(fs::read("secret").is_err());
        assert!(fs::write("planted", "").is_err());
    });
    assert_eq!(names_in(&outside), ["secret"]);
}

#[test]
fn a_file_that_is_swapped_for_a_link_does_not_lead_the_daemon_out() {
    let volume = Volume::over_new_directory("");
    let (mount, secret) = (mount_trusting(&volume), volume.beside("secret"));
    fs::write(&secret, "secret").unwrap();
    set_mode(&secret, 0o600);
    fs::write(mount.below("file"), "plain").unwrap();
    let (flags, mode) = (nix::fcntl::OFlag::O_PATH, nix::sys::stat::Mode::empty());
    let pinned = nix::fcntl::open(&mount.path("file"), flags, mode).unwrap();
    let by_number = format!("/proc/self/fd/{}", pinned.as_raw_fd());
    fs::remove_file(mount.below("file")).unwrap();
    symlink(&secret, mount.below("file")).unwrap();
    assert!(fs::read(&by_number).is_err());
    assert!(fs::write(&by_number, "planted").is_err());
    assert!(fs::set_permissions(&by_number, Permissions::from_mode(0o666)).is_err());
    assert_eq!(fs::read(&secret).unwrap(), b"secret");
    assert_eq!(secret.metadata().unwrap().mode() & 0o777, 0o600);
}

#[test]
fn a_directory_is_followed_within_the_source_and_not_out_of_it() {
    let volume = Volume::over_new_directory("");
    // Its name starts as the source's does.
    let (mount, outside) = (mount_trusting(&volume), volume.beside("source-2"));
    fs::create_dir(&outside).unwrap();
    fs::write(outside.join("secret"), "secret").unwrap();
    fs::create_dir_all(mount.below("dir/inner")).unwrap();
    Tenant::run("inside", || {
        std::env::set_current_dir(mount.path("dir/inner")).unwrap();
        fs::write("first", "").unwrap();
        fs::rename(mount.below("dir"), mount.below("renamed")).unwrap();
        fs::write("second", "").unwrap();
        fs::rename(mount.below("renamed"), outside.join("dir")).unwrap();
        assert!(fs::write("third", "").is_err());
        assert!(fs::remove_file("first").is_err());
        assert!(fs::read("../../secret").is_err());
    });
    assert_eq!(names_in(outside.join("dir/inner")), ["first", "second"]);
}

#[test]
fn two_dots_at_the_root_lead_to_the_mount_points_parent_and_not_the_sources() {
    let elsewhere = Volume::over_new_directory("");
    fs::write(elsewhere.beside("secret"), "secret").unwrap();
    let volume = Volume::over(&elsewhere.image, "");
    let mount = volume.mount();
    symlink("../secret", mount.below("link")).unwrap();
    assert_eq!(fs::read(mount.below("link")).unwrap(), b"secret");
    for name in ["link", "../secret"] {
        assert_eq!(errno_of(fs::read(mount.path(name))), libc::ENOENT);
    }
}

#[test]
#[ignore = "needs root"]
fn as_root_files_are_made_with_the_callers_ids_groups_and_umask() {
    const TEAM: u32 = 60_200;
    let volume = Volume::over_new_directory("");
    let mount = volume.mount();
    for (name, mode) in [("team", 0o2770), ("open", 0o777)] {
        fs::create_dir(mount.below(name)).unwrap();
        chown(mount.below(name), None, Some(TEAM)).unwrap();
        set_mode(mount.below(name), mode);
    }
    let mut setfacl = command("setfacl");
    setfacl
        .args(["-m", "default:group::rw"])
        .arg(mount.below("team"))
        .succeeds();
    Tenant::run_as(ALICE, &[TEAM], || {
        nix::sys::stat::umask(nix::sys::stat::Mode::from_bits_truncate(0o077));
        fs::write(mount.path("team/file"), "").unwrap();
        fs::create_dir(mount.path("open/dir")).unwrap();
        symlink("dir", mount.path("open/link")).unwrap();
    });
    fs::write(mount.path("open/later"), "").unwrap();
    let made = |name| {
        let it = mount.below(name).symlink_metadata().unwrap();
        (it.uid(), it.gid(), it.mode() & 0o777)
    };
    assert_eq!(made("team/file"), (ALICE, TEAM, 0o660));
    assert_eq!(made("open/dir"), (ALICE, ALICE, 0o700));
    assert_eq!(made("open/link"), (ALICE, ALICE, 0o777));
    assert_eq!((made("open/later").0, made("open/later").1), (0, 0));
}

#[test]
#[ignore = "needs root"]
fn as_root_a_right_that_is_taken_away_below_is_gone_at_once() {
    let volume = Volume::over_new_directory("");
    let mount = mount_trusting(&volume);
    for name in ["closed", "sticky"] {
        fs::create_dir(mount.below(name)).unwrap();
    }
    for name in ["file", "closed/file", "sticky/file"] {
        fs::write(mount.below(name), "data").unwrap();
        chown(mount.below(name), Some(ALICE), None).unwrap();
    }
    set_mode(mount.below("closed"), 0o777);
    set_mode(mount.below("sticky"), 0o1777);
    let names = ["file", "closed/file", "sticky/file"];
    Tenant::run_as(ALICE, &[], || {
        names
            .iter()
            .for_each(|it| _ = mount.path(it).metadata().unwrap())
    });

    set_mode(mount.below("closed"), 0o700);
    for name in ["file", "sticky/file"] {
        chown(mount.below(name), Some(BOB), None).unwrap();
        set_mode(mount.below(name), 0o600);
    }
    let refusals: [(&dyn Fn() -> std::io::Result<()>, i32); 5] = [
        (
            &|| fs::read(mount.path("closed/file")).map(drop),
            libc::EACCES,
        ),
        (&|| fs::write(mount.path("closed/new"), ""), libc::EACCES),
        (&|| fs::remove_file(mount.path("sticky/file")), libc::EPERM),
        (&|| fs::read(mount.path("file")).map(drop), libc::EACCES),
        (
            &|| fs::set_permissions(mount.path("file"), Permissions::from_mode(0o666)),
            libc::EPERM,
        ),
    ];
    Tenant::run_as(ALICE, &[], || {
        assert_eq!(
            mount.path("file").metadata().unwrap().uid(),
            ALICE,
            "the kernel knows"
        );
        for (index, (attempt, errno)) in refusals.iter().enumerate() {
            assert_eq!(errno_of(attempt()), *errno, "attempt {index}");
        }
    });
}

#[test]
#[ignore = "needs root"]
fn as_root_a_write_takes_the_privileges_of_a_program_even_if_they_were_given_below() {
    let volume = Volume::over_new_directory("");
    let mount = mount_trusting(&volume);
    let capability = [0x0200_0000u32, 1, 0, 0, 0].map(u32::to_le_bytes).concat();
    for name in ["known", "unknown"] {
        fs::write(mount.below(name), "old").unwrap();
        set_mode(mount.below(name), 0o777);
    }
    mount.path("unknown").metadata().unwrap();
    for name in ["known", "unknown"] {
        set_mode(mount.below(name), 0o4777);
        xattr::set(mount.below(name), "security.capability", &capability).unwrap();
        Tenant::run_as(ALICE, &[], || {
            open_for_both(mount.path(name))
                .write_all_at(b"new", 0)
                .unwrap()
        });
        assert_eq!(mount.below(name).metadata().unwrap().mode() & 0o7777, 0o777);
        assert_eq!(
            xattr::get(mount.below(name), "security.capability").unwrap(),
            None
        );
    }
}

#[test]
#[ignore = "needs root"]
fn as_root_a_program_that_may_only_be_run_runs_and_cannot_be_read() {
    let volume = Volume::over_new_directory("");
    let mount = volume.mount();
    fs::copy("/bin/true", mount.below("true")).unwrap();
    set_mode(mount.below("true"), 0o711);
    command_as(ALICE, mount.path("true")).succeeds();
    command_as(ALICE, "cat")
        .arg(mount.path("true"))
        .fails_saying(&["Permission denied"]);
}

#[test]
#[ignore = "needs root"]
fn as_root_the_restrictions_of_the_mounts_below_hold() {
    let below = KernelFs::with_options("tmpfs", &[], "nosuid,nodev");
    let mut inner = Volume::without_image();
    inner.dir = below.dir().join("inner");
    fs::create_dir(&inner.dir).unwrap();
    command("mount")
        .args(["-t", "tmpfs", "-o", "noexec", "none"])
        .arg(&inner.dir)
        .succeeds();
    let volume = Volume::over(below.dir(), "");
    let mount = volume.mount_with(|daemon| _ = daemon.args(["-o", "suid,dev"]));
    let options = command("findmnt")
        .args(["-nro", "VFS-OPTIONS"])
        .arg(mount.dir())
        .succeeds();
    assert!(options.starts_with("rw,nosuid,nodev,relatime"), "{options}");
    assert_eq!(errno_of(fs::read_dir(mount.path("inner"))), libc::EACCES);
    wait_until("the log says why", || {
        mount.log().contains("`inner` stays closed")
    });
    mount.unmount();
    let mount = volume.mount_with(|daemon| _ = daemon.args(["-o", "noexec"]));
    assert!(names_in(mount.path("inner")).is_empty());
}

#[test]
#[ignore = "needs root"]
fn as_root_one_user_cannot_take_the_descriptors_of_all() {
    let volume = Volume::over_new_directory("");
    fs::write(volume.image.join("file"), "data").unwrap();
    let mut daemon = command("setpriv");
    daemon.args([
        "--bounding-set=-sys_resource",
        "prlimit",
        "--nofile=400",
        QOSFS,
        "mount",
        "--over",
    ]);
    daemon.args([&volume.image, &volume.dir]).succeeds();
    let path = volume.dir.join("file");
    Tenant::run("holder", || {
        nix::unistd::setfsuid(ALICE.into());
        let held: Vec<_> = std::iter::from_fn(|| File::open(&path).ok()).collect();
        assert_eq!(
            (held.len(), errno_of(File::open(&path))),
            (100, libc::ENFILE)
        );
        Tenant::run_as(BOB, &[], || assert_eq!(fs::read(&path).unwrap(), b"data"));
    });
    volume.unmount();
}

#[test]
#[ignore = "needs root"]
fn as_root_the_root_of_a_user_namespace_has_no_power_over_a_file_that_has_left_it() {
    let volume = Volume::over_new_directory("");
    let mount = mount_trusting(&volume);
    for name in ["kept", "taken"] {
        fs::write(mount.below(name), "data").unwrap();
        chown(mount.below(name), Some(ALICE), Some(ALICE)).unwrap();
        set_mode(mount.below(name), 0o000);
    }
    assert_eq!(mount.path("taken").metadata().unwrap().uid(), ALICE);
    chown(mount.below("taken"), Some(0), Some(0)).unwrap();
    let inside = |words: &[&str], name| {
        let mut unshare = command_as(ALICE, "unshare");
        unshare
            .arg("--map-root-user")
            .args(words)
            .arg(mount.path(name));
        unshare
    };
    inside(&["cat"], "kept").succeeds();
    inside(&["chmod", "4755"], "kept").succeeds();
    let by_call = |code| ["perl", "-e", code];
    inside(&by_call("chmod 04755, shift or die $!"), "taken").fails_saying(&["not permitted"]);
    inside(&["cat"], "taken").fails_saying(&["Permission denied"]);
    assert_eq!(mount.below("taken").metadata().unwrap().mode() & 0o7777, 0);
}

#[test]
#[ignore = "needs root"]
fn as_root_a_read_only_view_of_a_directory_in_the_source_stays_read_only() {
    let below = KernelFs::new("tmpfs");
    let mut view = Volume::without_image();
    (view.image, view.dir) = (below.dir().join("real"), below.dir().join("view"));
    [&view.image, &view.dir]
        .iter()
        .for_each(|it| fs::create_dir(it).unwrap());
    command("mount")
        .args(["-o", "bind,ro"])
        .args([&view.image, &view.dir])
        .succeeds();
    let volume = Volume::over(below.dir(), "");
    let mount = mount_trusting(&volume);
    fs::write(mount.path("real/file"), "one").unwrap();
    assert_eq!(
        errno_of(fs::write(mount.path("view/file"), "two")),
        libc::EROFS
    );
    fs::write(mount.path("real/file"), "three").unwrap();
}
