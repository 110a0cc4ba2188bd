//! One thread, as the classifier last saw it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use parking_lot::Mutex;

use super::activity::Activity;
use super::applied_rules::{AppliedRules, Decision};
use super::facts::Facts;
use super::placer::Placer;
use super::procfs::NameWatch;
use super::signals;
use crate::config::{ClassId, Config};
use crate::runtime::Nanos;
use crate::throttle::Pass;

pub struct CallerIdentity {
    pub(super) placer: Arc<Placer>,
    pub(super) config: Arc<Config>,
    pub(super) generation: u64,
    pub(super) examined_at: Nanos,
    pub(super) watch: Option<NameWatch>,
    pub(super) facts: Arc<Facts>,
    pub(super) applied: AppliedRules,
    /// The class where no path decides.
    pub(super) usual_class: ClassId,
    /// The last decision by a path that led to an automatic child, and that child.
    pub(super) last_child: Mutex<Option<(Decision, ClassId)>>,
    /// The class that the last file gave.
    pub(super) last_class: AtomicU32,
    pub(super) fate: Option<signals::Check>,
    pub(super) activity: Arc<Activity>,
}

/// A caller as it was, with no tie to its thread or to the class file. It is for work that the
/// kernel does later on the caller's behalf.
#[derive(Clone)]
pub struct PastCaller(pub(super) Arc<Facts>);

impl CallerIdentity {
    /// The caller's own user, which its request may not name.
    pub fn uid(&self) -> u32 {
        self.facts.uid
    }

    pub fn is_kernel_thread(&self) -> bool {
        self.facts.is_kernel_thread
    }

    /// Makes the caller the `last_user` of an open file. But a kernel thread that uses a process's
    /// file works for that process, which this then gives.
    pub fn take_over(&self, last_user: &mut Option<PastCaller>) -> Option<PastCaller> {
        match last_user {
            Some(PastCaller(last)) if Arc::ptr_eq(last, &self.facts) => {}
            Some(user) if self.facts.may_be_kernel() && !user.0.may_be_kernel() => {
                return Some(user.clone());
            }
            _ => *last_user = Some(PastCaller(self.facts.clone())),
        }
        None
    }

    /// Whether the class depends on the file, so that finding its path is worth the work.
    pub fn needs_path(&self) -> bool {
        self.applied.needs_path()
    }

    /// `path` starts with a slash, at the root of the mount.
    pub fn pass(&self, path: Option<&[u8]>) -> Pass {
        let decision = self.applied.decide(&self.config, path);
        let mut pass = self.pass_of(self.class_for(decision));
        if path.is_some() {
            self.last_class.store(pass.class.0, Relaxed);
        }
        if let Decision::Rule(index) = decision {
            let rule = &self.config.rules[index];
            (pass.read_rate, pass.write_rate) = (rule.read_rate, rule.write_rate);
        }
        pass
    }

    /// The class, as far as it can be told before the file is known. Where the path decides, it is
    /// that of the caller's last file, since a thread tends to stay in one place.
    pub fn likely_class(&self) -> ClassId {
        ClassId(self.last_class.load(Relaxed))
    }

    /// For finding the file and its path.
    pub fn pass_to_find_file(&self) -> Pass {
        match self.needs_path() {
            true => self.pass_of(self.likely_class()),
            false => self.pass(None),
        }
    }

    fn class_for(&self, decision: Decision) -> ClassId {
        let class = decision.class(&self.config);
        if decision == self.applied.decide(&self.config, None) {
            return self.usual_class;
        } else if self.config.class(class).each.is_none() {
            return class;
        }
        let mut last = self.last_child.lock();
        last.take_if(|(its, _)| *its != decision);
        let place = || {
            (
                decision,
                self.placer.class(decision, &self.config, &self.facts),
            )
        };
        last.get_or_insert_with(place).1
    }

    fn pass_of(&self, class: ClassId) -> Pass {
        let fate = self.fate.clone();
        Pass {
            caller: Some(self.facts.caller),
            fate,
            spares_page_cache: !self.config.uses_page_cache(class),
            ..Pass::of(class)
        }
    }

    /// Notes a read or a write, for the list of the busiest processes.
    pub fn count(&self, pass: &Pass, bytes: u64) {
        let now = self.placer.governor.runtime().now();
        self.activity.add(now, pass.class, bytes);
    }
}
