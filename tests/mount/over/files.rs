//! The files are the same through the mount as below it.

use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirEntryExt, OpenOptionsExt, symlink};

use nix::sys::statvfs::statvfs;
use nix::unistd::{Whence, lseek};

use super::*;

fn described(path: &Path) -> impl PartialEq + std::fmt::Debug + use<> {
    let it = path.symlink_metadata().unwrap();
    let times = (it.mtime(), it.mtime_nsec(), it.ctime(), it.ctime_nsec());
    (
        it.ino(),
        it.mode(),
        it.nlink(),
        it.uid(),
        it.gid(),
        it.len(),
        times,
    )
}

#[test]
fn what_is_made_through_the_mount_is_below_as_it_shows_and_nothing_else_is() {
    let volume = Volume::over_new_directory("");
    let mount = volume.mount();
    fs::create_dir(mount.path("dir")).unwrap();
    fs::write(mount.path("dir/file"), pattern(3 * MIB + 5)).unwrap();
    fs::hard_link(mount.path("dir/file"), mount.path("twin")).unwrap();
    symlink("dir/file", mount.path("link")).unwrap();
    nix::unistd::mkfifo(&mount.path("pipe"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    set_mode(mount.path("twin"), 0o640);
    xattr::set(mount.path("twin"), "user.note", &pattern(2000)).unwrap();
    for name in ["", "dir", "dir/file", "twin", "link", "pipe"] {
        assert_eq!(
            described(&mount.path(name)),
            described(&mount.below(name)),
            "{name}"
        );
    }
    for entry in fs::read_dir(mount.dir()).unwrap().map(Result::unwrap) {
        assert_eq!(entry.ino(), entry.metadata().unwrap().ino());
    }
    assert_eq!(
        xattr::get(mount.path("twin"), "user.note").unwrap(),
        Some(pattern(2000))
    );
    let [above, below] = [mount.dir(), &volume.image].map(|it| statvfs(it).unwrap());
    assert_eq!(
        (above.blocks(), above.files()),
        (below.blocks(), below.files())
    );
    mount.unmount();
    assert_eq!(names_in(&volume.image), ["dir", "link", "pipe", "twin"]);
    assert!(fs::read(volume.image.join("link")).unwrap() == pattern(3 * MIB + 5));
    assert!(
        xattr::list(volume.image.join("twin"))
            .unwrap()
            .any(|it| it == "user.note")
    );
}

#[test]
fn a_mount_in_place_serves_what_it_covers_and_leaves_it_there() {
    let mut volume = Volume::over_new_directory("");
    volume.image = volume.dir.clone();
    fs::write(volume.dir.join("old"), "old").unwrap();
    let mount = volume.mount();
    assert_eq!(fs::read(mount.path("old")).unwrap(), b"old");
    fs::write(mount.path("new"), "new").unwrap();
    assert_eq!(mount.counter("default", "write_bytes"), 3);
    mount.unmount();
    assert_eq!(names_in(&volume.dir), ["new", "old"]);
}

#[test]
fn holes_stay_holes() {
    let volume = Volume::over_new_directory("");
    let mount = volume.mount();
    let file = File::create(mount.path("file")).unwrap();
    file.write_all_at(b"x", 64 * MIB as u64).unwrap();
    assert_eq!(lseek(&file, 0, Whence::SeekData), Ok(64 * MIB as i64));
    assert!(mount.below("file").metadata().unwrap().blocks() < 1024);
}

#[test]
fn an_open_file_outlives_its_name_and_its_mode() {
    let volume = Volume::over_new_directory("");
    let mount = volume.mount();
    let mut options = File::options();
    options.read(true).write(true).create_new(true).mode(0o000);
    let file = options.open(mount.path("file")).unwrap();
    fs::remove_file(mount.path("file")).unwrap();
    file.write_all_at(b"still here", 0).unwrap();
    file.set_len(5).unwrap();
    file.sync_all().unwrap();
    assert_eq!(
        (
            file.metadata().unwrap().len(),
            file.metadata().unwrap().nlink()
        ),
        (5, 0)
    );
    assert!(names_in(&volume.image).is_empty());
}

#[test]
fn appends_from_both_sides_are_all_kept() {
    let volume = Volume::over_new_directory("");
    let mount = mount_trusting(&volume);
    fs::write(mount.below("log"), "").unwrap();
    let open = |path, reads| File::options().append(true).read(reads).open(path).unwrap();
    let mut logs = [
        open(mount.path("log"), false),
        open(mount.below("log"), false),
        open(mount.path("log"), true),
    ];
    for round in 0..6 {
        write!(logs[round % 3], "{round}").unwrap();
    }
    assert_eq!(fs::read(mount.below("log")).unwrap(), b"012345");
    assert_eq!(fs::read(mount.path("log")).unwrap(), b"012345");
}

#[test]
fn the_pieces_of_a_long_asynchronous_append_keep_their_order() {
    let volume = Volume::over_new_directory("");
    let (mount, mut data) = (volume.mount(), aligned(16 * MIB));
    data.copy_from_slice(&pattern(16 * MIB));
    for (name, flags) in [("cached", 0), ("direct", libc::O_DIRECT)] {
        let mut options = File::options();
        let file = options
            .append(true)
            .create(true)
            .custom_flags(flags)
            .open(mount.path(name));
        Aio::new()
            .transfer(&file.unwrap(), &mut data, 0, true, || {})
            .unwrap();
        assert!(fs::read(mount.below(name)).unwrap() == *data, "{name}");
    }
}

#[test]
fn a_file_that_is_replaced_again_and_again_can_always_be_opened() {
    let volume = Volume::over_new_directory("");
    let mount = volume.mount();
    fs::write(mount.path("file"), "whole").unwrap();
    let mut replacer = Tenant::start("replacer", || {
        for _ in 0..1000 {
            fs::write(mount.path("next"), "whole").unwrap();
            fs::rename(mount.path("next"), mount.path("file")).unwrap();
        }
    });
    while replacer.is_running() {
        assert_eq!(fs::read(mount.path("file")).unwrap(), b"whole");
    }
    replacer.succeeds();
}

#[test]
fn many_files_and_directories_take_few_descriptors_and_stay_within_reach() {
    let volume = Volume::over_new_directory("");
    let directories = || (0..3000).map(|index| format!("{}/{index}", index % 2));
    for directory in directories() {
        fs::create_dir_all(volume.image.join(&directory)).unwrap();
        fs::write(volume.image.join(&directory).join("file"), &directory).unwrap();
    }
    let mount = mount_trusting(&volume);
    assert_eq!(names_in(mount.path("1")).len(), 1500);
    for directory in directories().chain(directories()) {
        let text = fs::read_to_string(mount.path(&directory).join("file"));
        assert_eq!(text.unwrap(), directory);
    }
    wait_until("the files are closed", || descriptors_of(&mount) < 1100);
    command("rm")
        .arg("-r")
        .args([mount.path("0"), mount.path("1")])
        .succeeds();
    assert!(names_in(&volume.image).is_empty());
}

#[test]
fn a_tree_deeper_than_any_path_can_be_walked() {
    let volume = Volume::over_new_directory("");
    let mount = volume.mount();
    Tenant::run("walker", || {
        std::env::set_current_dir(mount.dir()).unwrap();
        for _ in 0..40 {
            fs::create_dir("d".repeat(200)).unwrap();
            std::env::set_current_dir("d".repeat(200)).unwrap();
        }
        fs::write("file", "deep").unwrap();
        assert_eq!(names_in("."), ["file"]);
    });
}

/// Whether the file's first extent belongs to another file too.
fn shares_blocks(path: &Path) -> bool {
    let map = command("filefrag").args(["-v", "-s"]).arg(path).succeeds();
    map.contains("shared")
}

#[test]
#[ignore = "needs root"]
fn as_root_a_copy_shares_blocks_where_it_can_and_is_charged_where_it_cannot() {
    for (kind, can_share) in [("xfs", true), ("btrfs", true), ("ext4", false)] {
        let below = KernelFs::new(kind);
        let volume = Volume::over(below.dir(), "");
        let (mount, data) = (volume.mount(), pattern(2 * MIB + 77));
        fs::write(mount.below("from"), &data).unwrap();
        let (from, to) = (
            File::open(mount.path("from")).unwrap(),
            File::create(mount.path("to")).unwrap(),
        );
        while rustix::fs::copy_file_range(&from, None, &to, None, 64 * MIB).unwrap() > 0 {}
        assert!(fs::read(mount.below("to")).unwrap() == data);
        assert_eq!(shares_blocks(&mount.below("to")), can_share, "{kind}");
        let copied = if can_share { 0 } else { data.len() as u64 };
        assert_eq!(mount.counter("default", "write_bytes"), copied, "{kind}");
    }
}

#[test]
#[ignore = "needs root"]
fn as_root_the_errors_and_the_reserve_of_the_file_system_below_pass_through() {
    let below = KernelFs::with_options("ext4", &["-m", "50"], "rw");
    set_mode(below.dir(), 0o777);
    let volume = Volume::over(below.dir(), "");
    let mount = volume.mount();
    let fill = || {
        let (mut file, mut written) = (File::create(mount.path("filler")).unwrap(), 0);
        let error = loop {
            match file.write(&[1; MIB - 1]) {
                Ok(len) => written += len as u64,
                error => break error,
            }
        };
        assert_eq!(
            (errno_of(error), file.metadata().unwrap().len()),
            (libc::ENOSPC, written)
        );
    };
    Tenant::run_as(ALICE, &[], fill);
    assert!(mount.below("filler").metadata().unwrap().len() < 150 * MIB as u64);
    fs::write(mount.path("of root"), pattern(20 * MIB)).unwrap();

    for (attribute, name) in [("+i", "of root"), ("+a", "filler")] {
        command("chattr")
            .arg(attribute)
            .arg(mount.below(name))
            .succeeds();
        assert_eq!(
            errno_of(File::options().write(true).open(mount.path(name))),
            libc::EPERM
        );
    }
    let appended = File::options().append(true).open(mount.path("filler"));
    appended.unwrap().write_all(b"more").unwrap();
}

#[test]
#[ignore = "needs root"]
fn as_root_files_of_subvolumes_and_of_mounts_in_the_source_are_told_apart() {
    let below = KernelFs::new("btrfs");
    for name in ["one", "two"] {
        command("btrfs")
            .args(["subvolume", "create"])
            .arg(below.dir().join(name))
            .succeeds();
    }
    let mut inner = Volume::without_image();
    inner.dir = below.dir().join("three");
    fs::create_dir(&inner.dir).unwrap();
    command("mount")
        .args(["-t", "tmpfs", "none"])
        .arg(&inner.dir)
        .succeeds();
    let names = ["one/file", "two/file", "three/file"];
    names
        .iter()
        .for_each(|name| fs::write(below.dir().join(name), name).unwrap());
    let number = |path: &Path| path.metadata().unwrap().ino();
    assert_eq!(
        number(&below.dir().join(names[0])),
        number(&below.dir().join(names[1]))
    );

    let volume = Volume::over(below.dir(), "");
    let mount = volume.mount();
    let open = names.map(|name| File::open(mount.path(name)).unwrap());
    for (file, name) in open.iter().zip(names) {
        let again = format!("/proc/self/fd/{}", file.as_raw_fd());
        assert_eq!(fs::read_to_string(again).unwrap(), name);
    }
    assert_ne!(number(&mount.path(names[0])), number(&mount.path(names[1])));
    let blocks = |path: &Path| statvfs(path).unwrap().blocks();
    assert_eq!(blocks(&mount.path("three")), blocks(&inner.dir));
}
