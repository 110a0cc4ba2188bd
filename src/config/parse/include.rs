//! The key `include`: finds and reads the files that make up one class file.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::document::{Document, Result, Value};
use super::keys;
use crate::config::error::shown;
use crate::config::{ConfigError, encoding};

/// For all files together.
const MAX_BYTES: usize = 4 << 20;
const MAX_FILES: usize = 10_000;
const MAX_DEPTH: usize = 8;

/// A device and an inode, since one file can have many names.
type FileId = (u64, u64);

pub struct Source {
    pub text: String,
    /// `None` for the class file itself.
    pub included_file: Option<Arc<Path>>,
}

#[derive(Default)]
struct Reader {
    sources: Vec<Source>,
    bytes: usize,
    seen: HashSet<FileId>,
    /// The file that is being read, after those that led to it.
    chain: Vec<(FileId, PathBuf)>,
}

/// The class file at `path`, after all that it includes.
pub fn read_all(path: &Path) -> Result<Vec<Source>> {
    let (id, bytes) = read(path).map_err(|error| {
        ConfigError::new(format!(
            "cannot read the class file: {error}; check the path and its permissions"
        ))
    })?;
    let mut reader = Reader::default();
    reader.chain.push((id, path.to_owned()));
    reader.add(&bytes, None)?;
    Ok(reader.sources)
}

/// For contents that are in no file, and so can include none.
pub fn only(bytes: &[u8]) -> Result<Vec<Source>> {
    let mut reader = Reader::default();
    reader.add(bytes, None)?;
    Ok(reader.sources)
}

fn read(path: &Path) -> io::Result<(FileId, Vec<u8>)> {
    let (file, mut bytes) = (File::open(path)?, Vec::new());
    let metadata = file.metadata()?;
    file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(((metadata.dev(), metadata.ino()), bytes))
}

impl Reader {
    fn add(&mut self, bytes: &[u8], included_file: Option<Arc<Path>>) -> Result<()> {
        self.bytes += bytes.len();
        if self.bytes > MAX_BYTES {
            let error = ConfigError::new(
                "a class file may have at most 4 MiB, with all that it includes; is this the right file?",
            );
            return Err(included_file
                .iter()
                .fold(error, |it, file| it.in_file(file)));
        }
        let text = encoding::decode(bytes).to_string();
        let document = Document::parse(&text, included_file.clone())?;
        let list = document.top().table(keys::TOP)?.get("include");
        for item in list.iter().flat_map(|list| list.items()) {
            for path in item.read(|pattern| self.find(pattern))? {
                self.include(item, path)?;
            }
        }
        self.sources.push(Source {
            text,
            included_file,
        });
        Ok(())
    }

    /// In the order of their names. A glob may match nothing, and passes over hidden files.
    fn find(&self, pattern: &str) -> std::result::Result<Vec<PathBuf>, String> {
        let Some((_, includer)) = self.chain.last() else {
            return Err("only a file can include others; merge their text into this".into());
        };
        let (directory, pattern) = (includer.parent().unwrap_or(includer), pattern.trim());
        if pattern.is_empty() {
            return Err("it is empty; name a file, or remove the key".into());
        } else if !pattern.contains(['*', '?', '[']) {
            return Ok(vec![directory.join(pattern)]);
        }
        let directory = directory.to_str();
        let directory = directory.ok_or("the directory's name is not UTF-8; name each file")?;
        let whole = Path::new(&glob::Pattern::escape(directory)).join(pattern);
        let options = glob::MatchOptions {
            require_literal_leading_dot: true,
            ..glob::MatchOptions::new()
        };
        let paths = glob::glob_with(&whole.to_string_lossy(), options);
        let paths = paths
            .map_err(|error| format!("{}; write a glob such as `conf.d/*.toml`", error.msg))?;
        let unreadable = |error: glob::GlobError| {
            format!("cannot list {}: {}", shown(error.path()), error.error())
        };
        let paths = paths.take(MAX_FILES + 1);
        paths.map(|path| path.map_err(unreadable)).collect()
    }

    /// A file that is included twice counts the first time.
    fn include(&mut self, item: Value, path: PathBuf) -> Result<()> {
        let name = shown(&path);
        let unreadable = |error| item.refusal(&format!("cannot read {name}: {error}"));
        // Opening a named pipe would wait for ever.
        if !fs::metadata(&path).map_err(unreadable)?.is_file() {
            let cause = format!("{name} is not a regular file; name files, as in `conf.d/*.toml`");
            return Err(item.refusal(&cause));
        }
        let (id, bytes) = read(&path).map_err(unreadable)?;
        if let Some(start) = self.chain.iter().position(|(its, _)| *its == id) {
            let circle = self.chain[start..]
                .iter()
                .map(|(_, path)| shown(path) + " -> ");
            return Err(item.refusal(&format!(
                "the files form a loop, {}{name}; remove one `include`",
                circle.collect::<String>()
            )));
        } else if !self.seen.insert(id) {
            return Ok(());
        } else if self.seen.len() > MAX_FILES || self.chain.len() > MAX_DEPTH {
            return Err(item.refusal(&format!(
                "at most {MAX_FILES} files can be included, {MAX_DEPTH} levels deep; merge some"
            )));
        }
        self.chain.push((id, path.clone()));
        self.add(&bytes, Some(path.into()))?;
        self.chain.pop();
        Ok(())
    }
}
