//! The rules, applied to one caller as far as they can be without knowing the file.

use parking_lot::Mutex;

use super::cgroups;
use super::facts::Facts;
use crate::config::{By, ClassId, Condition, Config, Member};

const MAX_KEPT_PATH_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    /// An index into the rules.
    Rule(usize),
    Run(ClassId),
    NoRule,
}

pub struct AppliedRules {
    /// A bit for each rule that would decide if the file's path matched. They are bits because
    /// thousands of threads may each have thousands of such rules.
    by_path: Vec<u64>,
    otherwise: Decision,
    /// The last path and its decision, since a thread tends to stay with one file.
    last_path: Mutex<Option<(Vec<u8>, Decision)>>,
}

impl AppliedRules {
    pub fn to(config: &Config, facts: &Facts) -> Self {
        let mut applied = Self {
            by_path: Vec::new(),
            otherwise: Decision::NoRule,
            last_path: Mutex::default(),
        };
        let allows = |class: &ClassId| config.allows(*class, facts.uid, &facts.gids);
        let run_class = (facts.run_class.as_ref()).and_then(|name| config.class_named(name));
        if let Some(class) = run_class.filter(allows) {
            applied.otherwise = Decision::Run(class);
            return applied;
        }
        for (index, rule) in config.rules.iter().enumerate() {
            if facts.meet_all(&rule.conditions) && allows(&rule.class) {
                if rule.paths().is_none() {
                    applied.otherwise = Decision::Rule(index);
                    break;
                }
                applied.by_path.resize(index / 64 + 1, 0);
                applied.by_path[index / 64] |= 1 << (index % 64);
            }
        }
        applied
    }

    pub fn needs_path(&self) -> bool {
        !self.by_path.is_empty()
    }

    pub fn decide(&self, config: &Config, path: Option<&[u8]>) -> Decision {
        let Some(path) = path.filter(|_| self.needs_path()) else {
            return self.otherwise;
        };
        let mut last = self.last_path.lock();
        if let Some((_, decision)) = last.as_ref().filter(|(last, _)| last == path) {
            return *decision;
        }
        let matching = (self.rules_by_path()).find(|index| config.rules[*index].covers_path(path));
        let decision = matching.map_or(self.otherwise, Decision::Rule);
        *last = (path.len() <= MAX_KEPT_PATH_BYTES).then(|| (path.to_vec(), decision));
        decision
    }

    /// Every decision that some file could lead to.
    pub fn decisions(&self) -> impl Iterator<Item = Decision> {
        self.rules_by_path()
            .map(Decision::Rule)
            .chain([self.otherwise])
    }

    fn rules_by_path(&self) -> impl Iterator<Item = usize> {
        let words = self
            .by_path
            .iter()
            .enumerate()
            .filter(|(_, word)| **word != 0);
        words.flat_map(|(place, word)| {
            let bits = (0..64).filter(move |bit| word >> bit & 1 != 0);
            bits.map(move |bit| place * 64 + bit)
        })
    }
}

impl Decision {
    pub fn class(self, config: &Config) -> ClassId {
        match self {
            Self::Rule(index) => config.rules[index].class,
            Self::Run(class) => class,
            Self::NoRule => ClassId::DEFAULT,
        }
    }

    /// Whose automatic child the caller belongs in, if its class has such children.
    pub fn member(self, config: &Config, facts: &Facts) -> Option<Member> {
        let class = self.class(config);
        let by = config.class(class).each.as_ref()?.by;
        // `qosfs run` must lead to no other child than the rules do.
        let rule = match self {
            Self::Rule(index) => Some(&config.rules[index]),
            Self::Run(_) => {
                let own = || config.rules.iter().filter(|rule| rule.class == class);
                (own().find(|rule| facts.meet_all(&rule.conditions)))
                    .or_else(|| own().find(|rule| facts.could_meet_all(&rule.conditions)))
            }
            Self::NoRule => None,
        };
        let mut conditions = rule.iter().flat_map(|rule| &rule.conditions);
        Some(match by {
            By::User => Member::User(facts.uid),
            By::Group => {
                let named = conditions.find_map(|condition| match condition {
                    Condition::Group(groups) => {
                        (facts.gids.iter()).find(|gid| groups.iter().any(|group| group.has(**gid)))
                    }
                    _ => None,
                });
                Member::Group(*named.or(facts.gids.first())?)
            }
            By::Cgroup => {
                let patterns = conditions.find_map(|condition| match condition {
                    Condition::Cgroup(patterns) => Some(&patterns[..]),
                    _ => None,
                });
                Member::Cgroup(cgroups::child_name(&facts.slow.cgroups, patterns)?)
            }
        })
    }
}
