//! A scenario's class file, and how its processes get into their classes.

use nix::unistd::geteuid;

use super::scenario::{BenchLoad, Scenario, WeightedClass};
use super::work::Work;
use crate::lab::bench::settings::{Setting, to_toml};

/// In a range that neither distributions nor systemd give out.
const FIRST_UID: u32 = 60_600;

/// PostgreSQL runs only as a user who has a name, and not as root.
const NOBODY: u32 = 65_534;

pub fn process_name(class: &str) -> String {
    format!("bench-{class}")
}

/// The name of a scenario's class at `index`, if that is an automatic child of `parent`.
pub fn child_name(parent: &str, index: usize) -> String {
    format!("{parent}/{}", FIRST_UID + index as u32)
}

impl WeightedClass {
    /// `None` unless it is an automatic child.
    pub(super) fn parent(&self) -> Option<&str> {
        self.name.split_once('/').map(|(parent, _)| parent)
    }
}

impl Scenario {
    pub(super) fn uid_of(&self, load: &BenchLoad) -> Option<u32> {
        self.uid(self.class_index(load))
    }

    /// Only root can give each class a user of its own. Otherwise the rules go by the process's name.
    fn uid(&self, class_index: usize) -> Option<u32> {
        let mut loads = self
            .loads()
            .filter(|load| self.class_index(load) == class_index);
        let uid = match loads.any(|load| load.work == Work::Pgbench) {
            true => NOBODY,
            false => FIRST_UID + class_index as u32,
        };
        geteuid().is_root().then_some(uid)
    }

    pub fn class_file(&self) -> String {
        self.changed_class_file(&[], "")
    }

    pub(super) fn changed_class_file(&self, changes: &[Setting], first_rules: &str) -> String {
        let weights: Vec<_> = (self.classes.iter())
            .filter(|class| class.parent().is_none())
            .map(|class| {
                Setting::new(
                    &format!("class.{}.weight", class.name),
                    &class.weight.to_string(),
                )
            })
            .collect();
        let mut text = to_toml(weights.iter().chain(&self.settings).chain(changes)) + first_rules;
        for (index, class) in self.classes.iter().enumerate() {
            let condition = match self.uid(index) {
                Some(uid) => format!("uid = {uid}"),
                None => format!("process = \"{}\"", process_name(&class.name)),
            };
            let name = class.parent().unwrap_or(&class.name);
            text += &format!("\n[[rule]]\nclass = \"{name}\"\n{condition}\n");
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use crate::config::Config;
    use crate::lab::bench::sharing::{catalog, demo};

    #[test]
    fn every_phase_of_every_scenario_has_a_valid_class_file() {
        for scenario in catalog().into_iter().chain([demo()]) {
            for phase in &scenario.phases {
                let text = scenario.changed_class_file(&phase.settings, phase.first_rules);
                let config = Config::parse(text).unwrap();
                for load in &phase.loads {
                    let parent = scenario.classes[scenario.class_index(load)].parent();
                    let class =
                        config.class(config.class_named(parent.unwrap_or(&load.class)).unwrap());
                    let keys = parent.map_or(class, |_| &class.each.as_ref().unwrap().keys);
                    assert_eq!(keys.weight, scenario.weight_of(load));
                }
            }
        }
    }
}
