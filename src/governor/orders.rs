//! What the administrator has asked for: the class file, and the keys that were set at run time.

use std::sync::Arc;

use crate::config::{Config, Override, Target, printable};
use crate::runtime::Nanos;
use crate::stats::{OverrideReadout, Readout, seconds};

const MAX_OVERRIDES: usize = 10_000;

#[derive(Clone)]
pub struct Orders {
    class_file: Arc<Config>,
    /// Each is valid for `class_file`, and no two are for the same key of one class.
    overrides: Vec<Override>,
}

impl Orders {
    pub fn new(class_file: Arc<Config>) -> Self {
        Self {
            class_file,
            overrides: Vec::new(),
        }
    }

    pub fn class_file(&self) -> Arc<Config> {
        self.class_file.clone()
    }

    pub fn has_overrides(&self) -> bool {
        !self.overrides.is_empty()
    }

    pub fn classes(&self) -> Config {
        self.class_file.overridden(&self.overrides)
    }

    pub fn to_toml(&self, now: Nanos) -> String {
        self.class_file.to_toml(&self.overrides, now)
    }

    /// Gives a warning for each override that the new file has no place for, and which so ends.
    pub fn load(&mut self, class_file: Arc<Config>) -> Vec<String> {
        self.class_file = class_file;
        let mut warnings = Vec::new();
        self.overrides.retain(|change| {
            let Err(cause) = self.class_file.check_override(change) else {
                return true;
            };
            let (key, class) = (&change.key, printable(&change.class.name));
            warnings.push(format!(
                "the `{key}` that was set for class `{class}` has ended: {cause}"
            ));
            false
        });
        warnings
    }

    pub fn set(&mut self, change: Override) -> Result<(), String> {
        self.class_file.check_override(&change)?;
        self.remove(&change.class, |key| key == change.key);
        if self.overrides.len() == MAX_OVERRIDES {
            return Err(format!(
                "at most {MAX_OVERRIDES} keys can be set at run time; move some to the class file"
            ));
        }
        self.overrides.push(change);
        Ok(())
    }

    /// Ends the overrides of `keys`, or without any keys all that the class has.
    pub fn unset(&mut self, class: &Target, keys: &[String]) -> Result<(), String> {
        let before = self.remove(class, |key| {
            keys.is_empty() || keys.iter().any(|it| it == key)
        });
        let lacking = match keys.iter().find(|key| !before.contains(key)) {
            Some(key) => format!("`{}`", printable(key)),
            None if before.is_empty() => "key".to_owned(),
            None => return Ok(()),
        };
        let others = match before.is_empty() {
            true => String::new(),
            false => format!(", only `{}`", before.join("`, `")),
        };
        Err(format!(
            "class `{}` has no {lacking} that was set at run time{others}; \
             to change one in the class file, edit that and reload",
            printable(&class.name)
        ))
    }

    pub fn next_expiry(&self) -> Option<Nanos> {
        self.overrides
            .iter()
            .filter_map(|change| change.expires_at)
            .min()
    }

    pub fn expire(&mut self, now: Nanos) {
        self.overrides.retain(|change| {
            let has_ended = change.expires_at.is_some_and(|end| end <= now);
            if has_ended {
                let (key, class) = (&change.key, printable(&change.class.name));
                log::info!("the `{key}` that was set for class `{class}` has expired");
            }
            !has_ended
        });
    }

    /// Marks the overrides in the rows of their classes and reservations.
    pub fn report(&self, now: Nanos, readout: &mut Readout) {
        for change in &self.overrides {
            let name = self.class_file.name_of(&change.class);
            let expires_in_seconds = change
                .expires_at
                .map(|end| seconds(end.saturating_sub(now)));
            if let Some(class) = readout.classes.get_mut(name) {
                let value = change.value.clone();
                let row = OverrideReadout {
                    value,
                    expires_in_seconds,
                };
                class.overrides.insert(change.key.clone(), row);
            }
            let mut rows = readout.reservations.iter_mut();
            if let Some(row) = rows.find(|row| row.class == name && row.key == change.key) {
                row.expires_in_seconds = expires_in_seconds;
            }
        }
    }

    /// Removes the overrides of `class` whose key `is_chosen`. Gives the keys that it had before.
    fn remove(&mut self, class: &Target, is_chosen: impl Fn(&str) -> bool) -> Vec<String> {
        let mut keys = Vec::new();
        self.overrides.retain(|change| {
            let is_of_class = change.class.is_same_class(class);
            keys.extend(is_of_class.then(|| change.key.clone()));
            !(is_of_class && is_chosen(&change.key))
        });
        keys
    }
}
