//! Makes sure that a holder who has lost the lock never writes again.
//!
//! The lock alone does not: any client may break it, the OSDs do not look at it, and librbd may
//! take a lost lock again by itself or never notice the loss. So there are three guards:
//!
//! 1. While the image is held, its own settings make every librbd that breaks the lock fence the
//!    holder for years. Ceph's default is an hour, and a fence cannot be made longer afterwards.
//! 2. The holder leaves a [`Note`]. The next one fences a holder whose note does not say closed.
//! 3. The holder starts a write only within a [`LEASE`] of seeing that lock and note are its own.

use std::ffi::{CStr, CString};
use std::io;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::image::Image;
use super::pool::FENCE_SECONDS;

pub(super) const LEASE: Duration = Duration::from_secs(2);
const NOTE_KEY: &CStr = c"qosfs.holder";
const FENCE_SETTING_KEY: &CStr = c"conf_rbd_blocklist_expire_seconds";

/// The last holder, in the image's metadata. The lock knows it only by its network address.
#[derive(Serialize, Deserialize)]
pub(super) struct Note {
    pub address: String,
    pub host: String,
    pub pid: u32,
    pub closing: bool,
    /// It has written for the last time.
    #[serde(default)]
    closed: bool,
    /// A copy or clone of an image gets its metadata, but was never held by that holder.
    #[serde(default)]
    image_id: String,
}

impl Note {
    pub fn on(image: &Image) -> io::Result<Option<Self>> {
        let text = image.metadata(NOTE_KEY)?;
        Ok(text.and_then(|text| serde_json::from_str(&text).ok()))
    }
}

/// This client's time as the holder of the lock.
pub(super) struct Tenure {
    address: CString,
    image_id: String,
}

impl Tenure {
    /// Call it once the lock is taken, and before anything is read.
    pub fn begin(image: &Image) -> io::Result<Self> {
        let tenure = Self {
            address: image.lock_owner()?.ok_or_else(lost)?,
            image_id: image.id()?,
        };
        let mut has_fenced = false;
        if let Some(note) = Note::on(image)?.filter(|note| !note.closed) {
            let address = CString::new(note.address)?;
            // A note of version 0.1 names no image.
            let held_it = note.image_id == tenure.image_id || image.is_watched_from(&address)?;
            if held_it && address != tenure.address {
                image.pool.fence(&address)?;
                has_fenced = true;
            }
        }
        if image.metadata(FENCE_SETTING_KEY)?.is_none() {
            image.set_metadata(FENCE_SETTING_KEY, &FENCE_SECONDS.to_string())?;
        }
        tenure.leave_note(image, false, false)?;
        if has_fenced {
            // Let the old holder's lease run out. If it had been fenced before, that shorter fence
            // is the one in force, and it may be about to end.
            std::thread::sleep(LEASE);
        }
        Ok(tenure)
    }

    /// Asks the cluster whether the image is still ours. The lock alone would not show that another
    /// client held it meanwhile, but that client's note does.
    pub fn confirm(&self, image: &Image) -> io::Result<()> {
        let is_ours = image.lock_owner()?.as_ref() == Some(&self.address)
            && Note::on(image)?.is_none_or(|note| note.address == self.address.to_string_lossy());
        is_ours.then_some(()).ok_or_else(lost)
    }

    pub fn announce_closing(&self, image: &Image) -> io::Result<()> {
        self.confirm(image)?;
        self.leave_note(image, true, false)
    }

    /// Call it after the last write.
    pub fn end(&self, image: &Image) -> io::Result<()> {
        self.confirm(image)?;
        self.leave_note(image, true, true)?;
        if image.metadata(FENCE_SETTING_KEY)? == Some(FENCE_SECONDS.to_string()) {
            image.remove_metadata(FENCE_SETTING_KEY)?;
        }
        Ok(())
    }

    fn leave_note(&self, image: &Image, closing: bool, closed: bool) -> io::Result<()> {
        let note = Note {
            address: self.address.to_string_lossy().into_owned(),
            host: nix::unistd::gethostname()?.to_string_lossy().into_owned(),
            pid: std::process::id(),
            closing,
            closed,
            image_id: self.image_id.clone(),
        };
        image.set_metadata(NOTE_KEY, &serde_json::to_string(&note)?)
    }
}

pub(super) fn lost() -> io::Error {
    io::Error::other("another client has taken the image over")
}
