//! Who has used which class lately, for `top` and `why`.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::applied_rules::AppliedRules;
use super::facts::Facts;
use super::{Caller, CallerIdentity, Classifier, RECENT_FOR};
use crate::config::printable;
use crate::stats::{ProcessReadout, Readout};

const BUSIEST_PER_CLASS: usize = 5;
const MAX_CLASSES_USED: usize = 64;

/// Whose classes are asked for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Inquiry {
    /// With its groups, the primary one first.
    User {
        uid: u32,
        gids: Vec<u32>,
    },
    Process(u32),
}

impl Classifier {
    /// The class that the rules give, and then the others that were used lately. Of another user,
    /// the viewer learns only the first.
    pub async fn classes_of(&self, viewer: Caller, inquiry: Inquiry) -> Result<Vec<String>> {
        let (config, needs) = self.rules.read().clone();
        let (facts, applied) = match inquiry {
            Inquiry::Process(id) => {
                let thread = self.visible_thread(viewer, id)?;
                self.apply_rules(thread, None, false, &config, needs).await
            }
            Inquiry::User { uid, gids } => {
                let facts = Facts {
                    uid,
                    gids,
                    ..Facts::default()
                };
                let applied = AppliedRules::to(&config, &facts);
                self.placer.prepare(&applied, &config, &facts).await;
                (facts, applied)
            }
        };
        let by_rules = (self.placer).class_name(applied.decide(&config, None), &config, &facts);
        let (now, mut used) = (self.runtime.now(), BTreeSet::new());
        for thread in self.threads() {
            let is_its =
                thread.facts.uid == facts.uid && [0, thread.facts.pid].contains(&facts.pid);
            // Beside the table and this loop, only a call that is under way holds an identity.
            let is_at_work =
                now < thread.examined_at + RECENT_FOR || Arc::strong_count(&thread) > 2;
            if is_its && is_at_work && self.may_see(viewer.uid, facts.uid) {
                used.insert(thread.likely_class());
                used.extend(
                    thread
                        .activity
                        .rates(now)
                        .into_iter()
                        .map(|(class, _)| class),
                );
            }
        }
        let mut names = self.placer.governor.class_names();
        let used = used.iter().filter_map(|class| names.remove(class));
        let others: Vec<_> = used
            .filter(|name| *name != by_rules)
            .take(MAX_CLASSES_USED)
            .collect();
        Ok([vec![by_rules], others].concat())
    }

    /// Fills in each class's busiest processes, of those that the viewer may see.
    pub fn add_processes(&self, readout: &mut Readout, viewer_uid: u32) {
        let now = self.runtime.now();
        let (threads, names) = (self.threads(), self.placer.governor.class_names());
        let mut processes = BTreeMap::new();
        for thread in threads
            .iter()
            .filter(|thread| self.may_see(viewer_uid, thread.facts.uid))
        {
            let Facts {
                uid, pid, ref name, ..
            } = *thread.facts;
            for (class, rate) in thread.activity.rates(now) {
                let key = (names.get(&class), pid, uid);
                let process = processes.entry(key).or_insert_with(|| ProcessReadout {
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
            let class = class.and_then(|class| readout.classes.get_mut(class));
            if let Some(class) = class.filter(|class| class.processes.len() < BUSIEST_PER_CLASS) {
                class.processes.push(process);
            }
        }
    }

    fn threads(&self) -> Vec<Arc<CallerIdentity>> {
        self.identities
            .iter()
            .map(|identity| identity.clone())
            .collect()
    }
}
