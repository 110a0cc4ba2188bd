//! What a valid class file says that its author probably did not mean.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::pattern::Pattern;
use super::principals::Principal;
use super::{
    Class, ClassId, Condition, Config, DEFAULT_WEIGHT, PolicyKind, Rates, Rule, printable,
};

/// Each rule is compared with this many of the first rules, which keeps huge files quick.
const MAX_HIDING_RULES: usize = 1000;

impl Config {
    /// As [`Config::warnings`], and also warns of `path` patterns that start with the mount point
    /// `directory`.
    pub(crate) fn warnings_at(&self, directory: &Path) -> Vec<String> {
        let starts_outside = |pattern: &Pattern| {
            let rest = pattern
                .prefix()
                .strip_prefix(directory.as_os_str().as_bytes());
            matches!(rest, Some([] | [b'/', ..]))
        };
        let is_doubtful = |rule: &&Rule| {
            let mut conditions = rule.conditions.iter();
            conditions
                .any(|key| matches!(key, Condition::Path(all) if all.iter().any(starts_outside)))
        };
        let mut warnings = self.warnings();
        warnings.extend(self.rules.iter().filter(is_doubtful).map(|rule| {
            format!(
                "{}: a `path` starts at the root of the mount; leave out `{}`, unless the volume has such a directory",
                rule.place,
                printable(directory.as_os_str().as_bytes())
            )
        }));
        warnings
    }

    /// The warnings that are not about rules.
    pub(crate) fn warnings_of_classes(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        if self.scheduler.maximizer && self.scheduler.policy != PolicyKind::Htb {
            warnings.push("`maximizer` has no effect unless the policy is `htb`".to_owned());
        }
        warnings.extend(self.keys_that_the_policy_ignores());
        for class in &self.classes {
            let is_lookalike = |built_in: &&str| {
                class.name != *built_in && class.name.eq_ignore_ascii_case(built_in)
            };
            if let Some(built_in) = ["default", "maintenance"].into_iter().find(is_lookalike) {
                warnings.push(format!("class `{}` is not the built-in `{built_in}`; write that in lower case, or choose another name", class.name));
            }
        }
        for class in self
            .classes
            .iter()
            .filter(|class| class.is_declared() && has_idle_burst(class))
        {
            let name = printable(&class.name);
            warnings.push(format!(
                "`burst` has no effect in class `{name}`, which has no limit"
            ));
        }
        warnings
    }

    pub(crate) fn warnings(&self) -> Vec<String> {
        let mut warnings = self.warnings_of_classes();
        for (index, rule) in self.rules.iter().enumerate() {
            let doubts = rule.doubts.iter();
            warnings.extend(doubts.map(|doubt| format!("{}: {doubt}", rule.place)));
            if rule.matches_nobody() {
                continue;
            }
            let earlier = &self.rules[..index.min(MAX_HIDING_RULES)];
            let class = printable(&self.class(rule.class).name);
            let warning = if let Some(first) = earlier.iter().find(|first| self.hides(first, rule))
            {
                format!(
                    "this rule never decides, since the rule at {} hides it; move it above that one, or remove it",
                    first.place
                )
            } else if self.is_open_to_anyone(rule) {
                let or_a_list = match self.holds_default(rule.class) {
                    true => "",
                    false => ", or the class an `allow` list",
                };
                format!(
                    "anyone can claim class `{class}` by making this true: {rule}; \
                     if that matters, give the rule a `user` or `group`{or_a_list}"
                )
            } else if let Some(user) = self.shut_out(rule) {
                let lists = self.lists_without(rule.class, *user.ids.start(), &[]);
                format!(
                    "this rule never puts user {user} in class `{class}`; add the user to {lists}"
                )
            } else {
                continue;
            };
            warnings.push(format!("{}: {warning}", rule.place));
        }
        warnings
    }

    fn keys_that_the_policy_ignores(&self) -> impl Iterator<Item = String> {
        let policy = self.scheduler.policy;
        let in_each = || (self.classes.iter()).filter_map(|class| Some(&class.each.as_ref()?.keys));
        let any_class = |has: fn(&Class) -> bool| self.classes.iter().chain(in_each()).any(has);
        let has_file_rates = self
            .rules
            .iter()
            .any(|rule| rule.read_rate.or(rule.write_rate).is_some());
        let keeps_rates = policy.keeps_rates();
        [
            (
                "`reserve`",
                !keeps_rates && any_class(|class| class.reserve != Rates::default()),
            ),
            (
                "`latency`",
                !keeps_rates && any_class(|class| class.latency_target.is_some()),
            ),
            ("a rule's rate", !keeps_rates && has_file_rates),
            (
                "`weight`",
                policy == PolicyKind::Fifo
                    && self.classes_by_id().any(|(id, class)| {
                        id != ClassId::MAINTENANCE && class.weight != DEFAULT_WEIGHT
                    }),
            ),
        ]
        .into_iter()
        .filter(|(_, is_ignored)| *is_ignored)
        .map(move |(key, _)| {
            format!("{key} has no effect on the device under the policy `{policy}`; use `fair`")
        })
    }

    fn is_open_to_anyone(&self, rule: &Rule) -> bool {
        rule.class != ClassId::DEFAULT
            && !rule.conditions.is_empty()
            && rule.conditions.iter().all(Condition::is_open_to_anyone)
            && self.allow_lists(rule.class).next().is_none()
    }

    /// A user whom the rule names, and whom no group could get past the `allow` lists.
    fn shut_out<'a>(&self, rule: &'a Rule) -> Option<&'a Principal> {
        named_users(rule)?.iter().find(|user| {
            let keeps_out = |uid| {
                (self.allow_lists(rule.class))
                    .any(|allow| allow.groups.is_empty() && !allow.admits(uid, &[]))
            };
            user.only_id().is_some_and(keeps_out)
        })
    }

    fn hides(&self, first: &Rule, later: &Rule) -> bool {
        let implied = |wide| later.conditions.iter().any(|narrow| covers(wide, narrow));
        // Whoever the first rule's class does not allow goes on to the later rule.
        let nobody_passes = || {
            first.class == later.class
                || self.allow_lists(first.class).next().is_none()
                || named_users(later).is_some_and(|users| {
                    (self.allow_lists(first.class))
                        .all(|allow| each(&allow.users, users, Principal::covers))
                })
        };
        first.conditions.iter().all(implied) && nobody_passes()
    }
}

fn has_idle_burst(class: &Class) -> bool {
    class.burst_bytes.is_some() && class.limit == Rates::default()
        || (class.each.as_ref()).is_some_and(|each| has_idle_burst(&each.keys))
}

fn named_users(rule: &Rule) -> Option<&[Principal]> {
    rule.conditions
        .iter()
        .find_map(|condition| match condition {
            Condition::User(users) => Some(users.as_slice()),
            _ => None,
        })
}

/// Whether something in `wide` covers each of `narrow`.
fn each<T>(wide: &[T], narrow: &[T], covers: impl Fn(&T, &T) -> bool) -> bool {
    narrow
        .iter()
        .all(|narrow| wide.iter().any(|wide| covers(wide, narrow)))
}

/// Whether `wide` is sure to hold wherever `narrow` does.
fn covers(wide: &Condition, narrow: &Condition) -> bool {
    use Condition::*;
    match (wide, narrow) {
        (User(wide), User(narrow)) | (Group(wide), Group(narrow)) => {
            each(wide, narrow, Principal::covers)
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
