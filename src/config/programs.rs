//! Finds the files that an `exe` pattern names. The kernel reports a program by its real path,
//! and people know it by a link such as `python3` or `/bin/sh`.

use std::collections::{BTreeSet, HashMap};
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::pattern::Pattern;

/// Searched as well as `PATH`, which a daemon that mount(8) starts does not have. The last three
/// are for names such as `bin/sh`.
const USUAL_DIRECTORIES: &str =
    "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin:/usr/local:/usr:/";
/// The most files that one component of a pattern is expanded to.
const MAX_FILES: usize = 10_000;

/// Remembers the directories that it has listed.
#[derive(Default)]
pub struct Programs(HashMap<PathBuf, BTreeSet<OsString>>);

impl Programs {
    /// The real paths of what `text` names. Unless it starts with a slash, it is looked for where
    /// a shell would look.
    pub fn find(&mut self, text: &str) -> BTreeSet<PathBuf> {
        let mut paths = vec![PathBuf::from("/")];
        if !text.starts_with('/') {
            let own = std::env::var_os("PATH").unwrap_or_default();
            let all = std::env::split_paths(USUAL_DIRECTORIES).chain(std::env::split_paths(&own));
            paths = all.filter(|path| path.is_absolute()).collect();
        }
        let names = text.split('/').filter(|name| !matches!(*name, "" | "."));
        for name in names.map(Pattern::new) {
            let Ok(name) = name else {
                return BTreeSet::new();
            };
            let below = paths.iter().flat_map(|path| self.entries(path, &name));
            paths = below.take(MAX_FILES).collect();
        }
        let real = paths.iter().filter_map(|path| path.canonicalize().ok());
        real.collect()
    }

    fn entries(&mut self, directory: &Path, name: &Pattern) -> Vec<PathBuf> {
        if name.is_literal() {
            return vec![directory.join(OsStr::from_bytes(name.prefix()))];
        }
        let listing = self.0.entry(directory.to_owned()).or_insert_with(|| {
            // A glob must not let a user's own link draw other people's programs into the rule.
            let is_trusted =
                |its: fs::Metadata| its.uid() == 0 || its.uid() == nix::unistd::geteuid().as_raw();
            let entries = fs::read_dir(directory).into_iter().flatten().flatten();
            let trusted = entries.filter(|entry| entry.metadata().is_ok_and(is_trusted));
            trusted.map(|entry| entry.file_name()).collect()
        });
        let matching = listing.iter().filter(|its| name.matches(its.as_bytes()));
        matching.map(|its| directory.join(its)).collect()
    }
}

/// The absolute glob `text`, with the links followed in the directories before its first wildcard.
pub fn in_real_directory(text: &str) -> Option<String> {
    let plain = &text[..text.find(['*', '?', '[', '{', '\\'])?];
    let (directory, rest) = text.split_at(plain.rfind('/')?);
    let real = Path::new(directory).canonicalize().ok()?;
    Some(format!("{}{rest}", real.to_str()?.trim_end_matches('/')))
}

pub fn is_script(path: &Path) -> bool {
    let mut start = [0; 2];
    let read = |mut file: File| file.read_exact(&mut start);
    path.is_file() && File::open(path).and_then(read).is_ok() && start == *b"#!"
}
