use std::collections::BTreeSet;

use super::super::family::{DROP_AFTER, MAX_LISTED};
use super::*;
use crate::config::MAX_CHILDREN;

const PEOPLE: &str = "class.people.each = { by = 'user', limit = '1MB/s', burst = '1MB' }";
const UNTIL_DROPPED: Nanos = DROP_AFTER + 2 * SWEEP_INTERVAL;
const MOST: u32 = MAX_CHILDREN as u32;
/// No account has this number.
const UID: u32 = 3_000_000;

fn children(rig: &Rig) -> usize {
    rig.readout().classes["people"]
        .each
        .as_ref()
        .unwrap()
        .children
}

#[test]
fn each_child_has_a_limit_of_its_own_and_leaves_the_stats_when_it_is_idle() {
    let rig = Rig::with(PEOPLE);
    assert_eq!([1, 2].map(|uid| rig.write(&rig.child(uid), MB)), [0.0; 2]);
    assert!(rig.write(&rig.child(1), MB) > 0.99);
    assert_eq!(rig.readout().classes["people/1"].totals.write_bytes, 2 * MB);
    rig.run(DROP_AFTER - 2 * SECOND);
    rig.child(2);
    rig.run(3 * SWEEP_INTERVAL);
    let classes = rig.readout().classes;
    assert!(!classes.contains_key("people/1") && classes.contains_key("people/2"));
    assert_eq!(
        classes["people"].each.as_ref().unwrap().dropped.write_bytes,
        2 * MB
    );
}

#[test]
fn a_child_with_a_call_that_waits_is_not_dropped() {
    let rig = Rig::with(PEOPLE);
    assert!(rig.write(&rig.child(1), 300 * MB) > 290.0);
    assert_eq!(children(&rig), 1);
}

#[test]
fn dropping_a_child_neither_refills_its_burst_nor_forgives_its_debt() {
    let rig = Rig::with("class.people.each = { by = 'user', limit = '1kB/s', burst = '1MB' }");
    let (spender, debtor) = (rig.child(1), rig.child(2));
    assert_eq!(rig.write(&spender, MB), 0.0);
    let overdue = Pass {
        overdue_at: Some(0),
        ..debtor.clone()
    };
    assert_eq!(rig.write(&overdue, 5 * MB), 0.0);
    // A crowd comes and goes, and takes every slot that it can.
    for round in 1..3 {
        rig.run(UNTIL_DROPPED);
        assert_eq!(children(&rig), 0);
        let crowd: Vec<_> = (0..MOST)
            .map(|uid| rig.child(round * UID + uid).class)
            .collect();
        assert!(!crowd.contains(&spender.class) && !crowd.contains(&debtor.class));
    }
    rig.run(UNTIL_DROPPED);
    assert!(rig.write(&rig.child(1), MB) > 700.0);
    assert!(rig.write(&rig.child(2), 1) > 2900.0);
}

#[test]
fn newcomers_beyond_the_bound_share_the_parent_and_the_limit_of_one_child() {
    let rig = Rig::with(PEOPLE);
    let ids: BTreeSet<_> = (0..MOST).map(|uid| rig.child(uid).class).collect();
    let parent = rig.governor.config().class_named("people").unwrap();
    assert!(ids.len() == MAX_CHILDREN && !ids.contains(&parent));
    assert_eq!(
        [MOST, MOST + 1].map(|uid| rig.child(uid).class),
        [parent; 2]
    );
    assert_eq!(rig.write(&rig.child(MOST), MB), 0.0);
    assert!(rig.write(&rig.child(MOST + 1), MB) > 0.99);
    assert_eq!(rig.write(&rig.child(0), MB), 0.0);
    assert!(rig.readout().classes["people"].each.as_ref().unwrap().full);
    rig.run(UNTIL_DROPPED);
    assert!(ids.contains(&rig.child(MOST).class));
}

#[test]
fn ten_thousand_children_leave_the_tables_and_the_series_as_large_as_a_few_do() {
    let rig = Rig::with(PEOPLE);
    let (before, mut written) = (rig.governor.config(), 0.0);
    for round in 0..10 {
        for uid in round * MOST..(round + 1) * MOST {
            assert_eq!(
                rig.write(&rig.child(uid), MB),
                0.0,
                "user {uid} has its whole burst"
            );
        }
        let metrics = rig.readout().metrics("/");
        let series = metrics
            .lines()
            .filter(|line| line.starts_with("qosfs_class_write_bytes_total"));
        let (sums, own): (Vec<_>, Vec<_>) = series.partition(|line| line.contains("people/*"));
        assert_eq!(own.len(), 3 + MAX_LISTED);
        written += (MAX_CHILDREN - MAX_LISTED) as f64 * MB as f64;
        assert_eq!(sums[0].rsplit(' ').next().unwrap().parse(), Ok(written));
        rig.run(UNTIL_DROPPED);
    }
    assert!(Arc::ptr_eq(&before, &rig.governor.config()));
    assert!(
        rig.governor.children.needs_sweeper(),
        "the sweeps have ended with the last child"
    );
}

#[test]
fn a_child_keeps_its_state_through_a_reload_and_while_it_has_keys_of_its_own() {
    let rig = Rig::with(PEOPLE);
    let (pass, name) = (rig.child(UID), "people/3000000");
    rig.write(&pass, MB);
    rig.reload(&format!(
        "class.first = {{}}\n{}",
        PEOPLE.replace("1MB/s", "2MB/s")
    ))
    .unwrap();
    assert_eq!(rig.limit(name), Some(2));
    rig.set(name, "weight=5").unwrap();
    rig.set("people", "each.limit=3MB/s").unwrap();
    assert_eq!(
        (rig.limit(name), rig.readout().classes[name].weight),
        (Some(3), 5)
    );
    assert_eq!(rig.child(UID).class, pass.class);
    rig.unset(name, "").unwrap();
    assert_eq!(rig.child(UID).class, pass.class);
    let child = &rig.readout().classes[name];
    assert_eq!((child.weight, child.totals.write_bytes), (100, MB));
    assert!(rig.write(&pass, MB) > 0.3, "its burst is still spent");
}

#[test]
fn a_child_with_a_section_has_those_keys_before_it_comes_and_is_never_dropped() {
    let rig = Rig::with(&format!("{PEOPLE}\nclass.'people/root'.reserve = '1MB/s'"));
    rig.set("people/0", "weight=5").unwrap();
    assert_eq!(
        Some(rig.child(0).class),
        rig.governor.config().class_named("people/root")
    );
    rig.run(UNTIL_DROPPED);
    let readout = rig.readout();
    assert_eq!(readout.classes["people/root"].weight, 5);
    assert_eq!(
        (rig.limit("people/root"), readout.booked_bytes_per_second),
        (Some(1), MB)
    );
}

#[test]
fn slots_do_not_pile_up_however_the_class_file_changes() {
    let rig = Rig::with(PEOPLE);
    for round in 0..12 {
        let by = ["user", "group", "group"][round % 3];
        let named = (0..400).map(|id| format!("class.'people/{}' = {{}}\n", round * 400 + id));
        rig.reload(&format!(
            "class.people.each.by = '{by}'\n{}",
            named.collect::<String>()
        ))
        .unwrap();
    }
    assert!(rig.governor.config().classes.len() < 6 * MAX_CHILDREN);
}

#[test]
fn a_slot_with_the_rate_of_an_open_file_goes_to_nobody_else() {
    let rig = Rig::with(PEOPLE);
    let (pass, open) = (rig.child(UID), Bookings::default());
    let rated = Pass {
        read_rate: Some("1MB/s".parse().unwrap()),
        ..pass.clone()
    };
    (rig.governor).book_rate(Cow::Owned(rated), 1, Direction::Read, &open);
    rig.run(UNTIL_DROPPED);
    assert!((0..MOST).all(|uid| rig.child(uid).class != pass.class));
}
