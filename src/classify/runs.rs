//! The processes that `qosfs run` has put in a class, with all their descendants.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use parking_lot::RwLock;

use super::facts::Facts;
use super::procfs::{NameWatch, Status};
use crate::config::{ClassId, Condition, Config};

/// Each holds a file descriptor, and `qosfs run` takes two.
const MAX_RUNS_PER_USER: usize = 2048;
const MAX_ANCESTORS: usize = 256;

#[derive(Default)]
pub struct Runs(RwLock<HashMap<u32, Arc<Run>>>);

struct Run {
    class: ClassId,
    /// Who asked. A reload can take the right away again.
    asker: Facts,
    watch: NameWatch,
}

impl Runs {
    pub fn is_empty(&self) -> bool {
        self.0.read().is_empty()
    }

    pub fn add(&self, asker: Facts, class: ClassId) -> Result<()> {
        let watch = NameWatch::set(asker.pid).context(
            "the mount cannot see this process; run it in the pid namespace of the mount",
        )?;
        let mut runs = self.0.write();
        runs.retain(|_, run| run.watch.is_alive());
        if runs
            .values()
            .filter(|run| run.asker.uid == asker.uid)
            .count()
            >= MAX_RUNS_PER_USER
        {
            bail!("this user has too many runs at once; start several commands from one");
        }
        runs.insert(
            asker.pid,
            Arc::new(Run {
                class,
                asker,
                watch,
            }),
        );
        Ok(())
    }

    /// The class of the nearest run above a process, if the process may be in it.
    pub fn class_of(&self, facts: &Facts, config: &Config, owner_uid: u32) -> Option<ClassId> {
        if !self.0.read().values().any(|run| run.watch.is_alive()) {
            self.0.write().retain(|_, run| run.watch.is_alive());
            return None;
        }
        let parent_of = |pid: &u32| Status::read(*pid).map(|status| status.parent_pid());
        let run = std::iter::once(facts.pid)
            .chain(std::iter::successors(Some(facts.parent_pid), parent_of))
            .take(MAX_ANCESTORS)
            .find_map(|pid| {
                self.0
                    .read()
                    .get(&pid)
                    .filter(|run| run.watch.is_alive())
                    .cloned()
            })?;
        let stands = may_enter(config, &run.asker, run.class, owner_uid)
            && config.allows(run.class, facts.uid, &facts.gids);
        stands.then_some(run.class)
    }
}

pub fn is_privileged(uid: u32, owner_uid: u32) -> bool {
    uid == 0 || uid == owner_uid
}

/// Whether `run` may put this caller in `class`. Unless an `allow` list names the caller, it
/// gives only what the rules would give for some name, program or path, so it is no way out of
/// a class that the caller's user or group is bound to.
pub fn may_enter(config: &Config, facts: &Facts, class: ClassId, owner_uid: u32) -> bool {
    let allowed = |class| config.allows(class, facts.uid, &facts.gids);
    if config.class(class).retired || !allowed(class) {
        return false;
    }
    if config.class(class).allow.is_some() || is_privileged(facts.uid, owner_uid) {
        return true;
    }
    for rule in config.rules.iter().filter(|rule| allowed(rule.class)) {
        if rule
            .conditions
            .iter()
            .all(|key| key.is_open_to_anyone() || facts.meet(key))
        {
            if rule.class == class {
                return true;
            }
            if !rule.conditions.iter().any(Condition::is_open_to_anyone) {
                return false;
            }
        }
    }
    class == ClassId::DEFAULT
}
