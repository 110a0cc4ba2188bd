//! One class: its weight, its rates, and who may be in it.

use std::fmt;

use super::principals::Principal;
use super::units::format_size;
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
    pub space: SpaceKeys,
    /// `None` leaves it to the parent.
    pub page_cache: Option<bool>,
    /// `None` admits whoever a rule matches.
    pub allow: Option<Allow>,
    pub each: Option<Box<Each>>,
    pub role: Role,
    /// Gone from the file at a reload; it keeps its id so that its requests still drain.
    pub retired: bool,
}

/// The key `each`: the class has one *automatic child* for each user, group or cgroup.
#[derive(Clone, Debug, PartialEq)]
pub struct Each {
    pub by: By,
    /// What each child starts from. Calls in the parent itself have this weight and these limits too.
    pub keys: Class,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum By {
    User,
    Group,
    Cgroup,
}

/// Whom one automatic child is for.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Member {
    User(u32),
    Group(u32),
    Cgroup(String),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Role {
    Ordinary,
    /// An automatic child with keys of its own. It has no member if its account is missing.
    Named(Option<Member>),
    /// A place for an automatic child, which the governor lends to one member after another.
    Slot,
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

/// What the files of a class and of those below it may take of a volume, and what is kept for them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SpaceKeys {
    pub limit_bytes: Option<u64>,
    pub limit_files: Option<u64>,
    pub reserve_bytes: Option<u64>,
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
            space: SpaceKeys::default(),
            page_cache: None,
            allow: None,
            each: None,
            role: Role::Ordinary,
            retired: false,
        }
    }

    /// The weight with which calls in the class itself compete with its children.
    pub fn own_weight(&self) -> u32 {
        (self.each.as_ref()).map_or(DEFAULT_WEIGHT, |each| each.keys.weight)
    }

    /// Whether it is neither gone nor a slot, and so can be asked for by its name.
    pub fn is_declared(&self) -> bool {
        !self.retired && self.role != Role::Slot
    }

    /// Whether this entry is empty, so that the next reload may give its id to a new class. Code
    /// that keeps state for each class must clear that of a vacant id, or the new class would
    /// inherit the old one's debt.
    pub(crate) fn is_vacant(&self) -> bool {
        self.name.is_empty()
    }
}

impl Rates {
    /// The endings of the keys, such as `_read` in `limit_read`, in the order of the fields.
    pub const ENDINGS: [&str; 6] = ["", "_read", "_write", "_iops", "_read_iops", "_write_iops"];

    pub fn field(&mut self, ending: &str) -> Option<&mut Option<u64>> {
        let fields = [
            &mut self.bytes,
            &mut self.read_bytes,
            &mut self.write_bytes,
            &mut self.operations,
            &mut self.read_operations,
            &mut self.write_operations,
        ];
        let mut keyed = Self::ENDINGS.into_iter().zip(fields);
        keyed.find_map(|(its, field)| (its == ending).then_some(field))
    }

    /// The amounts that are set, each with its key. `stem` is `limit` or `reserve`.
    pub fn by_key(mut self, stem: &str) -> impl Iterator<Item = (String, u64)> {
        (Self::ENDINGS.into_iter())
            .filter_map(move |ending| Some((format!("{stem}{ending}"), (*self.field(ending)?)?)))
    }
}

impl SpaceKeys {
    /// Those that are set, each with its value as a class file would have it.
    pub fn by_key(self) -> impl Iterator<Item = (&'static str, String)> {
        let values = [
            ("limit_space", self.limit_bytes.map(format_size)),
            ("limit_files", self.limit_files.map(|it| it.to_string())),
            ("reserve_space", self.reserve_bytes.map(format_size)),
        ];
        (values.into_iter()).filter_map(|(key, value)| Some((key, value?)))
    }
}

impl Allow {
    pub fn admits(&self, uid: u32, gids: &[u32]) -> bool {
        self.users.iter().any(|user| user.has(uid))
            || self.groups.iter().any(|group| group.has_any(gids))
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
