//! Makes or extends a volume with devices that are named as a user names them.

use std::sync::Arc;

use super::newborn::root_attributes;
use crate::backend::Owner;
use crate::config::{Tier, format_size};
use crate::device::{self, Device};
use crate::runtime::Runtime;
use crate::store::{self, Error, Identity, Result, Search, Store};

#[derive(Clone, Debug, Default)]
pub struct FormatOptions {
    /// Images that do not exist are made with this size.
    pub image_bytes: Option<u64>,
    pub label: String,
    /// Overwrite another file system or a partition table.
    pub force: bool,
    /// More devices, for the fast tier.
    pub fast: Vec<String>,
}

/// Writes to no device until all have been checked. If it fails, it removes the files that it made.
pub fn format(runtime: &Runtime, names: &[String], options: &FormatOptions) -> Result<Identity> {
    device::refuse_repeats(names.iter().chain(&options.fast))
        .map_err(|error| Error::Unusable(error.to_string()))?;
    let slow = names.iter().map(|name| (name, Tier::Slow));
    let fast = options.fast.iter().map(|name| (name, Tier::Fast));
    let all = names.iter().chain(&options.fast);
    let _unprobed = (all.map(|name| hold_off_probes(name))).collect::<Result<Vec<_>>>()?;
    undoing_images(|made| {
        let open = |(name, tier): (&String, _)| {
            Ok((open_checked(runtime, name, options, made, |_| false)?, tier))
        };
        let devices = slow.chain(fast).map(open).collect::<Result<_>>()?;
        write_volume(runtime, devices, &options.label)
    })
}

/// Blocks, and checks the device as [`format()`] would.
pub fn add_device(store: &Store, name: &str, tier: Tier, options: &FormatOptions) -> Result<()> {
    if store.devices().iter().any(|device| device.path == name) {
        return Err(Error::Unusable(format!(
            "{name} is a device of this volume already"
        )));
    }
    let runtime = store.runtime();
    let _unprobed = hold_off_probes(name)?;
    let device = undoing_images(|made| {
        let device = open_checked(runtime, name, options, made, |device| {
            runtime.block_on(store.is_spare(device.clone()))
        })?;
        store.check_addition(&*device)?;
        wipe(runtime, &device)?;
        Ok(device)
    })?;
    // From here on the image stays even on a failure, since the superblocks may name it.
    runtime.block_on(store.add_device(device, tier))
}

fn hold_off_probes(name: &str) -> Result<device::ProbesHeldOff> {
    device::hold_off_probes(name).map_err(|error| Error::Unusable(error.to_string()))
}

/// Removes the images that `work` has made, if it fails.
fn undoing_images<T>(work: impl FnOnce(&mut Vec<String>) -> Result<T>) -> Result<T> {
    let mut made = Vec::new();
    work(&mut made).inspect_err(|_| {
        made.into_iter()
            .for_each(|image| drop(std::fs::remove_file(image)))
    })
}

/// Opens a device that may be overwritten, and notes its name in `made` if it is a new image.
fn open_checked(
    runtime: &Runtime,
    name: &str,
    options: &FormatOptions,
    made: &mut Vec<String>,
    is_expendable: impl FnOnce(&Arc<dyn Device>) -> bool,
) -> Result<Arc<dyn Device>> {
    let unusable = |error: device::Error| Error::Unusable(error.to_string());
    if let Some(bytes) = options.image_bytes
        && device::create_image(name, bytes).map_err(unusable)?
    {
        made.push(name.to_owned());
    }
    let device = device::open(name, &Default::default()).map_err(|error| match error {
        device::Error::Missing { .. } => Error::Unusable(format!(
            "{name} does not exist; check the name, or add --size SIZE to make an image"
        )),
        error => unusable(error),
    })?;
    let has_other_size = options.image_bytes.is_some_and(|bytes| {
        std::fs::metadata(name).is_ok_and(|image| image.is_file() && image.len() != bytes)
    });
    if !options.force
        && let Some(content) = content_of(runtime, &device)?
        && !is_expendable(&device)
    {
        let remedy = match Store::check_format(runtime, &[(device, Tier::Slow)], "") {
            Err(_) => "check the name, for it is too small for a volume as well",
            Ok(()) if has_other_size => "to destroy that, add --force and leave out --size",
            Ok(()) => "to destroy that, add --force",
        };
        return Err(Error::Unusable(format!("{name} holds {content}; {remedy}")));
    }
    if has_other_size {
        let size = format_size(device.size_bytes());
        return Err(Error::Unusable(format!(
            "{name} exists with a size of {size}; leave out --size, or name a new image"
        )));
    }
    Ok(device)
}

fn content_of(runtime: &Runtime, device: &Arc<dyn Device>) -> Result<Option<String>> {
    let failed = |error| failed(&**device, error);
    let signed = device::foreign_content(&**device).map_err(failed)?;
    if signed.as_deref() == Some(device::QOSFS_VOLUME) {
        return Ok(signed);
    }
    let remains = runtime.block_on(store::remains(runtime, device.clone()))?;
    if let Some(content) = remains.or(signed) {
        return Ok(Some(content));
    }
    // A disk may come with any bytes on it, but a file that has some is likely a document named by mistake.
    let is_file = std::path::Path::new(device.name()).is_file();
    let is_document = is_file && !device::starts_blank(&**device).map_err(failed)?;
    Ok(is_document.then(|| "data".to_owned()))
}

fn write_volume(
    runtime: &Runtime,
    devices: Vec<(Arc<dyn Device>, Tier)>,
    label: &str,
) -> Result<Identity> {
    Store::check_format(runtime, &devices, label)?;
    for (device, _) in &devices {
        wipe(runtime, device)?;
    }
    let first = devices[0].0.clone();
    let root = root_attributes(Owner::current(), runtime.wall_clock().into());
    runtime.block_on(Store::format(runtime, devices, label, root))?;
    runtime.block_on(store::identify(runtime, first, Search::Start))
}

fn wipe(runtime: &Runtime, device: &Arc<dyn Device>) -> Result<()> {
    runtime.block_on(store::erase(runtime, device.clone()))?;
    device::wipe_signatures(&**device).map_err(|error| failed(&**device, error))
}

fn failed(device: &dyn Device, error: std::io::Error) -> Error {
    Error::Device(format!("{}: {error}", device.name()))
}
