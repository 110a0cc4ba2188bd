//! Reads a class file into a [`Config`], or says on which line it is wrong.

mod classes;
mod document;
mod keys;
mod rules;
mod settings;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::principals::Principals;
use super::{Config, ConfigError, encoding};
use document::{Document, Result};

const MAX_FILE_BYTES: usize = 4 << 20;

impl Config {
    /// Reads a class file. It may block while it looks up users and groups.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
            .map_err(|error| {
                ConfigError::new(
                    None,
                    format!(
                        "cannot read the class file: {error}; check the path and its permissions"
                    ),
                )
            })
            .and_then(|_| Self::parse(&bytes))
            .map_err(|error| error.in_file(path))
    }

    /// Reads the contents of a class file.
    pub fn parse(contents: impl AsRef<[u8]>) -> Result<Self> {
        let bytes = contents.as_ref();
        if bytes.len() > MAX_FILE_BYTES {
            let message = "a class file may have at most 4 MiB; is this the right file?";
            return Err(ConfigError::new(None, message));
        }
        let text = encoding::decode(bytes);
        let document = Document::parse(&text)?;
        let top = document.top().table(keys::TOP)?;

        let mut config = Self::default();
        let mut principals = Principals::default();
        if let Some(scheduler) = top.get("scheduler") {
            config.scheduler = settings::scheduler(scheduler)?;
        }
        if let Some(cache) = top.get("cache") {
            config.cache = settings::cache(cache, config.cache)?;
        }
        let names = classes::read(top.get("class"), &mut config, &mut principals)?;
        if let Some(rules) = top.get("rule") {
            config.rules = rules::read(rules, &names, &mut principals)?;
        }
        Ok(config)
    }
}

#[cfg(test)]
mod tests;
