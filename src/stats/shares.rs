//! What the weights promise each class, given who is busy.

use std::collections::BTreeMap;

use super::Snapshot;
use crate::config::DEFAULT_WEIGHT;

impl Snapshot {
    /// The part of the device, from 0 to 1, that each busy class should get for its own requests,
    /// apart from its children's. A parent's own requests compete with its children as one more
    /// child would, of the default weight.
    pub(crate) fn target_shares(&self, is_busy: impl Fn(&str) -> bool) -> BTreeMap<&str, f64> {
        let busy = || {
            self.classes
                .keys()
                .map(String::as_str)
                .filter(|name| is_busy(name))
        };
        let contenders: BTreeMap<_, _> = busy().flat_map(|name| self.lineage(name)).collect();
        // Keyed by the parent; `None` is the device itself.
        let mut weight_below: BTreeMap<Option<&str>, f64> = busy()
            .map(|name| (Some(name), DEFAULT_WEIGHT.into()))
            .collect();
        for (parent, weight) in contenders.into_values() {
            *weight_below.entry(parent).or_default() += weight;
        }
        let share = |name| {
            let of_device: f64 = self
                .lineage(name)
                .map(|(_, (parent, weight))| weight / weight_below[&parent])
                .product();
            of_device * f64::from(DEFAULT_WEIGHT) / weight_below[&Some(name)]
        };
        busy().map(|name| (name, share(name))).collect()
    }

    /// The class and its ancestors, each with its parent and its weight.
    fn lineage(&self, name: &str) -> impl Iterator<Item = (&str, (Option<&str>, f64))> {
        let parent = |(_, class): &(_, &super::ClassSnapshot)| {
            self.classes.get_key_value(class.parent.as_ref()?)
        };
        std::iter::successors(self.classes.get_key_value(name), parent)
            .take(self.classes.len())
            .map(|(name, class)| {
                (
                    name.as_str(),
                    (class.parent.as_deref(), class.weight.into()),
                )
            })
    }
}
