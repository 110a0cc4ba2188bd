//! What `which` and `run` ask of the classifier.

use std::sync::atomic::Ordering;

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};

use super::applied_rules::Decision;
use super::facts::Facts;
use super::procfs;
use super::runs::Asker;
use super::{Caller, Classifier};
use crate::config::printable;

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
        let thread = self.visible_thread(viewer, id)?;
        let (config, needs) = self.rules.read().clone();
        let (facts, applied) = self.apply_rules(thread, None, false, &config, needs).await;
        let decision = applied.decide(&config, path);
        let describe = |index: usize| {
            let rule = &config.rules[index];
            let mut text = format!("rule {} ({}): {rule}", index + 1, rule.place);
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
        let class = self.placer.class_name(decision, &config, &facts);
        let decided = config.class(decision.class(&config));
        if let Some(each) = &decided.each {
            let (parent, by) = (printable(&decided.name), each.by);
            reasons.push(
                match (class == decided.name, decision.member(&config, &facts)) {
                    (false, _) => format!("class `{parent}` has a child for each {by}"),
                    (true, Some(_)) => format!("class `{parent}` has no room for another child"),
                    (true, None) => {
                        format!("it is in no {by} that class `{parent}` has a child for")
                    }
                },
            );
        }
        for (index, rule) in config.rules[..rules_passed].iter().enumerate() {
            if !facts.meet_all(&rule.conditions) || path.is_some_and(|path| !rule.covers_path(path))
            {
                continue;
            }
            if reasons.len() >= MAX_REASONS {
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
        Ok(Explanation { class, reasons })
    }

    /// Puts the caller's process and its descendants in a class, for as long as it lives.
    pub async fn enter(&self, caller: Caller, is_privileged: bool, class_name: &str) -> Result<()> {
        let (config, needs) = self.rules.read().clone();
        let class = config.find_class(class_name).map_err(anyhow::Error::msg)?;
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

    /// The thread or process that `viewer` knows as `id`, if the viewer may ask about it.
    pub(super) fn visible_thread(&self, viewer: Caller, id: u32) -> Result<Caller> {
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
        Ok(Caller { uid, gid, tid })
    }

    pub(super) fn may_see(&self, viewer_uid: u32, process_uid: u32) -> bool {
        [process_uid, 0, self.owner_uid].contains(&viewer_uid)
    }
}
