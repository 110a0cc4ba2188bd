//! One user at a time, by the image's exclusive lock.

use std::ffi::CStr;
use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use super::image::Image;
use super::names::ImageName;
use super::tenure::{Note, Tenure};
use crate::config::printable;
use crate::device::{Error, OpenOptions};

const RETRY_PERIOD: Duration = Duration::from_millis(100);

/// Calls `still_wanted` whenever the cluster has answered, and gives up if that says no.
pub(super) fn take(
    image: &Image,
    name: &ImageName,
    options: &OpenOptions,
    still_wanted: impl Fn() -> bool,
) -> Result<Tenure, Error> {
    let failed = |error| name.failed("lock the image", error);
    if !image.can_be_locked().map_err(failed)? {
        let remedy = format!("run `rbd feature enable {} exclusive-lock`", name.for_rbd());
        return Err(name.unusable("the image has no exclusive lock", remedy));
    }
    let deadline = Instant::now() + options.busy_grace;
    loop {
        // Asked first, because librbd by itself would break the lock of a holder that is silent.
        let owner = image.lock_owner().map_err(failed)?;
        if !still_wanted() {
            return Err(failed(ErrorKind::TimedOut.into()));
        }
        let Some(owner) = owner else {
            match image.lock() {
                // Another client was quicker.
                Err(error)
                    if error.kind() == ErrorKind::ReadOnlyFilesystem
                        && Instant::now() < deadline =>
                {
                    continue;
                }
                locked => return locked.and_then(|()| Tenure::begin(image)).map_err(failed),
            }
        };
        let address = owner.to_string_lossy();
        let note = Note::on(image).map_err(failed)?;
        let note = note.filter(|note| note.address == address);
        let holder = match &note {
            Some(Note { host, pid, .. }) => {
                format!("qosfs on {} (process {pid}, {address})", printable(host))
            }
            None => format!("the Ceph client at {address}"),
        };
        if options.takeover {
            log::warn!("{}: taking over from {holder}", name.spec);
            return take_over(image, &owner).map_err(|error| name.failed("take over", error));
        }
        let is_closing = note.is_some_and(|note| note.closing)
            && image.is_watched_from(&owner).map_err(failed)?;
        // The holder may have finished closing since the first look.
        if !is_closing
            && Instant::now() >= deadline
            && image.lock_owner().map_err(failed)?.is_some()
        {
            return Err(Error::Busy {
                device: name.spec.clone(),
                holder: format!(
                    "by {holder}; unmount it there or, if that holder is dead or frozen, mount with `-o takeover`"
                ),
            });
        }
        std::thread::sleep(RETRY_PERIOD);
    }
}

fn take_over(image: &Image, owner: &CStr) -> io::Result<Tenure> {
    // Fence first. Breaking the lock may make a fence of only an hour, and of two fences on one
    // client Ceph keeps the first.
    image.pool.fence(owner)?;
    match image.break_lock(owner) {
        // It let go just now.
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        broken => broken?,
    }
    image.lock()?;
    Tenure::begin(image)
}
