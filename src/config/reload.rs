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

use std::collections::HashMap;

use super::{Class, ClassId, Config};

impl Config {
    /// Renumbers this configuration so that each class has the id that its name had in
    /// `previous`. Classes that are gone stay as retired, with no claim on the device but their weight.
    pub(crate) fn succeeding(mut self, previous: &Self) -> Self {
        let known: HashMap<&str, ClassId> = previous
            .classes_by_id()
            .map(|(id, class)| (class.name.as_str(), id))
            .collect();
        let past_the_end = (previous.classes.len() as u32..).map(ClassId);
        let mut unused = previous.vacant_ids().chain(past_the_end);
        let ids: Vec<ClassId> = (self.classes.iter())
            .filter_map(|class| {
                known
                    .get(class.name.as_str())
                    .copied()
                    .or_else(|| unused.next())
            })
            .collect();

        let mut classes: Vec<Class> = previous.classes.iter().map(retire).collect();
        for (mut class, id) in self.classes.into_iter().zip(&ids) {
            class.parent = class.parent.map(|parent| ids[parent.index()]);
            match classes.get_mut(id.index()) {
                Some(place) => *place = class,
                None => classes.push(class),
            }
        }
        self.classes = classes;
        for rule in &mut self.rules {
            rule.class = ids[rule.class.index()];
        }
        self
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
        let second = Config::parse(text).unwrap().succeeding(&first);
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

        let third = Config::parse("[class.a]").unwrap().succeeding(&second);
        assert_eq!((third.class_named("a"), third.classes.len()), (Some(a), 5));
    }

    #[test]
    fn the_place_of_a_class_that_is_gone_is_taken_again_only_once_it_is_idle() {
        let mut config = Config::parse("[class.busy]").unwrap();
        let busy = config.class_named("busy").unwrap();
        for number in 0..100 {
            let text = format!("[class.c{number}]");
            let mut next = Config::parse(text).unwrap().succeeding(&config);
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
