//! Turns the names of users and groups into their numbers.

use std::collections::HashMap;
use std::ffi::CStr;
use std::fmt;
use std::ops::RangeInclusive;

use nix::unistd::{Group, User};
use parking_lot::Mutex;

use super::error::nearest;
use super::pattern::Pattern;
use super::printable;

/// A user or a group, or a range of them. The name is only for showing.
#[derive(Clone, Debug, PartialEq)]
pub struct Principal {
    pub ids: RangeInclusive<u32>,
    pub name: String,
}

impl Principal {
    fn one(id: u32, name: String) -> Self {
        Self { ids: id..=id, name }
    }

    pub fn has(&self, id: u32) -> bool {
        self.ids.contains(&id)
    }

    pub fn has_any(&self, ids: &[u32]) -> bool {
        ids.iter().any(|id| self.has(*id))
    }

    pub fn covers(&self, other: &Self) -> bool {
        self.has(*other.ids.start()) && self.has(*other.ids.end())
    }

    /// `None` for a range.
    pub fn only_id(&self) -> Option<u32> {
        (self.ids.start() == self.ids.end()).then_some(*self.ids.start())
    }
}

/// Why a name stands for nobody.
#[derive(Clone)]
pub enum Unknown {
    /// It is well formed, and may stand for somebody on another day.
    Missing(String),
    Malformed(String),
}

impl From<Unknown> for String {
    fn from(unknown: Unknown) -> Self {
        let (Unknown::Missing(cause) | Unknown::Malformed(cause)) = unknown;
        cause
    }
}

impl fmt::Display for Principal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&printable(&self.name))
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum PrincipalKind {
    User,
    Group,
}

/// Remembers its answers, since each may be a trip to a directory server.
#[derive(Default)]
pub struct Principals {
    found: HashMap<(PrincipalKind, String), Result<Vec<Principal>, Unknown>>,
}

impl Principals {
    /// The users or groups that a name, a number, a range or a glob stands for; at least one.
    pub fn find(&mut self, kind: PrincipalKind, name: &str) -> Result<Vec<Principal>, Unknown> {
        let name = name.trim();
        let known = self.found.entry((kind, name.to_owned()));
        known.or_insert_with(|| kind.find(name)).clone()
    }
}

fn id(text: &str) -> Option<u32> {
    text.trim().parse().ok().filter(|id| *id != u32::MAX)
}

/// A number, or a range such as `1000-60000`. `None` for text of another form.
pub fn numbered(text: &str) -> Option<Result<Principal, String>> {
    if let Some(id) = id(text) {
        return Some(Ok(Principal::one(id, id.to_string())));
    }
    let (first, last) = text.split_once('-')?;
    let (first, last) = (id(first)?, id(last)?);
    Some(match first <= last {
        true => Ok(Principal {
            ids: first..=last,
            name: format!("{first}-{last}"),
        }),
        false => Err(format!("the range runs backwards; write `{last}-{first}`")),
    })
}

impl PrincipalKind {
    /// The name of an account. It may block.
    pub fn name_of(self, id: u32) -> Option<String> {
        match self {
            Self::User => Some(User::from_uid(id.into()).ok()??.name),
            Self::Group => Some(Group::from_gid(id.into()).ok()??.name),
        }
    }

    fn find(self, name: &str) -> Result<Vec<Principal>, Unknown> {
        let (what, found) = match (id(name), self) {
            (Some(id), _) => return Ok(vec![Principal::one(id, id.to_string())]),
            (None, Self::User) => (
                "user",
                User::from_name(name).map(|user| user.map(|user| user.uid.as_raw())),
            ),
            (None, Self::Group) => (
                "group",
                Group::from_name(name).map(|group| group.map(|group| group.gid.as_raw())),
            ),
        };
        if let Ok(Some(id)) = found {
            return Ok(vec![Principal::one(id, name.to_owned())]);
        }
        // After the names, since an account may be called `10-20`.
        if let Some(range) = numbered(name) {
            return Ok(vec![range.map_err(Unknown::Malformed)?]);
        }
        if let Err(error) = found {
            return Err(Unknown::Missing(format!(
                "cannot look up the {what} `{name}`: {error}; give its number instead"
            )));
        }
        let pattern = Pattern::new(name).map_err(Unknown::Malformed)?;
        let (matching, others): (Vec<_>, Vec<_>) = self
            .all()
            .into_iter()
            .partition(|principal| pattern.matches(principal.name.as_bytes()));
        if !matching.is_empty() {
            return Ok(matching);
        }
        let remedy = match nearest(name, others.iter().map(|principal| principal.name.as_str())) {
            Some(near) => format!("did you mean `{near}`?"),
            None => "create it first, or give its number".into(),
        };
        Err(Unknown::Missing(format!(
            "this machine has no {what} `{name}`; {remedy}"
        )))
    }

    fn all(self) -> Vec<Principal> {
        static CURSOR: Mutex<()> = Mutex::new(());
        let _cursor = CURSOR.lock();
        let mut principals = Vec::new();
        // SAFETY: the C library has one cursor and one result buffer for each database. The lock
        // keeps other threads from them, and each name is copied before the next call.
        unsafe {
            let mut add = |id, name| {
                let name = CStr::from_ptr(name).to_string_lossy().into_owned();
                principals.push(Principal::one(id, name));
            };
            match self {
                Self::User => {
                    libc::setpwent();
                    while let Some(user) = libc::getpwent().as_ref() {
                        add(user.pw_uid, user.pw_name);
                    }
                    libc::endpwent();
                }
                Self::Group => {
                    libc::setgrent();
                    while let Some(group) = libc::getgrent().as_ref() {
                        add(group.gr_gid, group.gr_name);
                    }
                    libc::endgrent();
                }
            }
        }
        principals
    }
}
