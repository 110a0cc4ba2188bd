//! The class file as it was written, with its included files merged in.

use std::collections::BTreeMap;
use std::fmt;

use super::{Place, printable};

/// One key, with one value or a list.
#[derive(Clone, Debug)]
pub struct Entry {
    pub key: String,
    pub values: Vec<String>,
}

#[derive(Debug, Default)]
pub struct Written {
    /// `scheduler`, `cache` and `volume`.
    pub settings: Vec<(String, Vec<Entry>)>,
    pub classes: BTreeMap<String, Vec<Entry>>,
    pub rules: Vec<(Place, Vec<Entry>)>,
}

impl Entry {
    /// The right side of its line in TOML.
    pub fn value(&self) -> String {
        let toml = |text: &String| {
            let is_number = text.parse::<u32>().is_ok_and(|it| it.to_string() == *text);
            match is_number || text.parse::<bool>().is_ok() {
                true => text.clone(),
                false => quoted(text),
            }
        };
        match &self.values[..] {
            [only] => toml(only),
            all => format!("[{}]", all.iter().map(toml).collect::<Vec<_>>().join(", ")),
        }
    }
}

impl fmt::Display for Entry {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} = {}", self.key, self.value())
    }
}

/// The line that starts the section of a class.
pub fn class_heading(name: &str) -> String {
    let is_bare = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    match name.chars().all(is_bare) {
        true => format!("[class.{name}]"),
        false => format!("[class.{}]", quoted(name)),
    }
}

/// A TOML string on one line, with nothing in it that could steer a terminal.
fn quoted(text: &str) -> String {
    let escaped = text.chars().map(|character| match character.to_string() {
        plain if plain == "\"" || plain == "\\" => format!("\\{plain}"),
        plain if printable(&plain) == plain => plain,
        _ => format!("\\u{:04x}", u32::from(character)),
    });
    format!("\"{}\"", escaped.collect::<String>())
}
