//! Guaranteed rates, for classes and for files.

use crate::lab::bench::sharing::scenario::{BenchLoad, Figure, Phase, Scenario};
use crate::lab::bench::sharing::work::CallPattern;

pub fn all() -> Vec<Scenario> {
    vec![
        joins(
            "reservations",
            "three writers join, with 5, 15 and 20 MB/s reserved of 40",
            false,
        ),
        joins(
            "maximizer",
            "the three writers again, with the bandwidth maximizer",
            true,
        ),
        file_rates(),
        obis_modes(),
        thinker(),
        wrong_profile(),
    ]
}

/// Figures 8 to 10 of the AQuA paper.
fn joins(name: &'static str, about: &'static str, maximizer: bool) -> Scenario {
    let [a, b, c] =
        ["first", "second", "third"].map(|class| BenchLoad::new(class, 1, CallPattern::WRITE));
    let one = Phase::new("one", &[&a]).seconds(5, 10);
    let three = Phase::new("three", &[&a, &b, &c]).seconds(5, 15);
    Scenario::new(
        name,
        about,
        &[("first", 100), ("second", 100), ("third", 100)],
    )
    .set("scheduler.policy", "htb")
    .set("scheduler.capacity", "40MB/s")
    .set("scheduler.maximizer", &maximizer.to_string())
    .set("class.first.reserve", "5MB/s")
    .set("class.second.reserve", "15MB/s")
    .set("class.third.reserve", "20MB/s")
    .phase(if maximizer { one } else { one.goal(&a, 40) })
    .phase(Phase::new("two", &[&a, &b]).seconds(5, 10))
    .phase(three.goal(&a, 5).goal(&b, 15).goal(&c, 20))
}

/// All in one class, so that only the files' rates tell them apart.
fn with_file_rates(name: &'static str, about: &'static str) -> Scenario {
    Scenario::new(name, about, &[("media", 100)])
        .set("scheduler.policy", "obis")
        .set("scheduler.capacity", "60MB/s")
}

fn media(name: &str, processes: usize, work: CallPattern, rate: Option<&'static str>) -> BenchLoad {
    let attribute = match work.read_percent {
        0 => "user.qosfs.write_rate",
        _ => "user.qosfs.read_rate",
    };
    BenchLoad {
        name: name.to_owned(),
        xattr: rate.map(|rate| (attribute, rate)),
        ..BenchLoad::new("media", processes, work)
    }
}

fn file_rates() -> Scenario {
    let player = media("player", 1, CallPattern::READ, Some("2MB/100ms"));
    let recorder = media("recorder", 1, CallPattern::WRITE, Some("15MB/s"));
    let readers = media("readers", 4, CallPattern::READ, None);
    let writers = media("writers", 3, CallPattern::WRITE, None);
    let phase = Phase::new("together", &[&player, &recorder, &readers, &writers]).seconds(6, 15);
    with_file_rates(
        "file-rates",
        "two files with rates beside greedy readers and writers",
    )
    .phase(phase.goal(&player, 20).goal(&recorder, 15))
}

/// Each newcomer defeats one more mode: files that exceed their rates, then files with no
/// rates, then rates that the disk cannot give.
fn obis_modes() -> Scenario {
    let player = media("player", 1, CallPattern::READ, Some("30MB/s"));
    let slow = media("slow", 4, CallPattern::READ, Some("4MB/s"));
    let greedy = media("greedy", 4, CallPattern::READ, None);
    let excess = media("excess", 2, CallPattern::READ, Some("60MB/s"));
    let loads = [&player, &slow, &greedy, &excess];
    let mut scenario = with_file_rates("obis-modes", "load rises and falls through the four modes")
        .set("scheduler.admission", "advise");
    for (name, count) in [
        ("player", 1),
        ("+ slow", 2),
        ("+ greedy", 3),
        ("+ excess", 4),
        ("- excess", 3),
        ("- greedy", 2),
        ("- slow", 1),
    ] {
        scenario = scenario.phase(Phase::new(name, &loads[..count]).seconds(7, 5));
    }
    scenario
}

fn thinker() -> Scenario {
    let work = CallPattern {
        think_micros: 2000,
        ..CallPattern::SEEK
    };
    let (thinker, bulk) = (
        BenchLoad::new("thinker", 1, work),
        BenchLoad::new("bulk", 4, CallPattern::READ),
    );
    let about = "a reader that thinks for 2 ms reserves 70% of its solo rate";
    Scenario::new("thinker", about, &[("bulk", 95), ("thinker", 5)])
        .set("scheduler.capacity", "100MB/s")
        .set("scheduler.admission", "advise")
        .phase(Phase::new("alone", &[&thinker]).seconds(1, 8))
        .phase(Phase {
            reserves: Some(("thinker", 0.7)),
            ..Phase::new("together", &[&thinker, &bulk])
        })
        .figure(Figure::against(1, 0))
}

fn wrong_profile() -> Scenario {
    let reader = BenchLoad::new("reader", 1, CallPattern::READ);
    let phase = |name, capacity| {
        let phase = Phase::new(name, &[&reader]).seconds(3, 8);
        phase.set("scheduler.capacity", capacity)
    };
    let about = "one class, with a capacity four times too high and too low";
    Scenario::new("wrong-profile", about, &[("reader", 100)])
        .set("scheduler.capacity", "400MB/s")
        .set("class.reader.reserve", "10MB/s")
        .phase(phase("too high", "400MB/s"))
        .phase(phase("too low", "25MB/s"))
        .figure(Figure::OfRaw(0))
        .figure(Figure::OfRaw(1))
}
