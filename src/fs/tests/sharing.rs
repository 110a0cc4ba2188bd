//! What applications see of their classes, through the whole stack on a model disk in virtual time.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::backend::*;
use crate::config::{Config, Tier};
use crate::device::{Device, Model, SimulatedDevice};
use crate::fs::settings::{READ_RATE, WRITE_RATE};
use crate::fs::*;
use crate::governor::Governor;
use crate::qos::Direction;
use crate::runtime::{MICROSECOND, Nanos, Runtime, SECOND};
use crate::stats::Snapshot;
use crate::store::{self, ObjectId, OpenOptions, Payload, Store};
use crate::throttle::Pass;

const CALL_BYTES: u64 = 512 << 10;
const FILE_BYTES: u64 = 32 << 20;
const OWNER: Owner = Owner { uid: 0, gid: 0 };
/// What a call costs the application and the kernel.
const CALL_TIME: Nanos = 900 * MICROSECOND;

struct Rig {
    runtime: Runtime,
    fs: FileSystem,
    root: Inode,
}

/// The bytes that some processes have moved.
type Tally = Arc<AtomicU64>;

#[derive(Clone, Copy, PartialEq)]
enum Work {
    Read,
    Write,
    Commit,
}

fn classes(class_file: &str) -> Config {
    Config::parse(format!("cache.size = '64MiB'\n{class_file}")).unwrap()
}

impl Rig {
    fn try_new(class_file: &str) -> store::Result<Self> {
        Self::pool(1, classes(class_file))
    }

    fn pool(disks: usize, config: Config) -> store::Result<Self> {
        let runtime = Runtime::simulated(1);
        let disk = |_| SimulatedDevice::modelled(Model::Hdd, 8 << 30) as Arc<dyn Device>;
        let (devices, config): (Vec<_>, _) = ((0..disks).map(disk).collect(), Arc::new(config));
        let slow = devices.iter().map(|device| (device.clone(), Tier::Slow));
        let store = runtime.block_on(async {
            let root = root_attributes(OWNER, runtime.wall_clock().into());
            Store::format(&runtime, slow.collect(), "", root).await?;
            Store::open(
                Governor::new(&runtime, config),
                devices.clone(),
                OpenOptions::default(),
            )
            .await
        })?;
        let fs = FileSystem::new(store, Atime::Never);
        let root = runtime
            .block_on(fs.inode(&Pass::default(), ObjectId::ROOT))
            .unwrap();
        Ok(Self { runtime, fs, root })
    }

    fn new(class_file: &str) -> Self {
        Self::try_new(class_file).unwrap()
    }

    fn pass(&self, class: &str) -> Pass {
        Pass::of(
            self.fs
                .store()
                .governor()
                .config()
                .class_named(class)
                .unwrap(),
        )
    }

    fn reload(&self, class_file: &str) -> crate::governor::Ruling {
        let config = classes(class_file).succeeding(&self.fs.store().governor().config());
        self.fs.store().governor().reconfigure(Arc::new(config))
    }

    fn snapshot(&self) -> Snapshot {
        self.fs.store().snapshot()
    }

    /// A file of `len` zeros, which the simulated disk keeps in no memory.
    fn file(&self, len: u64) -> Inode {
        let (fs, pass) = (&self.fs, &Pass::default());
        self.runtime.block_on(async {
            let inode = fs
                .create_unnamed(pass, &self.root, &NewInode::new(Kind::File, 0o644, OWNER))
                .await
                .unwrap();
            let file = OpenFile::new(inode.clone());
            for offset in (0..len).step_by(CALL_BYTES as usize) {
                fs.write(pass, &file, Payload::new(offset, &[0; CALL_BYTES as usize]))
                    .await
                    .unwrap();
            }
            fs.sync(pass, &inode).await.unwrap();
            inode
        })
    }

    fn rated(&self, inode: Inode, name: &[u8], rate: &str) -> Inode {
        let (pass, how) = (Pass::default(), SetXattr::default());
        self.runtime
            .block_on(self.fs.set_xattr(&pass, &inode, name, rate.as_bytes(), how))
            .unwrap();
        inode
    }

    /// Starts a process on each file, which goes through it again and again.
    fn start(&self, class: &str, work: Work, files: impl IntoIterator<Item = Inode>) -> Tally {
        let tally = Tally::default();
        let len = if work == Work::Commit {
            4096
        } else {
            CALL_BYTES
        };
        for inode in files {
            let (fs, pass, tally) = (self.fs.clone(), self.pass(class), tally.clone());
            let process = async move {
                let (file, zeros) = (OpenFile::new(inode), vec![0; len as usize]);
                let end = if work == Work::Read {
                    FILE_BYTES
                } else {
                    u64::MAX
                };
                for offset in (0..end).step_by(len as usize).cycle() {
                    match work {
                        Work::Read => drop(fs.read(&pass, &file, offset, len as usize).await?),
                        _ => fs.write(&pass, &file, Payload::new(offset, &zeros)).await?,
                    }
                    if work == Work::Commit {
                        fs.sync_file(&pass, &file).await?;
                    }
                    tally.fetch_add(len, Relaxed);
                    fs.store().runtime().sleep(CALL_TIME).await;
                }
                Result::Ok(())
            };
            self.runtime.spawn(process).detach();
        }
        tally
    }

    fn writers(&self, class: &str, count: usize) -> Tally {
        self.start(class, Work::Write, (0..count).map(|_| self.file(0)))
    }

    fn wait(&self, seconds: u64) {
        self.runtime.block_on(self.runtime.sleep(seconds * SECOND));
    }

    /// In MB/s, after a warm-up.
    fn rates<const N: usize>(&self, tallies: [&Tally; N], seconds: u64) -> [f64; N] {
        self.wait(1);
        tallies.iter().for_each(|tally| tally.store(0, Relaxed));
        self.wait(seconds);
        tallies.map(|tally| tally.load(Relaxed) as f64 / 1e6 / seconds as f64)
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.runtime.shut_down();
    }
}

#[test]
fn buffered_writers_see_their_weights_and_the_stats_say_why_they_wait() {
    for policy in ["fair", "wrr"] {
        let rig = Rig::new(&format!(
            "scheduler.policy = '{policy}'\nclass.low.weight = 30\nclass.high.weight = 70"
        ));
        let files = [(); 2].map(|()| [(); 3].map(|()| rig.file(0)));
        let [low, high] = [("low", 0), ("high", 1)]
            .map(|(class, index)| rig.start(class, Work::Write, files[index].clone()));
        let [low, high] = rig.rates([&low, &high], 8);
        assert!(
            (high / (low + high) - 0.7).abs() < 0.02,
            "{policy}: {low} and {high}"
        );
        let waited = rig.snapshot().classes["low"].waited_seconds;
        assert!(
            waited.share > 2.5 && waited.watermark > 10.0 && waited.limit == 0.0,
            "{waited:?}"
        );
    }
}

#[test]
fn many_readers_with_a_small_share_get_their_bytes_and_none_waits_for_long() {
    let rig = Rig::new("class.low.weight = 10\nclass.high.weight = 90");
    let (many, one) = ([(); 8].map(|()| rig.file(FILE_BYTES)), rig.file(FILE_BYTES));
    let (low, high) = (
        rig.start("low", Work::Read, many),
        rig.start("high", Work::Read, [one]),
    );
    let [low, high] = rig.rates([&low, &high], 12);
    assert!((low / (low + high) - 0.1).abs() < 0.015, "{low} and {high}");
    let p99 = rig.snapshot().classes["low"].latency_ms.p99;
    assert!(p99 < 6000.0, "{p99}");
}

#[test]
fn writers_on_four_disks_see_their_weights_and_keep_the_disks_busy() {
    let config = Config::parse("class.low.weight = 25\nclass.high.weight = 75").unwrap();
    let rig = Rig::pool(4, config).unwrap();
    let [low, high] = ["low", "high"].map(|class| rig.writers(class, 8));
    let [low, high] = rig.rates([&low, &high], 8);
    assert!(
        (low / (low + high) - 0.25).abs() < 0.03 && low + high > 290.0,
        "{low} and {high}"
    );
}

#[test]
fn commits_beside_bulk_writes_keep_most_of_their_rate() {
    let rig = Rig::new("class.low.weight = 20\nclass.high.weight = 80");
    let bulk_files = [(); 3].map(|()| rig.file(0));
    let commits = rig.start("high", Work::Commit, [rig.file(0)]);
    let [alone] = rig.rates([&commits], 1);
    let bulk = rig.start("low", Work::Write, bulk_files);
    let [together, bulk] = rig.rates([&commits, &bulk], 3);
    assert!(
        together > 0.6 * alone && bulk > 10.0,
        "{together} of {alone}, beside {bulk}"
    );
}

#[test]
fn a_tightly_limited_class_with_very_many_readers_leaves_another_nearly_all() {
    let rig = Rig::new("class.limited.limit = '1MB/s'\nclass.free.weight = 100");
    let (file, shared) = (rig.file(FILE_BYTES), rig.file(FILE_BYTES));
    let free = rig.start("free", Work::Read, [file]);
    let [alone] = rig.rates([&free], 1);
    let limited = rig.start("limited", Work::Read, vec![shared; 200]);
    let [free, limited] = rig.rates([&free, &limited], 4);
    assert!(
        free > 0.9 * alone && (limited - 1.0).abs() < 0.1,
        "{free} of {alone}, beside {limited}"
    );
    assert!(rig.snapshot().classes["limited"].waited_seconds.limit > 800.0);
}

#[test]
fn a_class_that_churns_small_files_pays_for_the_device_time_that_it_causes() {
    let rig = Rig::new("class.churn.weight = 10\nclass.reader.weight = 90");
    let reader = rig.start("reader", Work::Read, [rig.file(FILE_BYTES)]);
    let [alone] = rig.rates([&reader], 1);
    let (fs, pass, root) = (rig.fs.clone(), rig.pass("churn"), rig.root.clone());
    let churn = async move {
        for number in 0u64.. {
            let new = NewInode::new(Kind::File, 0o644, OWNER);
            let file = OpenFile::new(
                fs.create(&pass, &root, number.to_string().as_bytes(), &new)
                    .await?,
            );
            fs.write(&pass, &file, Payload::new(0, &[0; 4096])).await?;
            fs.sync_file(&pass, &file).await?;
            if let Some(old) = number.checked_sub(100) {
                fs.unlink(&pass, &root, old.to_string().as_bytes()).await?;
            }
            fs.store().runtime().sleep(CALL_TIME).await;
        }
        Result::Ok(())
    };
    rig.runtime.spawn(churn).detach();
    let [beside] = rig.rates([&reader], 3);
    let charged = rig.snapshot().classes["churn"].device_seconds;
    assert!(
        beside > 0.8 * alone && (0.3..0.9).contains(&charged),
        "{beside} of {alone}; {charged} s"
    );
}

#[test]
fn files_with_rates_keep_them_beside_greedy_readers_and_writers_of_their_class() {
    for policy in ["fair", "obis"] {
        let rig = Rig::new(&format!("scheduler.policy = '{policy}'"));
        let played = rig.rated(rig.file(FILE_BYTES), READ_RATE, "2MB/100ms");
        let recorded = rig.rated(rig.file(0), WRITE_RATE, "15MB/s");
        let (read, written) = (vec![rig.file(FILE_BYTES); 4], [(); 3].map(|()| rig.file(0)));
        rig.start("default", Work::Read, read);
        rig.start("default", Work::Write, written);
        let (player, recorder) = (
            rig.start("default", Work::Read, [played]),
            rig.start("default", Work::Write, [recorded]),
        );
        // `obis` takes 3 s to find its mode, and a file may be half a second behind at either end.
        rig.wait(4);
        let [player, recorder] = rig.rates([&player, &recorder], 20);
        assert!(
            (player / 20.0 - 1.0).abs() < 0.025 && (recorder / 15.0 - 1.0).abs() < 0.025,
            "{policy}: {player}, {recorder}"
        );
        assert!(
            rig.snapshot()
                .reservations
                .iter()
                .all(|reservation| reservation.met)
        );
    }
}

#[test]
fn a_file_with_a_low_rate_is_not_read_far_ahead() {
    let rig = Rig::new("class.slow.limit = '1MB/s'");
    let file = rig.rated(rig.file(FILE_BYTES), READ_RATE, "1MB/s");
    let read = rig.start("slow", Work::Read, [file]);
    let before = rig.snapshot().devices[0].read_bytes;
    rig.wait(10);
    let ahead = rig.snapshot().devices[0].read_bytes - before - read.load(Relaxed);
    assert!(ahead <= 2 << 20, "{ahead}");
}

#[test]
fn the_holes_that_a_mapped_writer_reads_do_not_count_against_its_limit() {
    let rig = Rig::new("class.slow.limit = '1MB/s'");
    let (fs, file) = (&rig.fs, OpenFile::new(rig.file(1 << 20)));
    let last_byte = Payload::new(FILE_BYTES, &[1]);
    rig.runtime
        .block_on(fs.write(&Pass::default(), &file, last_byte))
        .unwrap();
    let waits = |spares_holes, offset| {
        let (pass, began) = (
            Pass {
                spares_holes,
                ..rig.pass("slow")
            },
            rig.runtime.now(),
        );
        rig.runtime
            .block_on(fs.read(&pass, &file, offset, 1 << 20))
            .unwrap();
        rig.runtime.now() > began + SECOND / 2
    };
    assert!(!waits(true, 8 << 20));
    assert!(waits(true, 0) && waits(false, 8 << 20));
}

const ROOM_FOR_40: &str =
    "scheduler.capacity = '40MB/s'\nclass.a.reserve = '10MB/s'\nclass.b.limit = '35MB/s'";

#[test]
fn a_reservation_made_at_run_time_is_admitted_survives_a_reload_and_ends() {
    let rig = Rig::new(ROOM_FOR_40);
    let (store, booked) = (rig.fs.store(), || {
        rig.snapshot().booked_bytes_per_second / 1_000_000
    });
    let refusal = |class, rate: u64| {
        store
            .governor()
            .reserve_rate(class, rate * 1_000_000, None)
            .unwrap_err()
            .to_string()
    };
    assert!(
        refusal("b", 31)
            .contains("31MB/s, but 10MB/s of the capacity of 40MB/s is booked and 30MB/s is free")
    );
    assert!(refusal("b", 36).contains("above the limit of 35MB/s"));
    assert!(refusal("defualt", 1).contains("did you mean `default`?"));
    assert_eq!(
        store
            .governor()
            .reserve_rate("b", 30_000_000, Some(10 * SECOND))
            .unwrap(),
        None
    );
    assert!(rig.reload(&ROOM_FOR_40.replace("10MB", "11MB")).is_err());
    rig.reload(&ROOM_FOR_40.replace("10MB", "5MB")).unwrap();
    rig.wait(9);
    assert_eq!(booked(), 35);
    rig.wait(2);
    assert_eq!(booked(), 5);
    store
        .governor()
        .reserve_rate("a", 40_000_000, None)
        .unwrap();
    store.governor().release_rate("a").unwrap();
    assert_eq!(booked(), 5);
    assert!(
        store
            .governor()
            .release_rate("a")
            .unwrap_err()
            .to_string()
            .contains("class file")
    );
}

#[test]
fn a_volume_with_no_capacity_refuses_reservations_unless_admission_only_advises() {
    let refusal = Rig::try_new("class.a.reserve = '1MB/s'").err().unwrap();
    assert!(refusal.to_string().contains("qosfs profile"));
    let rig = Rig::new("scheduler.admission = 'advise'\nclass.a.reserve = '1MB/s'");
    let warning = rig
        .fs
        .store()
        .governor()
        .reserve_rate("a", 2_000_000, None)
        .unwrap();
    assert!(warning.unwrap().contains("qosfs profile"));
}

#[test]
fn a_file_is_booked_once_while_it_is_open_and_only_within_what_its_class_is_allowed() {
    let rig = Rig::new(ROOM_FOR_40);
    let open = |class, inode: &Inode| {
        let (file, pass) = (OpenFile::new(inode.clone()), rig.pass(class));
        let booked =
            rig.runtime
                .block_on(rig.fs.contents.booked_pass(&pass, &file, Direction::Read));
        (booked.unwrap().read_rate.is_some(), file)
    };
    let [first, second] = [(); 2].map(|()| rig.rated(rig.file(0), READ_RATE, "20MB/s"));
    assert!(!open("a", &first).0, "above the reservation of its class");
    let handles = [open("b", &first), open("b", &first)];
    assert!(handles.iter().all(|(has_rate, _)| *has_rate));
    assert_eq!(rig.snapshot().booked_bytes_per_second, 30_000_000);
    assert!(!open("default", &second).0, "above the capacity");
    drop(handles);
    assert!(open("default", &second).0);
    assert_eq!(rig.snapshot().booked_bytes_per_second, 10_000_000);
}

#[test]
fn the_stats_tell_a_missed_reservation_from_one_that_is_met_or_unused() {
    let class_file = |rate| {
        format!(
            "scheduler.capacity = '1GB/s'\nclass.idle.reserve = '5MB/s'\nclass.a = {{ weight = 1, reserve = '{rate}' }}"
        )
    };
    let rig = Rig::new(&class_file("30MB/s"));
    let (reserved, _) = (rig.writers("a", 1), rig.writers("default", 1));
    let states = || -> Vec<_> {
        let reservations = rig.snapshot().reservations.into_iter();
        reservations
            .map(|reserved| (reserved.class, reserved.met, reserved.missed_seconds > 1.0))
            .collect()
    };
    let [rate] = rig.rates([&reserved], 4);
    assert!((rate / 30.0 - 1.0).abs() < 0.05, "{rate}");
    assert!(
        states()
            .iter()
            .all(|(_, is_met, was_missed)| *is_met && !was_missed)
    );
    rig.reload(&class_file("300MB/s")).unwrap();
    rig.wait(3);
    assert!(
        states().contains(&("a".into(), false, true))
            && states().contains(&("idle".into(), true, false)),
        "{:?}",
        rig.snapshot().reservations
    );
}
