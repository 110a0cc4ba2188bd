//! Weights and limits, on the ideal disk.

use super::rig::{FILE_BYTES, Rig};
use super::tally::Tally;
use super::work::{PAGE, Process, Work, name, new_file};
use crate::backend::Backend;
use crate::device::Model;
use crate::fs::OpenFile;
use crate::runtime::SECOND;
use crate::store::Payload;
use crate::throttle::Pass;

#[test]
fn buffered_writers_see_their_weights_and_the_stats_say_why_they_wait() {
    for policy in ["fair", "wrr"] {
        let rig = Rig::new(
            Model::Hdd,
            &format!(
                "scheduler.policy = '{policy}'\nclass.low.weight = 30\nclass.high.weight = 70"
            ),
        );
        let files = [(); 2].map(|()| [(); 3].map(|()| rig.file(0)));
        let [low, high] = [("low", 0), ("high", 1)]
            .map(|(class, index)| rig.start(class, Work::Append, files[index].clone()));
        let [low, high] = rig.rates([&low, &high], 8);
        assert!(
            (high / (low + high) - 0.7).abs() < 0.02,
            "{policy}: {low} and {high}"
        );
        let waited = rig.readout().classes["low"].totals.waited_seconds;
        assert!(
            waited.share > 2.5 && waited.watermark > 10.0 && waited.limit == 0.0,
            "{waited:?}"
        );
    }
}

#[test]
fn many_readers_with_a_small_share_get_their_bytes_and_none_waits_for_long() {
    let rig = Rig::new(Model::Hdd, "class.low.weight = 10\nclass.high.weight = 90");
    let (many, one) = ([(); 8].map(|()| rig.file(FILE_BYTES)), rig.file(FILE_BYTES));
    let (low, high) = (
        rig.start("low", Work::Read, many),
        rig.start("high", Work::Read, [one]),
    );
    let [low, high] = rig.rates([&low, &high], 12);
    assert!((low / (low + high) - 0.1).abs() < 0.015, "{low} and {high}");
    let p99 = rig.readout().classes["low"].latency_ms.p99;
    assert!(p99 < 6000.0, "{p99}");
}

#[test]
fn commits_beside_bulk_writes_keep_most_of_their_rate() {
    let rig = Rig::new(Model::Hdd, "class.low.weight = 20\nclass.high.weight = 80");
    let bulk_files = [(); 3].map(|()| rig.file(0));
    let commits = rig.start("high", Work::Commit, [rig.file(0)]);
    let [alone] = rig.rates([&commits], 1);
    let bulk = rig.start("low", Work::Append, bulk_files);
    let [together, bulk] = rig.rates([&commits, &bulk], 3);
    assert!(
        together > 0.6 * alone && bulk > 10.0,
        "{together} of {alone}, beside {bulk}"
    );
}

#[test]
fn a_tightly_limited_class_with_very_many_readers_leaves_another_nearly_all() {
    let rig = Rig::new(
        Model::Hdd,
        "class.limited.limit = '1MB/s'\nclass.free.weight = 100",
    );
    let (file, shared) = (rig.file(FILE_BYTES), rig.file(FILE_BYTES));
    let free = rig.start("free", Work::Read, [file]);
    let [alone] = rig.rates([&free], 1);
    let limited = rig.start("limited", Work::Read, vec![shared; 200]);
    let [free, limited] = rig.rates([&free, &limited], 4);
    assert!(
        free > 0.9 * alone && (limited - 1.0).abs() < 0.1,
        "{free} of {alone}, beside {limited}"
    );
    assert!(rig.readout().classes["limited"].totals.waited_seconds.limit > 800.0);
}

#[test]
fn a_class_that_churns_small_files_pays_for_the_device_time_that_it_causes() {
    let rig = Rig::new(
        Model::Hdd,
        "class.churn.weight = 10\nclass.reader.weight = 90",
    );
    let reader = rig.start("reader", Work::Read, [rig.file(FILE_BYTES)]);
    let [alone] = rig.rates([&reader], 1);
    rig.spawn("churn", &Tally::default(), async |process| {
        let Process { fs, pass, root, .. } = &process;
        for number in 0u64.. {
            let file = OpenFile::new(fs.create(pass, root, &name(number), &new_file()).await?);
            process.write(&file, 0, PAGE).await?;
            process.sync(&file).await?;
            if let Some(old) = number.checked_sub(100) {
                fs.unlink(pass, root, &name(old)).await?;
            }
        }
        Ok(())
    });
    let [beside] = rig.rates([&reader], 3);
    let charged = rig.readout().classes["churn"].totals.device_seconds;
    assert!(
        beside > 0.8 * alone && (0.3..0.9).contains(&charged),
        "{beside} of {alone}; {charged} s"
    );
}

#[test]
fn the_holes_that_a_mapped_writer_reads_do_not_count_against_its_limit() {
    let rig = Rig::new(Model::Hdd, "class.slow.limit = '1MB/s'");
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
