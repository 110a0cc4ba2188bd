use std::sync::atomic::Ordering::Relaxed;

use super::*;
use crate::device::{self, BLOCK_BYTES, Faults, Model, OpenOptions, SimulatedDevice};
use crate::runtime::MILLISECOND;
use crate::stats::{Totals, seconds};

const SIZE: u64 = 64 << 20;
const BLOCK: u64 = BLOCK_BYTES as u64;

fn tag() -> Tag {
    Tag::new(ClassId::DEFAULT, Urgency::Awaited)
}

fn start(runtime: &Runtime, device: Arc<dyn Device>) -> (Dispatcher, Arc<Stats>) {
    let stats = Arc::new(Stats::default());
    let (config, scheduling) = (Config::default(), qos::Scheduling::default());
    let dispatcher =
        Dispatcher::start(runtime.clone(), device, &config, &scheduling, stats.clone());
    (dispatcher.unwrap(), stats)
}

fn simulated(model: Model) -> (Runtime, Arc<SimulatedDevice>, Dispatcher, Arc<Stats>) {
    let runtime = Runtime::simulated(0);
    let device = SimulatedDevice::modelled(model, SIZE);
    let (dispatcher, stats) = start(&runtime, device.clone());
    (runtime, device, dispatcher, stats)
}

/// The memory is not aligned.
fn write(block: u64, byte: u8) -> Write {
    Write {
        offset: block * BLOCK,
        pieces: vec![Bytes::from(vec![byte; BLOCK_BYTES + 1]).slice(1..)],
    }
}

async fn write_and_read_back(dispatcher: &Dispatcher, first_block: u64) {
    let blocks = || (first_block..).zip(1..=100);
    let writes = blocks().map(|(block, byte)| write(block, byte));
    dispatcher.barrier(tag(), writes.collect()).await.unwrap();
    let read = |(block, byte)| (dispatcher.read(tag(), block * BLOCK, BLOCK_BYTES), byte);
    for (read, byte) in blocks().map(read).collect::<Vec<_>>() {
        assert!(read.await.unwrap() == vec![byte; BLOCK_BYTES]);
    }
}

#[test]
fn each_request_gets_its_own_data() {
    for model in Model::ALL {
        let (runtime, _, dispatcher, _) = simulated(model);
        runtime.block_on(write_and_read_back(&dispatcher, 0));
    }
}

#[test]
fn threads_share_an_image_which_is_free_after_the_stop() {
    let directory = tempfile::tempdir().unwrap();
    let path = format!("{}/disk.img", directory.path().display());
    device::create_image(&path, SIZE).unwrap();
    let runtime = Runtime::threaded(0).unwrap();
    let open = || device::open(&path, &OpenOptions::default()).unwrap();
    let (dispatcher, _) = start(&runtime, open());
    std::thread::scope(|scope| {
        for index in 0..4 {
            let work = write_and_read_back(&dispatcher, index * 1000);
            scope.spawn(|| runtime.block_on(work));
        }
    });
    runtime.block_on(dispatcher.stop());
    drop(dispatcher);
    assert_eq!(open().size_bytes(), SIZE);
}

#[test]
fn a_barrier_makes_its_writes_and_the_completed_ones_durable() {
    let (runtime, device, dispatcher, _) = simulated(Model::Ssd);
    runtime
        .block_on(dispatcher.write(tag(), write(0, 1)))
        .unwrap();
    runtime
        .block_on(dispatcher.barrier(tag(), vec![write(9, 2), write(5, 3)]))
        .unwrap();
    assert_eq!(device.media().blocks().count(), 3);
    assert!((0..20).all(|seed| device.surviving_media(seed) == device.media()));
}

#[test]
fn a_barrier_fails_if_one_of_its_writes_does() {
    let (runtime, device, dispatcher, _) = simulated(Model::Instant);
    let unwritable = Vec::from_iter(Some(5 * BLOCK..6 * BLOCK));
    device.set_faults(Faults {
        unwritable,
        ..Faults::default()
    });
    let barrier = dispatcher.barrier(tag(), vec![write(5, 1), write(9, 2)]);
    assert_eq!(
        runtime.block_on(barrier).unwrap_err().raw_os_error(),
        Some(libc::EIO)
    );
    assert_eq!(dispatcher.errors(), 1);
}

#[test]
fn a_failed_flush_is_not_forgotten_when_the_device_recovers() {
    let (runtime, device, dispatcher, _) = simulated(Model::Instant);
    for flush_error_chance in [1.0, 0.0] {
        device.set_faults(Faults {
            flush_error_chance,
            ..Faults::default()
        });
        assert!(
            runtime
                .block_on(dispatcher.barrier(tag(), Vec::new()))
                .is_err()
        );
    }
}

#[test]
fn a_failed_write_through_the_cache_counts_as_a_failed_flush() {
    let (runtime, device, dispatcher, _) = simulated(Model::Drive);
    device.set_faults(Faults {
        unwritable: Vec::from_iter(Some(0..BLOCK)),
        ..Faults::default()
    });
    let through = dispatcher.write_durably(tag(), vec![write(0, 1)]);
    assert!(runtime.block_on(through).is_err());
    assert_eq!(device.counts().flushes, 1);
    let later = dispatcher.barrier(tag(), vec![write(9, 2)]);
    assert!(runtime.block_on(later).is_err());
}

#[test]
fn one_flush_serves_all_who_ask_for_it_and_none_is_sent_for_a_clean_cache() {
    let (runtime, device, dispatcher, _) = simulated(Model::Drive);
    let flush = || dispatcher.barrier(tag(), Vec::new());
    for round in 1..=2 {
        let written = dispatcher.write(tag(), write(round, 1));
        runtime.block_on(written).unwrap();
        assert!((0..20).any(|seed| device.surviving_media(seed) != device.media()));
        for asked in [flush(), flush(), flush()] {
            runtime.block_on(asked).unwrap();
            assert!((0..20).all(|seed| device.surviving_media(seed) == device.media()));
        }
        runtime.block_on(flush()).unwrap();
        assert_eq!(device.counts().flushes, round);
    }
}

#[test]
fn a_flush_that_began_before_a_write_ended_does_not_count_for_it() {
    let (runtime, device, dispatcher, _) = simulated(Model::Cloud);
    let immediate = Tag::new(ClassId::DEFAULT, Urgency::Immediate);
    let written = dispatcher.write(immediate, write(0, 1));
    let early = dispatcher.barrier(immediate, Vec::new());
    runtime.block_on(early).unwrap();
    runtime.block_on(written).unwrap();
    assert!((0..20).any(|seed| device.surviving_media(seed) != device.media()));
    let late = dispatcher.barrier(tag(), Vec::new());
    runtime.block_on(late).unwrap();
    assert!((0..20).all(|seed| device.surviving_media(seed) == device.media()));
}

#[test]
fn a_commit_that_is_given_up_or_never_ends_keeps_nobody_out() {
    let (runtime, _, dispatcher, _) = simulated(Model::Hdd);
    let other = Tag::new(ClassId::MAINTENANCE, Urgency::Awaited);
    let open = runtime.block_on(dispatcher.commit(ClassId::DEFAULT));
    let given_up = futures_lite::future::poll_once(dispatcher.commit(other.class));
    assert!(runtime.block_on(given_up).is_none());
    let read = dispatcher.read(other, 0, BLOCK_BYTES);
    runtime.block_on(read).unwrap();
    assert!((5 * MILLISECOND..250 * MILLISECOND).contains(&runtime.now()));
    drop(open);
    runtime.block_on(dispatcher.stop());
}

/// Has the classes `low` and `high`, of the weights 20 and 80.
fn with_two_classes(runtime: &Runtime) -> (Arc<Dispatcher>, [ClassId; 2]) {
    let config = Config::parse("class.low.weight = 20\nclass.high.weight = 80").unwrap();
    let device = SimulatedDevice::modelled(Model::Instant, SIZE);
    let (scheduling, stats) = (qos::Scheduling::default(), Arc::default());
    let dispatcher = Dispatcher::start(runtime.clone(), device, &config, &scheduling, stats);
    let classes = ["low", "high"].map(|name| config.class_named(name).unwrap());
    (dispatcher.unwrap().into(), classes)
}

/// How a process uses a disk that the scheduler cannot see.
#[derive(Clone, Copy)]
enum Way {
    ByLeases,
    AsDebt,
}

/// Gives the part of the disk's time that `high` gets, with one process beside four of `low`.
fn share_of_unseen_disk(way_of_low: Way) -> f64 {
    let runtime = Runtime::simulated(0);
    let (dispatcher, [low, high]) = with_two_classes(&runtime);
    let disk = Arc::new(tokio::sync::Mutex::new([0; 2]));
    let start = |(class, way, cost): (ClassId, Way, Nanos)| {
        let (clock, dispatcher, disk) = (runtime.clone(), dispatcher.clone(), disk.clone());
        runtime.spawn(async move {
            loop {
                let (tag, offset) = (Tag::new(class, Urgency::Awaited), clock.random() >> 20);
                let lease = match way {
                    Way::ByLeases => Some(dispatcher.lease(tag, Action::Read, offset, BLOCK).await),
                    Way::AsDebt => None,
                };
                dispatcher.pay_debt(class).await;
                let mut times = disk.lock().await;
                clock.sleep(cost).await;
                times[usize::from(class == high)] += cost;
                if lease.is_none() {
                    dispatcher.charge(class, cost, 0);
                }
            }
        })
    };
    let of_low = [(low, way_of_low, 9 * MILLISECOND); 4];
    let all = of_low
        .into_iter()
        .chain([(high, Way::ByLeases, 4 * MILLISECOND)]);
    let _processes: Vec<_> = all.map(start).collect();
    runtime.block_on(runtime.sleep(30 * SECOND));
    let [of_low, of_high] = *runtime.block_on(disk.lock());
    assert!(of_low + of_high > 27 * SECOND, "the disk stood idle");
    of_high as f64 / (of_low + of_high) as f64
}

#[test]
fn work_that_the_scheduler_cannot_see_is_shared_by_the_time_of_its_leases_or_its_debt() {
    let share = share_of_unseen_disk(Way::ByLeases);
    assert!((0.77..0.83).contains(&share), "{share}");
    let share = share_of_unseen_disk(Way::AsDebt);
    assert!((0.7..0.85).contains(&share), "{share}");
}

#[test]
fn leases_that_were_merged_end_with_the_last_even_if_some_were_given_up() {
    let (runtime, _, dispatcher, _) = simulated(Model::Hdd);
    let lease = |block| Box::pin(dispatcher.lease(tag(), Action::Write, block * BLOCK, BLOCK));
    let ahead = [1000, 2000, 3000].map(|block| runtime.spawn(lease(block)));
    runtime.block_on(runtime.sleep(MILLISECOND));
    let mut neighbours: Vec<_> = (0..3).map(|block| runtime.spawn(lease(block))).collect();
    runtime.block_on(runtime.sleep(MILLISECOND));
    assert!(!neighbours.iter().any(|waiting| waiting.is_finished()));
    runtime.block_on(neighbours.remove(1).cancel());
    for lease in ahead.into_iter().chain(neighbours) {
        drop(runtime.block_on(lease));
    }
    runtime.block_on(dispatcher.stop());
    assert_eq!(dispatcher.traffic().write_bytes, 6 * BLOCK);
}

#[test]
fn a_bad_address_is_an_error() {
    let (runtime, _, dispatcher, _) = simulated(Model::Hdd);
    for (offset, len) in [
        (1, 4096),
        (0, 100),
        (0, 0),
        (SIZE, 4096),
        (u64::MAX - 4095, 8192),
    ] {
        assert!(
            runtime
                .block_on(dispatcher.read(tag(), offset, len))
                .is_err()
        );
    }
}

#[test]
fn the_stats_show_the_queue_and_the_time_that_the_device_worked() {
    let (runtime, _, dispatcher, stats) = simulated(Model::Hdd);
    let counters = stats.class(ClassId::DEFAULT);
    for index in 0..1000 {
        drop(dispatcher.read(tag(), index * 37 % 1000 * 16 * BLOCK, BLOCK_BYTES));
    }
    assert!(counters.queued.load(Relaxed) > 500);
    runtime.block_on(dispatcher.stop());
    assert_eq!(counters.queued.load(Relaxed), 0);
    assert!(runtime.now() > 100 * MILLISECOND);
    let (charged, elapsed) = (
        Totals::of(counters.counts()).device_seconds,
        seconds(runtime.now()),
    );
    assert!((charged - elapsed).abs() < elapsed / 20.0);
}

#[test]
fn stopping_finishes_what_is_queued_and_refuses_more() {
    let (runtime, device, dispatcher, _) = simulated(Model::Hdd);
    for block in 0..50 {
        drop(dispatcher.write(tag(), write(block * 100, 1)));
    }
    runtime.block_on(dispatcher.stop());
    assert_eq!(device.media().blocks().count(), 50);
    assert!(
        runtime
            .block_on(dispatcher.write(tag(), write(1, 1)))
            .is_err()
    );
    runtime.block_on(dispatcher.commit(ClassId::DEFAULT));
    runtime.block_on(dispatcher.stop());
}

#[test]
fn a_request_that_goes_on_on_the_dispatch_thread_can_submit_and_stop() {
    let runtime = Runtime::threaded(1).unwrap();
    let (dispatcher, _) = start(&runtime, SimulatedDevice::modelled(Model::Ssd, SIZE));
    let (report, reported) = oneshot::channel();
    runtime.run_here(async move {
        while std::thread::current().name() != Some("qosfs-dispatch") {
            dispatcher.read(tag(), 0, BLOCK_BYTES).await.unwrap();
        }
        let last = dispatcher.write(tag(), write(0, 1));
        dispatcher.stop().await;
        report.send(last.await).unwrap();
    });
    let minute = std::time::Duration::from_secs(60);
    reported.recv_timeout(minute).unwrap().unwrap();
    runtime.shut_down();
}

#[test]
fn a_device_that_does_not_answer_shows_as_stalled_until_it_does() {
    let runtime = Runtime::simulated(0);
    let options = device::SimulatedOptions {
        jitter: 1_000_000 * SECOND,
        ..Default::default()
    };
    let (dispatcher, _) = start(
        &runtime,
        SimulatedDevice::with(device::Media::new(SIZE), options),
    );
    let read = dispatcher.read(tag(), 0, BLOCK_BYTES);
    let stalls = [SECOND, 9 * SECOND].map(|span| {
        runtime.block_on(runtime.sleep(span));
        dispatcher.stalled_seconds()
    });
    assert_eq!(stalls, [0.0, 10.0]);
    runtime.block_on(read).unwrap();
    assert_eq!(dispatcher.stalled_seconds(), 0.0);
}

#[test]
fn a_bad_sector_fails_only_its_own_request_of_a_merged_read() {
    let (runtime, device, dispatcher, _) = simulated(Model::Hdd);
    runtime.block_on(write_and_read_back(&dispatcher, 0));
    let unreadable = Vec::from_iter(Some(70 * BLOCK..70 * BLOCK + 512));
    device.set_faults(Faults {
        unreadable,
        ..Faults::default()
    });
    let read_before = device.counts().read_bytes;
    // The scheduler sees them all before it lets any go.
    let mut reads = Vec::new();
    dispatcher.driver.change(|requests, now| {
        let tag = Tag::new(ClassId::DEFAULT, Urgency::Immediate);
        reads.extend((0..100).map(|block| {
            Completion::after(Ok(()), |(), sender| {
                requests.submit(
                    now,
                    tag,
                    Action::Read,
                    block * BLOCK,
                    BLOCK,
                    Responder::Data(sender),
                );
            })
        }));
    });
    for (block, read) in (0..).zip(reads) {
        let first_byte = runtime.block_on(read).ok().map(|data| data[0]);
        assert_eq!(first_byte, (block != 70).then_some(block + 1));
    }
    assert_eq!(dispatcher.errors(), 1);
    assert!(
        device.counts().read_bytes - read_before > 100 * BLOCK,
        "nothing was merged"
    );
}

#[test]
fn a_durable_write_is_one_command_and_spares_the_rest_of_the_cache() {
    let (runtime, device, dispatcher, _) = simulated(Model::Ssd);
    for cached in [write(0, 1), write(9, 1)] {
        runtime.block_on(dispatcher.write(tag(), cached)).unwrap();
    }
    let durable = dispatcher.write_durably(tag(), vec![write(9, 2)]);
    runtime.block_on(durable).unwrap();
    let survivors = |block: u64| {
        let byte_after_cut = |seed| {
            let mut content = [0; BLOCK_BYTES];
            (device.surviving_media(seed)).read(block * BLOCK, &mut content);
            content[0]
        };
        Vec::from_iter(std::collections::BTreeSet::from_iter(
            (0..40).map(byte_after_cut),
        ))
    };
    assert_eq!((survivors(0), survivors(9)), (vec![0, 1], vec![2]));
}

#[test]
fn a_thread_that_polls_finishes_requests_itself_and_may_just_stop() {
    let runtime = Runtime::threaded(0).unwrap();
    let (dispatcher, _) = start(&runtime, SimulatedDevice::new(SIZE));
    let read = || dispatcher.read(tag(), 0, BLOCK_BYTES);
    let finishes_here = |_| {
        let (mut read, mut has_worked) = (read(), false);
        while runtime
            .block_on(futures_lite::future::poll_once(&mut read))
            .is_none()
        {
            has_worked |= dispatcher.poll();
        }
        has_worked
    };
    // The dispatcher's thread keeps the queue until it has seen a poll.
    assert!((0..100_000).any(finishes_here));
    runtime.block_on(read()).unwrap();
    dispatcher.stop_polling();
    runtime.block_on(read()).unwrap();
}
