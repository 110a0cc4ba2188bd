//! The workloads of the benchmarks, on the drive and on the cloud volume.

use super::rig::{Contest, Rig, low_and_high};
use super::tally::{Figures, Seen};
use super::work::Work;
use crate::device::Model;

/// Runs `count` processes in each class, and requires their weights and a total in MB/s.
fn share(model: Model, work: Work, count: usize, weight: u32, least_total: f64) -> Seen {
    let rig = Rig::new(model, &low_and_high(weight));
    let [low, high] = rig.start_together([("low", work, count), ("high", work, count)]);
    rig.wait(2);
    // In 15 s, the luck of a light class's few hundred random calls moves its share by 2 points.
    let (seconds, most_points) = match work {
        Work::Mixed => (60, 1.5),
        _ => (15, 2.0),
    };
    let [low, high] = rig.watch([&low, &high], seconds);
    let total = low.rate() + high.rate();
    let percent = 100.0 * high.rate() / total;
    println!("{work:?} on {model:?}: {percent:.1}% for {weight} of {total:.0} MB/s; low has {low}");
    assert!((percent - f64::from(weight)).abs() <= most_points);
    assert!(total >= least_total);
    low
}

fn beside_bulk(model: Model, work: Work, bulk: Work, count: usize) -> Contest {
    let rig = Rig::new(model, &low_and_high(80));
    let inputs = rig.inputs(bulk, count);
    let contest = rig.contest(work, 1, || rig.start("low", bulk, inputs));
    println!("{work:?} beside {bulk:?} on {model:?}: {contest}");
    contest
}

#[test]
fn readers_share_the_drive_and_none_waits_for_long() {
    assert!(share(Model::Drive, Work::Read, 4, 80, 128.0).worst_ms() <= 1_200);
}

#[test]
fn readers_share_the_cloud_volume_and_none_waits_for_long() {
    assert!(share(Model::Cloud, Work::Read, 4, 80, 120.0).worst_ms() <= 1_200);
}

#[test]
fn writers_share_the_drive() {
    share(Model::Drive, Work::Write, 3, 70, 130.0);
}

#[test]
fn writers_share_the_cloud_volume() {
    share(Model::Cloud, Work::Write, 3, 70, 120.0);
}

#[test]
fn mixed_processes_share_the_drive() {
    share(Model::Drive, Work::Mixed, 4, 75, 53.0);
}

#[test]
fn mixed_processes_share_the_cloud_volume() {
    share(Model::Cloud, Work::Mixed, 4, 75, 120.0);
}

#[test]
fn a_lone_reader_keeps_its_share_of_the_drive() {
    let lone = beside_bulk(Model::Drive, Work::LoneRead, Work::Read, 4);
    assert!(lone.kept_percent >= 70.0 && lone.high.p99_ms() <= 60 && lone.low.rate() >= 10.0);
}

#[test]
fn a_lone_reader_keeps_its_share_of_the_cloud_volume() {
    let lone = beside_bulk(Model::Cloud, Work::LoneRead, Work::Read, 4);
    assert!(lone.kept_percent >= 70.0 && lone.low.rate() >= 15.0);
}

#[test]
fn a_committer_keeps_its_share_of_the_drive() {
    let commit = beside_bulk(Model::Drive, Work::Commit, Work::Write, 3);
    assert!(commit.kept_percent >= 70.0 && commit.high.p99_ms() <= 60 && commit.low.rate() >= 15.0);
}

#[test]
fn a_committer_keeps_its_share_of_the_cloud_volume() {
    let commit = beside_bulk(Model::Cloud, Work::Commit, Work::Write, 3);
    assert!(commit.kept_percent >= 70.0 && commit.low.rate() >= 15.0);
}

#[test]
fn a_committer_among_four_equals_has_a_quarter_of_the_drive() {
    let equals = ["a", "b", "c", "d"].map(|name| format!("class.{name}.weight = 100\n"));
    let rig = Rig::new(
        Model::Drive,
        &format!("cache.size = '128MiB'\n{}", equals.concat()),
    );
    let tallies = rig.start_together([
        ("a", Work::Commit, 1),
        ("b", Work::Write, 1),
        ("c", Work::Write, 1),
        ("d", Work::Write, 1),
    ]);
    rig.wait(2);
    let [commits, writers @ ..] = rig.watch(tallies.each_ref(), 10);
    let written: f64 = writers.iter().map(Seen::rate).sum();
    println!("four equals: commits {commits}; the writers have {written:.0} MB/s");
    assert!(commits.per_second() >= 22.0 && commits.worst_ms() <= 400 && written >= 70.0);
}

#[test]
fn a_database_keeps_its_share_of_the_drive_beside_a_backup() {
    let rig = Rig::new(Model::Drive, &low_and_high(80));
    let inputs = rig.inputs(Work::Pack, 1);
    let database = rig.contest(Work::Transact, 4, || rig.start("low", Work::Pack, inputs));
    println!("a database beside a backup: {database}");
    assert!(database.kept_percent >= 70.0 && database.low.rate() >= 3.0);
}

#[test]
fn reservations_hold_on_the_drive() {
    let class_file =
        "scheduler.capacity = '100MB/s'\nclass.high = { weight = 1, reserve = '40MB/s' }";
    let mut figures = Figures::default();
    for work in [Work::Read, Work::Write] {
        for rival in [Work::Read, Work::Write] {
            let rig = Rig::new(Model::Drive, class_file);
            let tallies = rig.start_together([("high", work, 1), ("default", rival, 2)]);
            rig.wait(1);
            let [reserved, rest] = rig.rates(tallies.each_ref(), 6);
            figures.require(
                reserved >= 38.0 && rest >= 50.0,
                format!("{work:?} has {reserved:.1} of 40 MB/s, and {rival:?} {rest:.1}"),
            );
        }
    }
    figures.assert_met();
}

#[test]
fn latency_targets_hold_on_the_drive() {
    let mut figures = Figures::default();
    for (work, target_ms) in [(Work::LoneRead, 35), (Work::Commit, 45)] {
        for rival in [Work::Read, Work::Write] {
            let class_file = format!("{}class.high.latency = '{target_ms}ms'", low_and_high(50));
            let rig = Rig::new(Model::Drive, &class_file);
            let tallies = rig.start_together([("high", work, 1), ("low", rival, 2)]);
            rig.wait(2);
            let [high, low] = rig.watch(tallies.each_ref(), 8);
            figures.require(
                high.p99_ms() <= target_ms && low.rate() >= 10.0,
                format!("{work:?} within {target_ms} ms: {high}; {rival:?} has {low}"),
            );
        }
    }
    figures.assert_met();
}
