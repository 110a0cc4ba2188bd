//! Weights and limits on one disk.

use crate::lab::bench::sharing::class_file::child_name;
use crate::lab::bench::sharing::scenario::{BenchLoad, Figure, Phase, Scenario};
use crate::lab::bench::sharing::work::{CallPattern, IoMethod, Route};
use crate::lab::bench::{KIB, MIB};

/// What runs when no benchmark is named.
pub const STANDARD: [&str; 6] = ["reads", "writes", "mixed", "lone", "commit", "arrival"];

pub fn all() -> Vec<Scenario> {
    let (readers, writers) = (
        BenchLoad::new("low", 4, CallPattern::READ),
        BenchLoad::new("low", 3, CallPattern::WRITE),
    );
    let mixers = BenchLoad::new("low", 4, CallPattern::MIXED);
    vec![
        equals("reads", "sequential readers in two classes", 20, &readers)
            .figure(Figure::LongestWait(0)),
        equals("writes", "sequential writers in two classes", 30, &writers),
        equals(
            "mixed",
            "random reads and writes in two classes",
            25,
            &mixers,
        ),
        four_classes(),
        users(),
        arrival(
            "arrival",
            "a class reads alone, then a heavier one arrives",
            &readers,
        ),
        arrival(
            "arrival-writes",
            "a class writes alone, then a heavier one arrives",
            &writers,
        ),
        limit(
            "limit-writes",
            "writers under a limit of 20 MB/s",
            CallPattern::WRITE,
            "limit_write",
        ),
        limit(
            "limit-reads",
            "readers under a limit of 20 MB/s",
            CallPattern::READ,
            "limit_read",
        ),
        limit_stacked(),
    ]
}

pub fn demo() -> Scenario {
    let database = BenchLoad::new("database", 1, CallPattern::COMMIT);
    let backup = BenchLoad::new("backup", 3, CallPattern::WRITE);
    let both = |name| Phase::new(name, &[&database, &backup]).seconds(2, 9);
    let classes = [("backup", 20), ("database", 80)];
    Scenario::new("demo", "a database and a backup on one drive", &classes)
        .set("scheduler.policy", "fifo")
        .phase(Phase::new("database alone", &[&database]).seconds(1, 3))
        .phase(both("without QoS"))
        .phase(both("with QoS").set("scheduler.policy", "fair"))
}

fn two_classes(name: &'static str, about: &'static str, low_weight: u32) -> Scenario {
    Scenario::new(
        name,
        about,
        &[("low", low_weight), ("high", 100 - low_weight)],
    )
}

pub fn equals(
    name: &'static str,
    about: &'static str,
    low_weight: u32,
    low: &BenchLoad,
) -> Scenario {
    let high = BenchLoad::new("high", low.processes, low.work.clone());
    two_classes(name, about, low_weight)
        .phase(Phase::new("together", &[low, &high]))
        .figure(Figure::OfRaw(0))
}

fn four_classes() -> Scenario {
    let names = ["first", "second", "third", "committer"];
    let [a, b, c] = [0, 1, 2].map(|index| BenchLoad::new(names[index], 1, CallPattern::WRITE));
    let committer = BenchLoad::new(names[3], 1, CallPattern::COMMIT);
    let about = "three writers and a committer, in classes of equal weight";
    Scenario::new("four-classes", about, &names.map(|name| (name, 25)))
        .phase(Phase::new("together", &[&a, &b, &c, &committer]))
}

fn users() -> Scenario {
    let names = [0, 1, 2].map(|index| child_name("people", index));
    let [a, b, c] =
        [(0, "eight", 8), (1, "three", 3), (2, "one", 1)].map(|(index, name, processes)| {
            BenchLoad {
                name: name.to_owned(),
                ..BenchLoad::new(&names[index], processes, CallPattern::READ)
            }
        });
    let about = "users with 8, 3 and 1 readers, in automatic classes; needs root";
    Scenario::new(
        "users",
        about,
        &names.each_ref().map(|name| (name.as_str(), 100)),
    )
    .set("class.people.each.by", "user")
    .phase(Phase::new("together", &[&a, &b, &c]))
    .figure(Figure::OfRaw(0))
}

fn arrival(name: &'static str, about: &'static str, low: &BenchLoad) -> Scenario {
    let high = BenchLoad::new("high", low.processes, low.work.clone());
    two_classes(name, about, 20)
        .phase(Phase::new("alone", &[low]).seconds(3, 8))
        .phase(Phase::new("together", &[low, &high]).seconds(3, 8))
        .figure(Figure::OfRaw(0))
        .figure(Figure::Arrival(1))
}

fn limit(name: &'static str, about: &'static str, work: CallPattern, key: &str) -> Scenario {
    use IoMethod::{Buffered, Direct, Mapped};
    let mut scenario = Scenario::new(name, about, &[("limited", 100)])
        .set(&format!("class.limited.{key}"), "20MB/s")
        .set("class.limited.burst", "1MiB");
    for (phase, access, processes, call_bytes) in [
        ("buffered", Buffered, 1, 128 * KIB),
        ("buffered ×32", Buffered, 32, 128 * KIB),
        ("4 KiB", Buffered, 1, 4 * KIB),
        ("4 MiB", Buffered, 1, 4 * MIB),
        ("direct", Direct, 1, 128 * KIB),
        ("direct ×32", Direct, 32, 128 * KIB),
        ("mapped", Mapped, 1, 128 * KIB),
        ("mapped ×32", Mapped, 32, 128 * KIB),
    ] {
        let work = CallPattern {
            access,
            call_bytes,
            // Larger than the cache, together if not each.
            file_bytes: (256 * MIB / processes as u64).max(16 * MIB),
            ..work
        };
        let load = BenchLoad::new("limited", processes, work);
        scenario = scenario.phase(Phase::new(phase, &[&load]).seconds(4, 10).goal(&load, 20));
    }
    scenario
}

/// The kernel makes these calls on the process's behalf, under another identity.
fn limit_stacked() -> Scenario {
    let about = "a limit of 4 MB/s through overlayfs and through a loop device; needs root";
    let mut scenario = Scenario::new("limit-stacked", about, &[("limited", 100)])
        .set("class.limited.limit", "4MB/s");
    for (phase, route) in [("overlayfs", Route::Overlay), ("loop", Route::LoopDevice)] {
        for (verb, work) in [("writes", CallPattern::WRITE), ("reads", CallPattern::READ)] {
            let work = CallPattern {
                route,
                call_bytes: 128 * KIB,
                ..work
            };
            let load = BenchLoad {
                name: format!("{phase}-{verb}"),
                ..BenchLoad::new("limited", 1, work)
            };
            scenario = scenario.phase(
                Phase::new(&load.name, &[&load])
                    .seconds(1, 4)
                    .goal(&load, 4),
            );
        }
    }
    scenario
}
