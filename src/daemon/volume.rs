//! Opens the volume that a plan names, as the daemon's backend.

use std::sync::Arc;

use anyhow::{Context, anyhow};

use super::mountable::Mountable;
use super::plan::Plan;
use crate::backend::{Atime, Result};
use crate::device::{self, Access, Device};
use crate::fs::{self, FileSystem, FormatOptions};
use crate::governor::Governor;
use crate::runtime::Runtime;
use crate::stats::DeviceReadout;
use crate::store::{self, Store};

/// A volume of which any device exists is never formatted.
pub fn create_if_missing(runtime: &Runtime, plan: &Plan) -> anyhow::Result<()> {
    let look = device::OpenOptions {
        access: Access::Inspect,
        ..Default::default()
    };
    let is_missing = |name: &String| {
        matches!(
            device::open(name, &look),
            Err(device::Error::Missing { .. })
        )
    };
    if plan.devices.iter().all(is_missing) {
        let options = FormatOptions {
            image_bytes: plan.create_bytes,
            ..FormatOptions::default()
        };
        fs::format(runtime, &plan.devices, &options)?;
        device::warn_of_lack_of_room(&plan.devices);
    }
    std::fs::create_dir_all(&plan.directory)
        .with_context(|| format!("cannot create {}", plan.directory.display()))
}

/// Also gives the reason if a device could only be opened for reading.
pub fn open(governor: &Arc<Governor>, plan: &Plan) -> anyhow::Result<(FileSystem, Option<String>)> {
    let read_only = plan.options.flags.of_new_mount().is_read_only();
    let how = |access| device::OpenOptions {
        access,
        takeover: plan.options.takeover,
        for_kernel_mount: plan.options.blkdev,
        ..Default::default()
    };
    let mut write_protection = None;
    // A read-only mount asks for writing too, so that a remount can allow it.
    let mut open = |name: &String| match device::open(name, &how(Access::Write)) {
        Err(device::Error::Unusable { cause, .. }) if read_only => {
            write_protection = Some(format!("{name} could not be opened for writing: {cause}"));
            device::open(name, &how(Access::Read))
        }
        opened => opened,
    };
    let devices = (plan.devices.iter())
        .map(|name| open(name).map_err(|error| with_advice(error, plan)))
        .collect::<anyhow::Result<Vec<Arc<dyn Device>>>>()?;
    let source = devices[0].clone();
    let options = store::OpenOptions {
        read_only,
        discard: plan.options.discard.unwrap_or_default(),
        ..Default::default()
    };
    let opening = Store::open(governor.clone(), devices, options);
    let store = governor.runtime().block_on(opening)?;
    if plan.options.blkdev {
        source.yield_to_kernel();
    }
    Ok((FileSystem::new(store, Atime::default()), write_protection))
}

/// A new image is only advised where it cannot be taken for a disk that is missing.
fn with_advice(error: device::Error, plan: &Plan) -> anyhow::Error {
    let device::Error::Missing { device } = &error else {
        return error.into();
    };
    let may_be_new = plan.devices.len() == 1 && !plan.for_mount_helper;
    if plan.create_bytes.is_some() {
        anyhow!("{device} does not exist, and other devices of the volume do; check the name")
    } else if may_be_new && !device.starts_with("/dev/") {
        anyhow!(
            "{device} does not exist; check the name, or add --create SIZE for a new, empty volume"
        )
    } else {
        error.into()
    }
}

impl Mountable for FileSystem {
    fn volume(&self) -> Option<&FileSystem> {
        Some(self)
    }

    fn devices(&self) -> Vec<DeviceReadout> {
        self.store().devices()
    }

    fn failure(&self) -> Option<String> {
        self.store().failure()
    }

    fn is_read_only(&self) -> bool {
        self.store().is_read_only()
    }

    async fn make_read_only(&self) -> Result<()> {
        Ok(self.store().make_read_only().await?)
    }

    async fn make_writable(&self) -> Result<()> {
        Ok(self.store().make_writable().await?)
    }

    async fn sync_for_unmount(&self) -> Result<()> {
        Ok(self.store().sync_for_unmount().await?)
    }

    fn prepare_to_close(&self) {
        self.store().prepare_to_close();
    }

    async fn close(&self) -> Result<()> {
        Ok(self.store().close().await?)
    }
}
