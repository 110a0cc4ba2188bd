//! Volumes of several devices.

use super::rig::{Rig, classes, low_and_high};
use super::work::Work;
use crate::device::Model;

fn share_four_disks(work: Work, cache: &str) {
    let class_file =
        format!("cache.size = '{cache}'\nclass.low.weight = 25\nclass.high.weight = 75");
    let rig = Rig::pool(&[Model::Hdd; 4], classes(&class_file)).unwrap();
    let [low, high] = rig.start_together([("low", work, 8), ("high", work, 8)]);
    rig.wait(2);
    let [low, high] = rig.rates([&low, &high], 8);
    let (percent, total) = (100.0 * high / (low + high), low + high);
    println!("{work:?} on four disks: {percent:.1}% for 75 of {total:.0} MB/s");
    assert!((percent - 75.0).abs() <= 2.0 && total >= 320.0);
}

#[test]
fn writers_on_four_disks_see_their_weights_and_keep_the_disks_busy() {
    share_four_disks(Work::Write, "512MiB");
}

#[test]
fn readers_on_four_disks_see_their_weights_and_keep_the_disks_busy() {
    share_four_disks(Work::Read, "256MiB");
}

#[test]
fn a_committer_on_the_fast_tier_and_a_writer_on_the_slow_one_leave_each_other_alone() {
    let class_file = low_and_high(80) + "class.high.tier = 'fast'\nclass.low.tier = 'slow'";
    let rig = Rig::tiered(Model::Ssd, Model::Drive, &class_file);
    let commit = rig.contest(Work::Commit, 1, || rig.writers("low", 1));
    println!("a committer beside a writer on another tier: {commit}");
    assert!(commit.kept_percent >= 90.0 && commit.high.worst_ms() <= 50);
    assert!(commit.low.rate() >= 100.0);
}

#[test]
fn a_committer_keeps_its_share_of_a_pool_of_drives() {
    let rig = Rig::pool(&[Model::Drive; 3], classes(&low_and_high(80))).unwrap();
    let commit = rig.contest(Work::Commit, 1, || rig.writers("low", 3));
    println!("a committer beside writers on three drives: {commit}");
    assert!(commit.kept_percent >= 70.0 && commit.high.p99_ms() <= 60);
    assert!(commit.low.rate() >= 45.0);
}
