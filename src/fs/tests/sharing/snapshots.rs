//! A committer beside snapshots that are taken, read and deleted.

use super::neighbours::LEAST_KEPT_PERCENT;
use super::rig::{Rig, low_and_high};
use super::tally::{Figures, Tally};
use super::work::{LARGE_FILE_BYTES, PAGE, Work, ZEROS, new_file};
use crate::backend::{Backend, InodeId};
use crate::device::Model;
use crate::fs::{Inode, OpenFile};
use crate::runtime::SECOND;
use crate::store::Payload;
use crate::throttle::Pass;

const LONGEST_COMMIT_MS: u64 = 200;

/// A file of [`LARGE_FILE_BYTES`] that has a name, and so is in snapshots.
fn named_file(rig: &Rig, name: &str) -> Inode {
    let (file, pass) = (rig.file(LARGE_FILE_BYTES), Pass::default());
    let linked = rig.fs.link(&pass, &file, &rig.root, name.as_bytes());
    rig.runtime.block_on(linked).unwrap();
    file
}

#[test]
fn a_committer_hardly_waits_for_a_snapshot_that_waits_for_a_slow_class() {
    let mut figures = Figures::default();
    for (model, policy) in [
        (Model::Drive, "fair"),
        (Model::Cloud, "fair"),
        (Model::Drive, "htb"),
    ] {
        let rig = Rig::new(
            model,
            &format!(
                "scheduler = {{ policy = '{policy}', capacity = '100MB/s' }}
                 class.high.weight = 1000
                 class.low = {{ weight = 10, limit = '1MB/s', burst = '16MiB' }}"
            ),
        );
        let (fs, low) = (&rig.fs, &rig.pass("low"));
        let high = rig.start("high", Work::Commit, [named_file(&rig, "log")]);
        rig.watch([&high], 1);
        let began = rig.runtime.block_on(async {
            let slow = fs
                .create(low, &rig.root, b"slow", &new_file())
                .await
                .unwrap();
            let slow = OpenFile::new(slow);
            for offset in (0..7 << 20).step_by(ZEROS.len()) {
                fs.write(low, &slow, Payload::new(offset, &ZEROS))
                    .await
                    .unwrap();
            }
            assert!(rig.readout().classes["low"].dirty_bytes >= 7 << 20);
            let began = rig.runtime.now();
            fs.take_snapshot("then").await.unwrap();
            began
        });
        let took = rig.runtime.now() - began;
        rig.wait(1);
        let seen = high.take(rig.runtime.now(), took + SECOND);
        figures.require(
            seen.worst_ms() <= LONGEST_COMMIT_MS,
            format!(
                "{model:?} under {policy}: {seen}, and the snapshot took {} ms",
                took / 1_000_000
            ),
        );
    }
    figures.assert_met();
}

#[test]
fn shares_hold_beside_reads_of_a_snapshot_which_count_as_the_readers() {
    let rig = Rig::new(Model::Drive, &low_and_high(80));
    named_file(&rig, "table");
    let (fs, pass) = (&rig.fs, &Pass::default());
    let table = rig.runtime.block_on(async {
        fs.take_snapshot("then").await?;
        let all = fs.inode(pass, InodeId::SNAPSHOTS).await?;
        fs.lookup(pass, &fs.lookup(pass, &all, b"then").await?, b"table")
            .await
    });
    let contest = rig.contest(Work::Commit, 1, || {
        rig.start("low", Work::Read, vec![table.unwrap(); 2])
    });
    let charged = rig.readout().classes["low"].totals.read_bytes;
    assert!(
        contest.kept_percent >= LEAST_KEPT_PERCENT && contest.low.rate() > 5.0,
        "{contest}"
    );
    assert!(charged >= contest.low.bytes());
}

#[test]
fn shares_hold_beside_snapshots_that_come_and_go_under_a_random_writer() {
    let mut figures = Figures::default();
    for work in [Work::Commit, Work::LoneRead] {
        let rig = Rig::new(
            Model::Drive,
            &(low_and_high(80) + "class.maintenance.weight = 1"),
        );
        let (table, snapshots) = (named_file(&rig, "table"), Tally::default());
        let contest = rig.contest(work, 1, || {
            rig.spawn("low", &snapshots, async |process| {
                loop {
                    process
                        .step(PAGE, process.fs.take_snapshot("hourly"))
                        .await?;
                    process.pause(SECOND).await;
                    process.fs.delete_snapshot("hourly").await?;
                    process.fs.list_snapshots(&process.pass).await?;
                }
            });
            rig.start("low", Work::RandomWrite, [table])
        });
        let taken = snapshots.take(rig.runtime.now(), 10 * SECOND);
        figures.require(
            contest.kept_percent >= LEAST_KEPT_PERCENT && taken.bytes() >= 2 * PAGE,
            format!("{work:?}: {contest}; snapshots: {taken}"),
        );
    }
    figures.assert_met();
}
