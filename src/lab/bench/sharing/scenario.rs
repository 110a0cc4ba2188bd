//! A benchmark as a value: classes, and who runs in each of a series of phases.

use std::ops::Range;

use super::work::Work;
use crate::lab::bench::rig::DiskSet;
use crate::lab::bench::{MB, Setting};
use crate::runtime::{Nanos, SECOND};

#[derive(Clone)]
pub struct Scenario {
    pub name: &'static str,
    pub about: &'static str,
    pub(super) disks: DiskSet,
    pub(super) classes: Vec<WeightedClass>,
    pub(super) settings: Vec<Setting>,
    pub(super) phases: Vec<Phase>,
    pub(super) figures: Vec<Figure>,
    /// The load that the user may give other work, and other neighbours than those after the
    /// first phase.
    pub(super) victim: Option<BenchLoad>,
}

#[derive(Clone)]
pub struct WeightedClass {
    pub name: String,
    pub weight: u32,
}

/// A warm-up, and then the window in which all are counted.
#[derive(Clone)]
pub struct Phase {
    pub name: String,
    pub warm_up: Nanos,
    pub window: Nanos,
    pub loads: Vec<BenchLoad>,
    /// Put in force at its start, by a reload.
    pub settings: Vec<Setting>,
    /// Rules in TOML that the same reload puts before those of the classes.
    pub first_rules: &'static str,
    /// Are all processes ended before it, and the volume mounted anew?
    pub remounts: bool,
    /// At its start, this class reserves this part of the operations that it had in the last window.
    pub reserves: Option<(&'static str, f64)>,
    /// The bytes a second that loads should get, by name, to be shown beside what they get.
    pub goals: Vec<(String, f64)>,
}

/// Some processes of one class that do the same. A load that is also in the next phase runs on;
/// loads of the same name use the same files.
#[derive(Clone, PartialEq)]
pub struct BenchLoad {
    pub name: String,
    pub class: String,
    pub processes: usize,
    pub work: Work,
    /// The name and value of an extended attribute of its files.
    pub xattr: Option<(&'static str, &'static str)>,
}

/// A conclusion to draw from the phases, which are given by their index.
#[derive(Clone, Copy)]
pub enum Figure {
    /// The total of a phase as a part of the raw device's streaming rate.
    OfRaw(usize),
    /// The rate of each load in `phase` as a part of its rate in `baseline`.
    Against { phase: usize, baseline: usize },
    /// How soon the loads that arrive in a phase have their rate.
    Arrival(usize),
    /// The longest that any call of a phase took.
    LongestWait(usize),
}

impl Scenario {
    /// One drive, a small cache, and no phases yet.
    pub(super) fn new(name: &'static str, about: &'static str, classes: &[(&str, u32)]) -> Self {
        let class = |&(name, weight): &(&str, u32)| WeightedClass {
            name: name.to_owned(),
            weight,
        };
        Self {
            name,
            about,
            disks: DiskSet::DRIVE,
            classes: classes.iter().map(class).collect(),
            settings: vec![Setting::new("cache.size", "128MiB")],
            phases: Vec::new(),
            figures: Vec::new(),
            victim: None,
        }
    }

    pub(super) fn set(mut self, key: &str, value: &str) -> Self {
        self.settings.push(Setting::new(key, value));
        self
    }

    pub(super) fn phase(mut self, phase: Phase) -> Self {
        self.phases.push(phase);
        self
    }

    pub(super) fn figure(mut self, figure: Figure) -> Self {
        self.figures.push(figure);
        self
    }

    /// Does its class file have a say in the shares beyond the weights?
    pub(super) fn sets_rates(&self) -> bool {
        let is_rate = |key: &str| {
            [".reserve", ".limit", ".parent"]
                .iter()
                .any(|word| key.contains(word))
        };
        self.settings.iter().any(|setting| is_rate(&setting.key))
    }

    pub(super) fn weight_of(&self, load: &BenchLoad) -> u32 {
        self.classes[self.class_index(load)].weight
    }

    pub(super) fn class_index(&self, load: &BenchLoad) -> usize {
        let index = self
            .classes
            .iter()
            .position(|class| class.name == load.class);
        index.expect("every load is in one of its scenario's classes")
    }

    /// Each phase's window, from the start of the first phase.
    pub(super) fn windows(&self) -> Vec<Range<Nanos>> {
        let mut end = 0;
        let window = |phase: &Phase| {
            end += phase.warm_up + phase.window;
            end - phase.window..end
        };
        self.phases.iter().map(window).collect()
    }

    /// The loads of every phase.
    pub(super) fn loads(&self) -> impl Iterator<Item = &BenchLoad> {
        self.phases.iter().flat_map(|phase| &phase.loads)
    }

    /// The phases that run on each mount.
    pub(super) fn mounts(&self) -> impl Iterator<Item = Range<usize>> {
        let mut end = 0;
        let groups = self.phases.chunk_by(|_, next| !next.remounts);
        groups.map(move |phases| {
            end += phases.len();
            end - phases.len()..end
        })
    }

    /// Each load, with the phases through which it runs without a break.
    pub(super) fn stints(&self) -> Vec<(&BenchLoad, Range<usize>)> {
        let mut stints: Vec<(&BenchLoad, Range<usize>)> = Vec::new();
        for (index, phase) in self.phases.iter().enumerate() {
            for load in &phase.loads {
                let running = (stints.iter_mut())
                    .find(|(other, phases)| *other == load && phases.end == index)
                    .filter(|_| !phase.remounts);
                match running {
                    Some((_, phases)) => phases.end += 1,
                    None => stints.push((load, index..index + 1)),
                }
            }
        }
        stints
    }
}

impl Figure {
    pub fn against(phase: usize, baseline: usize) -> Self {
        Self::Against { phase, baseline }
    }
}

impl Phase {
    pub fn new(name: &str, loads: &[&BenchLoad]) -> Self {
        Self {
            name: name.to_owned(),
            warm_up: 3 * SECOND,
            window: 15 * SECOND,
            loads: loads.iter().map(|&load| load.clone()).collect(),
            settings: Vec::new(),
            first_rules: "",
            remounts: false,
            reserves: None,
            goals: Vec::new(),
        }
    }

    pub fn changes_class_file(&self) -> bool {
        !self.settings.is_empty() || !self.first_rules.is_empty() || self.reserves.is_some()
    }

    pub fn seconds(mut self, warm_up: u64, window: u64) -> Self {
        (self.warm_up, self.window) = (warm_up * SECOND, window * SECOND);
        self
    }

    pub fn goal(mut self, load: &BenchLoad, mb_per_second: u32) -> Self {
        self.goals
            .push((load.name.clone(), f64::from(mb_per_second) * MB));
        self
    }

    pub fn set(mut self, key: &str, value: &str) -> Self {
        self.settings.push(Setting::new(key, value));
        self
    }
}

impl BenchLoad {
    pub fn new(class: &str, processes: usize, work: impl Into<Work>) -> Self {
        Self {
            name: class.to_owned(),
            class: class.to_owned(),
            processes,
            work: work.into(),
            xattr: None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lab::bench::sharing::work::CallPattern;

    #[test]
    fn a_load_runs_on_through_neighbouring_phases_and_starts_anew_after_a_gap() {
        let [a, b] = ["a", "b"].map(|class| BenchLoad::new(class, 1, CallPattern::READ));
        let scenario = Scenario::new("test", "", &[("a", 1), ("b", 1)])
            .phase(Phase::new("", &[&a]).seconds(1, 2))
            .phase(Phase::new("", &[&a, &b]).seconds(0, 4))
            .phase(Phase::new("", &[&b]).seconds(1, 1))
            .phase(Phase::new("", &[&a]).seconds(1, 1));
        let stints = scenario.stints().into_iter();
        let stints: Vec<_> = stints.map(|(load, phases)| (&*load.name, phases)).collect();
        assert_eq!(stints, [("a", 0..2), ("b", 1..3), ("a", 3..4)]);
        let windows =
            [(1, 3), (3, 7), (8, 9), (10, 11)].map(|(from, to)| from * SECOND..to * SECOND);
        assert_eq!(scenario.windows(), windows);
    }

    #[test]
    fn no_load_runs_on_through_a_remount() {
        let load = BenchLoad::new("a", 1, CallPattern::READ);
        let mut scenario = Scenario::new("test", "", &[("a", 1)]);
        scenario.phases = vec![Phase::new("", &[&load]); 3];
        scenario.phases[2].remounts = true;
        assert!(scenario.mounts().eq([0..2, 2..3]));
        let stints = scenario.stints().into_iter();
        assert!(stints.map(|(_, phases)| phases).eq([0..2, 2..3]));
    }
}
