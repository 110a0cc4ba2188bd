//! One class: its weight, its rates, and who may be in it.

use std::fmt;

use super::principals::Principal;
use crate::runtime::Nanos;

pub const DEFAULT_WEIGHT: u32 = 100;

/// A class's index in the list of classes. It keeps its meaning across reloads, and passes to
/// another class only when its own is gone and has finished its requests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClassId(pub u32);

impl ClassId {
    pub const DEFAULT: Self = Self(0);
    pub const MAINTENANCE: Self = Self(1);

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Class {
    pub name: String,
    pub weight: u32,
    pub parent: Option<ClassId>,
    pub limit: Rates,
    pub burst_bytes: Option<u64>,
    pub reserve: Rates,
    pub latency_target: Option<Nanos>,
    pub tier: Option<Tier>,
    /// The most that the class's data may take of the fast tier.
    pub fast_space_bytes: Option<u64>,
    /// `None` admits whoever a rule matches.
    pub allow: Option<Allow>,
    /// Gone from the file at a reload; it keeps its id so that its requests still drain.
    pub retired: bool,
}

/// The amounts per second of a limit or a reservation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rates {
    pub bytes: Option<u64>,
    pub read_bytes: Option<u64>,
    pub write_bytes: Option<u64>,
    pub operations: Option<u64>,
    pub read_operations: Option<u64>,
    pub write_operations: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    Fast,
    Slow,
}

/// Who may be in a class at all.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Allow {
    pub users: Vec<Principal>,
    pub groups: Vec<Principal>,
}

impl Class {
    pub fn new(name: &str, weight: u32) -> Self {
        Self {
            name: name.to_owned(),
            weight,
            parent: None,
            limit: Rates::default(),
            burst_bytes: None,
            reserve: Rates::default(),
            latency_target: None,
            tier: None,
            fast_space_bytes: None,
            allow: None,
            retired: false,
        }
    }

    /// Whether this entry is empty, so that the next reload may give its id to a new class. Code
    /// that keeps state for each class must clear that of a vacant id, or the new class would
    /// inherit the old one's debt.
    pub(crate) fn is_vacant(&self) -> bool {
        self.name.is_empty()
    }
}

impl Allow {
    pub fn admits(&self, uid: u32, gids: &[u32]) -> bool {
        self.users.iter().any(|user| user.id == uid)
            || self.groups.iter().any(|group| gids.contains(&group.id))
    }
}

impl fmt::Display for Allow {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let users = self.users.iter().map(Principal::to_string);
        let groups = self.groups.iter().map(|group| format!("@{group}"));
        let names: Vec<String> = users.chain(groups).collect();
        if names.is_empty() {
            out.write_str("nobody")
        } else {
            out.write_str(&names.join(", "))
        }
    }
}
