//! Puts a file's own rates and tier into the passes of the calls about it.
//!
//! An open file remembers its settings until some file's settings change. Its rates count only if
//! the governor can book them.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::flags::Flags;
use super::inodes::{Inode, Inodes};
use super::{directory, xattr};
use crate::backend::Result;
use crate::backend::settings::{NAMES, PREFIX, Settings};
use crate::governor::Bookings;
use crate::qos::Direction;
use crate::throttle::Pass;

#[derive(Clone)]
pub struct FileSettings {
    inodes: Inodes,
    /// Counts changes to `user.qosfs.*` xattrs, so that open files notice them.
    version: Arc<AtomicU64>,
}

/// What one open of a file has of its settings.
#[derive(Default)]
pub struct OpenSettings {
    /// With the `version` at which they were read.
    known: Mutex<Option<(u64, Settings)>>,
    bookings: Bookings,
}

impl FileSettings {
    pub fn new(inodes: Inodes) -> Self {
        let version = Arc::default();
        Self { inodes, version }
    }

    /// Call it once an xattr of any file has been set or removed.
    pub fn note_change(&self, xattr_name: &[u8]) {
        if xattr_name.starts_with(PREFIX) {
            self.version.fetch_add(1, Ordering::Release);
        }
    }

    pub async fn of(&self, pass: &Pass, inode: &Inode) -> Result<Settings> {
        let mut settings = Settings::default();
        for name in NAMES {
            if let Some(value) = xattr::stored(&self.inodes, pass, inode, name).await?
                && let Err(error) = settings.set(name, &value)
            {
                // A setting that this version cannot read must not keep anyone from the data.
                log::warn!(
                    "{}: ignoring {error}",
                    directory::describe(&self.inodes, pass, inode).await
                );
            }
        }
        Ok(settings)
    }

    /// The caller's pass, with the rates and tier that the file carries.
    pub async fn file_pass<'a>(
        &self,
        pass: &'a Pass,
        inode: &Inode,
        open: &OpenSettings,
    ) -> Result<Cow<'a, Pass>> {
        if !Flags::of(inode).may_have_settings() {
            return Ok(Cow::Borrowed(pass));
        }
        let version = self.version.load(Ordering::Acquire);
        let known = *open.known.lock();
        let settings = match known {
            Some((read_at, settings)) if read_at == version => settings,
            _ => Box::pin(self.of(pass, inode)).await?,
        };
        *open.known.lock() = Some((version, settings));
        Ok(Cow::Owned(settings.added_to(pass)))
    }

    /// The caller's pass with the file's settings, and its rate in `direction` if that is booked.
    pub async fn booked_pass<'a>(
        &self,
        pass: &'a Pass,
        inode: &Inode,
        open: &OpenSettings,
        direction: Direction,
    ) -> Result<Cow<'a, Pass>> {
        let pass = self.file_pass(pass, inode, open).await?;
        let governor = self.inodes.store.governor();
        Ok(governor.book_rate(pass, inode.id().0, direction, &open.bookings))
    }
}
