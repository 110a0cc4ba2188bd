use super::rig::{Disk, Job, KIB, MIB, Rig};
use super::{near, two_classes};
use crate::device::Model;
use crate::qos::Urgency;
use crate::runtime::{MILLISECOND, SECOND};

fn pair(disk: impl Into<Disk>, low: u32, high: u32) -> Rig {
    Rig::new(disk, &two_classes("fair", low, high, ""))
}

fn solo_per_second(model: Model, job: Job) -> f64 {
    let mut rig = pair(model, 20, 80);
    rig.start("high", 1, job);
    rig.measure(2).seen("high").per_second()
}

#[test]
fn streams_get_bytes_by_weight_whatever_their_number() {
    for (high, low_count, high_count) in [(80, 4, 4), (70, 3, 3), (50, 8, 1), (95, 1, 6)] {
        let mut rig = pair(Model::Hdd, 100 - high, high);
        rig.start("low", low_count, Job::READ_AHEAD);
        rig.start("high", high_count, Job::READ_AHEAD);
        assert_in!(rig.measure(15).share("high"), near(high.into(), 2.0));
        assert_in!(rig.total_rate(), 85.0..);
    }
}

#[test]
fn random_readers_get_bytes_by_weight() {
    for count in [1, 4] {
        let mut rig = pair(Model::Hdd, 25, 75);
        rig.start("low", count, Job::RANDOM);
        rig.start("high", count, Job::RANDOM);
        assert_in!(rig.measure(15).share("high"), near(75.0, 1.0));
        assert_in!(rig.total_rate(), 43.0..);
    }
}

#[test]
fn a_drive_gets_the_scattered_reads_of_a_class_to_choose_among() {
    let total_rate = |count: usize| {
        let mut rig = pair(Model::Drive, 25, 75);
        rig.start("low", count, Job::RANDOM);
        rig.start("high", count, Job::RANDOM);
        assert_in!(rig.measure(20).share("high"), near(75.0, 1.5));
        rig.total_rate()
    };
    // Of two requests, one is being served, which leaves no choice.
    assert_in!(total_rate(4) / total_rate(2), 1.1..);
}

#[test]
fn an_occasional_small_read_finds_no_queue_that_is_kept_for_sorting() {
    let (mut rig, think) = (pair(Model::Hdd, 25, 75), 300 * MILLISECOND);
    rig.start("low", 8, Job::RANDOM);
    rig.start("high", 1, Job { think, ..Job::LONE });
    // Behind four reads, it would wait twice as long.
    assert_in!(
        rig.measure(60).seen("high").latency(0.5),
        ..25 * MILLISECOND
    );
}

#[test]
fn a_lone_reader_keeps_most_of_its_rate_beside_streams() {
    let mut rig = pair(Model::Hdd, 20, 80);
    rig.start("low", 4, Job::READ_AHEAD);
    rig.start("high", 1, Job::LONE);
    let lone = rig.measure(15).seen("high");
    assert_in!(
        lone.per_second() / solo_per_second(Model::Hdd, Job::LONE),
        0.72..
    );
    assert_in!(lone.latency(0.99), ..38 * MILLISECOND);
    assert_in!(rig.rate("low"), 11.0..);
}

#[test]
fn commits_keep_most_of_their_rate_beside_bulk_writes() {
    for (model, job, bulk_rate) in [
        (Model::Hdd, Job::COMMIT, 11.0),
        (Model::Hdd, Job::COMMIT_THROUGH, 11.0),
        (Model::Ssd, Job::COMMIT, 20.0),
        (Model::Ssd, Job::COMMIT_THROUGH, 20.0),
    ] {
        let mut rig = pair(model, 20, 80);
        rig.start("low", 3, Job::WRITE_BACK);
        rig.start("high", 1, job);
        let commits = rig.measure(4).seen("high");
        assert_in!(commits.per_second() / solo_per_second(model, job), 0.68..);
        assert_in!(commits.latency(1.0), ..100 * MILLISECOND);
        assert_in!(rig.rate("low"), bulk_rate..);
    }
}

#[test]
fn a_class_that_wakes_up_does_not_stall_a_committer() {
    for (low, rest) in [(50, 3 * SECOND), (20, 3 * SECOND), (20, 700 * MILLISECOND)] {
        let mut rig = pair(Model::Hdd, low, 100 - low);
        rig.start("high", 1, Job::COMMIT);
        rig.start("low", 1, Job::WRITE_BACK);
        rig.run(2 * SECOND).stop("low");
        rig.run(rest).start("low", 1, Job::WRITE_BACK);
        let worst = rig.run(SECOND).seen("high").latency(1.0);
        assert_in!(worst, ..100 * MILLISECOND);
    }
}

#[test]
fn a_class_that_thinks_too_long_is_not_waited_for() {
    let mut rig = pair(Model::Hdd, 20, 80);
    rig.start("low", 1, Job::READ_AHEAD);
    rig.start(
        "high",
        1,
        Job {
            think: 100 * MILLISECOND,
            ..Job::LONE
        },
    );
    let reads = rig.measure(10).seen("high");
    let time_per_read = rig.device_time[&rig.class("high")] as f64 / 10.0 / reads.per_second();
    assert_in!(time_per_read, ..7.5e6);
    assert_in!(reads.latency(0.99), ..40 * MILLISECOND);
}

#[test]
fn a_class_alone_has_the_whole_device_and_yields_at_once() {
    let mut rig = pair(Model::Hdd, 20, 80);
    rig.start("low", 1, Job::READ_AHEAD);
    assert_in!(rig.measure(30).rate("low"), 97.0..);
    assert_eq!(rig.share_wait[&rig.class("low")], 0);
    rig.start("high", 1, Job::READ_AHEAD);
    assert_in!(rig.run(SECOND).share("high"), 75.0..92.0);
    rig.run(10 * SECOND);
    assert_in!(rig.share_wait[&rig.class("low")], 7 * SECOND..9 * SECOND);
}

#[test]
fn a_parallel_device_is_shared_by_weight_and_kept_busy() {
    let small = Job {
        window: 8,
        ..Job::LONE
    };
    for (job, seconds, least_rate) in [
        (Job::READ_AHEAD, 10, 190.0),
        (Job::RANDOM, 10, 185.0),
        (small, 1, 54.0),
    ] {
        let mut rig = pair(Model::Ssd, 25, 75);
        rig.start("low", 4, job);
        rig.start("high", 4, job);
        assert_in!(rig.measure(seconds).share("high"), near(75.0, 1.5));
        assert_in!(rig.total_rate(), least_rate..);
    }
}

#[test]
fn a_lone_reader_on_a_parallel_device_keeps_one_slot_and_no_more() {
    let mut rig = pair(Model::Ssd, 20, 80);
    rig.start("low", 4, Job::READ_AHEAD);
    rig.start("high", 1, Job::LONE);
    let lone = rig.run(2 * SECOND).measure(4).seen("high");
    assert_in!(
        lone.per_second() / solo_per_second(Model::Ssd, Job::LONE),
        0.8..
    );
    assert_in!(rig.rate("low"), 135.0..);
}

#[test]
fn the_depth_grows_to_suit_a_distant_device_with_many_channels() {
    let full_rate = 48.0 * MIB as f64 / 1e6 / 0.040;
    let mut rig = pair(Disk::remote(48, 40 * MILLISECOND), 25, 75);
    rig.start("low", 16, Job::READ_AHEAD);
    assert_in!(rig.measure(5).total_rate() / full_rate, 0.9..);
    rig.start("high", 16, Job::READ_AHEAD);
    assert_in!(rig.measure(5).share("high"), near(75.0, 2.0));
    assert_in!(rig.total_rate() / full_rate, 0.9..);
}

#[test]
fn spare_share_goes_to_siblings_first() {
    let nested = "[class.a]\nparent = 'high'\nweight = 30\n[class.b]\nparent = 'high'\nweight = 10";
    let mut rig = Rig::new(Model::Hdd, &two_classes("fair", 40, 60, nested));
    for class in ["low", "a", "b"] {
        rig.start(class, 1, Job::READ_AHEAD);
    }
    assert_in!(rig.measure(20).share("a"), near(45.0, 1.5));
    assert_in!(rig.share("b"), near(15.0, 1.5));
    rig.stop("a");
    assert_in!(rig.measure(20).share("b"), near(60.0, 1.5));
}

#[test]
fn many_classes_get_their_shares() {
    let class_file: String = (1..=8)
        .map(|n| format!("[class.c{n}]\nweight = {n}\n"))
        .collect();
    let mut rig = Rig::new(Model::Hdd, &class_file);
    for n in 1..=8 {
        rig.start(&format!("c{n}"), 2, Job::READ_AHEAD);
    }
    rig.measure(30);
    for n in 1..=8 {
        assert_in!(rig.share(&format!("c{n}")), near(f64::from(n) / 0.36, 1.0));
    }
}

#[test]
fn a_latency_target_shortens_the_slices_of_others_only_while_it_is_missed() {
    let p99_and_bulk_rate = |target: &str| {
        let mut rig = Rig::new(Model::Hdd, &two_classes("fair", 50, 50, target));
        rig.start(
            "low",
            2,
            Job {
                len: 256 * KIB,
                window: 32,
                ..Job::READ_AHEAD
            },
        );
        rig.start("high", 1, Job::LONE);
        (rig.measure(15).seen("high").latency(0.99), rig.rate("low"))
    };
    let (untargeted, bulk_rate) = p99_and_bulk_rate("");
    assert_in!(untargeted, 26 * MILLISECOND..);
    assert_in!(p99_and_bulk_rate("latency = '25ms'").0, ..=25 * MILLISECOND);
    assert_in!(
        p99_and_bulk_rate("latency = '80ms'").1,
        near(bulk_rate, 0.1)
    );
}

#[test]
fn a_latency_target_applies_to_commits_with_a_flush_and_without() {
    for job in [Job::COMMIT, Job::COMMIT_THROUGH] {
        let p99 = |target: &str| {
            let mut rig = Rig::new(Model::Hdd, &two_classes("fair", 50, 50, target));
            let bulk = Job {
                len: 256 * KIB,
                window: 32,
                ..Job::WRITE_BACK
            };
            rig.start("low", 2, bulk);
            rig.start(
                "high",
                1,
                Job {
                    think: 2 * MILLISECOND,
                    ..job
                },
            );
            rig.measure(15).seen("high").latency(0.99)
        };
        assert_in!(p99(""), 26 * MILLISECOND..);
        assert_in!(p99("latency = '25ms'"), ..=25 * MILLISECOND);
    }
}

#[test]
fn immediate_requests_are_paid_for_out_of_the_share() {
    let mut rig = pair(Model::Hdd, 50, 50);
    rig.start("low", 1, Job::READ_AHEAD);
    rig.start("high", 1, Job::READ_AHEAD);
    let tree_reads = Job {
        urgency: Urgency::Immediate,
        think: 50 * MILLISECOND,
        ..Job::LONE
    };
    let reader = rig.start("low", 1, tree_reads);
    assert_in!(rig.measure(15).rate("high"), 44.0..);
    assert_in!(rig.rate("low"), ..35.0);
    assert_in!(rig.seen_by(reader).latency(1.0), ..45 * MILLISECOND);
}

#[test]
fn a_class_has_few_immediate_reads_on_the_device_and_pays_for_them_all() {
    let mut rig = pair(Model::Hdd, 50, 50);
    let flood = Job {
        urgency: Urgency::Immediate,
        window: 100,
        ..Job::LONE
    };
    rig.start("high", 1, Job::LONE);
    rig.run(SECOND).start("low", 1, flood);
    assert_in!(
        rig.run(8 * SECOND).seen("high").latency(1.0),
        ..50 * MILLISECOND
    );

    let time_of = |rig: &Rig, class| rig.device_time.get(&rig.class(class)).copied().unwrap_or(0);
    let (mut low, mut high) = (time_of(&rig, "low"), time_of(&rig, "high"));
    assert_in!(low, 4 * SECOND..);
    rig.stop("low");
    rig.start("low", 1, Job::READ_AHEAD);
    rig.run(12 * SECOND);
    (low, high) = (low + time_of(&rig, "low"), high + time_of(&rig, "high"));
    assert_in!(low as f64 / (low + high) as f64, near(0.5, 0.03));
}

#[test]
fn immediate_requests_that_kept_nobody_waiting_are_no_debt() {
    let mut rig = pair(Model::Hdd, 50, 50);
    let immediate = Job {
        urgency: Urgency::Immediate,
        ..Job::LONE
    };
    rig.start("low", 1, immediate);
    rig.run(30 * SECOND).stop("low");
    for class in ["low", "high"] {
        rig.start(class, 1, Job::READ_AHEAD);
    }
    assert_in!(rig.run(4 * SECOND).share("low"), near(50.0, 5.0));
}

#[test]
fn a_checkpoint_takes_no_more_than_the_share_of_its_payer() {
    let mut rig = pair(Model::Drive, 20, 80);
    rig.start("high", 1, Job::COMMIT_THROUGH);
    let checkpoint = Job {
        urgency: Urgency::Checkpoint,
        window: 32,
        len: 16 * KIB,
        is_sequential: false,
        ..Job::WRITE_BACK
    };
    rig.start("low", 1, checkpoint);
    let commits = rig.measure(8).seen("high");
    assert_in!(commits.per_second(), 85.0..);
    assert_in!(commits.latency(1.0), ..100 * MILLISECOND);
    assert_in!(rig.seen("low").per_second(), 20.0..);
}

#[test]
fn a_checkpoint_advances_steadily_and_keeps_no_commit_waiting_long() {
    let mut rig = pair(Model::Hdd, 20, 80);
    rig.start("high", 1, Job::COMMIT);
    rig.start(
        "low",
        1,
        Job {
            urgency: Urgency::Checkpoint,
            window: 64,
            ..Job::WRITE_BACK
        },
    );
    assert_in!(rig.measure(3).rate("low"), 12.0..);
    assert_in!(rig.seen("high").latency(1.0), ..100 * MILLISECOND);
    let low = rig.class("low");
    assert!(rig.scheduler().owes(low));
    rig.stop("high");
    assert_in!(rig.measure(3).rate("low"), 90.0..);
}

#[test]
fn reloads_change_the_shares_and_lose_no_request() {
    let mut rig = pair(Model::Hdd, 20, 80);
    rig.start("low", 2, Job::READ_AHEAD);
    rig.start("high", 2, Job::READ_AHEAD);
    for (policy, high) in [("fair", 30), ("wrr", 60), ("fair", 90)] {
        rig.reload(&two_classes(policy, 100 - high, high, ""));
        assert_in!(rig.measure(15).share("high"), near(high.into(), 2.0));
    }
    rig.stop("low");
    rig.stop("high");
    assert!(rig.run(SECOND).scheduler().is_empty());
}
