//! A glob on a name or a path.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::sync::OnceLock;

use globset::{Glob, GlobBuilder, GlobSet};

const SPECIAL: &[u8] = b"*?[]{}\\";
const MAX_PATTERN_BYTES: usize = 4096;
const MAX_ALTERNATIONS: usize = 16;

/// `*` stands for any text, slashes included.
#[derive(Clone, Debug)]
pub struct Pattern {
    text: Box<[u8]>,
    /// How many bytes at each end are plain. They rule out most names without the matcher.
    prefix_len: usize,
    suffix_len: usize,
    /// `None` if the plain ends say it all.
    middle: Option<Box<Matcher>>,
}

/// Compiled on first use, since a file may hold many thousands that never get that far.
#[derive(Clone, Debug)]
struct Matcher {
    glob: Glob,
    compiled: OnceLock<GlobSet>,
}

impl Pattern {
    pub fn new(text: &str) -> Result<Self, String> {
        let bytes = text.as_bytes();
        if bytes.len() > MAX_PATTERN_BYTES || text.matches('{').count() > MAX_ALTERNATIONS {
            return Err(format!(
                "a pattern may have {MAX_PATTERN_BYTES} bytes and {MAX_ALTERNATIONS} pairs of braces; split it into a list"
            ));
        }
        let is_special = |byte: &u8| SPECIAL.contains(byte);
        let Some(prefix_len) = bytes.iter().position(is_special) else {
            return Ok(Self::literal(bytes));
        };
        let mut suffix_len = bytes
            .iter()
            .rev()
            .take_while(|byte| !is_special(byte))
            .count();
        let middle = &text[prefix_len..text.len() - suffix_len];
        let mut matcher = None;
        if middle != "*" {
            let glob = GlobBuilder::new(text)
                .empty_alternates(true)
                .build()
                .map_err(|error| {
                    format!(
                        "{}; put a special character in brackets, as in `[[]`",
                        error.kind()
                    )
                })?;
            matcher = Some(Box::new(Matcher {
                glob,
                compiled: OnceLock::new(),
            }));
            // `**/` may stand for nothing, slash and all.
            if middle.ends_with("**") {
                suffix_len = suffix_len.saturating_sub(1);
            }
        }
        Ok(Self {
            text: bytes.into(),
            prefix_len,
            suffix_len,
            middle: matcher,
        })
    }

    pub fn literal(text: &[u8]) -> Self {
        Self {
            text: text.into(),
            prefix_len: text.len(),
            suffix_len: 0,
            middle: None,
        }
    }

    pub fn is_literal(&self) -> bool {
        self.prefix_len == self.text.len()
    }

    /// What every match starts with.
    pub fn prefix(&self) -> &[u8] {
        &self.text[..self.prefix_len]
    }

    fn suffix(&self) -> &[u8] {
        &self.text[self.text.len() - self.suffix_len..]
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        let Some(rest) = name.strip_prefix(self.prefix()) else {
            return false;
        };
        if self.is_literal() {
            return rest.is_empty();
        }
        rest.ends_with(self.suffix())
            && self.middle.as_ref().is_none_or(|matcher| {
                let compile =
                    || GlobSet::new([&matcher.glob]).expect("the pattern's size is bounded");
                matcher
                    .compiled
                    .get_or_init(compile)
                    .is_match(OsStr::from_bytes(name))
            })
    }

    /// Whether it matches the absolute `path`, or a directory above it.
    pub fn contains(&self, path: &[u8]) -> bool {
        let mut slashes =
            (self.prefix_len.saturating_sub(1)..path.len()).filter(|&at| path[at] == b'/');
        path.starts_with(self.prefix())
            && (self.matches(path) || slashes.any(|at| self.matches(&path[..at.max(1)])))
    }

    /// Whether `test` (`matches` or `contains`) is sure to pass on all that passes it for `other`.
    pub fn covers(&self, other: &Self, test: fn(&Self, &[u8]) -> bool) -> bool {
        if other.is_literal() {
            return test(self, other.prefix());
        }
        let one_star = !self.is_literal() && self.middle.is_none();
        let by_ends = one_star
            && other.prefix().starts_with(self.prefix())
            && other.suffix().ends_with(self.suffix());
        // No name has a zero byte, so it stands for whatever may follow the prefix.
        let by_directory = || self.is_literal() && test(self, &[other.prefix(), b"\0"].concat());
        self == other || by_ends || by_directory()
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text && self.prefix_len == other.prefix_len
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&super::printable(&self.text))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(random: &mut fastrand::Rng, pieces: &[&str]) -> String {
        (0..random.usize(1..6))
            .map(|_| pieces[random.usize(..pieces.len())])
            .collect()
    }

    #[test]
    fn the_short_cuts_agree_with_the_plain_matcher() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let text = words(
                &mut random,
                &["a", "b", "/", "*", "**", "?", "[ab]", "{a,b/}", "\\*"],
            );
            let pattern = Pattern::new(&text).unwrap();
            let plain = Glob::new(&text).unwrap().compile_matcher();
            for _ in 0..50 {
                let name = words(&mut random, &["a", "b", "/a", "/b", "*"]);
                assert_eq!(
                    pattern.matches(name.as_bytes()),
                    plain.is_match(&name),
                    "{text} on {name}"
                );
            }
        }
    }

    #[test]
    fn a_directory_contains_what_is_below_it_and_not_its_neighbours() {
        let contains = |text, path: &str| Pattern::new(text).unwrap().contains(path.as_bytes());
        assert!(contains("/backup", "/backup") && contains("/backup", "/backup/a/b"));
        assert!(contains("/", "/a") && contains("/home/*/tmp", "/home/a/tmp/b"));
        assert!(!contains("/backup", "/backups/a") && !contains("/backup", "/a/backup"));
    }

    #[test]
    fn the_largest_patterns_compile() {
        for piece in ["?", "*a", "[!a]"] {
            let text = piece.repeat(MAX_PATTERN_BYTES / piece.len());
            let name = "a".repeat(MAX_PATTERN_BYTES / piece.len());
            assert_eq!(
                Pattern::new(&text).unwrap().matches(name.as_bytes()),
                piece != "[!a]"
            );
        }
    }
}
