//! What is known about a caller, and whether that meets a rule's conditions.

use super::procfs::{self, SlowFacts, SlowReader};
use crate::config::{Condition, Config, IoPriority, PROCESS_NAME_BYTES, Pattern};

/// The sender of a request, as the kernel vouches for it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
    /// A thread's id; 0 if the thread is outside the mount's pid namespace.
    pub tid: u32,
}

impl Caller {
    pub fn is_named(self, name: &str) -> bool {
        procfs::name(self.tid).is_some_and(|its| its == name.as_bytes())
    }
}

/// What the rules ask about, so that nothing else is read.
#[derive(Clone, Copy)]
pub struct Needs {
    /// Whether rules ask for more than the user and the path. Such facts can change by an `exec` or
    /// a reused thread id, so the thread has to be watched.
    pub more_than_ids: bool,
    slow_facts: bool,
    /// The kernel cuts a process's name at 15 bytes. A plain name in a rule is cut likewise, but a
    /// glob cannot be, and so needs the whole name.
    long_names: bool,
}

impl Needs {
    pub fn of(config: &Config) -> Self {
        let conditions = || config.rules.iter().flat_map(|rule| &rule.conditions);
        let mut allow_lists = config
            .classes
            .iter()
            .filter_map(|class| class.allow.as_ref());
        Self {
            more_than_ids: conditions()
                .any(|key| !matches!(key, Condition::User(_) | Condition::Path(_)))
                || allow_lists.any(|allow| !allow.groups.is_empty()),
            slow_facts: conditions()
                .any(|key| matches!(key, Condition::Exe(_) | Condition::Cgroup(_))),
            long_names: conditions().any(
                |key| matches!(key, Condition::Process(all) if !all.iter().all(Pattern::is_literal)),
            ),
        }
    }
}

#[derive(Clone, Default)]
pub struct Facts {
    pub uid: u32,
    /// The primary group, then the supplementary ones.
    pub gids: Vec<u32>,
    /// 0 if `/proc` does not show the caller. Then only its ids are known.
    pub pid: u32,
    /// The process's name, not the thread's own.
    pub name: Option<Vec<u8>>,
    pub io_priority: Option<IoPriority>,
    pub slow: SlowFacts,
}

impl Facts {
    /// What cannot be read now is taken from the `earlier` facts about the same caller: its
    /// read-ahead can arrive after it has exited.
    pub async fn gather(
        caller: Caller,
        needs: Needs,
        reader: &SlowReader,
        earlier: Option<&Self>,
    ) -> Self {
        let Caller { uid, gid, tid } = caller;
        let mut facts = Self {
            uid,
            gids: vec![gid],
            ..Self::default()
        };
        let Some(status) = procfs::status(tid) else {
            return earlier.cloned().unwrap_or(facts);
        };
        // A group can admit the caller to a class with an `allow` list. So the thread's groups
        // count only if `/proc` shows it with the user that the request names.
        if status.file_ids().is_some_and(|(user, _)| user == uid) {
            facts.gids.extend(status.groups());
        }
        facts.pid = status.pid();
        facts.name = procfs::name(facts.pid);
        facts.io_priority = Some(procfs::io_priority(tid));
        let name = facts.name.clone().unwrap_or_default();
        if needs.slow_facts || needs.long_names && name.len() >= PROCESS_NAME_BYTES {
            let same_program =
                earlier.filter(|earlier| (earlier.pid, &earlier.name) == (facts.pid, &facts.name));
            let slow = reader.run(move || SlowFacts::read(tid, &name)).await;
            // A process that is exiting has no program any more, and may yet write its pages back.
            let slow = slow.filter(|_| same_program.is_none() || !status.is_ending());
            facts.slow = slow
                .or_else(|| same_program.map(|earlier| earlier.slow.clone()))
                .unwrap_or_default();
        }
        facts
    }

    /// A condition on the path is not about the caller, and passes here.
    pub fn meet(&self, condition: &Condition) -> bool {
        let named = |patterns: &[Pattern], name: &Option<Vec<u8>>| {
            name.as_ref()
                .is_some_and(|name| patterns.iter().any(|pattern| pattern.matches(name)))
        };
        match condition {
            Condition::User(users) => users.iter().any(|user| user.id == self.uid),
            Condition::Group(groups) => groups.iter().any(|group| self.gids.contains(&group.id)),
            Condition::Process(patterns) => {
                named(patterns, &self.name) || named(patterns, &self.slow.long_name)
            }
            Condition::Exe(patterns) => named(patterns, &self.slow.exe),
            Condition::Cgroup(patterns) => (self.slow.cgroups.iter())
                .any(|path| patterns.iter().any(|pattern| pattern.contains(path))),
            Condition::Ionice(wanted) => self
                .io_priority
                .is_some_and(|priority| wanted.iter().any(|one| one.covers(priority))),
            Condition::Path(_) => true,
        }
    }

    pub fn meet_all(&self, conditions: &[Condition]) -> bool {
        conditions.iter().all(|condition| self.meet(condition))
    }
}
