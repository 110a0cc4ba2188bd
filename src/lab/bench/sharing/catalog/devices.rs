//! Volumes of several devices.

use super::isolation::equals;
use crate::device::Model;
use crate::lab::bench::MIB;
use crate::lab::bench::rig::DiskSet;
use crate::lab::bench::sharing::scenario::{BenchLoad, Figure, Phase, Scenario};
use crate::lab::bench::sharing::work::{CallPattern, IoMethod};

pub fn all() -> Vec<Scenario> {
    vec![
        pool(
            "pool-reads",
            "sequential readers on four disks",
            CallPattern::READ,
        ),
        pool(
            "pool-writes",
            "sequential writers on four disks",
            CallPattern::WRITE,
        ),
        tiers("tiers", "a's hit ratio changes while b's stays at 0.4", 1),
        tiers(
            "tiers-deep",
            "a's hit ratio changes, with eight readers in each class",
            8,
        ),
    ]
}

fn pool(name: &'static str, about: &'static str, work: CallPattern) -> Scenario {
    Scenario {
        disks: DiskSet {
            slow: &[Model::Hdd; 4],
            ..DiskSet::DRIVE
        },
        ..equals(name, about, 25, &BenchLoad::new("low", 8, work))
    }
    // The default size. For each disk, that is half the cache that the other benchmarks have.
    .set("cache.size", "256MiB")
}

/// Figure 2 of the reward scheduling paper. The solo phases measure how much cheaper the higher
/// hit ratio makes a request, which is the gain to expect.
fn tiers(name: &'static str, about: &'static str, processes: usize) -> Scenario {
    let load = |class, processes, hit_percent| {
        let work = CallPattern {
            file_bytes: 64 * MIB,
            access: IoMethod::Direct,
            hit_percent: Some(hit_percent),
            ..CallPattern::SEEK
        };
        BenchLoad::new(class, processes, work)
    };
    let alone = |name, hits| Phase::new(name, &[&load("a", 1, hits)]).seconds(1, 6);
    let b = load("b", processes, 40);
    let both = |name, hits| Phase::new(name, &[&load("a", processes, hits), &b]);
    let scenario = Scenario {
        disks: DiskSet {
            slow: &[Model::Hdd],
            fast: &[Model::Ssd],
            ..DiskSet::DRIVE
        },
        ..Scenario::new(name, about, &[("a", 100), ("b", 100)])
    };
    scenario
        .set("scheduler.policy", "reward")
        // So that only the fast tier makes hits.
        .set("cache.size", "16MiB")
        .phase(alone("alone 0.6", 60))
        .phase(alone("alone 0.9", 90))
        .phase(both("0.6", 60))
        .phase(both("0.9", 90))
        .phase(both("0.6 again", 60))
        .figure(Figure::against(1, 0))
        .figure(Figure::against(3, 2))
        .figure(Figure::against(4, 2))
}
