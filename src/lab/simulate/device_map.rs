//! Which device each stripe of a file is on.

use crate::qos::placement::{Group, Member, Placement};

/// Ceph's rule of thumb, and the Bourbon paper's.
const GROUPS_PER_DEVICE: u32 = 100;

/// Equal devices, with the device of each group worked out once.
pub struct DeviceMap {
    placement: Placement,
    pub device_of_group: Vec<u32>,
}

impl DeviceMap {
    pub fn new(devices: u32, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let member = |_| Member {
            key: rng.u64(..),
            weight: 1,
        };
        let groups = devices * GROUPS_PER_DEVICE;
        let placement = Placement::new(&(0..devices).map(member).collect::<Vec<_>>(), groups);
        let device = |group| placement.device(Group(group));
        let devices = (0..groups).map(|group| device(group).expect("there is a device") as u32);
        Self {
            device_of_group: devices.collect(),
            placement,
        }
    }

    pub fn device(&self, file: u64, stripe: u64) -> usize {
        self.device_of_group[self.placement.group(file, stripe).0 as usize] as usize
    }
}
