//! A committer and a lone reader with 80% of the weight, beside ordinary jobs on the drive.

use super::archive::rig_with_archive;
use super::rig::{Contest, Rig, low_and_high};
use super::tally::Figures;
use super::work::Work;
use crate::device::Model;

/// Of what a class with 80% of the weight does alone.
pub const LEAST_KEPT_PERCENT: f64 = 65.0;

fn both_keep_their_shares(job: Work, contest: impl Fn(Work) -> Contest) {
    let mut figures = Figures::default();
    for work in [Work::Commit, Work::LoneRead] {
        let contest = contest(work);
        figures.require(
            contest.kept_percent >= LEAST_KEPT_PERCENT && contest.low.per_second() > 1.0,
            format!("{work:?} beside {job:?}: {contest}"),
        );
    }
    figures.assert_met();
}

fn beside(job: Work, count: usize) {
    both_keep_their_shares(job, |work| {
        let rig = Rig::new(Model::Drive, &low_and_high(80));
        let inputs = rig.inputs(job, count);
        rig.contest(work, 1, || rig.start("low", job, inputs))
    });
}

fn beside_cold(job: Work, count: usize) {
    both_keep_their_shares(job, |work| {
        let class_file = low_and_high(80).replace("128MiB", "4MiB");
        let (rig, archive) = rig_with_archive(Model::Drive, &class_file, 1);
        let contest = rig.contest(work, 1, || rig.start("low", job, vec![archive; count]));
        assert!(
            contest.low.p99_ms() >= 5,
            "the files are not cold: {contest}"
        );
        contest
    });
}

#[test]
fn shares_hold_beside_large_writes_that_are_synced() {
    beside(Work::Dump, 1);
}

#[test]
fn shares_hold_beside_unpacking_and_removing_trees() {
    beside(Work::Unpack, 1);
}

#[test]
fn shares_hold_beside_random_writes() {
    beside(Work::RandomWrite, 2);
}

#[test]
fn shares_hold_beside_cold_stats() {
    beside_cold(Work::Stat, 16);
}

#[test]
fn shares_hold_beside_cold_lists_of_xattrs() {
    beside_cold(Work::ListXattrs, 4);
}
