//! The superblock of a volume that is being made, and what a device needs to be a member.

use std::sync::Arc;

use uuid::Uuid;

use crate::config::Tier;
use crate::device::Device;
use crate::runtime::Runtime;
use crate::store::layout::BLOCK;
use crate::store::layout::address::{DeviceId, MAX_DEVICE_BLOCKS, MAX_DEVICES};
use crate::store::layout::superblock::{
    MAX_LABEL_BYTES, MAX_LOG_BLOCKS, MIN_LOG_BLOCKS, Member, Superblock,
};
use crate::store::pool::Preferences;
use crate::store::{Error, Format, Result};

pub const MIN_DEVICE_BYTES: u64 = 16 << 20;

pub fn new_uuid(runtime: &Runtime) -> Uuid {
    if runtime.is_simulated() {
        Uuid::from_u64_pair(runtime.random(), runtime.random())
    } else {
        Uuid::new_v4()
    }
}

/// The blocks of `device` that a volume can use.
pub fn usable_blocks(device: &dyn Device, min_bytes: u64) -> Result<u64> {
    let (name, size_bytes) = (device.name(), device.size_bytes());
    if size_bytes < min_bytes {
        let needed = min_bytes >> 20;
        return Err(Error::Unusable(format!(
            "{name} has only {size_bytes} bytes; use a device of {needed} MiB or more"
        )));
    }
    Ok((size_bytes / BLOCK).min(MAX_DEVICE_BLOCKS))
}

pub fn first_superblock(
    format: Format,
    runtime: &Runtime,
    devices: &[(Arc<dyn Device>, Tier)],
    label: &str,
) -> Result<Superblock> {
    if label.len() > MAX_LABEL_BYTES || label.contains(char::is_control) {
        return Err(Error::Unusable(format!(
            "a label has at most {MAX_LABEL_BYTES} bytes and no control characters"
        )));
    }
    if !(1..=MAX_DEVICES).contains(&devices.len()) {
        return Err(Error::Unusable(format!(
            "a volume has from 1 to {MAX_DEVICES} devices, not {}",
            devices.len()
        )));
    }
    let member = |(index, (device, tier)): (usize, &(Arc<dyn Device>, Tier))| {
        let blocks = usable_blocks(&**device, MIN_DEVICE_BYTES)?;
        Ok(Member {
            id: DeviceId(index as u16),
            uuid: new_uuid(runtime),
            blocks,
            tier: *tier,
            joined: 0,
            far_place: None,
        }
        .with_far_place(format))
    };
    let members = devices
        .iter()
        .enumerate()
        .map(member)
        .collect::<Result<Vec<_>>>()?;
    let smallest = members
        .iter()
        .map(|member| member.blocks)
        .min()
        .unwrap_or_default();
    Ok(Superblock {
        format,
        volume: new_uuid(runtime),
        label: label.to_owned(),
        salt: new_uuid(runtime).as_u64_pair().1,
        log_blocks: (smallest / 32).clamp(MIN_LOG_BLOCKS, MAX_LOG_BLOCKS),
        log_device: Preferences::new(&members)
            .for_log()
            .next()
            .unwrap_or_default(),
        members,
        ..Superblock::default()
    })
}
