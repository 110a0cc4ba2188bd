use std::collections::VecDeque;
use std::time::Instant;

use super::rig::{Job, KIB, MIB, Rig};
use super::{near, two_classes};
use crate::config::{ClassId, Config};
use crate::device::Model;
use crate::qos::elevator::Elevator;
use crate::qos::{
    Action, Dispatch, Next, Queued, Request, RequestId, Scheduler, Scheduling, Tag, Urgency,
};
use crate::runtime::{MICROSECOND, Nanos, SECOND};

fn request(id: u64, urgency: Urgency, action: Action, offset: u64, len: u64) -> Request {
    let tag = Tag::new(ClassId::DEFAULT, urgency);
    Request {
        id: RequestId(id),
        tag,
        action,
        offset,
        len,
    }
}

fn write(class: ClassId, offset: u64, len: u64) -> Queued {
    let request = request(offset, Urgency::Background, Action::Write, offset, len);
    Queued {
        request,
        class,
        arrived: 0,
    }
}

fn dispatches(scheduler: &mut Scheduler, now: Nanos) -> impl Iterator<Item = Dispatch> {
    std::iter::from_fn(move || match scheduler.next(now) {
        Next::Dispatch(dispatch) => Some(dispatch),
        Next::Flushed(_) | Next::At(_) | Next::Nothing => None,
    })
}

#[test]
fn the_elevator_merges_neighbours_of_one_class_up_to_the_largest_transfer() {
    let mut elevator = Elevator::default();
    for quarter in [1, 0, 2, 3, 4] {
        elevator.insert(write(ClassId::DEFAULT, quarter * 256 * KIB, 256 * KIB), 0);
    }
    elevator.insert(write(ClassId::MAINTENANCE, 1280 * KIB, 4 * KIB), 0);
    let bundles: Vec<_> = std::iter::from_fn(|| elevator.take(0)).collect();
    assert_eq!(
        bundles.iter().map(|bundle| bundle.len).collect::<Vec<_>>(),
        [MIB, 256 * KIB, 4 * KIB]
    );
    assert!(
        bundles[0]
            .parts
            .is_sorted_by_key(|part| part.request.offset)
    );
}

#[test]
fn the_elevator_sweeps_upwards_but_starves_nothing() {
    let mut elevator = Elevator::default();
    elevator.insert(write(ClassId::DEFAULT, 0, 4 * KIB), 0);
    let passed_over = (1..100).take_while(|step| {
        elevator.insert(write(ClassId::DEFAULT, step * MIB, 4 * KIB), 0);
        elevator.take(step * MIB).unwrap().offset != 0
    });
    assert_eq!(passed_over.count(), 16);
}

#[test]
fn a_flush_waits_for_its_own_writes_and_for_nothing_else() {
    let mut scheduler = Scheduler::new(&Config::default(), &Scheduling::default());
    for id in 10..50 {
        scheduler.submit(
            0,
            request(id, Urgency::Background, Action::Write, id * MIB, MIB),
        );
    }
    let writes = [1, 2].map(|id| request(id, Urgency::Immediate, Action::Write, id * MIB, 4 * KIB));
    scheduler.submit_barrier(
        0,
        &writes,
        request(3, Urgency::Immediate, Action::Flush, 0, 0),
    );
    let first: Vec<_> = dispatches(&mut scheduler, 0).collect();
    scheduler.complete(1, &first[0], |_, _| {});
    assert!(dispatches(&mut scheduler, 1).all(|dispatch| dispatch.action == Action::Write));
    scheduler.complete(2, &first[1], |_, _| {});
    assert_eq!(
        dispatches(&mut scheduler, 2).next().unwrap().action,
        Action::Flush
    );
}

#[test]
fn a_flush_is_answered_only_when_every_flush_in_flight_has_ended() {
    let mut scheduler = Scheduler::new(&Config::default(), &Scheduling::default());
    let flushes = [Urgency::Awaited, Urgency::Immediate].map(|urgency| {
        scheduler.submit(0, request(urgency as u64, urgency, Action::Flush, 0, 0));
        dispatches(&mut scheduler, 0).next().unwrap()
    });
    scheduler.complete(1, &flushes[1], |_, _| {});
    assert!(matches!(scheduler.next(1), Next::Nothing));
    scheduler.complete(2, &flushes[0], |_, _| {});
    assert!(matches!(scheduler.next(2), Next::Flushed(requests) if requests.len() == 1));
}

#[test]
fn a_look_up_passes_the_bulk_of_its_own_class() {
    let mut scheduler = Scheduler::new(&Config::default(), &Scheduling::default());
    for id in 1..50 {
        scheduler.submit(
            0,
            request(id, Urgency::Awaited, Action::Read, 2 * id * MIB, MIB),
        );
    }
    scheduler.submit(0, request(0, Urgency::Awaited, Action::Read, 0, 16 * KIB));
    assert_eq!(dispatches(&mut scheduler, 0).next().unwrap().len, 16 * KIB);
}

#[test]
fn a_request_of_an_unknown_class_is_served_as_default() {
    let mut scheduler = Scheduler::new(&Config::default(), &Scheduling::default());
    let mut stray = request(1, Urgency::Awaited, Action::Read, 0, MIB);
    stray.tag.class = ClassId(99);
    scheduler.submit(0, stray);
    assert_eq!(
        dispatches(&mut scheduler, 0).next().unwrap().class,
        ClassId::DEFAULT
    );
}

#[test]
fn fifo_ignores_weights() {
    let mut rig = Rig::new(Model::Hdd, &two_classes("fifo", 20, 80, ""));
    rig.start("low", 3, Job::RANDOM);
    rig.start("high", 1, Job::RANDOM);
    assert_in!(rig.measure(5).share("high"), near(25.0, 1.0));
}

#[test]
fn wrr_shares_requests_or_bytes_as_the_cost_function_says() {
    for (cost, share) in [("requests", 100.0 * 70.0 / 85.0), ("bytes", 70.0)] {
        let class_file =
            two_classes("wrr", 30, 70, "").replace("policy", &format!("cost = '{cost}'\npolicy"));
        let mut rig = Rig::new(Model::Hdd, &class_file);
        rig.start(
            "low",
            3,
            Job {
                len: 512 * KIB,
                ..Job::WRITE_BACK
            },
        );
        rig.start("high", 3, Job::WRITE_BACK);
        assert_in!(rig.measure(15).share("high"), near(share, 0.5));
    }
}

#[test]
fn wrr_takes_immediate_requests_out_of_the_share() {
    let mut rig = Rig::new(Model::Hdd, &two_classes("wrr", 50, 50, ""));
    rig.start("low", 1, Job::WRITE_BACK);
    rig.start(
        "low",
        1,
        Job {
            urgency: Urgency::Immediate,
            think: 100_000 * MICROSECOND,
            ..Job::RANDOM
        },
    );
    rig.start("high", 1, Job::WRITE_BACK);
    assert_in!(rig.measure(15).share("low"), near(50.0, 0.7));
}

#[test]
#[ignore = "a benchmark: cargo test --release --lib decision_time -- --ignored --nocapture"]
fn decision_time_with_a_thousand_busy_classes() {
    const CLASSES: u64 = 1000;
    const REQUESTS: u64 = 2_000_000;
    for policy in ["fifo", "wrr", "fair"] {
        let classes: String = (0..CLASSES)
            .map(|n| format!("[class.c{n}]\nweight = {}\n", 50 + n % 100))
            .collect();
        let config = Config::parse(format!("[scheduler]\npolicy = '{policy}'\n{classes}")).unwrap();
        let mut scheduler = Scheduler::new(&config, &Scheduling::default());
        let read = |id: u64, class| Request {
            tag: Tag::new(class, Urgency::Awaited),
            ..request(
                id,
                Urgency::Awaited,
                Action::Read,
                id * 7919 % 1_000_000 * 4 * KIB,
                4 * KIB,
            )
        };
        for id in 0..2 * CLASSES {
            scheduler.submit(0, read(id, ClassId(2 + (id % CLASSES) as u32)));
        }
        // The device answers any number of requests in 100 µs.
        let mut in_flight = VecDeque::new();
        let (mut now, began) = (0, Instant::now());
        for id in 2 * CLASSES..2 * CLASSES + REQUESTS {
            in_flight.extend(
                dispatches(&mut scheduler, now).map(|dispatch| (now + 100 * MICROSECOND, dispatch)),
            );
            let (done, dispatch) = in_flight.pop_front().unwrap();
            now = done;
            scheduler.complete(now, &dispatch, |_, _| {});
            scheduler.submit(now, read(id, dispatch.class));
        }
        let each = began.elapsed() / REQUESTS as u32;
        println!("{policy}: {each:?} to submit, choose and complete a request");
    }
}

#[test]
fn the_volumes_own_requests_leave_a_class_alone_its_deep_queue() {
    let depth_after = |class, urgency| {
        let config = Config::parse("class.other = {}").unwrap();
        let mut scheduler = Scheduler::new(&config, &Scheduling::default());
        let tag = Tag::new(config.class_named(class).unwrap(), urgency);
        scheduler.submit(
            0,
            Request {
                tag,
                ..request(0, urgency, Action::Read, 0, MIB)
            },
        );
        let first = dispatches(&mut scheduler, 0).next().unwrap();
        let now = 1000 * MICROSECOND;
        scheduler.complete(now, &first, |_, _| {});
        for id in 1..=16 {
            scheduler.submit(
                now,
                request(id, Urgency::Background, Action::Read, id * MIB, MIB),
            );
        }
        dispatches(&mut scheduler, now).count()
    };
    assert_eq!(depth_after("maintenance", Urgency::Immediate), 16);
    assert_eq!(depth_after("other", Urgency::Checkpoint), 16);
    assert_in!(depth_after("other", Urgency::Immediate), ..=2);
    assert_in!(depth_after("maintenance", Urgency::Background), ..=2);
}

#[test]
fn a_checkpoint_keeps_a_short_queue_even_on_a_device_that_nobody_else_uses() {
    let mut scheduler = Scheduler::new(&Config::default(), &Scheduling::default());
    let write = |id| request(id, Urgency::Checkpoint, Action::Write, id * MIB, MIB);
    // Quick writes, so that a burst has room for many.
    let mut now = 0;
    for id in 0..16 {
        scheduler.submit(now, write(id));
        let alone = dispatches(&mut scheduler, now).next().unwrap();
        now += 100 * MICROSECOND;
        scheduler.complete(now, &alone, |_, _| {});
    }
    now += SECOND;
    (16..32).for_each(|id| scheduler.submit(now, write(id)));
    let first: Vec<_> = dispatches(&mut scheduler, now).collect();
    assert_eq!(first.len(), 2);
    scheduler.complete(now, &first[0], |_, _| {});
    assert_eq!(dispatches(&mut scheduler, now).count(), 1);
}
