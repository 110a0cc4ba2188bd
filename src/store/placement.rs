//! Which devices data, tree nodes and the log go to.

use super::layout::address::DeviceId;
use super::layout::node::COPIES;
use super::layout::superblock::Member;
use super::{ObjectId, Store};
use crate::config::{ClassId, Tier};

/// The first fast device, or else the first.
pub(super) fn log_device(members: &[Member]) -> DeviceId {
    members
        .iter()
        .min_by_key(|member| member.tier != Tier::Fast)
        .map(|member| member.id)
        .unwrap_or_default()
}

impl Store {
    /// The devices for an object's block, the best first.
    pub(super) fn devices_for_data(
        &self,
        class: ClassId,
        object: ObjectId,
        block: u64,
        tier: Option<Tier>,
    ) -> Vec<DeviceId> {
        self.pool.disks().keys().copied().collect()
    }

    /// The devices for each copy of a node, the best first: fast ones, and not the same for both.
    pub(super) fn devices_for_nodes(&self) -> [Vec<DeviceId>; COPIES] {
        let disks = self.pool.disks();
        std::array::from_fn(|copy| {
            let mut members: Vec<_> = disks.values().map(|disk| disk.member).collect();
            members.sort_by_key(|member| member.tier != Tier::Fast);
            let best_tier = members
                .iter()
                .take_while(|member| member.tier == members[0].tier)
                .count();
            members[..best_tier].rotate_left(copy % best_tier.max(1));
            members.iter().map(|member| member.id).collect()
        })
    }
}
