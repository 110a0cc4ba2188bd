//! Turns the names of users and groups into their numbers.

use std::collections::HashMap;
use std::ffi::CStr;
use std::fmt;

use nix::unistd::{Group, User};
use parking_lot::Mutex;

use super::error::nearest;
use super::pattern::Pattern;
use super::printable;

/// A user or a group. The name is only for showing.
#[derive(Clone, Debug, PartialEq)]
pub struct Principal {
    pub id: u32,
    pub name: String,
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
    found: HashMap<(PrincipalKind, String), Vec<Principal>>,
}

impl Principals {
    /// The users or groups that a name, a number or a glob stands for; at least one.
    pub fn find(&mut self, kind: PrincipalKind, name: &str) -> Result<Vec<Principal>, String> {
        let key = (kind, name.trim().to_owned());
        if !self.found.contains_key(&key) {
            self.found.insert(key.clone(), kind.find(&key.1)?);
        }
        Ok(self.found[&key].clone())
    }
}

pub fn numbered(text: &str) -> Option<Principal> {
    let id = text.trim().parse().ok().filter(|id| *id != u32::MAX)?;
    Some(Principal {
        id,
        name: id.to_string(),
    })
}

impl PrincipalKind {
    fn find(self, name: &str) -> Result<Vec<Principal>, String> {
        if let Some(principal) = numbered(name) {
            return Ok(vec![principal]);
        }
        let (what, id) = match self {
            Self::User => (
                "user",
                User::from_name(name).map(|user| user.map(|user| user.uid.as_raw())),
            ),
            Self::Group => (
                "group",
                Group::from_name(name).map(|group| group.map(|group| group.gid.as_raw())),
            ),
        };
        let id = id.map_err(|error| {
            format!("cannot look up the {what} `{name}`: {error}; give its number instead")
        })?;
        if let Some(id) = id {
            return Ok(vec![Principal {
                id,
                name: name.to_owned(),
            }]);
        }
        let pattern = Pattern::new(name)?;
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
        Err(format!("this machine has no {what} `{name}`; {remedy}"))
    }

    fn all(self) -> Vec<Principal> {
        static CURSOR: Mutex<()> = Mutex::new(());
        let _cursor = CURSOR.lock();
        let mut principals = Vec::new();
        // SAFETY: the C library has one cursor and one result buffer for each database. The lock
        // keeps other threads from them, and each name is copied before the next call.
        unsafe {
            let mut add = |id, name| {
                principals.push(Principal {
                    id,
                    name: CStr::from_ptr(name).to_string_lossy().into_owned(),
                });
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
