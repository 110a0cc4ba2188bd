//! One host at a time has an image, and one that has lost it does no harm.

use std::collections::BTreeMap;

use super::*;

impl Cluster {
    fn fences(&self) -> String {
        self.administer(&["osd", "blocklist", "ls"])
    }

    /// Ceph's own fence would be gone in an hour.
    fn is_fenced_for_years(&self, address: &str) -> bool {
        let year_of = |date: &str| date[..4].parse::<u32>().unwrap();
        let this_year = year_of(&command("date").arg("+%Y").succeeds());
        let fences = self.fences();
        let mut fences = fences.lines().filter_map(|line| line.split_once(' '));
        fences.any(|(fenced, end)| fenced == address && year_of(end) > this_year + 5)
    }

    /// As if the fence had run out.
    fn lift_fence(&self, address: &str) {
        self.administer(&["osd", "blocklist", "rm", address]);
        // A client that is refused even once stops trying.
        self.administer(&["tell", "osd.*", "get_latest_osdmap"]);
    }
}

fn rbd(arguments: &[&str]) -> Result<String, String> {
    command("rbd").args(arguments).outcome()
}

/// The `id`, `locker` and `address` of the image's lock.
fn lock_on(volume: &Volume) -> BTreeMap<String, String> {
    let locks = rbd(&["lock", "ls", "--format", "json", rbd_name(volume)]).unwrap();
    serde_json::from_str::<Vec<_>>(&locks).unwrap().remove(0)
}

/// Gives the address of the client that had the lock.
fn break_lock(volume: &Volume) -> String {
    let lock = lock_on(volume);
    rbd(&["lock", "rm", rbd_name(volume), &lock["id"], &lock["locker"]]).unwrap();
    lock["address"].clone()
}

fn write_synced(path: &Path, data: &[u8]) -> std::io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(data)?;
    file.sync_all()
}

#[test]
#[ignore = "needs a Ceph cluster"]
fn a_second_mount_is_told_who_holds_the_image_and_waits_only_for_one_that_is_closing() {
    let cluster = Cluster::get();
    let first = cluster.new_volume();
    let second = host_for(&first.image);
    let mount = first.mount();
    let host = nix::unistd::gethostname().unwrap().into_string().unwrap();
    let holder = format!("in use by qosfs on {host} (process ");
    second
        .mount_command()
        .fails_saying(&[&holder, "-o takeover"]);
    qosfs("fsck").arg(&first.image).fails_saying(&[&holder]);

    fs::write(mount.path("file"), pattern(64 * MIB)).unwrap();
    first.unmount_plainly();
    assert_intact(&second, "file", &pattern(64 * MIB));
}

#[test]
#[ignore = "needs a Ceph cluster"]
fn a_takeover_from_a_killed_daemon_keeps_what_was_synced() {
    let cluster = Cluster::get();
    let volume = cluster.new_volume();
    let mount = volume.mount();
    let records = append_throughout(&mount, || {});
    mount.crash();
    volume.mount_command().fails_saying(&["-o takeover"]);
    volume
        .mount_with(|daemon| _ = daemon.args(["-o", "takeover"]))
        .unmount();
    assert_intact(&volume, "records", &records);
}

#[test]
#[ignore = "needs a Ceph cluster"]
fn a_frozen_daemon_that_wakes_after_a_takeover_can_do_no_harm() {
    let cluster = Cluster::get();
    let first = cluster.new_volume();
    let second = host_for(&first.image);
    let old = first.mount();
    write_synced(&old.path("file"), &pattern(MIB)).unwrap();
    fs::write(old.path("unsynced"), vec![1; 8 * MIB]).unwrap();
    old.signal(Signal::SIGSTOP);
    let holder = lock_on(&first)["address"].clone();

    let new = second.mount_with(|daemon| _ = daemon.args(["-o", "takeover"]));
    assert!(fs::read(new.path("file")).unwrap() == pattern(MIB));
    write_synced(&new.path("file"), &pattern(16 * MIB)).unwrap();
    assert!(cluster.is_fenced_for_years(&holder));

    old.signal(Signal::SIGCONT);
    assert!(write_synced(&old.path("file"), &vec![2; 16 * MIB]).is_err());
    assert!(old.stats().to_string().contains("taken the image over"));
    first.unmount_plainly();
    assert!(!old.wait_for_exit().success());
    new.unmount();
    assert_intact(&second, "file", &pattern(16 * MIB));
}

#[test]
#[ignore = "needs a Ceph cluster"]
fn whoever_breaks_the_lock_of_a_frozen_daemon_fences_it_for_years() {
    let cluster = Cluster::get();
    let volume = cluster.new_volume();
    let name = rbd_name(&volume);
    let mount = volume.mount();
    mount.signal(Signal::SIGSTOP);
    let holder = lock_on(&volume)["address"].clone();
    wait_until("the cluster misses the holder", || {
        !rbd(&["status", name]).unwrap().contains(&holder)
    });
    // Ceph 16 cannot make such a fence on this way, and leaves the lock alone.
    if rbd(&["snap", "create", &format!("{name}@taken")]).is_err() {
        assert_eq!(break_lock(&volume), holder);
    }
    assert!(cluster.is_fenced_for_years(&holder));
    mount.crash();
    volume.check();
    assert!(
        !rbd(&["image-meta", "list", name])
            .unwrap()
            .contains("conf_")
    );
}

#[test]
#[ignore = "needs a Ceph cluster"]
fn the_next_mount_fences_a_daemon_that_lost_its_lock_and_no_other() {
    let cluster = Cluster::get();
    let before = cluster.fences().lines().count();
    let first = cluster.new_volume();
    first.mount().unmount();
    let old = first.mount();
    // A copy of the image has a copy of the holder's note.
    let copy = host_for(format!("{}-copy", first.image.display()));
    rbd(&["copy", rbd_name(&first), rbd_name(&copy)]).unwrap();
    copy.check();
    assert!(cluster.fences().lines().count() <= before);

    old.signal(Signal::SIGSTOP);
    let holder = break_lock(&first);
    cluster.lift_fence(&holder);
    host_for(&first.image).mount().unmount();
    assert!(cluster.is_fenced_for_years(&holder));
}

#[test]
#[ignore = "needs a Ceph cluster"]
fn a_daemon_that_lost_its_lock_never_writes_again_even_without_a_fence() {
    let cluster = Cluster::get();
    for has_successor_left in [true, false] {
        let first = cluster.new_volume();
        let second = host_for(&first.image);
        let old = first.mount();
        write_synced(&old.path("file"), &pattern(MIB)).unwrap();
        old.signal(Signal::SIGSTOP);
        let holder = break_lock(&first);
        let mut new = Some(second.mount());
        write_synced(&second.dir.join("file"), &pattern(16 * MIB)).unwrap();
        if has_successor_left {
            new.take().unwrap().unmount();
        }

        cluster.lift_fence(&holder);
        old.signal(Signal::SIGCONT);
        wait_until("the cluster lets the old daemon in again", || {
            let watchers = rbd(&["status", rbd_name(&first)]).unwrap();
            watchers.contains(&holder)
        });
        assert!(write_synced(&old.path("file"), &vec![2; 16 * MIB]).is_err());
        assert!(old.stats().to_string().contains("taken the image over"));
        first.unmount_plainly();
        assert!(!old.wait_for_exit().success());
        new.into_iter().for_each(Mount::unmount);
        assert_intact(&second, "file", &pattern(16 * MIB));
    }
}

/// That is how it finds the image if librbd has taken the lock again, which it does only at times.
#[test]
#[ignore = "needs a Ceph cluster"]
fn a_daemon_that_has_the_lock_stops_writing_if_the_note_is_of_a_later_holder() {
    let cluster = Cluster::get();
    let volume = cluster.new_volume();
    let mount = volume.mount();
    let note = r#"{"address":"127.0.0.1:0/1","host":"b","pid":1,"closing":true,"closed":true}"#;
    rbd(&["image-meta", "set", rbd_name(&volume), "qosfs.holder", note]).unwrap();
    wait_until("its lease has run out", || {
        write_synced(&mount.path("file"), b"late").is_err()
    });
    assert!(mount.stats().to_string().contains("taken the image over"));
}
