//! Reads a class file into a [`Config`], or says on which line it is wrong.

mod accounts;
mod classes;
mod document;
mod include;
mod keys;
mod rules;
mod settings;

use std::path::Path;

use super::written::Written;
use super::{Config, ConfigError};
use accounts::Accounts;
use document::{Document, Result, TomlTable, Value};
use include::Source;

/// A class file that is valid, except perhaps for names of accounts that this machine lacks. Such
/// a name matches nobody.
#[derive(Default)]
pub struct Loaded {
    pub config: Config,
    pub missing_accounts: Vec<ConfigError>,
}

impl Config {
    /// Reads a class file, and refuses it if an account is missing. It may block.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        Loaded::from_file(path.as_ref())?.complete()
    }

    /// As [`Config::load`], for the contents of a class file.
    pub fn parse(contents: impl AsRef<[u8]>) -> Result<Self> {
        Loaded::from_contents(contents.as_ref())?.complete()
    }
}

impl Loaded {
    /// It may block while it looks up users and groups.
    pub fn from_file(path: &Path) -> Result<Self> {
        let loaded = include::read_all(path).and_then(|sources| read(&sources));
        let mut loaded = loaded.map_err(|error| error.in_file(path))?;
        let missing = loaded.missing_accounts.into_iter();
        loaded.missing_accounts = missing.map(|error| error.in_file(path)).collect();
        Ok(loaded)
    }

    pub fn from_contents(bytes: &[u8]) -> Result<Self> {
        read(&include::only(bytes)?)
    }

    fn complete(self) -> Result<Config> {
        let first_missing = self.missing_accounts.into_iter().next();
        first_missing.map_or(Ok(self.config), Err)
    }
}

fn read(sources: &[Source]) -> Result<Loaded> {
    let documents = (sources.iter())
        .map(|source| Document::parse(&source.text, source.included_file.clone()))
        .collect::<Result<Vec<_>>>()?;
    let tops = (documents.iter())
        .map(|document| document.top().table(keys::TOP))
        .collect::<Result<Vec<_>>>()?;

    let (mut config, mut accounts) = (Config::default(), Accounts::default());
    let [scheduler, cache] = [only(&tops, "scheduler")?, only(&tops, "cache")?];
    if let Some(scheduler) = scheduler {
        config.scheduler = settings::scheduler(scheduler)?;
    }
    if let Some(cache) = cache {
        config.cache = settings::cache(cache, config.cache)?;
    }
    let volume = only(&tops, "volume")?;
    if let Some(volume) = volume {
        config.volume = settings::volume(volume, config.volume)?;
    }
    let classes = sections(&tops, "class", Value::entries)?;
    let names = classes::read(&classes, &mut config, &mut accounts)?;
    let rules = sections(&tops, "rule", rules::sections)?;
    config.rules = rules::read(&rules, &names, &mut accounts)?;

    let by_name = |section: &Value| Ok((section.key.to_owned(), section.as_written()?));
    let by_place = |section: &Value| Ok((section.place(), section.as_written()?));
    let settings = scheduler.iter().chain(&cache).chain(&volume);
    config.written = Written {
        settings: settings.map(by_name).collect::<Result<_>>()?,
        classes: classes.iter().map(by_name).collect::<Result<_>>()?,
        rules: rules.iter().map(by_place).collect::<Result<_>>()?,
    }
    .into();
    Ok(Loaded {
        config,
        missing_accounts: accounts.missing,
    })
}

/// The section `key`, which only one of the files may have.
fn only<'a>(tops: &[TomlTable<'a>], key: &str) -> Result<Option<Value<'a>>> {
    let mut sections = tops.iter().filter_map(|top| top.get(key));
    match (sections.next(), sections.next()) {
        (Some(first), Some(second)) => Err(second.repeats(&format!("`{key}`"), first)),
        (first, _) => Ok(first),
    }
}

/// The sections under `key` in all files.
fn sections<'a>(
    tops: &[TomlTable<'a>],
    key: &str,
    of_one_file: fn(Value<'a>) -> Result<Vec<Value<'a>>>,
) -> Result<Vec<Value<'a>>> {
    let by_file = tops.iter().filter_map(|top| top.get(key)).map(of_one_file);
    Ok(by_file.collect::<Result<Vec<_>>>()?.concat())
}

#[cfg(test)]
mod tests;
