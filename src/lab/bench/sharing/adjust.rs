//! The user's changes to a scenario.

use anyhow::{Context, Result, ensure};

use super::neighbour::{Neighbour, WorkKind};
use super::scenario::{Scenario, WeightedClass};
use super::work::{Program, Work};
use crate::lab::bench::Setting;
use crate::runtime::Nanos;

#[derive(Default)]
pub struct Adjustments {
    pub victim: Option<WorkKind>,
    /// They take the place of the scenario's own.
    pub neighbours: Vec<Neighbour>,
    /// How many files the loads that look up or unpack many have.
    pub files: Option<u32>,
    /// One for each class. With more, the first class is repeated.
    pub weights: Vec<u32>,
    /// One for each class, or one for all.
    pub processes: Vec<usize>,
    pub warm_up: Option<Nanos>,
    pub window: Option<Nanos>,
    pub settings: Vec<Setting>,
}

impl Scenario {
    pub fn adjusted(mut self, adjustments: &Adjustments) -> Result<Self> {
        if adjustments.victim.is_some() || !adjustments.neighbours.is_empty() {
            self = self.recast(adjustments.victim, &adjustments.neighbours)?;
        }
        if !adjustments.weights.is_empty() {
            self.reweigh(&adjustments.weights)?;
        }
        if !adjustments.processes.is_empty() {
            self.recount(&adjustments.processes)?;
        }
        for phase in &mut self.phases {
            phase.warm_up = adjustments.warm_up.unwrap_or(phase.warm_up);
            phase.window = adjustments.window.unwrap_or(phase.window);
            for load in &mut phase.loads {
                if let Work::LookUps { files, .. } | Work::Program(Program::Untar { files }) =
                    &mut load.work
                {
                    *files = adjustments.files.unwrap_or(*files);
                }
            }
        }
        self.settings.extend(adjustments.settings.iter().cloned());
        Ok(self)
    }

    fn recast(mut self, victim_kind: Option<WorkKind>, neighbours: &[Neighbour]) -> Result<Self> {
        let mut victim = self
            .victim
            .take()
            .with_context(|| format!("{} has no victim; try commit, lone or pgbench", self.name))?;
        self.about = "a victim beside its neighbours";
        if let Some(kind) = victim_kind {
            victim.work = Neighbour::from(kind).work;
            let loads = self.phases.iter_mut().flat_map(|phase| &mut phase.loads);
            for load in loads.filter(|load| load.name == victim.name) {
                load.clone_from(&victim);
            }
        }
        Ok(match neighbours {
            [] => self,
            _ => self.beside(victim, neighbours),
        })
    }

    fn reweigh(&mut self, weights: &[u32]) -> Result<()> {
        let (name, classes) = (self.name, self.classes.len());
        ensure!(
            weights.len() >= classes,
            "{name} has {classes} classes; give --weights at least that many values"
        );
        let first = self.classes[0].name.clone();
        for index in 1..=weights.len() - classes {
            let name = format!("{first}{}", index + 1);
            for phase in &mut self.phases {
                let originals = phase.loads.iter().filter(|load| load.class == first);
                let mut copies: Vec<_> = originals.cloned().collect();
                for copy in &mut copies {
                    copy.name = format!("{}{}", copy.name, index + 1);
                    copy.class.clone_from(&name);
                }
                phase.loads.extend(copies);
            }
            let prefix = format!("class.{first}.");
            let copies = self.settings.iter().filter_map(|setting| {
                let key = setting.key.strip_prefix(&prefix)?;
                Some(Setting::new(&format!("class.{name}.{key}"), &setting.value))
            });
            self.settings.extend(copies.collect::<Vec<_>>());
            self.classes
                .insert(index, WeightedClass { name, weight: 0 });
        }
        for (class, &weight) in self.classes.iter_mut().zip(weights) {
            class.weight = weight;
        }
        Ok(())
    }

    fn recount(&mut self, counts: &[usize]) -> Result<()> {
        let (name, classes) = (self.name, self.classes.len());
        ensure!(
            [1, classes].contains(&counts.len()),
            "{name} has {classes} classes; give --processes one value, or one for each"
        );
        for (class, &count) in self.classes.iter().zip(counts.iter().cycle()) {
            let loads = self.phases.iter_mut().flat_map(|phase| &mut phase.loads);
            for load in loads.filter(|load| load.class == class.name) {
                load.processes = count;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lab::bench::sharing::catalog;

    fn reads_with(weights: &[u32], processes: &[usize]) -> Result<Scenario> {
        catalog().remove(0).adjusted(&Adjustments {
            weights: weights.to_vec(),
            processes: processes.to_vec(),
            ..Adjustments::default()
        })
    }

    #[test]
    fn more_weights_make_more_classes() {
        let scenario = reads_with(&[10, 30, 60], &[1, 2, 3]).unwrap();
        let loads = scenario.phases[0].loads.iter();
        let found: Vec<_> = loads
            .map(|load| (&*load.class, scenario.weight_of(load), load.processes))
            .collect();
        assert_eq!(found, [("low", 10, 1), ("high", 60, 3), ("low2", 30, 2)]);
    }

    #[test]
    fn a_new_victim_meets_each_new_neighbour_on_a_mount_of_its_own() {
        let lone = catalog().into_iter().find(|each| each.name == "lone");
        let adjustments = Adjustments {
            victim: Some(WorkKind::Dd),
            neighbours: vec![WorkKind::Stat.into(), WorkKind::Spin.into()],
            ..Adjustments::default()
        };
        let scenario = lone.unwrap().adjusted(&adjustments).unwrap();
        let names = scenario.phases.iter().map(|phase| &phase.name);
        assert!(names.eq(["alone", "stat", "spin"]));
        assert!(scenario.mounts().eq([0..2, 2..3]));
        let victims = scenario.loads().filter(|load| load.class == "high");
        let works: Vec<_> = victims.map(|load| &load.work).collect();
        assert_eq!(works, [&Work::Program(Program::Dd); 3]);
    }

    #[test]
    fn lists_that_do_not_fit_the_classes_are_refused() {
        let message = |result: Result<Scenario>| result.err().unwrap().to_string();
        assert!(message(reads_with(&[10], &[])).contains("--weights"));
        assert!(message(reads_with(&[], &[1, 2, 3])).contains("--processes"));
    }
}
