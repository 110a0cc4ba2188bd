use fastrand::Rng;

use crate::config::Tier::{self, Fast, Slow};
use crate::device::Model;
use crate::store::Format;
use crate::testing::durability::machine::Outage;
use crate::testing::durability::scenario::{Scenario, one_of};
use crate::testing::durability::simulation::{Cut, Event, Life, Simulation};
use crate::testing::seeds::for_each_seed;

const LIVES: usize = 5;

fn plain_life(cut: Cut) -> Life {
    Life {
        cut,
        event: None,
        unmounts: true,
    }
}

/// Lives the same life from `start` again and again, with the power cut one write later each time.
fn cut_at_every_write(start: &Simulation, seed: u64, life: impl Fn(u64) -> Life) {
    for writes in 0.. {
        let mut simulation = start.after(Outage::DaemonDeath, seed);
        let was_cut = simulation.live(&life(writes));
        let outage = [Outage::PowerCut, Outage::Mixed, Outage::PowerCut][writes as usize % 3];
        simulation.after(outage, seed << 32 | writes).finish();
        if !was_cut {
            assert!(writes > 3, "the life is too short to prove anything");
            return;
        }
    }
}

/// A new volume, on the model that `seed` picks.
fn short(format: Format, tiers: &[Tier], seed: u64) -> Simulation {
    let scenario = Scenario {
        model: Model::ALL[seed as usize % Model::ALL.len()],
        ..Scenario::short(format, tiers)
    };
    Simulation::new(scenario, Rng::with_seed(seed))
}

/// A volume whose daemon has just died in the middle of its work.
fn crashed(format: Format, tiers: &[Tier], seed: u64) -> Simulation {
    let mut simulation = short(format, tiers, seed);
    simulation.live(&Life {
        unmounts: false,
        ..plain_life(Cut::AtEnd)
    });
    simulation
}

/// Not by parity alone, which picks the pool in some tests.
fn format_for(seed: u64) -> Format {
    [Format::Two, Format::One, Format::One, Format::Two][seed as usize % 4]
}

fn cut_during(event: Event, tiers: &[Tier]) {
    for_each_seed(2, |seed| {
        let mut start = crashed(format_for(seed), tiers, seed);
        start.scenario.episodes = 3;
        cut_at_every_write(&start, seed, |writes| Life {
            cut: Cut::InEvent { writes },
            event: Some(event.clone()),
            unmounts: false,
        });
    });
}

#[test]
fn a_cut_at_any_write_of_a_short_history_loses_nothing_that_was_promised() {
    for_each_seed(2, |seed| {
        let tiers = [&[Slow][..], &[Slow, Fast]][seed as usize % 2];
        let start = short(format_for(seed), tiers, seed);
        cut_at_every_write(&start, seed, |writes| plain_life(Cut::InWork { writes }));
    });
}

#[test]
fn a_cut_at_any_write_of_a_recovery_loses_nothing_that_was_promised() {
    for_each_seed(1, |seed| {
        let start = crashed(format_for(seed), &[Slow, Slow], seed);
        cut_at_every_write(&start, seed, |writes| {
            plain_life(Cut::InRecovery { writes })
        });
    });
}

#[test]
fn a_cut_at_any_write_of_an_upgrade_loses_nothing_that_was_promised() {
    for_each_seed(2, |seed| {
        let tiers = [&[Slow][..], &[Slow, Fast, Slow]][seed as usize % 2];
        let start = crashed(Format::One, tiers, seed);
        cut_at_every_write(&start, seed, |writes| plain_life(Cut::InUpgrade { writes }));
    });
}

/// A volume that has crashed with two snapshots or more.
fn crashed_with_snapshots(tiers: &[Tier], seed: u64) -> Simulation {
    let mut simulation = short(Format::Two, tiers, seed);
    simulation.scenario.has_snapshots = true;
    for life in 0..20 {
        simulation = simulation.after(Outage::DaemonDeath, seed << 8 | life);
        simulation.live(&Life {
            unmounts: false,
            ..plain_life(Cut::AtEnd)
        });
        if simulation.album.certain().len() >= 2 {
            return simulation;
        }
    }
    panic!("no two snapshots were kept");
}

#[test]
fn a_cut_at_any_write_of_taking_and_deleting_snapshots_leaves_each_whole_or_gone() {
    for_each_seed(1, |seed| {
        let mut start = crashed_with_snapshots(&[Slow], seed);
        start.scenario.episodes = 8;
        cut_at_every_write(&start, seed, |writes| plain_life(Cut::InWork { writes }));
    });
}

#[test]
fn a_cut_at_any_write_of_a_rollback_leaves_it_done_or_not_done() {
    for_each_seed(2, |seed| {
        let start = crashed_with_snapshots([&[Slow][..], &[Slow, Fast]][seed as usize % 2], seed);
        cut_at_every_write(&start, seed, |writes| {
            plain_life(Cut::InRollback { writes })
        });
    });
}

#[test]
fn a_cut_at_any_write_of_adding_a_device_leaves_it_in_or_out() {
    cut_during(Event::Add(Fast), &[Slow]);
}

#[test]
fn a_cut_at_any_write_of_removing_a_device_leaves_it_in_or_out() {
    cut_during(Event::Remove, &[Slow, Slow]);
}

#[test]
fn a_cut_at_any_write_of_growing_loses_nothing() {
    cut_during(Event::Grow, &[Slow, Fast]);
}

/// Gives the volume after its last crash, how many cuts came before a life's end, and how many
/// left snapshots to check.
fn random_lives(seed: u64) -> (Simulation, usize, usize) {
    let mut rng = Rng::with_seed(seed);
    let mut simulation = Simulation::new(Scenario::random(&mut rng), rng.fork());
    let (mut early_cuts, mut with_snapshots) = (0, 0);
    for _ in 0..LIVES {
        early_cuts += usize::from(simulation.live(&Life::random(&mut rng)));
        with_snapshots += usize::from(!simulation.album.is_empty());
        let outage = one_of(
            &mut rng,
            [
                Outage::PowerCut,
                Outage::PowerCut,
                Outage::DaemonDeath,
                Outage::Mixed,
            ],
        );
        simulation = simulation.after(outage, rng.u64(..));
    }
    (simulation, early_cuts, with_snapshots)
}

#[test]
fn random_crashes_and_faults_under_concurrent_classes_lose_nothing_that_was_promised() {
    let (mut crashes, mut early_cuts, mut with_snapshots) = (0, 0, 0);
    for_each_seed(6, |seed| {
        let (simulation, cuts, pictured) = random_lives(seed);
        simulation.finish();
        (crashes, early_cuts) = (crashes + LIVES, early_cuts + cuts);
        with_snapshots += pictured;
    });
    println!(
        "{crashes} crashes, {early_cuts} of them in the middle of work or recovery, {with_snapshots} with snapshots"
    );
}

#[test]
fn a_seed_replays_to_the_same_bytes() {
    let media = |seed| random_lives(seed).0.machine.media();
    assert!(media(1) == media(1));
}
