//! The rules that put processes in classes.

use std::fmt;
use std::str::FromStr;

use super::pattern::Pattern;
use super::principals::Principal;
use super::{ClassId, FileRate, Place};

/// The kernel keeps no more of a process's name.
pub const PROCESS_NAME_BYTES: usize = 15;
/// A glob on users may stand for thousands.
const MAX_SHOWN_VALUES: usize = 8;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rule {
    pub class: ClassId,
    /// Where the rule starts.
    pub place: Place,
    /// All of them must hold.
    pub conditions: Vec<Condition>,
    /// The rates of the files that the rule covers. If a file has a rate of its own too, the lower
    /// one holds.
    pub read_rate: Option<FileRate>,
    pub write_rate: Option<FileRate>,
    /// Why some of its patterns are unlikely to match what their author means.
    pub doubts: Vec<String>,
}

/// One key of a rule. It holds if any of its values matches.
#[derive(Clone, Debug, PartialEq)]
pub enum Condition {
    User(Vec<Principal>),
    Group(Vec<Principal>),
    Process(Vec<Pattern>),
    Exe(Vec<Pattern>),
    Cgroup(Vec<Pattern>),
    Path(Vec<Pattern>),
    Ionice(Vec<IoPriority>),
}

/// The scheduling classes of ionice(1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum IoClass {
    #[default]
    None,
    Realtime,
    BestEffort,
    Idle,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct IoPriority {
    pub class: IoClass,
    /// In a rule, `None` matches every level.
    pub level: Option<u8>,
}

impl Rule {
    /// The rule's condition on the file, if it has one.
    pub fn paths(&self) -> Option<&[Pattern]> {
        self.conditions
            .iter()
            .find_map(|condition| match condition {
                Condition::Path(patterns) => Some(patterns.as_slice()),
                _ => None,
            })
    }

    /// Whether every name in one of its keys is of an account that is missing.
    pub fn matches_nobody(&self) -> bool {
        let is_empty = |key: &Condition| matches!(key, Condition::User(all) | Condition::Group(all) if all.is_empty());
        self.conditions.iter().any(is_empty)
    }

    pub fn covers_path(&self, path: &[u8]) -> bool {
        self.paths()
            .is_none_or(|patterns| patterns.iter().any(|pattern| pattern.contains(path)))
    }
}

impl Condition {
    /// Whether any process can make this true of itself, with no privilege.
    pub fn is_open_to_anyone(&self) -> bool {
        match self {
            Self::User(_) | Self::Group(_) => false,
            Self::Process(_) | Self::Exe(_) | Self::Path(_) => true,
            // A user may make cgroups of any name below their own, and a pattern that starts with a
            // wildcard matches those too.
            Self::Cgroup(patterns) => patterns.iter().any(|pattern| pattern.prefix().len() <= 1),
            Self::Ionice(wanted) => wanted.iter().any(|one| one.class != IoClass::Realtime),
        }
    }
}

impl IoClass {
    /// By the number that the kernel and ionice(1) give it.
    pub fn numbered(number: usize) -> Option<Self> {
        [Self::None, Self::Realtime, Self::BestEffort, Self::Idle]
            .get(number)
            .copied()
    }
}

impl IoPriority {
    pub fn covers(self, other: Self) -> bool {
        self.class == other.class && (self.level.is_none() || self.level == other.level)
    }
}

impl FromStr for IoPriority {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (class, level) = text
            .split_once(':')
            .map_or((text, None), |(class, level)| (class, Some(level)));
        let class = match class.trim().parse().ok().and_then(IoClass::numbered) {
            Some(class) => class,
            None => class.parse()?,
        };
        let has_levels = matches!(class, IoClass::Realtime | IoClass::BestEffort);
        match level.map(|level| level.trim().parse()) {
            None => Ok(Self { class, level: None }),
            Some(Ok(level @ 0..=7)) if has_levels => Ok(Self {
                class,
                level: Some(level),
            }),
            Some(_) => Err(
                "only realtime and best-effort have levels, 0 to 7, as in `best-effort:7`".into(),
            ),
        }
    }
}

impl fmt::Display for IoPriority {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}", self.class)?;
        self.level.map_or(Ok(()), |level| write!(out, ":{level}"))
    }
}

impl fmt::Display for Condition {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fn any_of(key: &str, values: &[impl ToString]) -> String {
            let shown = values.iter().take(MAX_SHOWN_VALUES);
            let mut shown: Vec<String> = shown.map(ToString::to_string).collect();
            match values.len() - shown.len() {
                0 => {}
                more => shown.push(format!("{more} more")),
            }
            format!("{key} is {}", shown.join(" or "))
        }
        out.write_str(&match self {
            Self::User(users) => any_of("user", users),
            Self::Group(groups) => any_of("group", groups),
            Self::Process(patterns) => any_of("process", patterns),
            Self::Exe(patterns) => any_of("exe", patterns),
            Self::Cgroup(patterns) => any_of("cgroup", patterns),
            Self::Path(patterns) => any_of("path", patterns),
            Self::Ionice(priorities) => any_of("ionice", priorities),
        })
    }
}

/// Says whom the rule matches.
impl fmt::Display for Rule {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let conditions: Vec<String> = self.conditions.iter().map(Condition::to_string).collect();
        if conditions.is_empty() {
            return out.write_str("every process");
        }
        out.write_str(&conditions.join(", and "))
    }
}
