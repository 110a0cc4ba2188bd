//! What a valid class file says that its author probably did not mean.

use super::pattern::Pattern;
use super::rule::Account;
use super::{Class, ClassId, Condition, Config, PolicyKind, Rates, Rule, printable};

/// Each rule is compared with this many of the first rules, which keeps huge files quick.
const MAX_HIDING_RULES: usize = 1000;

impl Config {
    pub(crate) fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        if self.scheduler.maximizer && self.scheduler.policy != PolicyKind::Htb {
            warnings.push("`maximizer` has no effect unless the policy is `htb`".to_owned());
        }
        for class in self.classes.iter().filter(|class| has_idle_burst(class)) {
            let name = printable(&class.name);
            warnings.push(format!(
                "`burst` has no effect in class `{name}`, which has no limit"
            ));
        }
        for (index, rule) in self.rules.iter().enumerate() {
            let earlier = &self.rules[..index.min(MAX_HIDING_RULES)];
            let class = printable(&self.class(rule.class).name);
            let warning = if let Some(first) = earlier.iter().find(|first| self.hides(first, rule))
            {
                format!(
                    "this rule never decides, since the rule at line {} hides it; move it above that one, or remove it",
                    first.line
                )
            } else if self.is_open_to_anyone(rule) {
                format!(
                    "anyone can claim class `{class}` by making this true: {rule}; \
                     if that matters, give the class an `allow` list, or the rule a `user` or `group`"
                )
            } else if let Some(user) = self.shut_out(rule) {
                format!(
                    "this rule never puts user {user} in class `{class}`; add the user to the `allow` list"
                )
            } else {
                continue;
            };
            warnings.push(format!("line {}: {warning}", rule.line));
        }
        warnings
    }

    fn is_open_to_anyone(&self, rule: &Rule) -> bool {
        rule.class != ClassId::DEFAULT
            && !rule.conditions.is_empty()
            && rule.conditions.iter().all(Condition::is_open_to_anyone)
            && self.allow_lists(rule.class).next().is_none()
    }

    /// A user whom the rule names, and whom no group could get past the `allow` lists.
    fn shut_out<'a>(&self, rule: &'a Rule) -> Option<&'a Account> {
        named_users(rule)?.iter().find(|user| {
            (self.allow_lists(rule.class))
                .any(|allow| allow.groups.is_empty() && !allow.admits(user.id, &[]))
        })
    }

    fn hides(&self, first: &Rule, later: &Rule) -> bool {
        let implied = |wide| later.conditions.iter().any(|narrow| covers(wide, narrow));
        // Whoever the first rule's class does not allow goes on to the later rule.
        let nobody_passes = || {
            first.class == later.class
                || self.allow_lists(first.class).next().is_none()
                || named_users(later).is_some_and(|users| {
                    users
                        .iter()
                        .all(|user| self.allows(first.class, user.id, &[]))
                })
        };
        first.conditions.iter().all(implied) && nobody_passes()
    }
}

fn has_idle_burst(class: &Class) -> bool {
    class.burst_bytes.is_some() && class.limit == Rates::default()
}

fn named_users(rule: &Rule) -> Option<&[Account]> {
    rule.conditions
        .iter()
        .find_map(|condition| match condition {
            Condition::User(users) => Some(users.as_slice()),
            _ => None,
        })
}

/// Whether `wide` is sure to hold wherever `narrow` does.
fn covers(wide: &Condition, narrow: &Condition) -> bool {
    fn each<T>(wide: &[T], narrow: &[T], covers: impl Fn(&T, &T) -> bool) -> bool {
        narrow
            .iter()
            .all(|narrow| wide.iter().any(|wide| covers(wide, narrow)))
    }
    use Condition::*;
    match (wide, narrow) {
        (User(wide), User(narrow)) | (Group(wide), Group(narrow)) => {
            each(wide, narrow, |a, b| a.id == b.id)
        }
        (Process(wide), Process(narrow)) | (Exe(wide), Exe(narrow)) => {
            each(wide, narrow, |a, b| a.covers(b, Pattern::matches))
        }
        (Cgroup(wide), Cgroup(narrow)) | (Path(wide), Path(narrow)) => {
            each(wide, narrow, |a, b| a.covers(b, Pattern::contains))
        }
        (Ionice(wide), Ionice(narrow)) => each(wide, narrow, |a, b| a.covers(*b)),
        _ => false,
    }
}

#[cfg(test)]
mod tests;
