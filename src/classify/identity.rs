//! One thread, as the classifier last saw it.

use std::sync::Arc;

use super::activity::Activity;
use super::applied_rules::{AppliedRules, Decision};
use super::facts::Facts;
use super::procfs::NameWatch;
use super::signals;
use crate::config::Config;
use crate::runtime::{Nanos, Runtime};
use crate::throttle::Pass;

pub struct CallerIdentity {
    pub(super) runtime: Runtime,
    pub(super) config: Arc<Config>,
    pub(super) generation: u64,
    pub(super) examined_at: Nanos,
    pub(super) watch: Option<NameWatch>,
    pub(super) facts: Facts,
    pub(super) applied: AppliedRules,
    pub(super) fate: Option<signals::Check>,
    pub(super) activity: Arc<Activity>,
}

impl CallerIdentity {
    /// Whether the class depends on the file, so that finding its path is worth the work.
    pub fn needs_path(&self) -> bool {
        self.applied.needs_path()
    }

    /// `path` starts with a slash, at the root of the mount.
    pub fn pass(&self, path: Option<&[u8]>) -> Pass {
        let decision = self.applied.decide(&self.config, path);
        let mut pass = Pass::of(decision.class(&self.config));
        pass.fate = self.fate.clone();
        if let Decision::Rule(index) = decision {
            let rule = &self.config.rules[index];
            (pass.read_rate, pass.write_rate) = (rule.read_rate, rule.write_rate);
        }
        pass
    }

    /// Notes a read or a write, for the list of the busiest processes.
    pub fn count(&self, pass: &Pass, bytes: u64) {
        self.activity.add(self.runtime.now(), pass.class, bytes);
    }
}
