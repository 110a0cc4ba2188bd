//! What is known about a caller, and whether that meets a rule's conditions.

use super::caller::Caller;
use super::procfs::{self, SlowFacts, SlowReader};
use super::status::Status;
use crate::config::{By, Condition, Config, IoPriority, PROCESS_NAME_BYTES, Pattern};

/// What the rules ask about, so that nothing else is read.
#[derive(Clone, Copy)]
pub struct Needs {
    /// Whether rules ask for more than the user and the path. Such facts can change by an `exec` or
    /// a reused thread id, so the thread has to be watched.
    pub more_than_ids: bool,
    slow_facts: bool,
    delegations: bool,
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
        let has_children_by = |by| {
            (config.classes.iter())
                .any(|class| class.each.as_ref().is_some_and(|each| each.by == by))
        };
        let delegations = has_children_by(By::Cgroup);
        Self {
            delegations,
            more_than_ids: delegations || conditions()
                .any(|key| !matches!(key, Condition::User(_) | Condition::Path(_)))
                || allow_lists.any(|allow| !allow.groups.is_empty()),
            slow_facts: delegations || conditions()
                .any(|key| matches!(key, Condition::Exe(_) | Condition::Cgroup(_))),
            long_names: conditions().any(
                |key| matches!(key, Condition::Process(all) if !all.iter().all(Pattern::is_literal)),
            ),
        }
    }
}

/// All that the rules need of a thread. It stays true of what the thread did after it has exited.
#[derive(Clone, Default)]
pub struct Facts {
    /// As its requests name it.
    pub caller: Caller,
    pub is_kernel_thread: bool,
    /// Its requests have had ids that were lent to it. `uid` and `gids` are its own.
    pub borrows_ids: bool,
    /// The name of the class in which `qosfs run` has put it.
    pub run_class: Option<String>,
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
        are_lent: impl FnOnce(&Status) -> bool,
    ) -> Self {
        let Caller { uid, gid, tid } = caller;
        let mut facts = Self {
            caller,
            uid,
            gids: vec![gid],
            ..Self::default()
        };
        let Some(status) = procfs::status(tid) else {
            return earlier.cloned().unwrap_or(facts);
        };
        (facts.pid, facts.is_kernel_thread) = (status.pid(), status.is_kernel_thread());
        let has_borrowed = earlier.is_some_and(|it| it.pid == facts.pid && it.borrows_ids);
        facts.borrows_ids = has_borrowed || are_lent(&status);
        if let Some((own_uid, own_gid)) = status.file_ids() {
            if facts.borrows_ids {
                (facts.uid, facts.gids[0]) = (own_uid, own_gid);
            }
            // A group can admit the caller to a class with an `allow` list. So the groups of a
            // thread that works for another user do not count.
            if own_uid == facts.uid {
                facts.gids.extend(status.groups());
            }
        }
        facts.name = procfs::name(facts.pid);
        facts.io_priority = Some(procfs::io_priority(tid));
        let name = facts.name.clone().unwrap_or_default();
        if needs.slow_facts || needs.long_names && name.len() >= PROCESS_NAME_BYTES {
            let same_program =
                earlier.filter(|earlier| (earlier.pid, &earlier.name) == (facts.pid, &facts.name));
            let slow = reader
                .run(move || SlowFacts::read(tid, &name, needs.delegations))
                .await;
            // A process that is exiting has no program any more, and may yet write its pages back.
            let slow = slow.filter(|_| same_program.is_none() || !status.is_ending());
            facts.slow = slow
                .or_else(|| same_program.map(|earlier| earlier.slow.clone()))
                .unwrap_or_default();
        }
        facts
    }

    /// Whether it is no process, and acts for one or for a client. Outside the daemon's pid
    /// namespace, a kernel thread looks like any process of root.
    pub fn may_be_kernel(&self) -> bool {
        self.is_kernel_thread || (self.caller.tid, self.uid) == (0, 0)
    }

    /// A condition on the path is not about the caller, and passes here.
    pub fn meet(&self, condition: &Condition) -> bool {
        let named = |patterns: &[Pattern], name: &Option<Vec<u8>>| {
            name.as_ref()
                .is_some_and(|name| patterns.iter().any(|pattern| pattern.matches(name)))
        };
        match condition {
            Condition::User(users) => users.iter().any(|user| user.has(self.uid)),
            Condition::Group(groups) => groups.iter().any(|group| group.has_any(&self.gids)),
            Condition::Process(patterns) => {
                named(patterns, &self.name) || named(patterns, &self.slow.long_name)
            }
            Condition::Exe(patterns) => named(patterns, &self.slow.exe),
            Condition::Cgroup(patterns) => (self.slow.cgroups.iter())
                .any(|it| patterns.iter().any(|pattern| pattern.contains(&it.path))),
            Condition::Ionice(wanted) => self
                .io_priority
                .is_some_and(|priority| wanted.iter().any(|one| one.covers(priority))),
            Condition::Path(_) => true,
        }
    }

    /// Whether the caller could make them all true by choosing a name, a program or a path.
    pub fn could_meet_all(&self, conditions: &[Condition]) -> bool {
        (conditions.iter()).all(|condition| condition.is_open_to_anyone() || self.meet(condition))
    }

    pub fn meet_all(&self, conditions: &[Condition]) -> bool {
        conditions.iter().all(|condition| self.meet(condition))
    }
}
