//! A file's contents. The store does the work; this adds the file's settings, times and path.

use std::borrow::Cow;

use bytes::Bytes;

use super::atime::AccessTimes;
use super::directory::naming_damage;
use super::file_settings::{FileSettings, OpenSettings};
use super::inodes::{Inode, Inodes, require_file};
use super::xattr;
use crate::backend::{Allocation, Error, Eventually, Result};
use crate::qos::Direction;
use crate::store::{self, Payload, ReadAhead};
use crate::throttle::Pass;

pub struct OpenFile {
    inode: Inode,
    ahead: ReadAhead,
    settings: OpenSettings,
}

impl OpenFile {
    pub fn new(inode: Inode) -> Self {
        Self {
            inode,
            ahead: ReadAhead::default(),
            settings: OpenSettings::default(),
        }
    }

    pub fn inode(&self) -> &Inode {
        &self.inode
    }
}

#[derive(Clone)]
pub struct Contents {
    pub inodes: Inodes,
    pub settings: FileSettings,
    pub access_times: AccessTimes,
}

impl Contents {
    pub async fn read(
        &self,
        pass: &Pass,
        file: &OpenFile,
        offset: u64,
        len: usize,
    ) -> Result<Bytes> {
        let (inodes, inode) = (&self.inodes, &file.inode);
        let pass = &*self.booked_pass(pass, file, Direction::Read).await?;
        require_file(inode)?;
        let ahead = Some(&file.ahead);
        let data = inodes.store.read(pass, inode, ahead, offset, len).await;
        let data = naming_damage(inodes, pass, inode, data).await?;
        self.access_times.note_access(pass, inode).await;
        Ok(data)
    }

    pub async fn write(&self, pass: &Pass, file: &OpenFile, payload: Payload) -> Result<()> {
        let (inodes, inode) = (&self.inodes, &file.inode);
        let pass = &*self.booked_pass(pass, file, Direction::Write).await?;
        require_file(inode)?;
        xattr::clear_capability(inodes, pass, inode).await?;
        let written = inodes.store.write(pass, inode, payload).await;
        naming_damage(inodes, pass, inode, written).await
    }

    pub async fn allocate(
        &self,
        pass: &Pass,
        file: &OpenFile,
        offset: u64,
        len: u64,
        how: Allocation,
    ) -> Result<()> {
        let inode = &file.inode;
        require_file(inode)?;
        if len == 0 {
            return Err(Error::invalid("the range is empty"));
        }
        if offset.saturating_add(len) > store::MAX_OBJECT_BYTES {
            return Err(store::Error::TooLarge.into());
        }
        // The edges of the range may become dirty data, which goes out at the pass's rate.
        let pass = &*self.booked_pass(pass, file, Direction::Write).await?;
        xattr::clear_capability(&self.inodes, pass, inode).await?;
        let store = &self.inodes.store;
        let allocated = store.allocate(pass, inode, offset, len, how).await;
        naming_damage(&self.inodes, pass, inode, allocated).await
    }

    /// The data goes out at the file's own rate.
    pub async fn sync(&self, pass: &Pass, file: &OpenFile) -> Result<()> {
        let pass = self.file_pass(pass, file).await?;
        Ok(self.inodes.store.sync(&pass, &file.inode).await?)
    }

    pub fn file_pass<'a>(&self, pass: &'a Pass, file: &OpenFile) -> impl Eventually<Cow<'a, Pass>> {
        self.settings.file_pass(pass, &file.inode, &file.settings)
    }

    pub fn booked_pass<'a>(
        &self,
        pass: &'a Pass,
        file: &OpenFile,
        direction: Direction,
    ) -> impl Eventually<Cow<'a, Pass>> {
        (self.settings).booked_pass(pass, &file.inode, &file.settings, direction)
    }
}
