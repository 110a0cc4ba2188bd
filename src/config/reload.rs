//! Carries the ids of classes from one reading of the class file to the next.
//!
//! An id is an index into tables that every layer keeps, so it must not change while its class has
//! requests or dirty data. To keep those tables small however many names come and go, ids are
//! reused in three steps:
//!
//! 1. A class that leaves the file is *retired*. It keeps its id, and its requests drain.
//! 2. A later reload that finds it idle makes its entry *vacant*, and every layer clears its state
//!    for that id.
//! 3. From the reload after that one, a new class may take the id.
//!
//! A class with `each` also gets its *slots* here: nameless children that every layer knows from
//! then on. The governor can so give a newcomer a child without telling any layer.

use std::collections::{HashMap, HashSet};

use super::{Class, ClassId, Config, MAX_CHILDREN, Member, Role};

impl Config {
    /// Renumbers this configuration so that each class has the id that its name had in
    /// `previous`. Classes that are gone stay as retired, with no claim on the device but their weight.
    ///
    /// `child_of` gives the id that a member has below a class of `previous`. A child that gains or
    /// loses keys of its own keeps that id, and with it its counters, its debt and its waiting calls.
    pub(crate) fn succeeding(
        mut self,
        previous: &Self,
        child_of: impl Fn(ClassId, &Member) -> Option<ClassId>,
    ) -> Self {
        let mut named: Vec<_> = previous.classes_by_id().collect();
        named.retain(|(_, class)| class.role != Role::Slot);
        // Of two with one name, the class that is in force comes last, and so counts.
        named.sort_by_key(|(_, class)| !class.retired);
        let known: HashMap<&str, ClassId> = (named.into_iter())
            .map(|(id, class)| (class.name.as_str(), id))
            .collect();
        let by_member = |class: &Class| match &class.role {
            Role::Named(Some(member)) => {
                child_of(*known.get(&*self.class(class.parent?).name)?, member)
            }
            _ => None,
        };
        let kept_by_members: HashSet<_> = self.classes.iter().filter_map(by_member).collect();
        let past_the_end = (previous.classes.len() as u32..).map(ClassId);
        let mut unused = previous.vacant_ids().chain(past_the_end);
        let ids: Vec<ClassId> = (self.classes.iter())
            .filter_map(|class| {
                let by_name = known.get(class.name.as_str()).copied();
                by_member(class)
                    .or(by_name.filter(|id| !kept_by_members.contains(id)))
                    .or_else(|| unused.next())
            })
            .collect();

        let retired = previous.classes.iter().map(retire).collect();
        for (mut class, id) in std::mem::replace(&mut self.classes, retired)
            .into_iter()
            .zip(&ids)
        {
            class.parent = class.parent.map(|parent| ids[parent.index()]);
            self.place(*id, class);
        }
        for rule in &mut self.rules {
            rule.class = ids[rule.class.index()];
        }
        for parent in ids {
            if self.class(parent).each.is_some() {
                self.give_slots(parent, previous, &mut unused);
            }
        }
        self
    }

    fn give_slots(
        &mut self,
        parent: ClassId,
        previous: &Self,
        unused: &mut impl Iterator<Item = ClassId>,
    ) {
        let by = |config: &Self| Some(config.classes.get(parent.index())?.each.as_ref()?.by);
        let mut kept: Vec<_> = (previous.classes_by_id())
            .filter(|(id, _)| *id != parent && previous.family(*id) == parent)
            .filter(|(id, _)| self.class(*id).retired && by(self) == by(previous))
            .collect();
        // Children that lose their names add to the slots, and must not do so without end.
        kept.sort_by_key(|(_, class)| class.role != Role::Slot);
        kept.truncate(2 * MAX_CHILDREN);
        let missing = MAX_CHILDREN.saturating_sub(kept.len());
        let name = format!("{}/*", self.class(parent).name);
        let slot = self.new_child(parent, &name, Role::Slot);
        for id in kept
            .into_iter()
            .map(|(id, _)| id)
            .chain(unused.take(missing))
        {
            self.place(id, slot.clone());
        }
    }

    fn place(&mut self, id: ClassId, class: Class) {
        match self.classes.get_mut(id.index()) {
            Some(place) => *place = class,
            None => self.classes.push(class),
        }
    }

    /// Vacates the places of the idle classes that were retired in `previous` already.
    pub(crate) fn vacate(&mut self, previous: &Self, is_idle: impl Fn(ClassId) -> bool) {
        for ((id, before), class) in previous.classes_by_id().zip(&mut self.classes) {
            if before.retired && class.retired && is_idle(id) {
                *class = retire(&Class::new("", 1));
            }
        }
    }
}

fn retire(class: &Class) -> Class {
    Class {
        retired: true,
        ..Class::new(&class.name, class.weight)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_keeps_its_id_through_reordering_removal_and_return() {
        let first = Config::parse("[class.a]\nreserve = '1MB/s'\n[class.b]").unwrap();
        let (a, b) = (
            first.class_named("a").unwrap(),
            first.class_named("b").unwrap(),
        );

        let text = "[class.c]\nparent = 'b'\n[class.b]\nweight = 7\n[[rule]]\nclass = 'c'";
        let second = Config::parse(text).unwrap().succeeding(&first, |_, _| None);
        let c = second.class_named("c").unwrap();
        assert_eq!(
            (second.class_named("a"), second.class_named("b")),
            (None, Some(b))
        );
        assert!(second.class(a).retired && c != a);
        assert_eq!(second.class(a).reserve, Default::default());
        assert_eq!(
            (second.class(b).weight, second.class(c).parent),
            (7, Some(b))
        );
        assert_eq!(second.rules[0].class, c);

        let third = Config::parse("[class.a]")
            .unwrap()
            .succeeding(&second, |_, _| None);
        assert_eq!((third.class_named("a"), third.classes.len()), (Some(a), 5));
    }

    #[test]
    fn the_place_of_a_class_that_is_gone_is_taken_again_only_once_it_is_idle() {
        let mut config = Config::parse("[class.busy]").unwrap();
        let busy = config.class_named("busy").unwrap();
        for number in 0..100 {
            let text = format!("[class.c{number}]");
            let mut next = Config::parse(text)
                .unwrap()
                .succeeding(&config, |_, _| None);
            next.vacate(&config, |id| id != busy);
            let id = next.class_named(&format!("c{number}")).unwrap();
            assert!(config.classes.get(id.index()).is_none_or(Class::is_vacant));
            config = next;
        }
        assert_eq!(
            (&*config.class(busy).name, config.classes.len()),
            ("busy", 6)
        );
    }
}
