//! What is wrong with a class file, and what was probably meant.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use super::printable;

const MAX_MESSAGE_CHARACTERS: usize = 500;

/// A line of the class file, or of a file that it includes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Place {
    pub included_file: Option<Arc<Path>>,
    pub line: usize,
}

impl fmt::Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "line {}", self.line)?;
        (self.included_file.as_ref()).map_or(Ok(()), |file| write!(out, " of {}", shown(file)))
    }
}

pub(super) fn shown(path: &Path) -> String {
    printable(path.as_os_str().as_encoded_bytes())
}

/// Why a class file was refused: the line, the cause and a suggestion.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub struct ConfigError {
    file: Option<Arc<Path>>,
    line: Option<usize>,
    message: String,
}

impl ConfigError {
    pub(super) fn new(message: impl AsRef<str>) -> Self {
        // A message quotes the file, which may hold anything, at any length.
        let mut characters: Vec<char> = printable(message.as_ref()).chars().collect();
        if characters.len() > MAX_MESSAGE_CHARACTERS {
            let kept = MAX_MESSAGE_CHARACTERS / 2;
            characters.splice(kept..characters.len() - kept, ['…']);
        }
        Self {
            file: None,
            line: None,
            message: characters.into_iter().collect(),
        }
    }

    pub(super) fn at(place: Place, message: impl AsRef<str>) -> Self {
        Self {
            file: place.included_file,
            line: Some(place.line),
            ..Self::new(message)
        }
    }

    /// Names the class file, unless the error is in a file that it includes.
    pub(super) fn in_file(mut self, file: &Path) -> Self {
        self.file.get_or_insert_with(|| file.into());
        self
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(file) = &self.file {
            write!(out, "{}: ", shown(file))?;
        }
        if let Some(line) = self.line {
            write!(out, "line {line}: ")?;
        }
        out.write_str(&self.message)
    }
}

/// Asks whether the nearest of the `known` words was meant, or lists them if none is near.
pub fn suggestion<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    const MAX_LISTED: usize = 20;
    let known: Vec<&str> = known.into_iter().collect();
    match nearest(word, known.iter().copied()) {
        Some(near) => format!("did you mean `{}`?", printable(near)),
        None => {
            let listed = known[..known.len().min(MAX_LISTED)].join("`, `");
            let more = if known.len() > MAX_LISTED {
                ", …"
            } else {
                ""
            };
            format!("choose from `{}`{more}", printable(listed))
        }
    }
}

/// The known word that `word` is most likely a slip for.
pub(super) fn nearest<'a>(word: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    const MIN_LIKENESS: f64 = 0.75;
    let word: String = word.to_lowercase().chars().take(64).collect();
    known
        .map(|candidate| {
            let lower = candidate.to_lowercase();
            let one_slip = word.len() > 2 && strsim::osa_distance(&word, &lower) <= 1;
            (
                strsim::jaro_winkler(&word, &lower) + f64::from(one_slip),
                candidate,
            )
        })
        .filter(|(likeness, _)| *likeness >= MIN_LIKENESS)
        .min_by(|a, b| b.0.total_cmp(&a.0))
        .map(|(_, candidate)| candidate)
}
