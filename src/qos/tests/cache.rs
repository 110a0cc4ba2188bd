//! Sharing a drive that completes writes long before it has stored them.

use super::rig::{Job, KIB, Rig};
use super::{near, two_classes};
use crate::device::Model;
use crate::runtime::{MILLISECOND, SECOND};

fn pair(high: u32) -> Rig {
    Rig::new(Model::Drive, &two_classes("fair", 100 - high, high, ""))
}

fn percent_of_device_time(rig: &Rig, class: &str) -> f64 {
    let all: u64 = rig.device_time.values().sum();
    100.0 * rig.device_time[&rig.class(class)] as f64 / all as f64
}

#[test]
fn a_writer_pays_for_the_flush_of_its_data_whatever_the_weights() {
    for job in [Job::COMMIT, Job::COMMIT_THROUGH] {
        for high in [25, 50, 80, 95] {
            let mut rig = pair(high);
            rig.start("low", 3, Job::WRITE_BACK);
            rig.start("high", 1, job);
            let commits = rig.measure(8).seen("high");
            // Alone, it would make one commit for each of the platter's 120 turns a second.
            let share = f64::from(high);
            assert_in!(commits.per_second() / 1.2, share - 3.0..);
            assert_in!(percent_of_device_time(&rig, "high"), near(share, 5.0));
            assert_in!(rig.rate("low"), (100.0 - share) * 0.85..);
        }
    }
}

#[test]
fn scattered_writes_are_bounded_by_their_seeks_and_not_by_their_bytes() {
    let scattered = Job {
        len: 4 * KIB,
        is_sequential: false,
        window: 64,
        ..Job::WRITE_BACK
    };
    for (job, least_per_second) in [(Job::COMMIT_THROUGH, 88.0), (Job::LONE, 115.0)] {
        let mut rig = pair(80);
        rig.start("low", 2, scattered);
        rig.start("high", 1, job);
        let high = rig.measure(8).seen("high");
        assert_in!(high.per_second(), least_per_second..);
        assert_in!(high.latency(1.0), ..80 * MILLISECOND);
        assert_in!(rig.seen("low").per_second(), 25.0..);
    }
}

#[test]
fn the_cache_stays_small_for_a_committer_that_comes_only_now_and_then() {
    let rare = Job {
        think: 700 * MILLISECOND,
        ..Job::COMMIT_THROUGH
    };
    let mut rig = pair(80);
    rig.start("low", 1, Job::WRITE_BACK);
    rig.start("high", 1, rare);
    assert_in!(
        rig.measure(15).seen("high").latency(1.0),
        ..100 * MILLISECOND
    );
    assert_in!(rig.rate("low"), 100.0..);
    rig.stop("high");
    assert_in!(rig.run(SECOND).measure(4).rate("low"), 145.0..);
}

#[test]
fn writers_get_bytes_by_weight() {
    for (high, low_count, high_count) in [(70, 3, 3), (50, 1, 1), (90, 1, 4)] {
        let mut rig = pair(high);
        rig.start("low", low_count, Job::WRITE_BACK);
        rig.start("high", high_count, Job::WRITE_BACK);
        assert_in!(rig.measure(20).share("high"), near(high.into(), 2.0));
        assert_in!(rig.total_rate(), 125.0..);
    }
}
