//! The automatic children of all classes.
//!
//! A call that needs a child takes one short lock and tells no other layer, since every layer knows
//! the slots already. What takes longer, finding idle children and asking the schedulers and the
//! limiter about them, is left to a *sweep*, which runs only while there are children.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;

use super::family::Family;
use crate::config::{ClassId, Config, Member};
use crate::runtime::Nanos;
use crate::stats::{ClassReadout, Readout, Stats, Totals};

pub struct Children {
    stats: Arc<Stats>,
    state: Mutex<State>,
    /// Held while counts move from a child to its family, and for a report, which would miss them.
    counting: Mutex<()>,
}

#[derive(Default)]
struct State {
    config: Arc<Config>,
    /// By the parent.
    families: BTreeMap<ClassId, Family>,
    is_swept: bool,
}

impl Children {
    pub fn new(stats: Arc<Stats>) -> Self {
        Self {
            stats,
            state: Mutex::default(),
            counting: Mutex::default(),
        }
    }

    /// The class for `member` below `parent`: its child, or for lack of room the parent.
    pub fn join(
        &self,
        now: Nanos,
        parent: ClassId,
        member: &Member,
        account: Option<&str>,
    ) -> ClassId {
        let families = &mut self.state.lock().families;
        let child = families
            .get_mut(&parent)
            .and_then(|it| it.join(now, member, account));
        child.unwrap_or(parent)
    }

    /// The name of the class that [`Children::join`] would give, unless that is the parent.
    pub fn name_for(
        &self,
        parent: ClassId,
        member: &Member,
        account: Option<&str>,
    ) -> Option<String> {
        let State {
            config, families, ..
        } = &*self.state.lock();
        (families.get(&parent)?.has_room_for(member)).then(|| {
            match config.named_child(parent, member) {
                Some(id) => config.class(id).name.clone(),
                None => member.class_name(&config.class(parent).name, account),
            }
        })
    }

    pub fn id_of(&self, parent: ClassId, member: &Member) -> Option<ClassId> {
        self.state.lock().families.get(&parent)?.id_of(member)
    }

    /// The member that has the slot `id` below `parent`, and the name of its account.
    pub fn member_in(&self, parent: ClassId, id: ClassId) -> Option<(Member, Option<String>)> {
        let state = self.state.lock();
        let (member, child) = state.families.get(&parent)?.member_in(id)?;
        Some((member.clone(), child.account.clone()))
    }

    /// The name of every class, by its id.
    pub fn names(&self) -> HashMap<ClassId, String> {
        let (config, live) = self.live();
        let of_config = config
            .classes_by_id()
            .map(|(id, class)| (id, class.name.clone()));
        of_config
            .chain(live.into_iter().map(|(id, name, _)| (id, name)))
            .collect()
    }

    /// Call it once every other layer has the new classes.
    pub fn adopt(&self, now: Nanos, config: Arc<Config>) {
        let _counting = self.counting.lock();
        let state = &mut *self.state.lock();
        let mut before = std::mem::take(&mut state.families);
        for (parent, _) in config
            .classes_by_id()
            .filter(|(_, class)| class.each.is_some())
        {
            let mut family = before.remove(&parent).unwrap_or_default();
            family.adopt(now, parent, &config, &self.stats);
            state.families.insert(parent, family);
        }
        state.config = config;
    }

    /// Says whether the caller has to start sweeping, and go on for as long as a sweep says so.
    pub fn needs_sweeper(&self) -> bool {
        let state = &mut *self.state.lock();
        !state.families.is_empty() && !std::mem::replace(&mut state.is_swept, true)
    }

    /// Drops the idle children, and frees the slots of those that `is_settled`. Says whether to go on.
    pub fn sweep(&self, now: Nanos, is_settled: impl Fn(ClassId) -> bool) -> bool {
        let mut dropped = Vec::new();
        {
            let _counting = self.counting.lock();
            for (parent, family) in &mut self.state.lock().families {
                family.drop_idle(now, &self.stats);
                dropped.extend(family.unsettled().into_iter().map(|child| (*parent, child)));
            }
        }
        // With no lock held, since calls may be woken on this thread, and join.
        dropped.retain(|(_, (_, id))| is_settled(*id));
        let state = &mut *self.state.lock();
        for (parent, (member, _)) in dropped {
            (state.families.entry(parent)).and_modify(|family| family.settle(member));
        }
        state.is_swept = state.families.values().any(|it| it.live().next().is_some());
        state.is_swept
    }

    /// Adds the live children, and what the dropped ones did.
    pub fn report(&self, now: Nanos, readout: &mut Readout) {
        let _counting = self.counting.lock();
        let (config, live) = self.live();
        let mut unlisted: BTreeMap<_, _> = (self.state.lock().families.iter())
            .map(|(parent, family)| (*parent, family.dropped_unlisted))
            .collect();
        for (id, name, is_listed) in live {
            if !is_listed {
                *unlisted.entry(config.family(id)).or_default() += self.stats.class(id).counts();
            }
            let child = ClassReadout {
                is_unlisted: !is_listed,
                ..ClassReadout::take(&self.stats, id, &config, now)
            };
            readout.classes.insert(name, child);
        }
        for (parent, family) in &self.state.lock().families {
            let class = readout.classes.get_mut(&config.class(*parent).name);
            if let Some(each) = class.and_then(|class| class.each.as_mut()) {
                (each.children, each.full) = (family.live().count(), family.is_full(now));
                [each.dropped, each.unlisted] = [family.dropped, unlisted[parent]].map(Totals::of);
            }
        }
    }

    /// The classes, and each live child with its name and whether it is listed.
    fn live(&self) -> (Arc<Config>, Vec<(ClassId, String, bool)>) {
        let state = self.state.lock();
        let config = state.config.clone();
        let children: Vec<_> = (state.families.values())
            .flat_map(|family| {
                family
                    .live()
                    .map(|(member, child)| (member.clone(), child.clone()))
            })
            .collect();
        drop(state);
        let declared = config.classes.iter().filter(|class| class.is_declared());
        let mut taken: HashSet<_> = declared.map(|class| class.name.clone()).collect();
        let named = children.into_iter().map(|(member, child)| {
            let parent = &config.class(config.family(child.id)).name;
            let mut name = member.class_name(parent, child.account.as_deref());
            // An account that was made anew has its old name and another number.
            if !taken.insert(name.clone()) {
                name = member.class_name(parent, None);
            }
            (child.id, name, child.is_listed)
        });
        let named = named.collect();
        (config, named)
    }
}
