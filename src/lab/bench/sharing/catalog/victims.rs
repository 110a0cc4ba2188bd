//! One process with 80% of the weight, and how much of its rate it keeps beside a neighbour.

use crate::device::Model;
use crate::lab::bench::rig::DiskSet;
use crate::lab::bench::sharing::neighbour::{Neighbour, WorkKind};
use crate::lab::bench::sharing::scenario::{BenchLoad, Figure, Phase, Scenario};
use crate::lab::bench::sharing::work::{CallPattern, FileCall, Filling, Work};
use crate::lab::bench::{GIB, KIB};

const CLASSES: [(&str, u32); 2] = [("low", 20), ("high", 80)];

pub fn all() -> Vec<Scenario> {
    vec![
        together(
            "lone",
            "one random reader beside sequential readers",
            CallPattern::SEEK,
            &BenchLoad::new("low", 4, CallPattern::READ),
        ),
        together(
            "commit",
            "one committer beside sequential writers",
            CallPattern::COMMIT,
            &BenchLoad::new("low", 3, CallPattern::WRITE),
        ),
        tier_commit(),
        pgbench(),
        extents(),
        deep_opens(),
        deletion(
            "delete-large",
            "a committer while a file of 100 GiB is deleted",
            100 * GIB,
            Filling::Data,
        ),
        deletion(
            "delete-fragmented",
            "a committer while a file of 500,000 extents is deleted",
            500_000 * 8 * KIB,
            Filling::Fragments,
        ),
    ]
}

fn together(
    name: &'static str,
    about: &'static str,
    work: CallPattern,
    low: &BenchLoad,
) -> Scenario {
    let high = BenchLoad::new("high", 1, work);
    let scenario = Scenario::new(name, about, &CLASSES)
        .phase(Phase::new("alone", &[&high]).seconds(1, 5))
        .phase(Phase::new("together", &[low, &high]))
        .figure(Figure::against(1, 0));
    Scenario {
        victim: Some(high),
        ..scenario
    }
}

fn tier_commit() -> Scenario {
    let about = "a committer on the fast tier beside a writer on the slow one";
    let writer = BenchLoad::new("low", 1, CallPattern::WRITE);
    Scenario {
        disks: DiskSet {
            fast: &[Model::Ssd],
            ..DiskSet::DRIVE
        },
        ..together("tier-commit", about, CallPattern::COMMIT, &writer)
    }
    .set("class.high.tier", "fast")
    .set("class.low.tier", "slow")
}

fn pgbench() -> Scenario {
    let database = BenchLoad::new("high", 1, Work::Pgbench);
    let about = "pgbench with four clients beside tar; needs PostgreSQL";
    Scenario::new("pgbench", about, &CLASSES)
        .phase(Phase::new("alone", &[&database]).seconds(2, 8))
        .beside(database, &[WorkKind::Tar.into()])
}

fn on_an_image(name: &'static str, about: &'static str) -> Scenario {
    Scenario {
        disks: DiskSet::IMAGE,
        ..Scenario::new(name, about, &CLASSES)
    }
}

/// On a fast image the processors are the bound, and any busy neighbour takes its part of them.
/// So the baseline has busy loops. The reader is sequential, since its read-ahead shares the
/// kernel's queue with the prefetches.
fn extents() -> Scenario {
    use WorkKind::{SeekHole, Spin, Willneed};
    let reader = BenchLoad::new("high", 1, CallPattern::READ);
    let spinners = Neighbour::from(Spin).load("low");
    let about = "a reader beside a limited class's prefetches and seeks among 100,000 extents";
    on_an_image("extents", about)
        .set("class.low.limit", "1MB/s")
        .phase(Phase::new("busy processors", &[&spinners, &reader]).seconds(1, 5))
        .beside(reader, &[Willneed.into(), SeekHole.into()])
}

fn deep_opens() -> Scenario {
    let committer = BenchLoad::new("high", 1, CallPattern::COMMIT);
    let openers = Neighbour::from(WorkKind::DeepOpens).load("low");
    let both = |name| Phase::new(name, &[&openers, &committer]).seconds(1, 5);
    let about = "a committer beside opens 1,000 directories deep, without and with a path rule";
    on_an_image("deep-opens", about)
        .phase(both("no path rule"))
        .phase(Phase {
            first_rules: "[[rule]]\nclass = \"low\"\npath = \"/backups\"\n",
            ..both("path rule")
        })
        .figure(Figure::against(1, 0))
}

fn deletion(
    name: &'static str,
    about: &'static str,
    file_bytes: u64,
    contents: Filling,
) -> Scenario {
    let work = Work::OnFile {
        call: FileCall::Delete,
        file_bytes,
        contents,
    };
    let (low, high) = (
        BenchLoad::new("low", 1, work),
        BenchLoad::new("high", 1, CallPattern::COMMIT),
    );
    let scenario = Scenario {
        disks: DiskSet {
            size_bytes: 2 * file_bytes,
            ..DiskSet::DRIVE
        },
        ..Scenario::new(name, about, &CLASSES)
    };
    scenario
        .phase(Phase::new("alone", &[&high]).seconds(1, 5))
        .phase(Phase::new("deleting", &[&low, &high]).seconds(0, 15))
        .figure(Figure::against(1, 0))
}
