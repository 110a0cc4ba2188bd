//! A glob on a name or a path.

use std::fmt;

use super::glob::{self, GlobPart};

const MAX_PATTERN_BYTES: usize = 4096;
const MAX_ALTERNATIONS: usize = 16;

/// `*` stands for any text, slashes included.
#[derive(Clone, Debug, PartialEq)]
pub struct Pattern {
    /// As it was written.
    text: Box<[u8]>,
    /// The literal text before the first wildcard. Comparing it and `suffix` rules out most names
    /// without running the matcher.
    prefix: Box<[u8]>,
    middle: Box<[GlobPart]>,
    suffix: Box<[u8]>,
}

fn check_size(text: &str) -> Result<(), String> {
    if text.len() > MAX_PATTERN_BYTES || text.matches('{').count() > MAX_ALTERNATIONS {
        return Err(format!(
            "a pattern may have {MAX_PATTERN_BYTES} bytes and {MAX_ALTERNATIONS} pairs of braces; split it into a list"
        ));
    }
    Ok(())
}

/// The patterns that the braces in `text` stand for.
pub fn spellings(text: &str) -> Result<Vec<String>, String> {
    check_size(text)?;
    glob::spellings(text)
}

impl Pattern {
    pub fn new(text: &str) -> Result<Self, String> {
        check_size(text)?;
        let parts = glob::parse(text)?;
        let (prefix, rest) = match &parts[..] {
            [GlobPart::Text(prefix), rest @ ..] => (&prefix[..], rest),
            all => (&[][..], all),
        };
        let (middle, suffix) = match rest {
            [middle @ .., GlobPart::Text(suffix)] => (middle, &suffix[..]),
            all => (all, &[][..]),
        };
        Ok(Self {
            text: text.as_bytes().into(),
            prefix: prefix.into(),
            middle: middle.into(),
            suffix: suffix.into(),
        })
    }

    pub fn literal(text: &[u8]) -> Self {
        Self {
            text: text.into(),
            prefix: text.into(),
            middle: Box::default(),
            suffix: Box::default(),
        }
    }

    pub fn is_literal(&self) -> bool {
        self.middle.is_empty()
    }

    /// What every match starts with.
    pub fn prefix(&self) -> &[u8] {
        &self.prefix
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        let rest = name.strip_prefix(self.prefix());
        rest.and_then(|rest| rest.strip_suffix(&*self.suffix))
            .is_some_and(|rest| match &*self.middle {
                [] => rest.is_empty(),
                [GlobPart::Star] => true,
                middle => glob::matching_lengths(middle, rest)[rest.len()],
            })
    }

    /// Whether `*` or `?` stands in its last name, as in `/system.slice/docker-*.scope`.
    pub fn ends_in_wildcard_name(&self) -> bool {
        let mut last_name = self.text.iter().rev().take_while(|byte| **byte != b'/');
        last_name.any(|byte| b"*?".contains(byte))
    }

    /// Whether it matches the absolute `path`, or a directory above it.
    pub fn contains(&self, path: &[u8]) -> bool {
        self.highest_match(path).is_some()
    }

    /// The shortest part of the absolute `path` that it matches: the path, or a directory above it.
    /// It goes over the path once, however many directories that has.
    pub fn highest_match<'a>(&self, path: &'a [u8]) -> Option<&'a [u8]> {
        let rest = path.strip_prefix(self.prefix())?;
        let ends_a_name = |end: usize| match path.get(end) {
            Some(next) => *next == b'/' && end > 0 || &path[..end] == b"/",
            None => end == path.len(),
        };
        let suffix_follows = |middle_len: usize| {
            ends_a_name(self.prefix.len() + middle_len + self.suffix.len())
                && rest[middle_len..].starts_with(&self.suffix)
        };
        let middle_len = match &*self.middle {
            [] => suffix_follows(0).then_some(0),
            [GlobPart::Star] => (0..=rest.len()).find(|len| suffix_follows(*len)),
            middle => (glob::matching_lengths(middle, rest).into_iter().enumerate())
                .position(|(len, matches)| matches && suffix_follows(len)),
        };
        Some(&path[..self.prefix.len() + middle_len? + self.suffix.len()])
    }

    /// Whether this pattern is sure to accept every name that `other` accepts. `test` is the way of
    /// accepting: [`Pattern::matches`] or [`Pattern::contains`].
    pub fn covers(&self, other: &Self, test: fn(&Self, &[u8]) -> bool) -> bool {
        if other.is_literal() {
            return test(self, other.prefix());
        }
        let by_ends = *self.middle == [GlobPart::Star]
            && other.prefix().starts_with(self.prefix())
            && other.suffix.ends_with(&self.suffix);
        // No name has a zero byte, so it stands for whatever may follow the prefix.
        let by_directory = || self.is_literal() && test(self, &[other.prefix(), b"\0"].concat());
        self == other || by_ends || by_directory()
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
    fn on_plain_names_it_agrees_with_globset() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let text = words(
                &mut random,
                &["a", "b", "/", "*", "**", "?", "[ab]", "{a,b/}", "\\*"],
            );
            // The class file's reader takes a last slash off.
            let text = text
                .strip_suffix("**/")
                .map_or(text.clone(), |rest| format!("{rest}**"));
            let pattern = Pattern::new(&text).unwrap();
            let plain = globset::Glob::new(&text).unwrap().compile_matcher();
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
    fn it_contains_a_path_if_it_matches_that_or_a_directory_above() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..1000 {
            let text = words(&mut random, &["a", "b", "/", "*", "?", "{a,b/}"]);
            let pattern = Pattern::new(&format!("/{text}")).unwrap();
            for _ in 0..20 {
                let path = format!("/c{}", words(&mut random, &["a", "b", "/a", "/b"]));
                let path = path.replace("/c/", "/");
                let mut above = std::path::Path::new(&path).ancestors();
                let expected = above.any(|it| pattern.matches(it.as_os_str().as_encoded_bytes()));
                assert_eq!(
                    pattern.contains(path.as_bytes()),
                    expected,
                    "{text} on {path}"
                );
            }
        }
    }

    #[test]
    fn the_largest_patterns_match() {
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
