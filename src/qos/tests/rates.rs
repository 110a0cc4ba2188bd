use super::rig::{Disk, Job, Rig};
use super::{near, two_classes};
use crate::config::Config;
use crate::device::{Model, Profile};
use crate::qos::{Ledger, Scheduling};
use crate::runtime::{MILLISECOND, SECOND};

fn rated(job: Job, megabytes_per_second: u32) -> Job {
    let rate = Some(format!("{megabytes_per_second}MB/s").parse().unwrap());
    Job { rate, ..job }
}

fn three_reserved(scheduler: &str, rates: [u32; 3]) -> String {
    let class = |(name, rate)| format!("[class.{name}]\nreserve = '{rate}MB/s'\n");
    let classes: String = ["a", "b", "c"].into_iter().zip(rates).map(class).collect();
    format!("[scheduler]\ncapacity = '40MB/s'\n{scheduler}\n{classes}")
}

#[test]
fn a_reservation_is_a_floor_under_the_share_and_adds_nothing_above_it() {
    for (model, reserve) in [
        (Model::Hdd, 40),
        (Model::Hdd, 2),
        (Model::Ssd, 120),
        (Model::Drive, 60),
    ] {
        let class_file = two_classes("fair", 90, 10, &format!("reserve = '{reserve}MB/s'"));
        let mut rig = Rig::new(model, &class_file);
        rig.start("low", 4, Job::READ_AHEAD);
        rig.start("high", 1, Job::WRITE_BACK);
        let by_weight = rig.measure(40).total_rate() / 10.0;
        assert_in!(rig.rate("high") / by_weight.max(reserve.into()), 0.96..1.05);
        assert_in!(rig.total_rate(), 85.0..);
    }
}

#[test]
fn a_reservation_is_for_the_volume_and_not_for_each_device() {
    let class_file = two_classes("fair", 99, 1, "reserve = '40MB/s'");
    let mut rig = Rig::pool(
        vec![Model::Hdd.into(), Model::Hdd.into()],
        &class_file,
        &Scheduling::default(),
    );
    rig.start(
        "low",
        4,
        Job {
            hit_ratio: 0.5,
            ..Job::READ_AHEAD
        },
    );
    rig.start(
        "high",
        1,
        Job {
            hit_ratio: 0.5,
            ..Job::READ_AHEAD
        },
    );
    assert_in!(rig.measure(15).rate("high"), near(40.0, 2.0));
}

#[test]
fn a_reader_that_thinks_between_requests_gets_its_reserved_operations() {
    for (policy, think) in [
        ("fair", MILLISECOND / 10),
        ("fair", 2 * MILLISECOND),
        ("htb", 2 * MILLISECOND),
    ] {
        let reader = Job { think, ..Job::LONE };
        let mut rig = Rig::new(Model::Hdd, &two_classes(policy, 90, 10, ""));
        rig.start("high", 1, reader);
        let reserved = (rig.measure(3).seen("high").per_second() * 0.7).round();
        let class_file = two_classes(policy, 90, 10, &format!("reserve_iops = {reserved}"));
        rig.reload(&class_file.replace("policy", "capacity = '40MB/s'\npolicy"));
        rig.start("low", 4, Job::READ_AHEAD);
        assert_in!(
            rig.measure(10).seen("high").per_second() / reserved,
            0.99..1.1
        );
        assert_in!(rig.rate("low"), 10.0..);
    }
}

#[test]
fn reservations_that_cannot_be_met_fall_short_in_proportion_and_starve_nobody() {
    let mut rig = Rig::new(Model::Hdd, &three_reserved("", [20, 60, 80]));
    for class in ["a", "b", "c", "default"] {
        rig.start(class, 1, Job::WRITE_BACK);
    }
    assert_in!(rig.measure(30).rate("b") / rig.rate("a"), near(3.0, 0.2));
    assert_in!(rig.rate("c") / rig.rate("a"), near(4.0, 0.3));
    assert_in!(rig.rate("default"), 2.0..8.0);
}

#[test]
fn htb_lends_spare_tokens_and_takes_them_back() {
    let mut rig = Rig::new(Model::Hdd, &three_reserved("policy = 'htb'", [5, 15, 20]));
    rig.start("a", 1, Job::WRITE_BACK);
    assert_in!(rig.measure(10).rate("a"), near(40.0, 0.5));
    rig.start("b", 1, Job::WRITE_BACK);
    assert_in!(rig.measure(10).rate("b"), 15.0..);
    assert_in!(rig.total_rate(), near(40.0, 1.0));
    rig.start("c", 1, Job::WRITE_BACK);
    rig.measure(15);
    for (class, reserved) in [("a", 5.0), ("b", 15.0), ("c", 20.0)] {
        assert_in!(rig.rate(class) / reserved, near(1.0, 0.04));
    }
    rig.start("default", 1, Job::WRITE_BACK);
    assert_in!(rig.measure(20).rate("default"), 0.1..1.0);
}

#[test]
fn the_maximizer_uses_what_the_capacity_leaves_and_backs_off_when_a_reservation_is_missed() {
    let (scheduling, class_file) = (
        Scheduling::default(),
        three_reserved("policy = 'htb'\nmaximizer = true", [5, 15, 20]),
    );
    let mut rig = Rig::pool(vec![Model::Hdd.into()], &class_file, &scheduling);
    let writers = ["a", "b", "c"].map(|class| rig.start(class, 1, Job::WRITE_BACK));
    assert_in!(rig.measure(10).total_rate(), 75.0..);
    assert_in!(rig.rate("c"), 20.0..);
    *rig.job(writers[2]) = Job::LONE;
    rig.run(5 * SECOND);
    assert_eq!(scheduling.htb_bytes_per_second(), 40_000_000);
}

#[test]
fn a_file_gets_its_rate_against_greedy_files() {
    for (policy, greedy_class) in [
        ("fair", "high"),
        ("fair", "low"),
        ("obis", "high"),
        ("obis", "low"),
    ] {
        let mut rig = Rig::new(Model::Hdd, &two_classes(policy, 50, 50, ""));
        let stream = rig.start("high", 1, rated(Job::READ_AHEAD, 30));
        rig.start("high", 1, Job::READ_AHEAD);
        rig.start(greedy_class, 2, Job::READ_AHEAD);
        rig.start(greedy_class, 2, Job::WRITE_BACK);
        rig.run(2 * SECOND).measure(15);
        assert_in!(rig.seen_by(stream).megabytes_per_second(), near(30.0, 1.2));
        assert_in!(rig.total_rate(), 75.0..);
    }
}

#[test]
fn a_file_with_a_huge_rate_takes_no_more_than_the_share_of_its_class() {
    for policy in ["fair", "obis"] {
        let mut rig = Rig::new(Model::Hdd, &two_classes(policy, 20, 80, ""));
        rig.start("low", 1, rated(Job::READ_AHEAD, 1000));
        rig.start("high", 1, Job::READ_AHEAD);
        assert_in!(
            rig.run(5 * SECOND).measure(15).share("high"),
            near(80.0, 2.0)
        );
    }
}

#[test]
fn rising_load_walks_obis_through_its_modes_and_back_without_flapping() {
    let scheduling = Scheduling::default();
    let class_file = "[scheduler]\npolicy = 'obis'\n[class.a]\n[class.b]\n[class.c]\n[class.d]";
    let mut rig = Rig::pool(vec![Disk::from(Model::Hdd)], class_file, &scheduling);
    let mut modes = vec![scheduling.obis_mode(0)];
    let mut ends_in = |rig: &mut Rig, expected| {
        for _ in 0..150 {
            modes.push(scheduling.obis_mode(rig.run(SECOND / 10).now));
        }
        assert_eq!(modes.last(), Some(&expected));
    };
    rig.start("a", 1, rated(Job::READ_AHEAD, 35));
    ends_in(&mut rig, "unlimited");
    rig.start("b", 3, rated(Job::READ_AHEAD, 4));
    ends_in(&mut rig, "minimum enforced");
    rig.start("c", 6, Job::READ_AHEAD);
    ends_in(&mut rig, "throttling");
    rig.start("d", 2, rated(Job::READ_AHEAD, 40));
    ends_in(&mut rig, "fair queueing");
    for (class, mode) in [
        ("d", "throttling"),
        ("c", "minimum enforced"),
        ("b", "unlimited"),
    ] {
        rig.stop(class);
        ends_in(&mut rig, mode);
    }
    modes.dedup();
    assert_eq!(modes.len(), 7, "{modes:?}");
}

fn ledger(config: &Config) -> Ledger<'_> {
    Ledger {
        config,
        profile: None,
        files: &[],
    }
}

#[test]
fn a_refusal_says_what_was_asked_what_is_booked_and_what_is_free() {
    let fitting = Config::parse(three_reserved("", [5, 15, 20])).unwrap();
    assert_eq!(ledger(&fitting).check_classes(), Ok(()));
    let config = Config::parse(three_reserved("", [5, 25, 20])).unwrap();
    let refusal = ledger(&config).check_classes().unwrap_err();
    let facts = "class `c` asks for 20MB/s, but 30MB/s of the capacity of 40MB/s is booked and 10MB/s is free";
    assert!(refusal.starts_with(facts), "{refusal}");
}

#[test]
fn without_a_capacity_reservations_and_htb_ask_for_a_profile() {
    let config =
        Config::parse("[scheduler]\npolicy = 'htb'\n[class.a]\nreserve_iops = 10").unwrap();
    for refusal in [
        ledger(&config).check_classes(),
        ledger(&config).check_policy(),
    ] {
        assert!(refusal.unwrap_err().contains("qosfs profile"));
    }
}

#[test]
fn children_and_files_book_within_their_class_and_operations_book_device_time() {
    let class_file = "[class.p]\nreserve = '10MB/s'\n[class.a]\nparent = 'p'\nreserve = '6MB/s'\n[class.b]\nreserve_iops = 25";
    let config = Config::parse(class_file).unwrap();
    let profile = Some(Profile {
        capacity_bytes_per_second: 40_000_000,
        request_nanos: 10 * MILLISECOND,
        read_bytes_per_second: 1,
        write_bytes_per_second: 1,
    });
    let parent = config.class_named("p").unwrap();
    let booked = |files| {
        Ledger {
            config: &config,
            profile,
            files,
        }
        .booked()
    };
    let files = [(parent, 4_000_000), (parent, 3_000_000)];
    assert_eq!(
        [booked(&files[..1]), booked(&files)],
        [20_000_000, 23_000_000]
    );
}
