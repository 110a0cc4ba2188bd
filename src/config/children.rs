//! What the key `each` means: the names of automatic children, and the keys that they start with.

use super::principals::{PrincipalKind, Principals, Unknown};
use super::{By, Class, ClassId, Config, Member, Role, printable};

/// How many automatic children one class has at a time, beside those with keys of their own.
pub const MAX_CHILDREN: usize = 1000;

/// The class that a command names. An automatic child can be named before it exists.
#[derive(Clone, Debug, PartialEq)]
pub struct Target {
    pub name: String,
    pub member: Option<Member>,
}

impl Target {
    /// A child may be spelt with the name of its account or with the number.
    pub fn is_same_class(&self, other: &Self) -> bool {
        let parent = |name: &str| name.rsplit_once('/').map(|(parent, _)| parent.to_owned());
        let is_same_member = self.member.is_some() && self.member == other.member;
        self.name == other.name || is_same_member && parent(&self.name) == parent(&other.name)
    }
}

impl By {
    /// Whom `word` stands for in the name `PARENT/word`. It may block.
    pub(super) fn member(self, word: &str, principals: &mut Principals) -> Result<Member, Unknown> {
        if self == Self::Cgroup && word.contains(['*', '?']) {
            let cause =
                "a child is for one cgroup; give its name, or use `each.KEY` of the parent for all";
            return Err(Unknown::Malformed(cause.into()));
        }
        let mut id = |kind| {
            let found = principals.find(kind, word)?;
            let is_glob = word.contains(['*', '?', '[', '{']);
            found[0].only_id().filter(|_| !is_glob).ok_or_else(|| {
                Unknown::Malformed(format!(
                    "a child is for one {self}; give its name or its number, or use `each.KEY` of the parent for all"
                ))
            })
        };
        Ok(match self {
            Self::User => Member::User(id(PrincipalKind::User)?),
            Self::Group => Member::Group(id(PrincipalKind::Group)?),
            Self::Cgroup => Member::Cgroup(word.to_owned()),
        })
    }
}

impl Member {
    pub fn kind(&self) -> By {
        match self {
            Self::User(_) => By::User,
            Self::Group(_) => By::Group,
            Self::Cgroup(_) => By::Cgroup,
        }
    }

    /// The name of the user or group. It may block.
    pub fn account(&self) -> Option<String> {
        match *self {
            Self::User(uid) => PrincipalKind::User.name_of(uid),
            Self::Group(gid) => PrincipalKind::Group.name_of(gid),
            Self::Cgroup(_) => None,
        }
    }

    /// The name of its child of `parent`. `account` is the name of the user or group, if known.
    pub fn class_name(&self, parent: &str, account: Option<&str>) -> String {
        match (self, account) {
            (Self::Cgroup(name), _) => format!("{parent}/{name}"),
            (_, Some(name)) => format!("{parent}/{name}"),
            (Self::User(id) | Self::Group(id), None) => format!("{parent}/{id}"),
        }
    }
}

impl Config {
    /// If `name` is that of an automatic child: its parent, the kind of child, and the last word.
    pub(super) fn split_child_name<'a>(&self, name: &'a str) -> Option<(ClassId, By, &'a str)> {
        let (parent, word) = name.rsplit_once('/').filter(|(_, word)| !word.is_empty())?;
        let parent = self.class_named(parent)?;
        Some((parent, self.class(parent).each.as_ref()?.by, word))
    }

    /// A child of `parent`, which has `each`, with the keys given there.
    pub(super) fn new_child(&self, parent: ClassId, name: &str, role: Role) -> Class {
        let class = self.class(parent);
        let keys = &class.each.as_ref().expect("the parent has `each`").keys;
        Class {
            name: name.to_owned(),
            parent: Some(parent),
            tier: keys.tier.or(class.tier),
            role,
            ..keys.clone()
        }
    }

    /// The child of `parent` that has keys of its own for `member`.
    pub(crate) fn named_child(&self, parent: ClassId, member: &Member) -> Option<ClassId> {
        let is_it = |class: &Class| {
            class.parent == Some(parent)
                && matches!(&class.role, Role::Named(Some(its)) if its == member)
        };
        let found = self.classes_by_id().find(|(_, class)| is_it(class));
        found.map(|(id, _)| id)
    }

    /// What a command means by `name`. It may block while it looks up an account.
    pub(crate) fn target(&self, name: &str) -> Result<Target, String> {
        let of_class = |id| {
            let Class { name, role, .. } = self.class(id).clone();
            let member = match role {
                Role::Named(member) => member,
                _ => None,
            };
            Target { name, member }
        };
        let child = self.split_child_name(name);
        let Some((parent, by, word)) = child.filter(|_| self.class_named(name).is_none()) else {
            return self.find_class(name).map(of_class);
        };
        let member = by.member(word, &mut Principals::default());
        let member = member.map_err(|cause| printable(String::from(cause)))?;
        if let Some(id) = self.named_child(parent, &member) {
            return Ok(of_class(id));
        }
        let account = member.account();
        Ok(Target {
            name: member.class_name(&self.class(parent).name, account.as_deref()),
            member: Some(member),
        })
    }
}

/// Says why an automatic child cannot have `key`, if it cannot. `is_named` is for the section of one
/// child, as opposed to `each`.
pub(super) fn check_key(key: &str, is_named: bool) -> Result<(), String> {
    match key {
        "parent" | "allow" | "each" | "fast_space" => Err(format!(
            "an automatic child takes no `{key}`; give that to its parent"
        )),
        "reserve_space" => Ok(()),
        _ if key.starts_with("reserve") && !is_named => Err(format!(
            "`each` takes no `{key}`, since no capacity covers any number of children; give it to the parent, or to one child by its name"
        )),
        _ => Ok(()),
    }
}
