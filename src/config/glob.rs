//! The syntax of globs, and what each part matches.
//!
//! Names are bytes that are mostly UTF-8, so `?` and `[a-z]` have to take a whole character while
//! `\xe9` takes one byte. The glob crates do only the one or the other.

use std::ops::{Range, RangeInclusive};

/// A pattern whose braces stand for more patterns than this is not spelt out, and is matched as a
/// whole.
const MAX_SPELLINGS: usize = 64;

/// The classes of fnmatch(3), each as pairs of first and last characters.
const NAMED_CLASSES: [(&str, &str); 8] = [
    ("[:alnum:]", "09AZaz"),
    ("[:alpha:]", "AZaz"),
    ("[:blank:]", "  \t\t"),
    ("[:digit:]", "09"),
    ("[:lower:]", "az"),
    ("[:space:]", "  \t\r"),
    ("[:upper:]", "AZ"),
    ("[:xdigit:]", "09AFaf"),
];

#[derive(Clone, Debug, PartialEq)]
pub enum GlobPart {
    Text(Vec<u8>),
    /// Any text, slashes included.
    Star,
    Character {
        ranges: Vec<RangeInclusive<char>>,
        is_negated: bool,
    },
    AnyOf(Vec<Vec<GlobPart>>),
}

/// One alternative between braces, and where it stands in the text.
type Branch = (Range<usize>, Vec<GlobPart>);

struct Parser<'a> {
    text: &'a str,
    at: usize,
}

pub fn parse(text: &str) -> Result<Vec<GlobPart>, String> {
    Parser { text, at: 0 }.parts_before(&[])
}

/// `a{b,c}` as `ab` and `ac`, so that each can be treated as if it had been written out.
pub fn spellings(text: &str) -> Result<Vec<String>, String> {
    let (mut done, mut to_do) = (Vec::new(), vec![text.to_owned()]);
    while let Some(next) = to_do.pop() {
        match (Parser { text: &next, at: 0 }).spell_out_first_choice()? {
            Some(several) => to_do.extend(several.into_iter().rev()),
            None => done.push(next),
        }
        if done.len() + to_do.len() > MAX_SPELLINGS {
            return Ok(vec![text.to_owned()]);
        }
    }
    Ok(done)
}

/// For each length up to that of `name`, whether `parts` match so much of it.
pub fn matching_lengths(parts: &[GlobPart], name: &[u8]) -> Vec<bool> {
    let mut start = vec![false; name.len() + 1];
    start[0] = true;
    ends_of(parts, name, start)
}

/// The offsets in `name` at which `parts` can end, given those at which they can start.
fn ends_of(parts: &[GlobPart], name: &[u8], starts: Vec<bool>) -> Vec<bool> {
    parts.iter().fold(starts, |starts, part| {
        let mut ends = vec![false; starts.len()];
        let Some(first) = starts.iter().position(|is_start| *is_start) else {
            return ends;
        };
        match part {
            GlobPart::Star => ends[first..].fill(true),
            GlobPart::Text(text) => (first..name.len())
                .filter(|at| starts[*at] && name[*at..].starts_with(text))
                .for_each(|at| ends[at + text.len()] = true),
            GlobPart::Character { ranges, is_negated } => {
                let mut at = 0;
                for (character, len) in characters(name) {
                    let is_listed =
                        character.is_some_and(|its| ranges.iter().any(|all| all.contains(&its)));
                    ends[at + len] = starts[at] && is_listed != *is_negated;
                    at += len;
                }
            }
            GlobPart::AnyOf(branches) => {
                for branch in branches {
                    let its_ends = ends_of(branch, name, starts.clone());
                    (ends.iter_mut().zip(its_ends)).for_each(|(any, its)| *any |= its);
                }
            }
        }
        ends
    })
}

/// The characters of `name`, each with its length in bytes. A byte that is not UTF-8 counts as a
/// character that no class lists.
fn characters(name: &[u8]) -> impl Iterator<Item = (Option<char>, usize)> {
    name.utf8_chunks().flat_map(|chunk| {
        let valid = chunk.valid().chars().map(|its| (Some(its), its.len_utf8()));
        valid.chain(chunk.invalid().iter().map(|_| (None, 1)))
    })
}

/// The byte that `text` starts with, if it is written as in `\x2d`.
pub fn escaped_byte(text: &[u8]) -> Option<u8> {
    let [b'\\', b'x', high, low, ..] = *text else {
        return None;
    };
    let digit = |digit: u8| char::from(digit).to_digit(16);
    Some((digit(high)? * 16 + digit(low)?) as u8)
}

fn unclosed(opening: char) -> String {
    format!("unclosed `{opening}`; put a special character in brackets, as in `[{opening}]`")
}

impl Parser<'_> {
    fn rest(&self) -> &str {
        &self.text[self.at..]
    }

    fn take(&mut self) -> Option<char> {
        let next = self.rest().chars().next()?;
        self.at += next.len_utf8();
        Some(next)
    }

    fn skip(&mut self, expected: &str) -> bool {
        let is_there = self.rest().starts_with(expected);
        self.at += if is_there { expected.len() } else { 0 };
        is_there
    }

    fn parts_before(&mut self, stops: &[char]) -> Result<Vec<GlobPart>, String> {
        let mut parts = Vec::new();
        while !self.rest().is_empty() && !self.rest().starts_with(stops) {
            match (self.part()?, parts.last_mut()) {
                (GlobPart::Text(more), Some(GlobPart::Text(text))) => text.extend(more),
                (GlobPart::Star, Some(GlobPart::Star)) => {}
                (part, _) => parts.push(part),
            }
        }
        Ok(parts)
    }

    fn part(&mut self) -> Result<GlobPart, String> {
        let start = self.at;
        let plain = |character: char| GlobPart::Text(character.to_string().into_bytes());
        let starts_a_name = start == 0 || self.text[..start].ends_with(['/', '{', ',']);
        if starts_a_name && self.skip("**/") {
            return Ok(GlobPart::AnyOf(vec![
                vec![],
                vec![GlobPart::Star, plain('/')],
            ]));
        }
        let mut meanings = if let Some(byte) = escaped_byte(self.rest().as_bytes()) {
            self.at += r"\x00".len();
            vec![vec![GlobPart::Text(vec![byte])]]
        } else {
            match self.take().expect("a part is left") {
                '[' => vec![vec![self.class()?]],
                '{' => (self.branches()?.into_iter().map(|(_, parts)| parts)).collect(),
                '*' => return Ok(GlobPart::Star),
                '?' => {
                    let (ranges, is_negated) = (Vec::new(), true);
                    return Ok(GlobPart::Character { ranges, is_negated });
                }
                '\\' => {
                    let dangling = r"it ends in a backslash; write `\\` for that character";
                    return Ok(plain(self.take().ok_or(dangling)?));
                }
                other => return Ok(plain(other)),
            }
        };
        // The part also matches its own text, since people paste names such as `Film [2020]`, or
        // `night\x2dcopy.slice` from systemd.
        meanings.push(vec![GlobPart::Text(self.text[start..self.at].into())]);
        Ok(GlobPart::AnyOf(meanings))
    }

    fn class(&mut self) -> Result<GlobPart, String> {
        let is_negated = self.skip("!") || self.skip("^");
        let mut ranges = Vec::new();
        while ranges.is_empty() || !self.skip("]") {
            if let Some((_, ends)) = NAMED_CLASSES.iter().find(|(name, _)| self.skip(name)) {
                let pairs = ends.as_bytes().chunks(2);
                ranges.extend(pairs.map(|pair| char::from(pair[0])..=char::from(pair[1])));
                continue;
            }
            let first = self.take().ok_or_else(|| unclosed('['))?;
            let last = match !self.rest().starts_with("-]") && self.skip("-") {
                true => self.take().ok_or_else(|| unclosed('['))?,
                false => first,
            };
            if last < first {
                return Err(format!("the range is backwards; write `{last}-{first}`"));
            }
            ranges.push(first..=last);
        }
        Ok(GlobPart::Character { ranges, is_negated })
    }

    fn branches(&mut self) -> Result<Vec<Branch>, String> {
        let mut branches = Vec::new();
        loop {
            let start = self.at;
            let parts = self.parts_before(&[',', '}'])?;
            branches.push((start..self.at, parts));
            if self.take().ok_or_else(|| unclosed('{'))? == '}' {
                return Ok(branches);
            }
        }
    }

    fn spell_out_first_choice(&mut self) -> Result<Option<Vec<String>>, String> {
        while !self.rest().is_empty() {
            let before = &self.text[..self.at];
            if !self.skip("{") {
                self.part()?;
            } else if let branches @ [_, _, ..] = &self.branches()?[..] {
                let spell =
                    |(place, _): &Branch| [before, &self.text[place.clone()], self.rest()].concat();
                return Ok(Some(branches.iter().map(spell).collect()));
            }
        }
        Ok(None)
    }
}
