use super::rig::{Disk, Job, Rig};
use super::{near, two_classes};
use crate::device::Model;
use crate::qos::Scheduling;
use crate::runtime::{MICROSECOND, MILLISECOND};

#[test]
fn the_worked_example_of_the_paper_gives_150_and_50_where_equal_requests_give_75() {
    for (cost, expected) in [("time", [150.0, 50.0]), ("requests", [75.0, 75.0])] {
        let disks = vec![
            Disk::remote(1, 10 * MILLISECOND),
            Disk::remote(1, 50 * MICROSECOND),
        ];
        let class_file = two_classes("reward", 50, 50, "")
            .replace("policy", &format!("cost = '{cost}'\npolicy"));
        let mut rig = Rig::pool(disks, &class_file, &Scheduling::default());
        rig.start(
            "high",
            8,
            Job {
                hit_ratio: 2.0 / 3.0,
                ..Job::LONE
            },
        );
        rig.start("low", 8, Job::LONE);
        rig.measure(40);
        for (class, expected) in ["high", "low"].into_iter().zip(expected) {
            assert_in!(rig.seen(class).per_second() / expected, near(1.0, 0.04));
        }
    }
}

#[test]
fn a_better_hit_ratio_rewards_its_class_and_leaves_the_other_as_it_was() {
    let cost = |hit_ratio: f64| hit_ratio * 0.33 + (1.0 - hit_ratio) * 6.2;
    for window in [1, 8] {
        let disks = vec![Model::Hdd.into(), Model::Ssd.into()];
        let mut rig = Rig::pool(
            disks,
            &two_classes("reward", 50, 50, ""),
            &Scheduling::default(),
        );
        let a = rig.start(
            "high",
            1,
            Job {
                window,
                hit_ratio: 0.6,
                ..Job::LONE
            },
        );
        let b = rig.start(
            "low",
            1,
            Job {
                window,
                hit_ratio: 0.4,
                ..Job::LONE
            },
        );
        let rates = |rig: &mut Rig| [a, b].map(|process| rig.seen_by(process).per_second());
        let before = rates(rig.measure(15));
        rig.job(a).hit_ratio = 0.9;
        let after = rates(rig.measure(15));
        assert_in!(
            after[0] / before[0] / (cost(0.6) / cost(0.9)),
            near(1.0, 0.1)
        );
        assert_in!(after[1] / before[1], near(1.0, 0.06));
    }
}

#[test]
fn reward_follows_weights_and_gives_away_what_a_class_does_not_use() {
    let mut rig = Rig::new(Model::Ssd, &two_classes("reward", 25, 75, ""));
    rig.start("low", 4, Job::READ_AHEAD);
    let high = rig.start("high", 1, Job::READ_AHEAD);
    assert_in!(rig.measure(10).share("high"), near(75.0, 2.0));
    assert_in!(rig.total_rate(), 180.0..);
    *rig.job(high) = Job {
        think: 100 * MILLISECOND,
        ..Job::LONE
    };
    assert_in!(rig.measure(5).rate("low"), 170.0..);
}
