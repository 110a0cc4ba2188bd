//! Keys that are set at run time, over those of the class file.

use super::values::{TO_HAVE_NONE, unless_none};
use super::written::{Entry, class_heading};
use super::{
    Class, ClassId, Config, Role, Target, children, format_duration, printable, suggestion, tuning,
};
use crate::runtime::Nanos;

const IN_EACH: &str = "each.";

/// One key of one class.
#[derive(Clone, Debug, PartialEq)]
pub struct Override {
    pub class: Target,
    /// One of `each` is written like `each.limit`.
    pub key: String,
    /// With `none`, the class has no such setting.
    pub value: String,
    pub expires_at: Option<Nanos>,
}

impl Override {
    fn apply(&self, class: &mut Class) -> Result<(), String> {
        let text = unless_none(&self.value);
        match (self.key.strip_prefix(IN_EACH), &mut class.each) {
            (None, _) => class.tune(&self.key, text),
            (Some(key), Some(each)) => each.keys.tune(key, text),
            (Some(_), None) => Err(format!(
                "class `{}` has no automatic children; give it `each` in the class file",
                class.name
            )),
        }
    }
}

impl Config {
    /// Checks the class, the key and the value as those of a class file are.
    pub(crate) fn check_override(&self, change: &Override) -> Result<(), String> {
        let Override { key, value, .. } = change;
        let mut class = match self.place_of(&change.class)? {
            Ok(id) => self.class(id).clone(),
            Err(new_child) => *new_child,
        };
        if matches!(&class.role, Role::Named(its) if its.is_none() || *its != change.class.member) {
            return Err(format!(
                "the account of class `{}` was missing, or another, when the class file was read; reload first",
                printable(&class.name)
            ));
        }
        let in_each = key.strip_prefix(IN_EACH);
        let plain = in_each.unwrap_or(key);
        if ["parent", "allow", "each", "by"].contains(&plain) {
            return Err(format!(
                "`{key}` says who is in a class, and cannot be set; edit the class file and reload"
            ));
        } else if !tuning::KEYS.contains(&plain) {
            let hint = suggestion(plain, tuning::KEYS.iter().copied());
            return Err(format!("unknown key `{}`; {hint}", printable(plain)));
        } else if in_each.is_some() || class.role != Role::Ordinary {
            children::check_key(plain, in_each.is_none())?;
        }
        change.apply(&mut class).map_err(|cause| {
            let cause = cause.replace(TO_HAVE_NONE, ", or `none`");
            printable(format!("{key}={value}: {cause}"))
        })
    }

    /// This class file with `overrides`, which have passed [`Config::check_override`].
    pub(crate) fn overridden(&self, overrides: &[Override]) -> Self {
        const CHECKED: &str = "the key and its value have been checked";
        let mut config = self.clone();
        let mut ids = Vec::new();
        for change in overrides {
            let place = config.place_of(&change.class).expect(CHECKED);
            ids.push(place.unwrap_or_else(|new_child| {
                config.classes.push(*new_child);
                ClassId(config.classes.len() as u32 - 1)
            }));
        }
        let apply_all = |config: &mut Self| {
            for (change, id) in overrides.iter().zip(&ids) {
                let class = &mut config.classes[id.index()];
                change.apply(class).expect(CHECKED);
            }
        };
        apply_all(&mut config);
        // A named child starts from its parent's `each`, which may just have changed.
        for index in 0..config.classes.len() {
            let class = &config.classes[index];
            if let (Role::Named(_), Some(parent)) = (&class.role, class.parent) {
                let mut child = config.new_child(parent, &class.name, class.role.clone());
                for Entry { key, values } in
                    self.written.classes.get(&child.name).into_iter().flatten()
                {
                    child.tune(key, unless_none(&values[0])).expect(CHECKED);
                }
                config.classes[index] = child;
            }
        }
        apply_all(&mut config);
        config
    }

    /// The name of the class that `target` is for, which may be a child's under another spelling.
    pub(crate) fn name_of<'a>(&'a self, target: &'a Target) -> &'a str {
        match self.place_of(target) {
            Ok(Ok(id)) => &self.class(id).name,
            _ => &target.name,
        }
    }

    /// A class file that means what this one does with `overrides`. Comments mark those.
    pub(crate) fn to_toml(&self, overrides: &[Override], now: Nanos) -> String {
        let section = |heading: String, lines: Vec<String>| {
            heading
                + "\n"
                + &lines
                    .into_iter()
                    .map(|line| line + "\n")
                    .collect::<String>()
        };
        let lines = |entries: &[Entry]| entries.iter().map(Entry::to_string).collect();
        let written = &self.written;
        let mut sections: Vec<_> = (written.settings.iter())
            .map(|(name, entries)| section(format!("[{name}]"), lines(entries)))
            .collect();
        let names: Vec<_> = overrides.iter().map(|it| self.name_of(&it.class)).collect();
        for Class { name, role, .. } in &self.overridden(overrides).classes {
            let own = overrides.iter().zip(&names).filter(|(_, its)| *its == name);
            let own: Vec<_> = own.map(|(change, _)| change).collect();
            let entries = written.classes.get(name);
            if entries.is_some() || !own.is_empty() {
                let entries = entries.map_or(&[][..], Vec::as_slice);
                sections.push(section(
                    class_heading(name),
                    merged(entries, &own, role, now),
                ));
            }
        }
        sections.extend(
            written
                .rules
                .iter()
                .map(|(place, entries)| section(format!("[[rule]]    # {place}"), lines(entries))),
        );
        sections.join("\n")
    }

    /// The class that `target` names, or else the child that has to be added for it.
    fn place_of(&self, target: &Target) -> Result<Result<ClassId, Box<Class>>, String> {
        let child = self.split_child_name(&target.name);
        match child.zip(target.member.as_ref()) {
            Some(((parent, by, _), member)) if by == member.kind() => {
                let role = Role::Named(Some(member.clone()));
                let known = self.named_child(parent, member);
                let known = known.or_else(|| self.class_named(&target.name));
                Ok(known.ok_or_else(|| self.new_child(parent, &target.name, role).into()))
            }
            _ => self.find_class(&target.name).map(Ok),
        }
    }
}

/// The lines of one class, with its overrides in place of the `entries` that they replace.
fn merged(entries: &[Entry], overrides: &[&Override], role: &Role, now: Nanos) -> Vec<String> {
    let stays = |entry: &&Entry| overrides.iter().all(|change| change.key != entry.key);
    let mut lines: Vec<_> = entries.iter().filter(stays).map(Entry::to_string).collect();
    for change in overrides {
        let entry = Entry {
            key: change.key.clone(),
            values: vec![change.value.clone()],
        };
        let term = match change.expires_at {
            Some(end) => format!("for another {}", format_duration(end.saturating_sub(now))),
            None => "until the unmount".to_owned(),
        };
        let replaced = entries.iter().find(|entry| entry.key == change.key);
        let replaced = replaced.map(|entry| format!("; the class file has {}", entry.value()));
        // Only a child has keys from elsewhere, which `none` is needed to take away.
        let is_left_out = unless_none(&change.value).is_none() && *role == Role::Ordinary;
        lines.push(format!(
            "{}{entry}    # set {term}{}",
            if is_left_out { "# " } else { "" },
            replaced.unwrap_or_default()
        ));
    }
    lines
}
