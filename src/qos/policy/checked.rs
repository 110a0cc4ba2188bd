//! Stands between the scheduler and a library user's policy, which may break any rule.
//!
//! At its first fault the policy is dropped and the cause is kept for the user. The requests are
//! served in order from then on, so that what has been accepted still reaches the device.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};

use super::fifo::Fifo;
use super::{Choice, Classes, Policy, Served};
use crate::qos::{Load, Queued, RequestId};
use crate::runtime::{MILLISECOND, Nanos, SECOND};

/// For how long a policy may leave the device idle without naming a time at which it will go on.
const PATIENCE: Nanos = 5 * SECOND;
/// A time further away than this is as good as none.
const HORIZON: Nanos = 3600 * SECOND;

pub struct Checked {
    /// `None` after a fault.
    policy: Option<Box<dyn Policy>>,
    fallback: Fifo,
    fault: Arc<OnceLock<String>>,
    /// What the policy has been given and has not served.
    held: BTreeMap<RequestId, Queued>,
    classes: usize,
    stalled_since: Option<Nanos>,
}

impl Checked {
    pub fn new(make: impl FnOnce() -> Box<dyn Policy>, fault: Arc<OnceLock<String>>) -> Self {
        let policy = catch_unwind(AssertUnwindSafe(make)).ok();
        let mut checked = Self {
            policy,
            fallback: Fifo::default(),
            fault,
            held: BTreeMap::new(),
            classes: 0,
            stalled_since: None,
        };
        if checked.policy.is_none() {
            checked.dismiss("panicked as it was made");
        }
        checked
    }

    fn call<T>(&mut self, method: &str, call: impl FnOnce(&mut dyn Policy) -> T) -> Option<T> {
        let policy = self.policy.as_deref_mut()?;
        let result = catch_unwind(AssertUnwindSafe(|| call(policy))).ok();
        if result.is_none() {
            self.dismiss(&format!("panicked in `{method}`"));
        }
        result
    }

    fn dismiss(&mut self, cause: &str) {
        self.fault.get_or_init(|| cause.to_owned());
        self.drop_policy();
        let mut held: Vec<_> = std::mem::take(&mut self.held).into_values().collect();
        held.sort_by_key(Queued::arrived);
        for request in held {
            self.fallback.push(request.arrived, request);
        }
    }

    fn drop_policy(&mut self) {
        let policy = self.policy.take();
        if catch_unwind(AssertUnwindSafe(|| drop(policy))).is_err() {
            self.fault.get_or_init(|| "panicked in `drop`".to_owned());
        }
    }

    fn check(&mut self, now: Nanos, choice: Choice, load: &Load<'_>) -> Result<Choice, String> {
        let due = match choice {
            Choice::Serve(served) => {
                // Ids are used again, and a copy of a request can outlast it.
                let is_it = |held: &Queued| {
                    (held.request, held.arrived) == (served.request, served.arrived)
                };
                if !self.held.get(&served.request.id).is_some_and(is_it) {
                    return Err("served a request twice, or one that it was not given".into());
                }
                self.held.remove(&served.request.id);
                self.stalled_since = None;
                return Ok(choice);
            }
            Choice::HoldFor { class, .. } if class.index() >= self.classes => {
                let id = class.0;
                return Err(format!(
                    "held the device for class {id}, which does not exist"
                ));
            }
            Choice::HoldFor { until: due, .. } | Choice::WaitUntil(due) => Some(due),
            Choice::Nothing => None,
            Choice::EmptyCache => {
                return Err("gave an answer that only a built-in policy may give".into());
            }
        };
        let is_busy = load.outstanding() + load.model.in_flight() > 0;
        if is_busy || due.is_some_and(|due| now < due && due - now <= HORIZON) {
            self.stalled_since = None;
            return Ok(choice);
        }
        let deadline = *self.stalled_since.get_or_insert(now) + PATIENCE;
        if now >= deadline {
            return Err(
                "left its requests waiting at an idle device, and named no time to serve them"
                    .into(),
            );
        }
        // A time that has passed is no reason to spin.
        let due = due
            .filter(|due| *due <= now)
            .map(|_| now + MILLISECOND / 10);
        Ok(Choice::WaitUntil(due.unwrap_or(deadline)))
    }
}

impl Policy for Checked {
    fn configure(&mut self, now: Nanos, classes: &Classes<'_>) {
        self.classes = classes.config.classes.len();
        self.call("configure", |policy| policy.configure(now, classes));
    }

    fn push(&mut self, now: Nanos, request: Queued) {
        if self.policy.is_none() {
            return self.fallback.push(now, request);
        }
        self.held.insert(request.request.id, request);
        self.call("push", |policy| policy.push(now, request));
    }

    fn pop(&mut self, now: Nanos, load: &Load<'_>) -> Choice {
        let choice = self.call("pop", |policy| policy.pop(now, load));
        match choice.map(|choice| self.check(now, choice, load)) {
            Some(Ok(choice)) => return choice,
            Some(Err(cause)) => self.dismiss(&cause),
            None => {}
        }
        self.fallback.pop(now, load)
    }

    fn bypassed(&mut self, now: Nanos, request: &Queued) {
        self.call("bypassed", |policy| policy.bypassed(now, request));
    }

    fn served(&mut self, now: Nanos, served: &Served<'_>, load: &Load<'_>) {
        self.call("served", |policy| policy.served(now, served, load));
    }

    /// Goes by its own record, whatever the policy gives up.
    fn drain(&mut self) -> Vec<Queued> {
        self.call("drain", |policy| policy.drain());
        let held = std::mem::take(&mut self.held).into_values();
        held.chain(self.fallback.drain()).collect()
    }
}

impl Drop for Checked {
    fn drop(&mut self) {
        self.drop_policy();
    }
}
