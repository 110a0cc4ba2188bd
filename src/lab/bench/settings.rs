//! Keys of a class file, one by one, so that a benchmark's own and the user's can be merged.

use std::collections::BTreeMap;
use std::str::FromStr;

/// One key, by its dotted name.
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

    /// The user may have left a string's quotes off.
    fn toml_value(&self) -> toml::Value {
        (self.value.parse()).unwrap_or_else(|_| self.value.as_str().into())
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

/// A class file with no rules. The last setting of a key counts.
pub fn to_toml<'a>(settings: impl IntoIterator<Item = &'a Setting>) -> String {
    let last: BTreeMap<_, _> = settings.into_iter().map(|each| (&each.key, each)).collect();
    let line = |setting: &Setting| format!("{} = {}\n", setting.key, setting.toml_value());
    last.into_values().map(line).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_need_no_quotes_and_the_last_value_counts() {
        let settings = ["a.b=1", "c = 30ms", "a.b=true"].map(|text| text.parse().unwrap());
        assert_eq!(to_toml(&settings), "a.b = true\nc = \"30ms\"\n");
    }
}
