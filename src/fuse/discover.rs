//! Finds the block devices of a volume by its UUID or label.

use std::path::Path;

use anyhow::{bail, ensure};

use crate::device::{self, Access};
use crate::runtime::Runtime;
use crate::store::{self, Identity};

enum Tag<'a> {
    Uuid(&'a str),
    Label(&'a str),
}

impl<'a> Tag<'a> {
    /// Either case will do. mount(8) resolves the upper one itself, and passes the lower one on.
    fn parse(name: &'a str) -> Option<Self> {
        let (key, value) = name.split_once('=')?;
        let unquoted = value
            .strip_prefix('"')
            .and_then(|rest| rest.strip_suffix('"'));
        let value = unquoted.unwrap_or(value);
        match key {
            "UUID" | "uuid" => Some(Self::Uuid(value)),
            "LABEL" | "label" => Some(Self::Label(value)),
            _ => None,
        }
    }

    fn matches(&self, identity: &Identity) -> bool {
        match *self {
            Self::Uuid(uuid) => uuid.parse() == Ok(identity.volume),
            Self::Label(label) => !label.is_empty() && label == identity.label,
        }
    }
}

pub fn is_tag(name: &str) -> bool {
    Tag::parse(name).is_some()
}

/// Takes no lock, so it works on a device that is mounted.
pub fn identify(name: &str) -> anyhow::Result<Identity> {
    let look = device::OpenOptions {
        access: Access::Inspect,
        ..Default::default()
    };
    let device = device::open(name, &look)?;
    let runtime = Runtime::threaded(0)?;
    Ok(runtime.block_on(store::identify(&runtime, device))?)
}

/// Replaces each `UUID=` and `LABEL=` by the devices that have it.
pub fn resolve_tags(names: &[String]) -> anyhow::Result<Vec<String>> {
    let mut devices = Vec::new();
    for name in names {
        let Some(tag) = Tag::parse(name) else {
            devices.push(name.clone());
            continue;
        };
        let found: Vec<_> = scan()
            .filter(|(_, identity)| tag.matches(identity))
            .collect();
        let Some((first, identity)) = found.first() else {
            bail!(
                "no block device that this user can read has {name}; see `qosfs identify DEVICE`, and name an image by its path"
            );
        };
        for (other, other_identity) in &found {
            ensure!(
                other_identity.volume == identity.volume,
                "{first} and {other} are different volumes with {name}; use UUID= instead"
            );
        }
        devices.extend(found.into_iter().map(|(device, _)| device));
    }
    Ok(devices)
}

/// The other devices of the pool that a block device belongs to.
pub(super) fn rest_of_pool(member: &str) -> Vec<String> {
    match identify(member) {
        Ok(pool) if pool.devices > 1 => scan()
            .filter(|(device, identity)| identity.volume == pool.volume && device != member)
            .map(|(device, _)| device)
            .collect(),
        _ => Vec::new(),
    }
}

fn scan() -> impl Iterator<Item = (String, Identity)> {
    let entries = Path::new("/sys/class/block")
        .read_dir()
        .into_iter()
        .flatten()
        .flatten();
    let mut devices: Vec<_> = entries
        .filter(|entry| !is_part_of_another(&entry.path()))
        .filter_map(|entry| {
            Some(format!(
                "/dev/{}",
                entry.file_name().to_str()?.replace('!', "/")
            ))
        })
        .collect();
    devices.sort();
    let identified = |device: String| identify(&device).ok().map(|identity| (device, identity));
    devices.into_iter().filter_map(identified)
}

/// A half of a mirror, or one path of several, shows the same bytes as the whole.
fn is_part_of_another(device_in_sysfs: &Path) -> bool {
    let holders = device_in_sysfs.join("holders").read_dir();
    holders.is_ok_and(|mut holders| holders.next().is_some())
}
