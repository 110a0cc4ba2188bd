//! The processes that `qosfs run` has put in a class, with all their descendants.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, Result};
use parking_lot::RwLock;

use super::facts::Facts;
use super::procfs::{self, NameWatch};
use super::quota::{Quota, Ticket};
use crate::config::{ClassId, Condition, Config, printable};

/// Each root holds a file descriptor, and one `qosfs run` makes two roots: itself and its keeper.
const MAX_RUNS_PER_USER: usize = 2048;
const MAX_RUNS: usize = 8192;

pub struct Runs {
    by_pid: RwLock<HashMap<u32, Arc<RunRoot>>>,
    quota: Arc<Quota>,
}

/// Who asked for a run. It is kept so that their right to the class can be checked again after a
/// reload.
pub struct Asker {
    pub facts: Facts,
    pub is_privileged: bool,
}

/// A process whose descendants are in a class.
struct RunRoot {
    /// By name, since the id of a class that is gone may pass to another.
    class: String,
    asker: Asker,
    watch: NameWatch,
    _ticket: Ticket,
}

/// What keeps a caller out of a class.
pub enum Obstacle {
    AllowList,
    /// The rule at this index holds the caller in another class, whatever the process does.
    Rule(usize),
    NoRule,
}

impl Default for Runs {
    fn default() -> Self {
        Self {
            by_pid: RwLock::default(),
            quota: Quota::new(MAX_RUNS_PER_USER, MAX_RUNS),
        }
    }
}

impl Runs {
    pub fn is_empty(&self) -> bool {
        self.by_pid.read().is_empty()
    }

    pub fn add(&self, asker: Asker, class: &str) -> Result<()> {
        let pid = asker.facts.pid;
        let watch = NameWatch::set(pid).context(
            "the mount cannot see this process; run it in the pid namespace of the mount",
        )?;
        let mut runs = self.by_pid.write();
        runs.retain(|_, run| run.watch.is_alive());
        let ticket = self.quota.take(asker.facts.uid, asker.is_privileged);
        let run = RunRoot {
            _ticket: ticket
                .context("there are too many runs at once; start several commands from one")?,
            class: class.to_owned(),
            asker,
            watch,
        };
        runs.insert(pid, Arc::new(run));
        Ok(())
    }

    /// The class of the nearest run above a process, if its asker still has the right to it.
    pub fn class_of(&self, pid: u32, config: &Config) -> Option<String> {
        if !self.by_pid.read().values().any(|run| run.watch.is_alive()) {
            self.by_pid.write().retain(|_, run| run.watch.is_alive());
            return None;
        }
        let run = procfs::lineage(pid).find_map(|pid| {
            let run = self.by_pid.read().get(&pid).cloned();
            run.filter(|run| run.watch.is_alive())
        })?;
        let class = config.class_named(&run.class)?;
        let stands = run.asker.check(config, class).is_ok();
        stands.then(|| run.class.clone())
    }
}

impl Asker {
    /// Whether `run` may put this caller in `class`. It may if the class's `allow` list names the
    /// caller, or if the caller could get there anyway by choosing a process name, program or path
    /// that a rule matches. So `run` is no way out of a class to which a rule binds the caller's
    /// user or group.
    pub fn check(&self, config: &Config, class: ClassId) -> Result<(), Obstacle> {
        let facts = &self.facts;
        let allowed = |class| config.allows(class, facts.uid, &facts.gids);
        if !allowed(class) {
            return Err(Obstacle::AllowList);
        }
        if config.class(class).allow.is_some() || self.is_privileged {
            return Ok(());
        }
        for (index, rule) in config.rules.iter().enumerate() {
            if allowed(rule.class) && facts.could_meet_all(&rule.conditions) {
                if rule.class == class {
                    return Ok(());
                }
                if !rule.conditions.iter().any(Condition::is_open_to_anyone) {
                    return Err(Obstacle::Rule(index));
                }
            }
        }
        match class {
            ClassId::DEFAULT => Ok(()),
            _ => Err(Obstacle::NoRule),
        }
    }

    /// Why the caller may not be in `class`, and the change to the class file that would let it.
    pub fn refusal(&self, config: &Config, class: ClassId, obstacle: &Obstacle) -> String {
        let (uid, name) = (self.facts.uid, printable(&config.class(class).name));
        if config.family(class) != class {
            let parent = printable(&config.class(config.family(class)).name);
            return format!(
                "class `{name}` is an automatic child; name `{parent}` to run in your own"
            );
        }
        let (cause, place) = match *obstacle {
            Obstacle::AllowList => {
                let lists = config.lists_without(class, uid, &self.facts.gids);
                let more = match config.class(class).allow {
                    Some(_) => String::new(),
                    None => format!(", give `{name}` such a list too"),
                };
                return format!(
                    "uid {uid} is not allowed in class `{name}`; in the class file, add the user to {lists}{more}, and reload"
                );
            }
            Obstacle::Rule(index) => {
                let rule = &config.rules[index];
                let (place, other) = (&rule.place, printable(&config.class(rule.class).name));
                let cause = format!("the rule at {place} holds the user in `{other}`");
                (cause, " above that one")
            }
            Obstacle::NoRule => ("no rule puts the user there".to_owned(), ""),
        };
        let remedy = match config.holds_default(class) {
            true => format!("add a rule{place} with `class = \"{name}\"` and `uid = {uid}`"),
            false => "give the class an `allow` list of this user and its other users".to_owned(),
        };
        format!(
            "uid {uid} is not allowed in class `{name}`, as {cause}; in the class file, {remedy}, and reload"
        )
    }
}
