//! Volumes on a real Ceph cluster, which `.ci/ceph` starts for these tests.

mod holders;

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard, PoisonError};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::harness::{MIB, Mount, Run, Volume, command, pattern, qosfs, wait_until};

const OSDS: [&str; 3] = ["osd.0", "osd.1", "osd.2"];

/// The tests take turns, since some of them stop daemons.
struct Cluster {
    dir: PathBuf,
    _turn: MutexGuard<'static, ()>,
}

impl Cluster {
    fn get() -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        let config = PathBuf::from(std::env::var_os("CEPH_CONF").unwrap_or_default());
        let dir = config.parent().filter(|dir| dir.join("throwaway").exists());
        Self {
            dir: dir
                .expect("CEPH_CONF names no cluster of tests/ceph-cluster")
                .into(),
            _turn: TURN.lock().unwrap_or_else(PoisonError::into_inner),
        }
    }

    fn signal(&self, daemons: &[&str], signal: Signal) {
        for daemon in daemons {
            let pid = fs::read_to_string(self.dir.join(format!("{daemon}.pid"))).unwrap();
            kill(Pid::from_raw(pid.trim().parse().unwrap()), signal).unwrap();
        }
    }

    /// The daemons are frozen until the result is dropped.
    fn freeze<'a>(&'a self, daemons: &'a [&str]) -> impl Drop + 'a {
        struct Frozen<'a>(&'a Cluster, &'a [&'a str]);
        impl Drop for Frozen<'_> {
            fn drop(&mut self) {
                self.0.signal(self.1, Signal::SIGCONT);
            }
        }
        self.signal(daemons, Signal::SIGSTOP);
        Frozen(self, daemons)
    }

    fn administer(&self, arguments: &[&str]) -> String {
        command("ceph")
            .env_remove("CEPH_ARGS")
            .args(arguments)
            .succeeds()
    }

    fn new_volume(&self) -> Volume {
        let volume = host_for(format!("rbd:rbd/{:x}", fastrand::u64(..)));
        qosfs("mkfs")
            .args(["--size", "256M"])
            .arg(&volume.image)
            .succeeds();
        volume
    }
}

/// A mount point of its own for `image`, as another host would have.
fn host_for(image: impl Into<PathBuf>) -> Volume {
    let mut volume = Volume::without_image();
    volume.image = image.into();
    volume
}

fn rbd_name(volume: &Volume) -> &str {
    volume.image.to_str().unwrap().strip_prefix("rbd:").unwrap()
}

/// Appends and syncs records from before `disturb` until well after it, and gives what it wrote.
fn append_throughout(mount: &Mount, disturb: impl FnOnce()) -> Vec<u8> {
    let (synced, is_done) = (AtomicU64::new(0), AtomicBool::new(false));
    let mut file = File::create(mount.path("records")).unwrap();
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut written = Vec::new();
            while !is_done.load(SeqCst) && written.len() < 100 * MIB {
                // Both records that ride in the log and records that do not.
                let index = synced.load(SeqCst);
                let record = index
                    .to_le_bytes()
                    .repeat([512, 16_384][index as usize % 2]);
                file.write_all(&record)
                    .and_then(|()| file.sync_data())
                    .unwrap();
                written.extend(record);
                synced.fetch_add(1, SeqCst);
            }
            written
        });
        let wait_for_progress = || {
            let target = synced.load(SeqCst) + 40;
            wait_until("more is synced", || {
                synced.load(SeqCst) >= target || writer.is_finished()
            });
        };
        wait_for_progress();
        disturb();
        wait_for_progress();
        is_done.store(true, SeqCst);
        writer.join().unwrap()
    })
}

#[track_caller]
fn assert_intact(volume: &Volume, name: &str, content: &[u8]) {
    volume.check();
    let mount = volume.mount();
    assert!(fs::read(mount.path(name)).unwrap() == content);
    mount.unmount();
}

#[test]
#[ignore = "needs a Ceph cluster"]
fn an_image_is_formatted_profiled_and_checked_like_any_device() {
    let cluster = Cluster::get();
    let volume = cluster.new_volume();
    let mount = volume.mount();
    fs::write(mount.path("file"), pattern(20 * MIB + 1)).unwrap();
    mount.unmount();
    qosfs("mkfs")
        .arg(&volume.image)
        .fails_saying(&["qosfs volume", "--force"]);
    qosfs("profile")
        .args(["--duration", "1s"])
        .arg(&volume.image)
        .succeeds();
    assert_intact(&volume, "file", &pattern(20 * MIB + 1));
}

#[test]
#[ignore = "needs a Ceph cluster"]
fn an_image_and_a_local_file_make_one_pool() {
    let cluster = Cluster::get();
    let volume = cluster.new_volume();
    let local = volume.beside("local.img");
    qosfs("mkfs")
        .args(["--force", "--size", "256M"])
        .args([&volume.image, &local])
        .succeeds();
    let mount = volume.mount_with(|daemon| _ = daemon.arg(&local));
    fs::write(mount.path("file"), pattern(64 * MIB)).unwrap();
    mount.unmount();
    qosfs("fsck").args([&local, &volume.image]).succeeds();
    let mount = volume.mount_with(|daemon| _ = daemon.arg(&local));
    assert!(fs::read(mount.path("file")).unwrap() == pattern(64 * MIB));
    mount.unmount();
}

#[test]
#[ignore = "needs a Ceph cluster"]
fn an_osd_that_is_killed_under_load_loses_nothing() {
    let cluster = Cluster::get();
    let volume = cluster.new_volume();
    let mount = volume.mount();
    let records = append_throughout(&mount, || cluster.signal(&["osd.1"], Signal::SIGKILL));
    assert_eq!(mount.stats()["devices"][0]["errors"], 0);
    mount.unmount();
    assert_intact(&volume, "records", &records);

    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/ceph-cluster");
    command(script)
        .arg("start-osd")
        .arg(&cluster.dir)
        .arg("1")
        .succeeds();
    wait_until("the OSD is back", || {
        cluster.administer(&["osd", "stat"]).contains("3 up")
    });
}

#[test]
#[ignore = "needs a Ceph cluster"]
fn an_outage_is_shown_in_the_stats_and_waited_out() {
    let cluster = Cluster::get();
    let volume = cluster.new_volume();
    let mount = volume.mount();
    let stalled_seconds = || {
        mount.stats()["devices"][0]["stalled_seconds"]
            .as_f64()
            .unwrap()
    };
    let records = append_throughout(&mount, || {
        let _frozen = cluster.freeze(&OSDS);
        wait_until("the stats show the outage", || stalled_seconds() > 4.0);
    });
    wait_until("the stats show its end", || stalled_seconds() == 0.0);
    mount.unmount();
    assert_intact(&volume, "records", &records);
}

#[test]
#[ignore = "needs a Ceph cluster"]
fn a_cluster_that_does_not_answer_is_an_error_at_mount() {
    let cluster = Cluster::get();
    let volume = cluster.new_volume();
    let frozen = cluster.freeze(&["mon.a"]);
    volume
        .mount_command()
        .fails_saying(&["no monitor", "within 10 s"]);
    drop(frozen);
    let _frozen = cluster.freeze(&OSDS);
    volume
        .mount_command()
        .fails_saying(&["did not answer", "OSDs"]);
}

#[test]
#[ignore = "needs a Ceph cluster"]
fn a_volume_grows_with_its_image_while_it_is_mounted() {
    let cluster = Cluster::get();
    let volume = cluster.new_volume();
    let mount = volume.mount();
    command("rbd")
        .args(["resize", "--size", "512M", rbd_name(&volume)])
        .succeeds();
    qosfs("grow").arg(mount.dir()).succeeds();
    assert_eq!(mount.stats()["devices"][0]["size_bytes"], 512 * MIB);
    fs::write(mount.path("file"), pattern(270 * MIB)).unwrap();
    mount.unmount();
    volume.check();
}

#[test]
#[ignore = "needs a Ceph cluster"]
fn reads_that_are_merged_fill_each_of_their_buffers() {
    let cluster = Cluster::get();
    let volume = cluster.new_volume();
    let mount = volume.mount();
    for index in 0..2000 {
        fs::write(mount.path(&index.to_string()), pattern(8192)).unwrap();
    }
    mount.unmount();
    // It reads many neighbouring files at once.
    volume.check();
}

#[test]
#[ignore = "needs a Ceph cluster"]
fn a_wrong_name_key_or_image_gets_its_cause() {
    let cluster = Cluster::get();
    let mkfs = |spec: &str| {
        let mut mkfs = qosfs("mkfs");
        mkfs.arg(spec);
        mkfs
    };
    mkfs("rbd:missing/image").fails_saying(&["the pool does not exist"]);
    mkfs("rbd:rbd/missing").fails_saying(&["does not exist", "--size"]);
    let unreadable = cluster.dir.join("missing.conf");
    mkfs("rbd:rbd/image")
        .env("CEPH_CONF", unreadable)
        .fails_saying(&["missing.conf"]);

    let keyring = cluster.dir.join("wrong.keyring");
    let mut new_key = command("ceph-authtool");
    new_key.args(["--gen-key", "--name", "client.qosfs", "--create-keyring"]);
    new_key.arg(&keyring).succeeds();
    let wrong_key = format!("--id qosfs --keyring {}", keyring.display());
    mkfs("rbd:rbd/image")
        .env("CEPH_ARGS", wrong_key)
        .fails_saying(&["key of client.qosfs"]);

    let name = format!("rbd/{:x}", fastrand::u64(..));
    command("rbd")
        .args([
            "create",
            "--size",
            "64M",
            "--image-feature",
            "layering",
            &name,
        ])
        .succeeds();
    mkfs(&format!("rbd:{name}")).fails_saying(&["rbd feature enable", "exclusive-lock"]);
}
