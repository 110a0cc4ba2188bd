//! From a rule's decision to the class that pays, which may be an automatic child.

use std::sync::Arc;

use super::accounts::Accounts;
use super::applied_rules::{AppliedRules, Decision};
use super::facts::Facts;
use crate::config::{ClassId, Config};
use crate::governor::Governor;

/// A caller has its name looked up for the children of only so many path rules.
const MAX_NAMED_MEMBERS: usize = 8;

pub struct Placer {
    pub governor: Arc<Governor>,
    accounts: Accounts,
}

impl Placer {
    pub fn new(governor: Arc<Governor>) -> Self {
        let accounts = Accounts::new(governor.runtime().clone());
        Self { governor, accounts }
    }

    /// Looks up the names of the children that the caller could be put in.
    pub async fn prepare(&self, applied: &AppliedRules, config: &Config, facts: &Facts) {
        let members = applied
            .decisions()
            .filter_map(|it| it.member(config, facts));
        for member in members.take(MAX_NAMED_MEMBERS).collect::<Vec<_>>() {
            self.accounts.learn(member).await;
        }
    }

    /// Makes the child if this is its first use.
    pub fn class(&self, decision: Decision, config: &Config, facts: &Facts) -> ClassId {
        let parent = decision.class(config);
        decision.member(config, facts).map_or(parent, |member| {
            let account = self.accounts.name(&member);
            self.governor.child_for(parent, &member, account.as_deref())
        })
    }

    /// The name of that class. It makes no child.
    pub fn class_name(&self, decision: Decision, config: &Config, facts: &Facts) -> String {
        let parent = decision.class(config);
        let child = decision.member(config, facts).and_then(|member| {
            let account = self.accounts.name(&member);
            (self.governor).name_of_child(parent, &member, account.as_deref())
        });
        child.unwrap_or_else(|| config.class(parent).name.clone())
    }
}
