//! What the weights promise each class, given who is busy.

use std::collections::BTreeMap;

use super::readout::{ClassReadout, Readout};
use crate::config::DEFAULT_WEIGHT;

impl Readout {
    /// The part of the device, from 0 to 1, that each busy class should get for its own requests,
    /// apart from its children's. A parent's own requests compete with its children as one more
    /// child would.
    pub(crate) fn target_shares(&self, is_busy: impl Fn(&str) -> bool) -> BTreeMap<&str, f64> {
        let busy = || self.classes.iter().filter(|(name, _)| is_busy(name));
        let own_weight = |class: &ClassReadout| {
            f64::from((class.each.as_ref()).map_or(DEFAULT_WEIGHT, |each| each.weight))
        };
        let contenders: BTreeMap<_, _> = busy().flat_map(|(name, _)| self.lineage(name)).collect();
        // Keyed by the parent; `None` is the device itself.
        let mut weight_below: BTreeMap<Option<&str>, f64> = busy()
            .map(|(name, class)| (Some(name.as_str()), own_weight(class)))
            .collect();
        for class in contenders.into_values() {
            *weight_below.entry(class.parent.as_deref()).or_default() += f64::from(class.weight);
        }
        let level = |(_, class): (_, &ClassReadout)| {
            f64::from(class.weight) / weight_below[&class.parent.as_deref()]
        };
        let share = |name, class| {
            let of_device: f64 = self.lineage(name).map(level).product();
            of_device * own_weight(class) / weight_below[&Some(name)]
        };
        busy()
            .map(|(name, class)| (name.as_str(), share(name.as_str(), class)))
            .collect()
    }
}
