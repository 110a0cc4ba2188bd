//! From the name that a user gives to an open device.

use std::sync::Arc;

use super::local::{self, LocalDevice};
use super::rbd::{self, RbdDevice};
use super::{BLOCK_BYTES, Device, Error, OpenOptions};

/// Does `spec` name a Ceph image, and not a path?
fn is_remote(spec: &str) -> bool {
    spec.starts_with(rbd::PREFIX)
}

/// One spelling for each device, with links resolved, as mount(8) looks for it in the mount table.
pub fn absolute_name(spec: &str) -> String {
    let of_new_image = || {
        let path = std::path::absolute(spec).ok()?;
        let resolved = path
            .parent()
            .and_then(|directory| directory.canonicalize().ok());
        Some(
            resolved
                .zip(path.file_name())
                .map_or(path.clone(), |(directory, name)| directory.join(name)),
        )
    };
    let path = std::fs::canonicalize(spec)
        .ok()
        .or_else(of_new_image)
        .filter(|_| !is_remote(spec));
    path.and_then(|path| path.into_os_string().into_string().ok())
        .unwrap_or_else(|| spec.to_owned())
}

/// Refuses a device that is named twice. The second open would fail too, but with the misleading
/// message that the device is in use.
pub fn refuse_repeats<'a>(specs: impl IntoIterator<Item = &'a String>) -> Result<(), Error> {
    let mut seen = std::collections::BTreeSet::new();
    match specs
        .into_iter()
        .find(|spec| !seen.insert(absolute_name(spec)))
    {
        Some(spec) => Err(Error::unusable(
            spec,
            "it is given twice",
            "name each device once",
        )),
        None => Ok(()),
    }
}

/// Opens a block device, an image file or `rbd:POOL/IMAGE`. A holder that is closing is waited for.
pub fn open(spec: &str, options: &OpenOptions) -> Result<Arc<dyn Device>, Error> {
    if is_remote(spec) {
        return Ok(Arc::new(RbdDevice::open(spec, options)?));
    }
    Ok(Arc::new(LocalDevice::open(spec, options)?))
}

/// Makes a sparse image, and tells whether it did: whatever has that name already is left alone.
pub fn create_image(spec: &str, size_bytes: u64) -> Result<bool, Error> {
    if size_bytes < BLOCK_BYTES as u64 || i64::try_from(size_bytes).is_err() {
        let cause = format!("an image cannot have {size_bytes} bytes");
        return Err(Error::unusable(spec, cause, "give a size such as 8G"));
    }
    if is_remote(spec) {
        return rbd::create_image(spec, size_bytes);
    }
    local::create_image(spec, size_bytes)
}
