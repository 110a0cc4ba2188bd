//! TOML values that know their key and line, so that every error can name them.

use std::path::Path;
use std::sync::Arc;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::keys;
use crate::config::written::Entry;
use crate::config::{ConfigError, Place, suggestion};

pub type Result<T> = std::result::Result<T, ConfigError>;

pub struct Document<'a> {
    lines: Lines,
    top: Spanned<DeValue<'a>>,
}

struct Lines {
    included_file: Option<Arc<Path>>,
    /// The offset at which each line starts.
    starts: Vec<usize>,
}

#[derive(Clone, Copy)]
pub struct Value<'a> {
    pub key: &'a str,
    value: &'a Spanned<DeValue<'a>>,
    lines: &'a Lines,
}

/// A table whose keys are all known.
pub struct TomlTable<'a>(Vec<Value<'a>>);

impl Lines {
    fn place_at(&self, offset: usize) -> Place {
        Place {
            included_file: self.included_file.clone(),
            line: self.starts.partition_point(|start| *start <= offset),
        }
    }
}

impl<'a> Document<'a> {
    pub fn parse(text: &'a str, included_file: Option<Arc<Path>>) -> Result<Self> {
        let later_starts = text.match_indices('\n').map(|(offset, _)| offset + 1);
        let lines = Lines {
            included_file,
            starts: std::iter::once(0).chain(later_starts).collect(),
        };
        match DeTable::parse(text) {
            Ok(top) => Ok(Self {
                lines,
                top: Spanned::new(0..0, DeValue::Table(top.into_inner())),
            }),
            Err(error) => {
                let place = lines.place_at(error.span().unwrap_or_default().start);
                let line = text.lines().nth(place.line - 1).unwrap_or("");
                let (cause, remedy) = (error.message(), syntax_remedy(error.message(), line));
                Err(ConfigError::at(
                    place,
                    format!("{cause}, in `{}`; {remedy}", line.trim()),
                ))
            }
        }
    }

    pub fn top(&self) -> Value<'_> {
        Value {
            key: "",
            value: &self.top,
            lines: &self.lines,
        }
    }
}

fn syntax_remedy(cause: &str, line: &str) -> String {
    let code = line.split('#').next().unwrap_or(line);
    let is_odd_space =
        |c: char| !c.is_ascii() && c.is_whitespace() || "\u{200b}\u{feff}".contains(c);
    let unquoted = code
        .split_once('=')
        .filter(|(_, value)| !value.contains(['"', '\'', '[', '{']));
    if code.contains(['“', '”', '„', '‘', '’']) {
        "replace the curly quotes with straight ones".into()
    } else if let Some(space) = code.chars().find(|c| is_odd_space(*c)) {
        format!(
            "replace the character U+{:04X} with an ordinary space",
            u32::from(space)
        )
    } else if line
        .contains(|c: char| c == char::REPLACEMENT_CHARACTER || c.is_control() && c != '\t')
    {
        "save the file as plain text in UTF-8".into()
    } else if cause.contains("duplicate") {
        "give each key and each class once, and start each rule with `[[rule]]`".into()
    } else if let Some((key, value)) = unquoted.filter(|(_, value)| !value.trim().is_empty()) {
        let quote = if value.contains('\\') { '\'' } else { '"' };
        format!(
            "text goes in quotes, as in `{} = {quote}{}{quote}`",
            key.trim(),
            value.trim()
        )
    } else if code.contains('\\') {
        "put text with a backslash in single quotes".into()
    } else {
        "a line is `[section]`, `key = \"value\"` or a `#` comment".into()
    }
}

impl<'a> Value<'a> {
    pub fn place(self) -> Place {
        self.lines.place_at(self.value.span().start)
    }

    pub fn error(self, message: impl AsRef<str>) -> ConfigError {
        ConfigError::at(self.place(), message)
    }

    /// An error for a section that another file has too, at `first`.
    pub fn repeats(self, what: &str, first: Self) -> ConfigError {
        self.error(format!(
            "{what} has a section already, at {}; keep its keys in one file",
            first.place()
        ))
    }

    fn mistyped(self, wanted: &str) -> ConfigError {
        let found = self.value.get_ref().type_str();
        self.error(format!(
            "`{}` cannot be of the type {found}; write {wanted}",
            self.key
        ))
    }

    /// A table's values, in the order of the file.
    pub fn entries(self) -> Result<Vec<Self>> {
        let Some(table) = self.value.get_ref().as_table() else {
            return Err(self.mistyped(
                "a section: `[scheduler]`, `[cache]`, `[volume]`, `[class.NAME]` or `[[rule]]`",
            ));
        };
        let mut entries: Vec<Self> = table
            .iter()
            .map(|(key, value)| Self {
                key: key.get_ref(),
                value,
                ..self
            })
            .collect();
        entries.sort_by_key(|entry| entry.value.span().start);
        Ok(entries)
    }

    pub fn table(self, known: &[&str]) -> Result<TomlTable<'a>> {
        let entries = self.entries()?;
        match entries.iter().find(|entry| !known.contains(&entry.key)) {
            None => Ok(TomlTable(entries)),
            Some(entry) => {
                let remedy = match keys::home_of(entry.key) {
                    None if entry.key == "include" => {
                        "it belongs at the top of the file, before any section".to_owned()
                    }
                    Some(section) => format!("it belongs under `{section}`"),
                    None if known.contains(&"parent") && entry.is_table() => {
                        format!("to nest classes, give [class.{}] a `parent`", entry.key)
                    }
                    None => suggestion(entry.key, known.iter().copied()),
                };
                Err(entry.error(format!("unknown key `{}`; {remedy}", entry.key)))
            }
        }
    }

    pub fn is_table(self) -> bool {
        self.value.get_ref().is_table()
    }

    /// The keys of a section that has been found valid, with dotted names for those of inner tables.
    pub fn as_written(self) -> Result<Vec<Entry>> {
        let mut written = Vec::new();
        for entry in self.entries()? {
            if entry.is_table() {
                written.extend(entry.as_written()?.into_iter().map(|inner| Entry {
                    key: format!("{}.{}", entry.key, inner.key),
                    ..inner
                }));
            } else {
                let values = entry.items().into_iter().map(Self::text);
                written.push(Entry {
                    key: entry.key.to_owned(),
                    values: values.collect::<Result<_>>()?,
                });
            }
        }
        Ok(written)
    }

    pub fn is_list(self) -> bool {
        self.value.get_ref().is_array()
    }

    /// The items of a list, or the value itself if it is not one.
    pub fn items(self) -> Vec<Self> {
        match self.value.get_ref().as_array() {
            Some(items) => items.iter().map(|value| Self { value, ..self }).collect(),
            None => vec![self],
        }
    }

    /// Any single value as text, so that quotes around a number make no difference.
    pub fn text(self) -> Result<String> {
        match self.value.get_ref() {
            DeValue::String(text) => self.decoded(text).map(str::to_owned),
            DeValue::Integer(number) => Ok(i128::from_str_radix(number.as_str(), number.radix())
                .map_or_else(|_| number.to_string(), |number| number.to_string())),
            DeValue::Float(number) => Ok(number.as_str().to_owned()),
            DeValue::Boolean(truth) => Ok(truth.to_string()),
            _ => Err(self.mistyped("one value, with text in quotes")),
        }
    }

    /// Refuses text from this line that was in an unknown encoding.
    pub fn decoded(self, text: &'a str) -> Result<&'a str> {
        if text.contains(char::REPLACEMENT_CHARACTER) {
            return Err(self.error(format!(
                "`{text}` is in an unknown encoding; save the file as UTF-8"
            )));
        }
        Ok(text)
    }

    pub fn read<T>(self, parse: impl FnOnce(&str) -> std::result::Result<T, String>) -> Result<T> {
        parse(&self.text()?).map_err(|cause| self.refusal(&cause))
    }

    /// An error that quotes the key and the value.
    pub fn refusal(self, cause: &str) -> ConfigError {
        let text = self.text().unwrap_or_default();
        self.error(format!("{} = \"{text}\": {cause}", self.key))
    }
}

impl<'a> TomlTable<'a> {
    pub fn values(&self) -> impl Iterator<Item = Value<'a>> {
        self.0.iter().copied()
    }

    pub fn get(&self, key: &str) -> Option<Value<'a>> {
        self.0.iter().find(|entry| entry.key == key).copied()
    }

    pub fn read<T>(
        &self,
        key: &str,
        parse: impl FnOnce(&str) -> std::result::Result<T, String>,
    ) -> Result<Option<T>> {
        self.get(key).map(|value| value.read(parse)).transpose()
    }
}
