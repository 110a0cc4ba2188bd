//! A scenario's class file, and how its processes get into their classes.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::str::FromStr;

use nix::unistd::geteuid;

use super::scenario::{Load, Scenario};

/// In a range that neither distributions nor systemd give out.
const FIRST_UID: u32 = 60_600;

/// One key of a class file, by its dotted name.
#[derive(Clone, Debug)]
pub struct Setting {
    pub(super) key: String,
    pub(super) value: String,
}

impl Setting {
    pub fn new(key: &str, value: &str) -> Self {
        Self {
            key: key.to_owned(),
            value: value.to_owned(),
        }
    }

    /// The value in TOML, where the user may have left a string's quotes off.
    fn literal(&self) -> String {
        let value = self.value.parse::<toml::Value>();
        value
            .unwrap_or_else(|_| self.value.as_str().into())
            .to_string()
    }
}

impl FromStr for Setting {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (key, value) = text
            .split_once('=')
            .ok_or("write KEY=VALUE, such as class.high.latency=30ms")?;
        Ok(Self::new(key.trim(), value.trim()))
    }
}

/// Only root can give each class a user of its own. Otherwise the rules go by the process's name.
fn uid(class_index: usize) -> Option<u32> {
    geteuid()
        .is_root()
        .then_some(FIRST_UID + class_index as u32)
}

pub fn process_name(class: &str) -> String {
    format!("bench-{class}")
}

impl Scenario {
    pub(super) fn uid_of(&self, load: &Load) -> Option<u32> {
        uid(self.class_index(load))
    }

    /// With `changes` made to it. The last setting of a key counts.
    pub fn class_file(&self, changes: &[Setting]) -> String {
        let weights = self.classes.iter().map(|class| {
            let key = format!("class.{}.weight", class.name);
            (key, class.weight.to_string())
        });
        let settings = self.settings.iter().chain(changes);
        let keys: BTreeMap<_, _> = weights
            .chain(settings.map(|setting| (setting.key.clone(), setting.literal())))
            .collect();
        let mut text = String::new();
        for (key, value) in keys {
            let _ = writeln!(text, "{key} = {value}");
        }
        for (index, class) in self.classes.iter().enumerate() {
            let condition = match uid(index) {
                Some(uid) => format!("uid = {uid}"),
                None => format!("process = \"{}\"", process_name(&class.name)),
            };
            let _ = writeln!(text, "\n[[rule]]\nclass = \"{}\"\n{condition}", class.name);
        }
        text
    }
}
