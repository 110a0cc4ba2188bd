use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use futures_lite::future::poll_once;
use parking_lot::Mutex;

use super::*;
use crate::config::ClassId;
use crate::runtime::{MILLISECOND, Nanos, SECOND, Task};
use crate::stats::{Counter, Totals};

const MIB: u64 = 1 << 20;

struct Rig {
    runtime: Runtime,
    config: Config,
    stats: Arc<Stats>,
    throttle: Arc<Throttle>,
}

/// What the callers of one class have got through.
#[derive(Default)]
struct Tally {
    bytes: AtomicU64,
    longest_wait: AtomicU64,
}

impl Rig {
    fn new(class_file: &str) -> Self {
        let (runtime, stats) = (Runtime::simulated(1), Arc::<Stats>::default());
        let config = Config::parse(class_file).unwrap();
        let throttle = Arc::new(Throttle::new(runtime.clone(), &config, stats.clone()));
        Self {
            runtime,
            config,
            stats,
            throttle,
        }
    }

    fn class(&self, name: &str) -> ClassId {
        self.config.class_named(name).unwrap()
    }

    fn pass(&self, name: &str) -> Pass {
        Pass::of(self.class(name))
    }

    fn run(&self, span: Nanos) {
        self.runtime.block_on(self.runtime.sleep(span));
    }

    fn reload(&self, class_file: &str) {
        self.throttle
            .reconfigure(&Config::parse(class_file).unwrap());
    }

    /// Starts callers that each take a millisecond over a call.
    fn callers(&self, name: &str, count: usize, direction: Direction, bytes: u64) -> Arc<Tally> {
        let tally = Arc::<Tally>::default();
        for _ in 0..count {
            let (runtime, throttle) = (self.runtime.clone(), self.throttle.clone());
            let (pass, tally) = (self.pass(name), tally.clone());
            let caller = async move {
                loop {
                    let began = runtime.now();
                    throttle.pace(&pass, direction, bytes).await.unwrap();
                    tally.bytes.fetch_add(bytes, Relaxed);
                    tally.longest_wait.fetch_max(runtime.now() - began, Relaxed);
                    runtime.sleep(MILLISECOND).await;
                }
            };
            self.runtime.spawn(caller).detach();
        }
        tally
    }

    /// One write, which gives the time at which it passed.
    fn write(&self, pass: Pass, bytes: u64) -> Task<Result<Nanos, Abandoned>> {
        let (runtime, throttle) = (self.runtime.clone(), self.throttle.clone());
        self.runtime.spawn(async move {
            throttle.pace(&pass, Direction::Write, bytes).await?;
            Ok(runtime.now())
        })
    }

    fn fill(&self, name: &str) -> Vec<DirtyCharge> {
        std::iter::from_fn(|| self.throttle.try_charge(&self.pass(name), MIB)).collect()
    }

    fn dirty_mib(&self, name: &str) -> u64 {
        self.stats.class(self.class(name)).dirty_bytes.load(Relaxed) / MIB
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.runtime.shut_down();
    }
}

#[track_caller]
fn assert_total(tally: &Tally, expected: f64) {
    let ratio = tally.bytes.load(Relaxed) as f64 / expected;
    assert!(
        (0.97..1.03).contains(&ratio),
        "got {ratio} of what was expected"
    );
}

#[test]
fn a_limit_holds_for_any_number_of_callers_and_any_size_of_call() {
    for (count, bytes) in [(1, 16 << 10), (32, 16 << 10), (1, MIB), (32, MIB)] {
        let rig = Rig::new("[class.a]\nlimit = '10MB/s'\nburst = '64KiB'");
        let tally = rig.callers("a", count, Direction::Write, bytes);
        rig.run(10 * SECOND);
        assert_total(&tally, 100e6);
    }
}

#[test]
fn a_limited_writer_is_paced_smoothly() {
    let rig = Rig::new("[class.a]\nlimit = '10MB/s'");
    let tally = rig.callers("a", 1, Direction::Write, 100_000);
    rig.run(5 * SECOND);
    assert!(tally.longest_wait.load(Relaxed) <= 10 * MILLISECOND);
    let waited = Totals::of(rig.stats.class(rig.class("a")).counts())
        .waited_seconds
        .limit;
    assert!((4.0..5.0).contains(&waited));
}

#[test]
fn a_burst_passes_at_once_after_a_rest() {
    let rig = Rig::new("[class.a]\nlimit = '1MB/s'\nburst = '5MB'");
    rig.run(60 * SECOND);
    let tally = rig.callers("a", 1, Direction::Read, 100_000);
    rig.run(SECOND);
    assert_total(&tally, 6e6);
}

#[test]
fn limits_on_operations_and_on_one_direction_bind_only_what_they_name() {
    let rig = Rig::new("[class.a]\nlimit_write = '1MB/s'\n[class.b]\nlimit_iops = 100");
    let writes = rig.callers("a", 4, Direction::Write, 10_000);
    let reads = rig.callers("a", 1, Direction::Read, 10_000);
    let operations = rig.callers("b", 4, Direction::Read, 1);
    rig.run(10 * SECOND);
    assert_total(&writes, 10e6);
    assert_total(&operations, 1000.0);
    assert_eq!(reads.longest_wait.load(Relaxed), 0);
}

#[test]
fn children_divide_their_parents_limit_by_weight() {
    let rig = Rig::new(
        "[class.p]\nlimit = '8MB/s'\n[class.a]\nparent = 'p'\nweight = 300\n[class.b]\nparent = 'p'",
    );
    let heavy = rig.callers("a", 1, Direction::Write, 50_000);
    let light = rig.callers("b", 8, Direction::Write, 50_000);
    rig.run(30 * SECOND);
    assert_total(&heavy, 180e6);
    assert_total(&light, 60e6);
}

#[test]
fn a_reload_neither_restarts_a_wait_nor_ignores_the_new_limit() {
    let limit = |rate| format!("[class.a]\nlimit = '{rate}'\nburst = '100kB'");
    let rig = Rig::new(&limit("100kB/s"));
    let write = rig.write(rig.pass("a"), 1_100_000);
    for _ in 0..6 {
        rig.run(SECOND);
        rig.reload(&limit("100kB/s"));
    }
    rig.reload(&limit("400kB/s"));
    let passed = rig.runtime.block_on(write).unwrap();
    assert!(passed.abs_diff(7 * SECOND) < MILLISECOND, "{passed}");
}

#[test]
fn a_killed_caller_leaves_within_a_check_and_costs_the_next_one_nothing() {
    let rig = Rig::new("[class.a]\nlimit = '10kB/s'");
    let is_killed = Arc::new(AtomicBool::new(false));
    let seen = is_killed.clone();
    let fate = Some(Arc::new(move || seen.load(Relaxed).then_some(Fate::Killed)) as _);
    let doomed = rig.write(
        Pass {
            fate,
            ..rig.pass("a")
        },
        MIB,
    );
    rig.run(SECOND);
    let next = rig.write(rig.pass("a"), 1000);
    is_killed.store(true, Relaxed);
    assert!(rig.runtime.block_on(doomed).is_err());
    assert!(rig.runtime.block_on(next).unwrap() <= SECOND + 100 * MILLISECOND);
    assert_eq!(rig.stats.class(rig.class("a")).queued.load(Relaxed), 0);
}

#[test]
fn a_call_that_outlives_its_caller_passes_and_the_class_pays_later() {
    let rig = Rig::new("[class.a]\nlimit = '10kB/s'");
    let pass = Pass {
        fate: Some(Arc::new(|| Some(Fate::Killed))),
        outlives_caller: true,
        ..rig.pass("a")
    };
    let passed = rig.runtime.block_on(rig.write(pass, 100_000)).unwrap();
    assert!(passed <= 100 * MILLISECOND, "{passed}");
    let next = rig
        .runtime
        .block_on(rig.write(rig.pass("a"), 1000))
        .unwrap();
    assert!(next >= 9 * SECOND, "{next}");
}

#[test]
fn the_pages_of_a_caller_that_has_exited_keep_to_the_limit() {
    let rig = Rig::new("[class.a]\nlimit = '10kB/s'");
    let pass = Pass {
        fate: Some(Arc::new(|| Some(Fate::Exited))),
        outlives_caller: true,
        ..rig.pass("a")
    };
    let passed = rig.runtime.block_on(rig.write(pass, 100_000)).unwrap();
    assert!(passed >= 9 * SECOND, "{passed}");
}

fn doomed(fate: Fate, pass: Pass) -> Pass {
    Pass {
        fate: Some(Arc::new(move || Some(fate))),
        outlasts_exit: true,
        ..pass
    }
}

#[test]
fn a_write_that_an_exit_leaves_behind_passes_as_debt_that_the_next_process_waits_for() {
    let rig = Rig::new("[class.a]\nlimit = '10kB/s'");
    let write = |fate| rig.write(doomed(fate, rig.pass("a")), 101_000);
    let repay = || (rig.runtime).block_on(rig.throttle.repay(&rig.pass("a")));
    assert!(rig.runtime.block_on(write(Fate::Killed)).is_err());
    repay().unwrap();
    assert_eq!(rig.runtime.block_on(write(Fate::Exiting)).unwrap(), 0);
    repay().unwrap();
    assert!(rig.runtime.now().abs_diff(10 * SECOND) < MILLISECOND);
}

#[test]
fn one_exit_after_another_is_no_way_round_a_limit_and_still_loses_no_mapped_page() {
    for (limit, bytes, most) in [("limit = '1B/s'", MIB, 66), ("limit_iops = 1", 1, 16_400)] {
        let rig = Rig::new(&format!("[class.a]\n{limit}"));
        let mut pass = doomed(Fate::Exiting, rig.pass("a"));
        let passes = |pass: &Pass| rig.runtime.block_on(rig.write(pass.clone(), bytes)).is_ok();
        assert!((0..most).any(|_| !passes(&pass)), "{limit}");
        pass.outlives_caller = true;
        assert!(passes(&pass), "{limit}");
    }
}

#[test]
fn a_wait_for_the_device_ends_with_its_caller_unless_the_call_must_be_kept() {
    let rig = Rig::new("");
    for (fate, outlasts_exit, outlives_caller, is_kept) in [
        (Fate::Killed, true, false, false),
        (Fate::Exiting, false, false, false),
        (Fate::Exiting, true, false, true),
        (Fate::Killed, false, true, true),
    ] {
        let pass = Pass {
            outlasts_exit,
            outlives_caller,
            ..doomed(fate, Pass::default())
        };
        let wait = (rig.throttle).unless_killed(&pass, rig.runtime.sleep(SECOND / 2));
        assert_eq!(rig.runtime.block_on(wait).is_ok(), is_kept, "{fate:?}");
    }
}

#[test]
fn an_overdue_call_passes_as_debt() {
    let rig = Rig::new("[class.a]\nlimit = '10kB/s'");
    let pass = Pass {
        overdue_at: Some(2 * SECOND),
        ..rig.pass("a")
    };
    let passed = |pass, bytes| rig.runtime.block_on(rig.write(pass, bytes)).unwrap();
    assert_eq!(passed(pass, 100_000), 2 * SECOND);
    assert!(passed(rig.pass("a"), 1000) >= 9 * SECOND);
}

#[test]
fn lifting_or_removing_a_limit_frees_the_calls_that_wait() {
    let frees: [fn(&Rig); 2] = [
        |rig| rig.throttle.lift_limits(),
        |rig| rig.reload("[class.a]"),
    ];
    for free in frees {
        let rig = Rig::new("[class.a]\nlimit = '10kB/s'");
        let writes = [MIB; 20].map(|bytes| rig.write(rig.pass("a"), bytes));
        rig.run(SECOND);
        free(&rig);
        for write in writes {
            assert!(rig.runtime.block_on(write).unwrap() <= SECOND + 100 * MILLISECOND);
        }
    }
}

const TWO_WRITERS: &str =
    "[cache]\nsize = '128MiB'\n[class.a]\nweight = 25\n[class.b]\nweight = 75";

#[test]
fn a_class_that_filled_the_cache_to_the_watermark_leaves_a_newcomer_its_share() {
    let rig = Rig::new(TWO_WRITERS);
    let charges = [rig.fill("a"), rig.fill("b")];
    assert_eq!((rig.dirty_mib("a"), rig.dirty_mib("b")), (64, 48));
    drop(charges);
    assert_eq!((rig.dirty_mib("a"), rig.dirty_mib("b")), (0, 0));
}

#[test]
fn files_with_many_different_rates_leave_another_class_its_share_of_the_cache() {
    let rig = Rig::new(TWO_WRITERS);
    let mut charges = rig.fill("a");
    for bytes in (1..300).map(|step| step * step * 1000) {
        let write_rate = Some(crate::config::FileRate {
            bytes: std::num::NonZeroU64::new(bytes).unwrap(),
            period: SECOND,
        });
        charges.extend(rig.throttle.try_charge(
            &Pass {
                write_rate,
                ..rig.pass("a")
            },
            4096,
        ));
    }
    charges.extend(rig.fill("b"));
    assert_eq!(rig.dirty_mib("b"), 48);
}

#[test]
fn dirty_data_never_passes_the_size_of_the_cache() {
    let classes: String = (0..100)
        .map(|index| format!("[class.c{index}]\n"))
        .collect();
    let rig = Rig::new(&format!("[cache]\nsize = '64MiB'\n{classes}"));
    let charges: Vec<_> = (0..100)
        .flat_map(|index| rig.fill(&format!("c{index}")))
        .collect();
    assert_eq!(charges.len(), 64);
}

#[test]
fn backlogged_classes_hold_steady_amounts_however_they_are_drained() {
    for watermark in ["50%", "90%"] {
        let rig = Rig::new(
            &TWO_WRITERS.replace("[cache]", &format!("[cache]\nwatermark = '{watermark}'")),
        );
        let held = ["a", "b"].map(|name| {
            let held = Arc::new(Mutex::new(VecDeque::new()));
            let (throttle, pass, charges) = (rig.throttle.clone(), rig.pass(name), held.clone());
            let writer = async move {
                while let Ok(charge) = throttle.charge(&pass, MIB).await {
                    charges.lock().push_back(charge);
                }
            };
            rig.runtime.spawn(writer).detach();
            held
        });
        for round in 0..600 {
            rig.run(10 * MILLISECOND);
            let written = held[round % 2].lock().pop_front();
            drop(written);
        }
        rig.run(MILLISECOND);
        let ratio = rig.dirty_mib("b") as f64 / rig.dirty_mib("a") as f64;
        assert!((1.0..3.3).contains(&ratio), "{watermark}: {ratio}");
        let waited = Totals::of(rig.stats.class(rig.class("a")).counts())
            .waited_seconds
            .watermark;
        assert!(waited > 5.0);
    }
}

#[test]
fn an_exiting_writer_passes_its_share_of_the_cache_but_leaves_room_for_others() {
    let rig = Rig::new(TWO_WRITERS);
    let (mut charges, pass) = (rig.fill("a"), doomed(Fate::Exiting, rig.pass("a")));
    let charge = || (rig.runtime).until(SECOND, rig.throttle.charge(&pass, MIB));
    charges.extend(std::iter::from_fn(|| rig.runtime.block_on(charge())?.ok()));
    charges.extend(rig.fill("b"));
    assert_eq!((rig.dirty_mib("a"), rig.dirty_mib("b")), (112, 16));
}

#[test]
fn a_cancelled_write_keeps_no_room_whether_or_not_it_was_admitted() {
    for is_admitted in [false, true] {
        let rig = Rig::new(TWO_WRITERS);
        let mut charges = rig.fill("a");
        let pass = rig.pass("a");
        let mut write = Box::pin(rig.throttle.charge(&pass, MIB));
        assert!(rig.runtime.block_on(poll_once(&mut write)).is_none());
        charges.truncate(if is_admitted { 0 } else { charges.len() });
        drop(write);
        drop(charges);
        assert_eq!(rig.fill("a").len(), 64);
    }
}

#[test]
fn a_class_that_takes_over_an_id_inherits_neither_debt_nor_counts() {
    let rig = Rig::new("[class.old]\nlimit = '10kB/s'");
    let write = rig.write(doomed(Fate::Exiting, rig.pass("old")), 1 << 30);
    rig.runtime.block_on(write).unwrap();
    let (id, mut config) = (rig.class("old"), rig.config.clone());
    rig.stats.class(id).add(0, Counter::WriteBytes, 1);
    for text in ["", "", "[class.new]\nlimit = '10kB/s'"] {
        let mut next = Config::parse(text)
            .unwrap()
            .succeeding(&config, |_, _| None);
        next.vacate(&config, |id| rig.stats.class(id).is_idle());
        rig.throttle.reconfigure(&next);
        config = next;
    }
    assert_eq!(config.class_named("new"), Some(id));
    assert_eq!(
        rig.runtime.block_on(rig.write(Pass::of(id), 1000)).unwrap(),
        0
    );
    assert_eq!(Totals::of(rig.stats.class(id).counts()).write_bytes, 0);
}
