//! A write outlives the daemon, and a sync means what it means below.

use super::*;

#[test]
fn killing_the_daemon_loses_no_write_that_has_returned() {
    let volume = Volume::over_new_directory("");
    let (mount, data) = (volume.mount(), pattern(5 * MIB + 1));
    fs::write(mount.below("both"), "").unwrap();
    let files = [
        File::create(mount.path("only")).unwrap(),
        open_for_both(mount.path("both")),
    ];
    files
        .iter()
        .for_each(|file| file.write_all_at(&data, 0).unwrap());
    mount.crash();
    for name in ["only", "both"] {
        assert!(fs::read(volume.image.join(name)).unwrap() == data, "{name}");
    }
}

#[test]
#[ignore = "needs root"]
fn as_root_what_was_synced_in_any_way_outlives_a_power_cut() {
    type Sync = fn(&Mount, &File);
    let ways: [(Sync, bool); 4] = [
        (|_, _| {}, false),
        (|_, file| file.sync_all().unwrap(), true),
        (|_, file| file.sync_data().unwrap(), true),
        (
            |mount, _| _ = qosfs("sync").arg(mount.dir()).succeeds(),
            true,
        ),
    ];
    // The journal is then written for nothing but a sync.
    let below = KernelFs::with_options("ext4", &[], "commit=600");
    for (index, (sync, is_kept)) in ways.into_iter().enumerate() {
        for len in [100, 3 * MIB] {
            let mut remount = command("mount");
            remount
                .args(["-o", "remount,commit=600"])
                .arg(below.dir())
                .succeeds();
            let (volume, name) = (Volume::over(below.dir(), ""), format!("{index}-{len}"));
            let mount = volume.mount();
            let file = File::create(mount.path(&name)).unwrap();
            file.write_all_at(&pattern(len), 0).unwrap();
            sync(&mount, &file);
            mount.crash();
            below.cut_power();
            let found = fs::read(below.dir().join(&name)).ok();
            assert_eq!(found == Some(pattern(len)), is_kept, "{name}");
        }
    }
}

#[test]
#[ignore = "needs root"]
fn as_root_a_failure_to_write_data_out_reaches_the_next_sync() {
    // The device is a sparse image, on a file system that has no room for all of it.
    let (host, place) = (
        KernelFs::with_options("tmpfs", &[], "size=16m"),
        Volume::without_image(),
    );
    let image = host.dir().join("image");
    command("mkfs.ext4")
        .args(["-q", "-O", "^has_journal"])
        .arg(&image)
        .arg("128M")
        .succeeds();
    command("mount").args([&image, &place.dir]).succeeds();
    let volume = Volume::over(&place.dir, "");
    let mount = volume.mount();
    let file = File::create(mount.path("file")).unwrap();
    file.write_all_at(&pattern(32 * MIB), 0).unwrap();
    wait_until("the daemon has written it out", || {
        mount.counter("default", "dirty_bytes") == 0
    });
    wait_until("the log has it", || {
        mount.log().contains("could not be written out")
    });
    // So that the sync itself has nothing to fail at.
    command("mount")
        .args(["-o", "remount,size=200m"])
        .arg(host.dir())
        .succeeds();
    assert!(file.sync_data().is_err());
    file.sync_data().unwrap();
}
