//! What `which`, `run` and `top` ask of the classifier.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};

use super::applied_rules::Decision;
use super::facts::Facts;
use super::procfs;
use super::runs::Asker;
use super::{Caller, Classifier};
use crate::config::{printable, suggestion};
use crate::stats::{ProcessSnapshot, Snapshot};

const BUSIEST_PER_CLASS: usize = 5;
/// These two bound an explanation, which stays in memory until its client reads it.
const MAX_REASONS: usize = 16;
const MAX_RULE_BYTES: usize = 400;

/// A process's class, and why. The lines of `reasons` are printable.
#[derive(Debug, Serialize, Deserialize)]
pub struct Explanation {
    pub class: String,
    pub reasons: Vec<String>,
}

impl Classifier {
    /// The class that the thread or process that `viewer` knows as `id` would get now, for the file
    /// at `path`.
    pub async fn explain(
        &self,
        viewer: Caller,
        id: u32,
        path: Option<&[u8]>,
    ) -> Result<Explanation> {
        let tid = procfs::translate(viewer.tid, id).with_context(|| {
            format!("the mount sees no process {id} of your pid namespace; ask from the daemon's, with the id that the process has there")
        })?;
        let (uid, gid) = procfs::status(tid)
            .and_then(|status| status.file_ids())
            .with_context(|| format!("the mount sees no process {id}; find the id with ps(1)"))?;
        // The deciding rule would give the process's name away.
        if !self.may_see(viewer.uid, uid) {
            bail!("process {id} is another user's; ask as that user, root or the mount's owner");
        }
        let identity = self.examine(Caller { uid, gid, tid }, None, false).await;
        let (config, facts) = (&identity.config, &identity.facts);
        let decision = identity.applied.decide(config, path);
        let describe = |index: usize| {
            let rule = &config.rules[index];
            let mut text = format!("rule {} (line {}): {rule}", index + 1, rule.line);
            if text.len() > MAX_RULE_BYTES {
                text = format!("{}…", &text[..text.floor_char_boundary(MAX_RULE_BYTES)]);
            }
            text
        };
        let (reason, rules_passed) = match decision {
            Decision::Rule(index) => (describe(index), index),
            Decision::Run(_) => ("started by `qosfs run`".to_owned(), 0),
            Decision::NoRule => ("no rule decides".to_owned(), config.rules.len()),
        };
        let mut reasons = vec![reason];
        for (index, rule) in config.rules[..rules_passed].iter().enumerate() {
            if !facts.meet_all(&rule.conditions) || path.is_some_and(|path| !rule.covers_path(path))
            {
                continue;
            }
            if reasons.len() == MAX_REASONS {
                reasons.push("and more; name a file to see its class".to_owned());
                break;
            }
            let class = printable(&config.class(rule.class).name);
            reasons.push(if config.allows(rule.class, facts.uid, &facts.gids) {
                format!("on some files, class `{class}` by {}", describe(index))
            } else {
                format!(
                    "not allowed in class `{class}`, despite {}",
                    describe(index)
                )
            });
        }
        Ok(Explanation {
            class: config.class(decision.class(config)).name.clone(),
            reasons,
        })
    }

    /// Puts the caller's process and its descendants in a class, for as long as it lives.
    pub async fn enter(&self, caller: Caller, is_privileged: bool, class_name: &str) -> Result<()> {
        let (config, needs) = self.rules.read().clone();
        let name = printable(class_name);
        let class = config.class_named(class_name).with_context(|| {
            let names = config
                .classes
                .iter()
                .filter(|class| !class.retired)
                .map(|class| class.name.as_str());
            format!(
                "the mount has no class `{name}`; {}",
                suggestion(class_name, names)
            )
        })?;
        // Overlayfs, which lends ids, does not pass the ioctl of a command on.
        let facts = Facts::gather(caller, needs, &self.slow_reader, None, |_| false).await;
        let asker = Asker {
            facts,
            is_privileged,
        };
        if let Err(obstacle) = asker.check(&config, class) {
            bail!(asker.refusal(&config, class, &obstacle));
        }
        self.runs.add(asker, class_name)?;
        self.generation.fetch_add(1, Ordering::Release);
        Ok(())
    }

    /// Fills in each class's busiest processes, of those that the viewer may see.
    pub fn add_processes(&self, snapshot: &mut Snapshot, viewer_uid: u32) {
        let now = self.runtime.now();
        let threads: Vec<_> = self
            .identities
            .iter()
            .map(|identity| identity.clone())
            .collect();
        let mut processes = BTreeMap::new();
        for thread in threads
            .iter()
            .filter(|thread| self.may_see(viewer_uid, thread.facts.uid))
        {
            let Facts {
                uid, pid, ref name, ..
            } = *thread.facts;
            for (class, rate) in thread.activity.rates(now) {
                let key = (&thread.config.class(class).name, pid, uid);
                let process = processes.entry(key).or_insert_with(|| ProcessSnapshot {
                    pid,
                    uid,
                    name: printable(name.as_deref().unwrap_or(b"?")),
                    bytes_per_second: 0,
                });
                process.bytes_per_second += rate.ceil() as u64;
            }
        }
        let mut processes: Vec<_> = processes.into_iter().collect();
        processes.sort_by_key(|(_, process)| Reverse(process.bytes_per_second));
        for ((class, ..), process) in processes {
            let class = snapshot.classes.get_mut(class);
            if let Some(class) = class.filter(|class| class.processes.len() < BUSIEST_PER_CLASS) {
                class.processes.push(process);
            }
        }
    }

    fn may_see(&self, viewer_uid: u32, process_uid: u32) -> bool {
        [process_uid, 0, self.owner_uid].contains(&viewer_uid)
    }
}
