//! Which devices data, tree nodes and the log go to.

use crate::config::Tier;
use crate::qos::placement::{self, Placement};
use crate::store::layout::address::{DeviceId, DeviceSet};
use crate::store::layout::node::COPIES;
use crate::store::layout::object::ObjectId;
use crate::store::layout::superblock::Member;

/// 4 MiB: long enough for a hard disk to stream. It is also the unit that moves between tiers.
pub const STRIPE_BLOCKS: u64 = 1024;
const PLACEMENT_GROUPS: u32 = 1 << 16;

/// The order of preference among a volume's members. Only new writes follow it: extents say where
/// stored data is, so it can change at any time.
pub struct Preferences {
    fast: TierMembers,
    slow: TierMembers,
    pub fast_devices: DeviceSet,
}

struct TierMembers {
    devices: Vec<DeviceId>,
    placement: Placement,
}

impl TierMembers {
    fn new(members: &[Member], tier: Tier) -> Self {
        let members = members.iter().filter(|member| member.tier == tier);
        let weighted = |member: &Member| placement::Member {
            key: member.uuid.as_u64_pair().1,
            weight: member.blocks,
        };
        let placement = Placement::new(
            &members.clone().map(weighted).collect::<Vec<_>>(),
            PLACEMENT_GROUPS,
        );
        Self {
            devices: members.map(|member| member.id).collect(),
            placement,
        }
    }

    fn for_stripe(&self, object: ObjectId, stripe: u64) -> impl Iterator<Item = DeviceId> {
        self.placement
            .preference(object.0, stripe)
            .map(|index| self.devices[index])
    }
}

impl Preferences {
    pub fn new(members: &[Member]) -> Self {
        let (fast, slow) = (
            TierMembers::new(members, Tier::Fast),
            TierMembers::new(members, Tier::Slow),
        );
        let mut fast_devices = DeviceSet::default();
        fast.devices
            .iter()
            .for_each(|device| fast_devices.insert(*device));
        Self {
            fast,
            slow,
            fast_devices,
        }
    }

    pub fn has_both_tiers(&self) -> bool {
        !self.fast.devices.is_empty() && !self.slow.devices.is_empty()
    }

    pub fn devices_of(&self, tier: Tier) -> &[DeviceId] {
        if tier == Tier::Fast {
            &self.fast.devices
        } else {
            &self.slow.devices
        }
    }

    /// Every device, those of `tier` first, so that data spills over when one is full.
    pub fn for_data(&self, object: ObjectId, block: u64, tier: Tier) -> Vec<DeviceId> {
        let tiers = if tier == Tier::Fast {
            [&self.fast, &self.slow]
        } else {
            [&self.slow, &self.fast]
        };
        tiers
            .into_iter()
            .flat_map(|tier| tier.for_stripe(object, block / STRIPE_BLOCKS))
            .collect()
    }

    /// For each copy of a node: fast devices first, and not the same one for both if there are two.
    pub fn for_nodes(&self) -> [Vec<DeviceId>; COPIES] {
        std::array::from_fn(|copy| {
            let mut devices: Vec<_> = self.for_log().collect();
            let best_tier = if self.fast.devices.is_empty() {
                devices.len()
            } else {
                self.fast.devices.len()
            };
            devices[..best_tier].rotate_left(copy % best_tier.max(1));
            devices
        })
    }

    pub fn for_log(&self) -> impl Iterator<Item = DeviceId> {
        self.fast.devices.iter().chain(&self.slow.devices).copied()
    }
}
