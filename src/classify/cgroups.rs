//! A thread's cgroups, and which of them gets an automatic child.
//!
//! Nobody may win a share by making cgroups. So whatever is below the cgroup that has a child counts
//! with it. And a cgroup that is *delegated*, which means that a user may make cgroups in it, has one
//! child for all that is in it, even if a rule names a cgroup further down.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use super::proc_root;
use crate::config::{Pattern, escaped_byte, printable};

/// The places where cgroups can be looked at.
static HIERARCHIES: LazyLock<Vec<Hierarchy>> = LazyLock::new(|| {
    let table = proc_root::read("self/mountinfo").unwrap_or_default();
    String::from_utf8_lossy(&table)
        .lines()
        .filter_map(Hierarchy::of)
        .collect()
});

/// A thread's place in one hierarchy.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Cgroup {
    pub path: Vec<u8>,
    /// The number of names in the path of the highest delegated cgroup that it is in.
    pub delegated_depth: Option<usize>,
}

struct Hierarchy {
    /// As `/proc/PID/cgroup` names them, with other options. Version 2 has only the empty one.
    controllers: Vec<String>,
    /// The cgroup that is at `directory`.
    root: PathBuf,
    directory: PathBuf,
}

impl Hierarchy {
    fn of(mount: &str) -> Option<Self> {
        let (place, kind) = mount.split_once(" - ")?;
        let controllers = match kind.split(' ').collect::<Vec<_>>()[..] {
            ["cgroup2", ..] => "",
            ["cgroup", _, options] => options,
            _ => return None,
        };
        let mut fields = place.split(' ').skip(3);
        Some(Self {
            controllers: controllers.split(',').map(str::to_owned).collect(),
            root: fields.next()?.into(),
            directory: fields.next()?.into(),
        })
    }

    /// What root or the daemon's own user may change is not delegated.
    fn delegated_depth(&self, path: &Path) -> Option<usize> {
        let trusted = [0, nix::unistd::geteuid().as_raw()];
        let mut cgroup = PathBuf::new();
        for (depth, name) in path.components().enumerate() {
            cgroup.push(name);
            if let Ok(below_root) = cgroup.strip_prefix(&self.root) {
                let its = self.directory.join(below_root).metadata().ok()?;
                if !trusted.contains(&its.uid()) || its.mode() & 0o022 != 0 {
                    return Some(depth);
                }
            }
        }
        None
    }
}

/// The thread's cgroups, that of version 2 first, each without systemd's escapes and with them. It
/// may block.
pub fn of_thread(tid: u32, finds_delegations: bool) -> Vec<Cgroup> {
    let lines = proc_root::read(&format!("{tid}/cgroup")).unwrap_or_default();
    let mut cgroups = Vec::new();
    for line in lines.split(|byte| *byte == b'\n').rev() {
        let [_, controllers, path] = line.splitn(3, |byte| *byte == b':').collect::<Vec<_>>()[..]
        else {
            continue;
        };
        let first = controllers.split(|byte| *byte == b',').next();
        let is_its = |it: &&Hierarchy| {
            it.controllers
                .iter()
                .any(|name| Some(name.as_bytes()) == first)
        };
        let delegated_depth = match finds_delegations {
            true => (HIERARCHIES.iter().filter(is_its))
                .find_map(|it| it.delegated_depth(Path::new(OsStr::from_bytes(path)))),
            false => None,
        };
        for path in [unescaped(path), path.to_vec()] {
            let cgroup = Cgroup {
                path,
                delegated_depth,
            };
            if !cgroups.contains(&cgroup) {
                cgroups.push(cgroup);
            }
        }
    }
    cgroups.shrink_to_fit();
    cgroups
}

/// The name of the cgroup that has the child: the one just below the cgroup that a pattern names,
/// or that cgroup itself if a wildcard picked its name. No patterns name the root.
pub fn child_name(cgroups: &[Cgroup], patterns: Option<&[Pattern]>) -> Option<String> {
    cgroups.iter().find_map(|cgroup| {
        let depth_by = |pattern: &Pattern| {
            let named = pattern.highest_match(&cgroup.path)?;
            Some((names(named).count() + usize::from(!pattern.ends_in_wildcard_name())).max(1))
        };
        let depth = patterns.map_or(Some(1), |patterns| patterns.iter().find_map(depth_by))?;
        let depth = depth.min(cgroup.delegated_depth.unwrap_or(depth));
        names(&cgroup.path)
            .nth(depth.checked_sub(1)?)
            .map(printable)
    })
}

fn names(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|byte| *byte == b'/')
        .filter(|name| !name.is_empty())
}

/// Undoes systemd's escapes. It writes the dash in `night-copy` as `\x2d`. A user who pastes that
/// between double quotes gets a dash from TOML, and the rule should still match.
pub fn unescaped(mut path: &[u8]) -> Vec<u8> {
    let mut plain = Vec::new();
    while let Some(first) = path.first() {
        let (byte, len) = escaped_byte(path).map_or((*first, 1), |byte| (byte, 4));
        plain.push(byte);
        path = &path[len..];
    }
    plain
}

#[cfg(test)]
mod tests {
    use super::*;

    fn child(pattern: &str, path: &str, delegated_depth: Option<usize>) -> Option<String> {
        let (path, patterns) = (path.into(), [Pattern::new(pattern).unwrap()]);
        child_name(
            &[Cgroup {
                path,
                delegated_depth,
            }],
            Some(&patterns),
        )
    }

    #[test]
    fn the_child_is_the_cgroup_just_below_the_named_one_however_many_it_makes() {
        for (pattern, path, expected) in [
            ("/m", "/m/web", Some("web")),
            ("/m", "/m/web/a/b", Some("web")),
            ("/m", "/m", None),
            ("/", "/m/web", Some("m")),
            ("**/m", "/m/web/m/more", Some("web")),
            ("/m/*", "/m/web/a", Some("web")),
            (
                "/s/docker-*.scope",
                "/s/docker-1.scope/docker-2.scope",
                Some("docker-1.scope"),
            ),
            ("/k/*/pods", "/k/a/pods/one/pods/two", Some("one")),
        ] {
            assert_eq!(
                child(pattern, path, None).as_deref(),
                expected,
                "{pattern} on {path}"
            );
        }
    }

    #[test]
    fn all_that_a_user_makes_in_a_delegated_cgroup_has_one_child() {
        for path in ["/u/user@5/m/one", "/u/user@5/m/two", "/u/user@5/x/m/three"] {
            assert_eq!(child("**/m", path, Some(2)).unwrap(), "user@5");
        }
        assert_eq!(child("/u", "/u/five/user@5/x", Some(3)).unwrap(), "five");
    }
}
