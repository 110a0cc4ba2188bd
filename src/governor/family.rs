//! The automatic children of one class, and the slots that they are in.
//!
//! 1. A member that comes for the first time gets a slot that was never used, and its child is *live*.
//! 2. A child that has been idle for a minute is *dropped*: it leaves the stats. Its slot keeps its
//!    debt and its tokens, and if the member comes back it gets that same slot.
//! 3. Once a dropped child owes nothing and has its whole burst again, it is *settled*. Only then may
//!    a newcomer take its slot, so nothing is forgiven and nothing is inherited.
//!
//! A newcomer that finds no slot shares the parent.

use std::collections::{BTreeSet, HashMap};

use hashlink::{LinkedHashMap, LinkedHashSet};

use crate::config::{ClassId, Config, MAX_CHILDREN, Member, Role};
use crate::runtime::{Nanos, SECOND};
use crate::stats::{Counts, Stats};

pub const DROP_AFTER: Nanos = 60 * SECOND;
/// How many live children have series of their own in the metrics.
pub const MAX_LISTED: usize = 50;

#[derive(Clone)]
pub struct Child {
    pub id: ClassId,
    /// That of its user or group, once it is known.
    pub account: Option<String>,
    pub is_listed: bool,
    used_at: Nanos,
    state: State,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Live,
    Dropped,
    /// It has keys of its own, which make it a class of the configuration.
    Named,
}

#[derive(Default)]
pub struct Family {
    children: LinkedHashMap<Member, Child>,
    unused: BTreeSet<ClassId>,
    settled: LinkedHashSet<Member>,
    live: usize,
    listed: usize,
    turned_away_at: Option<Nanos>,
    /// What the dropped children did: all of them, and those that were not listed.
    pub dropped: Counts,
    pub dropped_unlisted: Counts,
}

impl Family {
    /// The class of the member's child, or `None` if there is no room for it.
    pub fn join(&mut self, now: Nanos, member: &Member, account: Option<&str>) -> Option<ClassId> {
        if !self.has_room_for(member) {
            self.turned_away_at = Some(now);
            return None;
        }
        if !self.children.contains_key(member) {
            let id = self.unused.pop_first().or_else(|| {
                let former = self.settled.pop_front()?;
                Some(self.children.remove(&former)?.id)
            })?;
            self.children
                .insert(member.clone(), Child::new(id, State::Dropped));
        }
        let child = self.children.get_mut(member)?;
        if child.state == State::Dropped {
            self.settled.remove(member);
            (child.state, child.is_listed) = (State::Live, self.listed < MAX_LISTED);
            self.live += 1;
            self.listed += usize::from(child.is_listed);
        }
        if account.is_some() && account != child.account.as_deref() {
            child.account = account.map(str::to_owned);
        }
        child.used_at = now;
        Some(child.id)
    }

    pub fn has_room_for(&self, member: &Member) -> bool {
        match self.children.get(member) {
            Some(child) => child.state != State::Dropped || self.live < MAX_CHILDREN,
            None => self.live < MAX_CHILDREN && self.unused.len() + self.settled.len() > 0,
        }
    }

    /// Whether a newcomer has lately had to share the parent.
    pub fn is_full(&self, now: Nanos) -> bool {
        self.turned_away_at.is_some_and(|at| now < at + DROP_AFTER)
    }

    pub fn id_of(&self, member: &Member) -> Option<ClassId> {
        Some(self.children.get(member)?.id)
    }

    /// Whose child is in the slot `id`.
    pub fn member_in(&self, id: ClassId) -> Option<(&Member, &Child)> {
        self.children.iter().find(|(_, child)| child.id == id)
    }

    pub fn live(&self) -> impl Iterator<Item = (&Member, &Child)> {
        (self.children.iter()).filter(|(_, child)| child.state == State::Live)
    }

    pub fn drop_idle(&mut self, now: Nanos, stats: &Stats) {
        for child in self
            .children
            .values_mut()
            .filter(|it| it.state == State::Live)
        {
            let counters = stats.class(child.id);
            if !counters.is_idle() {
                child.used_at = now;
            } else if now >= child.used_at + DROP_AFTER {
                let done = counters.clear();
                self.dropped += done;
                if !child.is_listed {
                    self.dropped_unlisted += done;
                }
                child.state = State::Dropped;
            }
        }
        self.recount();
    }

    /// The dropped children that are not known to be settled.
    pub fn unsettled(&self) -> Vec<(Member, ClassId)> {
        let unsettled = self.children.iter().filter(|(member, child)| {
            child.state == State::Dropped && !self.settled.contains(*member)
        });
        unsettled
            .map(|(member, child)| (member.clone(), child.id))
            .collect()
    }

    /// Does nothing if the member has come back since [`Family::unsettled`].
    pub fn settle(&mut self, member: Member) {
        if self
            .children
            .get(&member)
            .is_some_and(|child| child.state == State::Dropped)
        {
            self.settled.insert(member);
        }
    }

    /// Takes the slots and the named children that `config` has below `parent`.
    pub fn adopt(&mut self, now: Nanos, parent: ClassId, config: &Config, stats: &Stats) {
        let mut named = HashMap::new();
        self.unused.clear();
        for (id, class) in config
            .classes_by_id()
            .filter(|(_, it)| it.parent == Some(parent))
        {
            match &class.role {
                Role::Slot => _ = self.unused.insert(id),
                Role::Named(Some(member)) => _ = named.insert(member, id),
                Role::Named(None) | Role::Ordinary => {}
            }
        }
        self.children.retain(|member, child| {
            let is_named = named.contains_key(member);
            if child.state == State::Named {
                (child.state, child.used_at) = (State::Live, now);
            }
            let stays = !is_named && self.unused.remove(&child.id);
            // No sum may fall because a child is no longer among those that are added to it.
            if !stays && child.state == State::Live {
                let done = stats.class(child.id).counts();
                if !is_named {
                    self.dropped += done;
                }
                if !child.is_listed {
                    self.dropped_unlisted += done;
                }
            }
            stays
        });
        for (member, id) in named {
            // Its name holds that of its account, for the time after it has lost its keys.
            let account = config.class(id).name.rsplit('/').next().map(str::to_owned);
            let child = Child {
                account,
                ..Child::new(id, State::Named)
            };
            self.children.insert(member.clone(), child);
        }
        let is_dropped = |member: &Member| {
            self.children
                .get(member)
                .is_some_and(|it| it.state == State::Dropped)
        };
        self.settled.retain(is_dropped);
        self.recount();
    }

    fn recount(&mut self) {
        self.live = self.live().count();
        self.listed = self.live().filter(|(_, child)| child.is_listed).count();
    }
}

impl Child {
    fn new(id: ClassId, state: State) -> Self {
        Self {
            id,
            account: None,
            is_listed: true,
            used_at: 0,
            state,
        }
    }
}
