//! A file's contents. The store does the work; this adds the file's settings, times and path.

use std::borrow::Cow;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use parking_lot::Mutex;

use super::metadata::require_file;
use super::rates::Bookings;
use super::settings::Settings;
use super::{Error, FileSystem, Inode, Result};
use crate::qos::Direction;
use crate::store::{self, Payload, ReadAhead};
use crate::throttle::Pass;

pub struct OpenFile {
    inode: Inode,
    ahead: ReadAhead,
    pub(super) bookings: Bookings,
    /// With the volume's `settings_version` at which they were read.
    settings: Mutex<Option<(u64, Settings)>>,
}

impl OpenFile {
    pub fn new(inode: Inode) -> Self {
        Self {
            inode,
            ahead: ReadAhead::default(),
            bookings: Bookings::default(),
            settings: Mutex::default(),
        }
    }

    pub fn inode(&self) -> &Inode {
        &self.inode
    }
}

/// The modes of `fallocate`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Allocation {
    /// Sets space aside, so that writing the range cannot fail for lack of it.
    Reserve {
        /// Leaves the file's length alone, even if the range goes past it.
        keep_size: bool,
    },
    /// As `Reserve`, and the range reads as zeros.
    Zero {
        /// Leaves the file's length alone, even if the range goes past it.
        keep_size: bool,
    },
    /// Makes the range a hole, which reads as zeros and takes no space.
    Punch,
}

impl FileSystem {
    /// Short only at the end of the file.
    pub async fn read(
        &self,
        pass: &Pass,
        file: &OpenFile,
        offset: u64,
        len: usize,
    ) -> Result<Bytes> {
        let (inode, pass) = (
            &file.inode,
            &*self.booked_pass(pass, file, Direction::Read).await?,
        );
        require_file(inode)?;
        let data = self
            .store
            .read(pass, inode, Some(&file.ahead), offset, len)
            .await;
        let data = self.naming_damage(pass, inode, data).await?;
        self.note_access(pass, inode).await;
        Ok(data)
    }

    pub async fn write(&self, pass: &Pass, file: &OpenFile, payload: Payload) -> Result<()> {
        let (inode, pass) = (
            &file.inode,
            &*self.booked_pass(pass, file, Direction::Write).await?,
        );
        require_file(inode)?;
        self.clear_capability(pass, inode).await?;
        let written = self.store.write(pass, inode, payload).await;
        self.naming_damage(pass, inode, written).await
    }

    pub async fn allocate(
        &self,
        pass: &Pass,
        inode: &Inode,
        offset: u64,
        len: u64,
        how: Allocation,
    ) -> Result<()> {
        require_file(inode)?;
        if len == 0 {
            return Err(Error::invalid("the range is empty"));
        }
        if offset.saturating_add(len) > store::MAX_OBJECT_BYTES {
            return Err(store::Error::TooLarge.into());
        }
        let pass = &self.settings(pass, inode).await?.added_to(pass);
        self.clear_capability(pass, inode).await?;
        let store = &self.store;
        let allocated = match how {
            Allocation::Reserve { keep_size } => {
                store.preallocate(pass, inode, offset, len, keep_size).await
            }
            Allocation::Zero { keep_size } => {
                store.zero_range(pass, inode, offset, len, keep_size).await
            }
            Allocation::Punch => store.punch_hole(pass, inode, offset, len).await,
        };
        self.naming_damage(pass, inode, allocated).await
    }

    /// `None` if there is no data from `offset` on.
    pub async fn seek_data(&self, pass: &Pass, inode: &Inode, offset: u64) -> Result<Option<u64>> {
        Ok(self.store.seek_data(pass, inode, offset).await?)
    }

    /// `None` if `offset` is at or past the end.
    pub async fn seek_hole(&self, pass: &Pass, inode: &Inode, offset: u64) -> Result<Option<u64>> {
        Ok(self.store.seek_hole(pass, inode, offset).await?)
    }

    /// Makes the inode's data durable, and with it every name and attribute in the volume.
    pub async fn sync(&self, pass: &Pass, inode: &Inode) -> Result<()> {
        Ok(self.store.sync(pass, inode).await?)
    }

    /// As [`FileSystem::sync`], at the file's own rate.
    pub async fn sync_file(&self, pass: &Pass, file: &OpenFile) -> Result<()> {
        self.sync(&*self.file_pass(pass, file).await?, &file.inode)
            .await
    }

    /// The caller's pass, with the rates and tier that the file carries.
    pub(super) async fn file_pass<'a>(
        &self,
        pass: &'a Pass,
        file: &OpenFile,
    ) -> Result<Cow<'a, Pass>> {
        if !Settings::may_be_on(&file.inode) {
            return Ok(Cow::Borrowed(pass));
        }
        let version = self.settings_version.load(Ordering::Acquire);
        let known = *file.settings.lock();
        let settings = match known {
            Some((read_at, settings)) if read_at == version => settings,
            _ => Box::pin(self.settings(pass, &file.inode)).await?,
        };
        *file.settings.lock() = Some((version, settings));
        Ok(Cow::Owned(settings.added_to(pass)))
    }

    /// Logs damage with the file's path, which the store does not know.
    pub(super) async fn naming_damage<T>(
        &self,
        pass: &Pass,
        inode: &Inode,
        result: store::Result<T>,
    ) -> Result<T> {
        use store::Error::{DamagedData, DamagedMetadata, Device};
        if let Err(error @ (DamagedData { .. } | DamagedMetadata(_) | Device(_))) = &result {
            log::error!("{}: {error}", Box::pin(self.describe(pass, inode)).await);
        }
        Ok(result?)
    }
}
