//! A committer and a lone reader keep their shares beside neighbours that a seed makes up.

use fastrand::Rng;

use super::archive::rig_with_archive;
use super::neighbours::LEAST_KEPT_PERCENT;
use super::random_calls::{Call, Caller};
use super::rig::{Contest, FILE_BYTES};
use super::tally::{Figures, Tally};
use super::work::{Process, Work};
use crate::device::Model;
use crate::runtime::{MICROSECOND, Nanos};
use crate::testing::seeds::for_each_seed;

/// The neighbours together make at most one call in this time, which bounds what the test costs.
const CALL_INTERVAL: Nanos = 500 * MICROSECOND;

#[derive(Debug)]
struct Scenario {
    model: Model,
    cache_mebibytes: u32,
    /// The part of all weights that the class `high` has.
    percent: u32,
    neighbours: Vec<Neighbour>,
}

/// A class of processes that all draw their calls from one mix.
#[derive(Debug)]
struct Neighbour {
    weight: u32,
    processes: u64,
    mix: Vec<Call>,
}

impl Neighbour {
    /// Most mixes have few kinds of call, since a kind that harms would be diluted among many.
    fn random(rng: &mut Rng) -> Self {
        let kinds = rng.choice([1, 1, 2, 2, 3, 4, 8, 64]).unwrap();
        Self {
            weight: rng.u32(1..=10),
            processes: rng.choice([1, 2, 4, 16]).unwrap(),
            mix: (0..kinds).map(|_| rng.choice(Call::ALL).unwrap()).collect(),
        }
    }
}

impl Scenario {
    fn random(rng: &mut Rng) -> Self {
        use Model::{Cloud, Drive, Hdd, Ssd};
        Self {
            model: rng
                .choice([Drive, Drive, Drive, Drive, Cloud, Hdd, Ssd])
                .unwrap(),
            cache_mebibytes: rng.choice([4, 16, 32]).unwrap(),
            percent: rng.choice([25, 50, 80, 80, 80, 90]).unwrap(),
            neighbours: (0..rng.u32(1..=3))
                .map(|_| Neighbour::random(rng))
                .collect(),
        }
    }

    fn class_file(&self, policy: &str) -> String {
        let others: u32 = self.neighbours.iter().map(|class| class.weight).sum();
        let mut text = format!(
            "scheduler.policy = '{policy}'\ncache.size = '{}MiB'\nclass.high.weight = {}\n",
            self.cache_mebibytes,
            others * self.percent
        );
        for (index, class) in self.neighbours.iter().enumerate() {
            text += &format!(
                "class.low{index}.weight = {}\n",
                class.weight * (100 - self.percent)
            );
        }
        text
    }

    fn contest(&self, policy: &str, work: Work, seed: u64) -> Contest {
        let (rig, archive) = rig_with_archive(self.model, &self.class_file(policy), seed);
        let sources: Vec<_> = self
            .neighbours
            .iter()
            .map(|_| rig.file(FILE_BYTES))
            .collect();
        let think = CALL_INTERVAL
            * self
                .neighbours
                .iter()
                .map(|class| class.processes)
                .sum::<u64>();
        rig.contest(work, 1, || {
            let tally = Tally::default();
            for (index, (class, source)) in self.neighbours.iter().zip(sources).enumerate() {
                for _ in 0..class.processes {
                    let (archive, source, mix) =
                        (archive.clone(), source.clone(), class.mix.clone());
                    rig.spawn(&format!("low{index}"), &tally, async move |process| {
                        Caller::new(process, archive, source)
                            .await?
                            .run(mix, think)
                            .await
                    });
                }
            }
            tally
        })
    }

    /// A class with another weight than 80% must keep as much in proportion.
    fn least_kept_percent(&self) -> f64 {
        LEAST_KEPT_PERCENT * f64::from(self.percent) / 80.0
    }
}

#[test]
fn a_committer_and_a_reader_keep_their_shares_beside_random_neighbours() {
    for_each_seed(3, |seed| {
        let scenario = Scenario::random(&mut Rng::with_seed(seed));
        println!("seed {seed}: {scenario:?}");
        let mut figures = Figures::default();
        for work in [Work::Commit, Work::LoneRead] {
            let contest = scenario.contest("fair", work, seed);
            figures.require(
                contest.kept_percent >= scenario.least_kept_percent()
                    && contest.low.per_second() > 0.0,
                format!("{work:?}: {contest}"),
            );
        }
        figures.assert_met();
    });
}

#[test]
fn a_neighbour_that_makes_every_call_takes_both_shares_under_fifo_and_neither_under_fair() {
    let scenario = Scenario {
        model: Model::Drive,
        cache_mebibytes: 16,
        percent: 80,
        neighbours: vec![Neighbour {
            weight: 1,
            processes: 4,
            mix: Call::ALL.to_vec(),
        }],
    };
    for work in [Work::Commit, Work::LoneRead] {
        for (policy, isolates) in [("fifo", false), ("fair", true)] {
            let contest = scenario.contest(policy, work, 0);
            println!("{work:?} under {policy}: {contest}");
            assert_eq!(
                contest.kept_percent >= scenario.least_kept_percent(),
                isolates
            );
        }
    }
}

#[test]
fn each_kind_of_call_succeeds_at_times() {
    let (rig, archive) = rig_with_archive(Model::Instant, "", 0);
    let (source, mut never) = (rig.file(FILE_BYTES), Call::ALL.to_vec());
    let process = Process {
        fs: rig.fs.clone(),
        pass: rig.pass("default"),
        root: rig.root.clone(),
        tally: Tally::default(),
    };
    rig.runtime.block_on(async {
        let mut caller = Caller::new(process, archive, source).await.unwrap();
        for call in Call::ALL.repeat(50) {
            if caller.make(call).await.is_ok() {
                never.retain(|&kind| kind != call);
            }
        }
    });
    assert_eq!(never, []);
}
