//! What the kernel asks of the daemon, and what it is spared.

use std::fs::{self, File, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};

use nix::dir::Dir;
use nix::sys::statvfs::statvfs;

use crate::harness::*;

#[test]
fn a_write_of_a_mebibyte_is_one_request_and_brings_no_others() {
    let volume = Volume::new();
    let mount = traced(&volume);
    let kinds = ["WRITE", "GETXATTR", "FLUSH"];
    let [writes, getxattrs, flushes] = requests(&mount, kinds, || {
        for _ in 0..3 {
            let mut file = File::create(mount.path("file")).unwrap();
            (0..4).for_each(|_| file.write_all(&vec![1; MIB]).unwrap());
        }
    });
    assert_eq!(writes, 12);
    assert!(getxattrs < writes, "{getxattrs}");
    // A kernel without NOFLUSH asks once.
    assert!(flushes <= 1, "{flushes}");
}

#[test]
fn a_buffered_write_with_o_dsync_is_committed_once_however_many_requests_it_takes() {
    let volume = Volume::new();
    let mount = traced(&volume);
    let mut options = File::options();
    options.write(true).create_new(true);
    let device_bytes = || mount.stats()["devices"][0]["write_bytes"].as_u64().unwrap();
    let mut cost = |name: String, flags| {
        let file = options.custom_flags(flags).open(mount.path(&name)).unwrap();
        file.sync_all().unwrap();
        let before = device_bytes();
        let [writes] = requests(&mount, ["WRITE"], || {
            file.write_all_at(&vec![1; MIB + 8192], 100).unwrap();
        });
        assert!(writes > 1, "the kernel has not split the write");
        file.sync_all().unwrap();
        device_bytes() - before
    };
    // A checkpoint may add to either.
    let mut names = (0..).map(|number| format!("{number:03}"));
    let mut least = |flags| names.by_ref().take(3).map(|name| cost(name, flags)).min();
    assert_eq!(least(libc::O_DSYNC), least(0));
}

#[test]
fn o_noatime_leaves_the_access_time_of_files_and_directories_alone() {
    let volume = Volume::new();
    let mount = volume.mount();
    fs::write(mount.path("file"), "data").unwrap();
    for path in [mount.path("file"), mount.path(".")] {
        let times = fs::FileTimes::new().set_accessed(std::time::UNIX_EPOCH);
        File::open(&path).unwrap().set_times(times).unwrap();
        for (flags, moves) in [(libc::O_NOATIME, false), (0, true)] {
            drop_page_cache(&mount.path("file"));
            let file = File::options().read(true).custom_flags(flags).open(&path);
            match (file.unwrap(), path.is_dir()) {
                (file, true) => assert!(Dir::from_fd(file.into()).unwrap().iter().count() > 0),
                (mut file, false) => file.read_exact(&mut [0; 4]).unwrap(),
            }
            assert_eq!(path.metadata().unwrap().atime() != 0, moves, "{path:?}");
        }
    }
}

#[test]
fn the_kernel_remembers_names_missing_names_and_pages() {
    let volume = Volume::new();
    let mount = traced(&volume);
    let look = || {
        assert_eq!(fs::read(mount.path("file")).unwrap(), b"cached");
        assert!(!mount.path("missing").exists());
    };
    fs::write(mount.path("file"), "cached").unwrap();
    // The kernel is free to drop its caches at any time, so one look that finds them is enough.
    wait_until("a look costs only an open", || {
        requests(&mount, ["LOOKUP", "READ", "OPEN"], look) == [0, 0, 1]
    });
}

#[test]
fn a_listing_brings_the_attributes_along() {
    let volume = Volume::new();
    let mount = volume.mount();
    for index in 0..20 {
        fs::write(mount.path(&index.to_string()), "12345").unwrap();
    }
    mount.unmount();
    let mount = traced(&volume);
    let [lookups, listings] = requests(&mount, ["LOOKUP", "READDIRPLUS"], || {
        let entries = fs::read_dir(mount.dir()).unwrap();
        let sizes = entries.map(|entry| entry.unwrap().metadata().unwrap().len());
        assert_eq!(sizes.sum::<u64>(), 100);
    });
    assert!(lookups == 0 && listings > 0, "{lookups} {listings}");
}

#[test]
fn a_long_listing_has_every_name_once() {
    let volume = Volume::new();
    let mount = volume.mount();
    let names: Vec<_> = (0..700).map(|index| format!("{index:0>90}")).collect();
    for name in &names {
        File::create(mount.path(name)).unwrap();
    }
    let listing = command("ls").arg("-a").arg(mount.dir()).succeeds();
    assert!(listing == format!(".\n..\n{}\n", names.join("\n")));
}

#[test]
fn an_unlinked_file_lives_until_the_kernel_forgets_it() {
    let volume = Volume::new();
    let mount = volume.mount();
    let free_bytes = || statvfs(mount.dir()).unwrap().blocks_available() * 4096;
    let path = mount.path("file");
    fs::write(&path, pattern(8 * MIB)).unwrap();
    drop_page_cache(&path);
    // O_PATH sends no OPEN, so only the lookup holds the file.
    let mut options = File::options();
    let place = options.read(true).custom_flags(libc::O_PATH).open(&path);
    let place = place.unwrap();
    fs::remove_file(&path).unwrap();
    qosfs("sync").arg(mount.dir()).succeeds();
    let held = free_bytes();
    assert_eq!(place.metadata().unwrap().nlink(), 0);
    let again = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&place));
    assert!(fs::read(again).unwrap() == pattern(8 * MIB));
    drop(place);
    wait_until("the space is free", || free_bytes() > held + 7 * MIB as u64);
}

#[test]
fn a_shared_mapping_outlives_close_and_agrees_with_read_and_write() {
    let volume = Volume::new();
    let mount = volume.mount();
    let path = mount.path("file");
    fs::write(&path, [0; 8192]).unwrap();
    Tenant::run("mapper", || {
        let open = || File::options().read(true).write(true).open(&path).unwrap();
        let mapping = Mapping::of(&open());
        open().write_all_at(b"written", 0).unwrap();
        assert_eq!(&mapping.0[..7], b"written");
        mapping.0[5000] = 9;
        open().sync_all().unwrap();
    });
    mount.crash();
    let _mount = volume.mount();
    assert_eq!(fs::read(&path).unwrap()[5000], 9);
}

#[test]
fn writing_or_truncating_without_privilege_clears_the_set_id_bits() {
    let volume = Volume::new();
    let mount = volume.mount();
    fs::set_permissions(mount.dir(), Permissions::from_mode(0o777)).unwrap();
    let path = mount.path("program");
    let changes: [&dyn Fn(File); 3] = [
        &|mut file| file.write_all(b"new").unwrap(),
        &|file| file.set_len(1).unwrap(),
        &|_| drop(File::create(&path).unwrap()),
    ];
    Tenant::run("user", || {
        if nix::unistd::geteuid().is_root() {
            nix::unistd::setgid(65534.into()).unwrap();
            nix::unistd::setuid(65534.into()).unwrap();
        }
        for change in changes {
            let file = File::create(&path).unwrap();
            file.set_permissions(Permissions::from_mode(0o6755))
                .unwrap();
            assert_eq!(path.metadata().unwrap().mode() & 0o7777, 0o6755);
            change(file);
            assert_eq!(path.metadata().unwrap().mode() & 0o7777, 0o755);
        }
    });
}

#[test]
fn a_name_of_more_than_255_bytes_is_refused() {
    let volume = Volume::new();
    let mount = volume.mount();
    File::create(mount.path(&"n".repeat(255))).unwrap();
    let too_long = mount.path(&"n".repeat(256));
    for refusal in [File::create(&too_long), File::open(&too_long)] {
        let errno = refusal.unwrap_err().raw_os_error();
        assert_eq!(errno, Some(libc::ENAMETOOLONG));
    }
}

#[test]
fn the_mount_table_shows_the_real_source_and_type() {
    let volume = Volume::new();
    let mount = volume.mount();
    let mut findmnt = command("findmnt");
    let row = findmnt.arg("-nroSOURCE,FSTYPE").arg(mount.dir()).succeeds();
    assert_eq!(row, format!("{} fuse.qosfs\n", volume.image.display()));
}

#[test]
fn the_pseudo_files_are_unlisted_and_cannot_be_changed() {
    let volume = Volume::new();
    let mount = volume.mount();
    assert_eq!(fs::read_dir(mount.dir()).unwrap().count(), 0);
    let listing = command("ls").arg(mount.path(".qosfs")).succeeds();
    assert_eq!(listing, "control\nmetrics\nsnapshots\nstats\nstats.json\n");
    fs::create_dir(mount.path("other")).unwrap();
    let refusals = [
        fs::write(mount.path(".qosfs/stats"), "x"),
        fs::write(mount.path(".qosfs/new"), "x"),
        fs::remove_file(mount.path(".qosfs/stats")),
        fs::remove_dir(mount.path(".qosfs")),
        fs::rename(mount.path(".qosfs"), mount.path("moved")),
        fs::rename(mount.path("other"), mount.path(".qosfs")),
        fs::hard_link(mount.path(".qosfs/stats"), mount.path("link")),
    ];
    for refusal in refusals {
        let kind = refusal.unwrap_err().kind();
        assert_eq!(kind, std::io::ErrorKind::PermissionDenied);
    }
    fs::create_dir(mount.path(".qosfs/snapshots/new")).unwrap_err();
    fs::create_dir(mount.path("other/.qosfs")).unwrap();
}

#[test]
fn each_open_of_the_stats_sees_one_readout() {
    let volume = Volume::new();
    let mount = volume.mount();
    let mut early = File::open(mount.path(".qosfs/stats.json")).unwrap();
    let mut text = vec![0; 10];
    early.read_exact(&mut text).unwrap();
    fs::write(mount.path("file"), [1; 12345]).unwrap();
    assert_eq!(mount.counter("default", "write_bytes"), 12345);
    early.read_to_end(&mut text).unwrap();
    let early: serde_json::Value = serde_json::from_slice(&text).unwrap();
    assert_eq!(early["classes"]["default"]["write_bytes"], 0);
}
