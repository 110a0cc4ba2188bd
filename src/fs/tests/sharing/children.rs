//! Automatic children, on the drive.

use super::rig::{FILE_BYTES, Rig, low_and_high};
use super::tally::{Figures, Tally};
use super::work::Work;
use crate::backend::Backend;
use crate::device::Model;
use crate::fs::OpenFile;

#[test]
fn equal_children_get_equal_shares_whatever_their_numbers_of_processes() {
    let mut figures = Figures::default();
    for work in [Work::Read, Work::Append] {
        let rig = Rig::new(
            Model::Drive,
            "cache.size = '128MiB'\nclass.people.each.by = 'user'",
        );
        let groups = [
            ("people/1", work, 8),
            ("people/2", work, 3),
            ("people/3", work, 1),
        ];
        let rates = rig.rates(rig.start_together(groups).each_ref(), 20);
        let shares = rates.map(|rate| 100.0 * rate / rates.iter().sum::<f64>());
        let is_equal = shares.iter().all(|share| (share - 100.0 / 3.0).abs() < 3.0);
        figures.require(is_equal, format!("{work:?}: {shares:.1?} of {rates:.1?}"));
    }
    figures.assert_met();
}

#[test]
fn a_class_takes_no_more_from_its_neighbour_by_having_300_children() {
    let mut figures = Figures::default();
    for (victim, crowd) in [
        (Work::Commit, Work::Append),
        (Work::Append, Work::Append),
        (Work::Read, Work::Read),
        (Work::Read, Work::Append),
    ] {
        let rig = Rig::new(
            Model::Drive,
            &(low_and_high(80) + "class.low.each.by = 'user'"),
        );
        let input = |_| {
            rig.file(if crowd == Work::Read {
                FILE_BYTES / 8
            } else {
                0
            })
        };
        let inputs: Vec<_> = (0..300).map(input).collect();
        let contest = rig.contest(victim, 1, || {
            let tally = Tally::default();
            for (uid, input) in inputs.into_iter().enumerate() {
                rig.spawn(&format!("low/{uid}"), &tally, |process| {
                    process.run(crowd, input)
                });
            }
            tally
        });
        let is_fair = contest.kept_percent > 65.0 && contest.low.rate() > 2.0;
        figures.require(is_fair, format!("{victim:?} beside {crowd:?}: {contest}"));
    }
    figures.assert_met();
}

#[test]
fn of_more_writers_than_the_cache_has_room_for_none_is_passed_over() {
    let rig = Rig::new(
        Model::Drive,
        "cache.size = '32MiB'\nclass.people.each.by = 'user'",
    );
    let inputs = rig.inputs(Work::Append, 100).into_iter().enumerate();
    let writers: Vec<_> = inputs
        .map(|(uid, input)| rig.start(&format!("people/{uid}"), Work::Append, [input]))
        .collect();
    let rates = rig.rates(
        <[&Tally; 100]>::try_from(Vec::from_iter(&writers))
            .ok()
            .unwrap(),
        20,
    );
    let mean = rates.iter().sum::<f64>() / 100.0;
    assert!(
        mean > 0.3 && rates.iter().all(|rate| (0.6..1.2).contains(&(rate / mean))),
        "{rates:.2?}"
    );
}

#[test]
fn users_who_each_write_once_do_not_wait_for_the_others_data_to_age() {
    let rig = Rig::new(
        Model::Drive,
        "cache.size = '8MiB'\nclass.people.each.by = 'user'",
    );
    let tally = Tally::default();
    for (uid, input) in rig.inputs(Work::Append, 100).into_iter().enumerate() {
        rig.spawn(&format!("people/{uid}"), &tally, async |process| {
            process.write(&OpenFile::new(input), 0, 512 << 10).await
        });
    }
    rig.wait(2);
    let written = rig
        .readout()
        .classes
        .into_values()
        .map(|class| class.totals.write_ops);
    assert_eq!(written.sum::<u64>(), 100);
}

#[test]
fn idle_children_take_nothing_from_their_parents_weight_under_any_policy() {
    for policy in ["fair", "wrr", "reward"] {
        let classes = format!(
            "scheduler.policy = '{policy}'\nclass.high.each.by = 'user'\n{}",
            low_and_high(70)
        );
        let rig = Rig::new(Model::Hdd, &classes);
        (1..200).for_each(|uid| drop(rig.pass(&format!("high/{uid}"))));
        let writers = rig.start_together([("low", Work::Append, 3), ("high/0", Work::Append, 3)]);
        let [low, high] = rig.rates(writers.each_ref(), 10);
        assert!(
            (high / (low + high) - 0.7).abs() < 0.04,
            "{policy}: {low} and {high}"
        );
    }
}

#[test]
fn a_child_that_is_ahead_of_its_siblings_keeps_its_slot_until_they_have_caught_up() {
    let rig = Rig::new(Model::Drive, "class.people.each.by = 'user'");
    let (debtor, file) = (rig.pass("people/0"), rig.file(FILE_BYTES));
    let reader = OpenFile::new(file.clone());
    let read = rig.fs.read(&debtor, &reader, 1 << 20, 1 << 20);
    rig.runtime.block_on(read).unwrap();
    drop(reader);
    let newcomers = |uids: std::ops::Range<u32>| -> Vec<_> {
        uids.map(|uid| rig.pass(&format!("people/{uid}")).class)
            .collect()
    };
    rig.wait(80);
    assert!(!rig.readout().classes.contains_key("people/0"));
    assert!(!newcomers(1..1001).contains(&debtor.class));

    rig.start("people/1", Work::Read, [file]);
    rig.wait(1);
    rig.reload("class.people.each = { by = 'user', limit = '1kB/s' }")
        .unwrap();
    rig.wait(80);
    assert!(newcomers(2000..3000).contains(&debtor.class));
}
