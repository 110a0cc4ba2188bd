//! Finds the block devices of a volume by its UUID or label.

use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use anyhow::{bail, ensure};

use crate::device::{self, Access};
use crate::runtime::Runtime;
use crate::store::{self, Identity, Search};

enum Selector<'a> {
    Uuid(&'a str),
    Label(&'a str),
}

impl<'a> Selector<'a> {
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

/// `MAJOR:MINOR`, if `name` is a block device.
pub(super) fn block_device_number(name: &str) -> Option<String> {
    let found = std::fs::metadata(name).ok()?;
    let number = found.file_type().is_block_device().then(|| found.rdev())?;
    Some(format!("{}:{}", libc::major(number), libc::minor(number)))
}

/// One device can have several nodes, as in /dev/mapper without udev, and an image several links.
pub(super) fn is_same_device(one: &str, other: &str) -> bool {
    let key = |name| {
        let found = std::fs::metadata(name).ok()?;
        Some(match found.file_type().is_block_device() {
            true => (found.rdev(), None),
            false => (found.dev(), Some(found.ino())),
        })
    };
    one == other || key(one).is_some_and(|known| Some(known) == key(other))
}

/// The name by which mount(8) looks for a device in the mount table.
pub(super) fn name_for_table(device: &str) -> String {
    let in_mapper = || {
        let number = block_device_number(device)?;
        let name = std::fs::read_to_string(format!("/sys/dev/block/{number}/dm/name")).ok()?;
        Some(format!("/dev/mapper/{}", name.trim_end()))
    };
    let alias = in_mapper().filter(|alias| is_same_device(alias, device));
    alias.unwrap_or_else(|| device.to_owned())
}

/// Takes no lock, so it works on a device that is mounted.
pub fn identify(name: &str, search: Search) -> anyhow::Result<Identity> {
    let look = device::OpenOptions {
        access: Access::Inspect,
        ..Default::default()
    };
    let device = device::open(name, &look)?;
    let runtime = Runtime::threaded(0)?;
    Ok(runtime.block_on(store::identify(&runtime, device, search))?)
}

/// Replaces each `UUID=` and `LABEL=` by the devices that have it.
pub fn resolve_tags(names: &[String]) -> anyhow::Result<Vec<String>> {
    let mut devices = Vec::new();
    for name in names {
        let Some(tag) = Selector::parse(name) else {
            devices.push(name.clone());
            continue;
        };
        let found = find(scan, |identity| tag.matches(identity));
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
        // fstab may name some of them with `device=` too.
        let is_named = |device: &String| names.iter().any(|name| is_same_device(name, device));
        let found = found.into_iter().map(|(device, _)| device);
        devices.extend(found.filter(|device| !is_named(device)));
    }
    Ok(devices)
}

/// The other devices of the pool that a block device belongs to.
pub(super) fn rest_of_pool(member: &str) -> Vec<String> {
    match identify(member, Search::Everywhere) {
        Ok(pool) if pool.devices > 1 => find(scan, |identity| identity.volume == pool.volume)
            .into_iter()
            .filter(|(device, _)| !is_same_device(device, member))
            .map(|(device, _)| device)
            .collect(),
        _ => Vec::new(),
    }
}

type Devices = Vec<(String, Identity)>;

/// The search for far copies is slow, and finds volumes that were wiped on purpose. So it only
/// looks for devices that a quick scan has missed, of the volume which that has found, if any.
fn find(scan: impl Fn(Search) -> Devices, is_wanted: impl Fn(&Identity) -> bool) -> Devices {
    let mut found = scan(Search::Start);
    found.retain(|(_, identity)| is_wanted(identity));
    let known = found.first().map(|(_, identity)| identity.clone());
    if known
        .as_ref()
        .is_some_and(|known| found.len() >= known.devices)
    {
        return found;
    }
    let is_missed = |(device, identity): &(String, Identity)| {
        is_wanted(identity)
            && known
                .as_ref()
                .is_none_or(|known| known.volume == identity.volume)
            && found.iter().all(|(other, _)| other != device)
    };
    let missed: Devices = scan(Search::Everywhere)
        .into_iter()
        .filter(is_missed)
        .collect();
    [found, missed].concat()
}

fn scan(search: Search) -> Devices {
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
    let identified = |device: String| {
        identify(&device, search)
            .ok()
            .map(|identity| (device, identity))
    };
    devices.into_iter().filter_map(identified).collect()
}

/// A half of a mirror, or one path of several, shows the same bytes as the whole.
fn is_part_of_another(device_in_sysfs: &Path) -> bool {
    let holders = device_in_sysfs.join("holders").read_dir();
    holders.is_ok_and(|mut holders| holders.next().is_some())
}

#[cfg(test)]
mod tests {
    use uuid::Uuid;

    use super::*;

    #[test]
    fn a_label_finds_an_overwritten_device_unless_another_volume_has_the_label() {
        // Each is a name, a volume, its number of devices, and whether its start is whole.
        let found_among = |devices: &[(&str, u128, usize, bool)]| {
            let scan = |search| {
                let seen = devices
                    .iter()
                    .filter(|device| device.3 || search == Search::Everywhere);
                let identified = |&(name, volume, devices, _): &(&str, _, _, _)| {
                    let identity = Identity {
                        volume: Uuid::from_u128(volume),
                        device: Uuid::nil(),
                        label: "data".into(),
                        format: store::Format::NEWEST,
                        devices,
                    };
                    (name.to_owned(), identity)
                };
                seen.map(identified).collect()
            };
            let found = find(scan, |identity| Selector::Label("data").matches(identity));
            found.into_iter().map(|(name, _)| name).collect::<String>()
        };
        assert_eq!(found_among(&[("a", 1, 1, false)]), "a");
        assert_eq!(found_among(&[("a", 1, 1, false), ("b", 2, 1, true)]), "b");
        let pool_and_wiped = [("a", 1, 1, false), ("b", 2, 2, true), ("c", 2, 2, false)];
        assert_eq!(found_among(&pool_and_wiped), "bc");
    }
}
