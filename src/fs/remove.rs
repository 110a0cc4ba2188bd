//! Taking names away. The inode lasts until the handle that comes back, and every other, is dropped.

use super::directory::Named;
use super::items::Place;
use super::{Error, FileSystem, Inode, Kind, Result};
use crate::store::{Intent, Table};
use crate::throttle::Pass;

impl FileSystem {
    pub async fn unlink(&self, pass: &Pass, directory: &Inode, name: &[u8]) -> Result<Inode> {
        self.remove(pass, directory, name, false).await
    }

    pub async fn remove_directory(
        &self,
        pass: &Pass,
        directory: &Inode,
        name: &[u8],
    ) -> Result<Inode> {
        self.remove(pass, directory, name, true).await
    }

    async fn remove(
        &self,
        pass: &Pass,
        directory: &Inode,
        name: &[u8],
        as_directory: bool,
    ) -> Result<Inode> {
        loop {
            let found = self
                .find(pass, directory, name)
                .await?
                .ok_or(Error::NotFound)?;
            let mut edit = self.edit(pass, Intent::Keep).await?;
            let _locks = self
                .locks
                .lock_all(vec![directory.id(), found.entry.id])
                .await;
            if !self
                .is_unchanged(pass, directory, name, Some(&found))
                .await?
            {
                continue;
            }
            let Named { entry, inode } = found;
            require_removable(&inode, as_directory)?;
            let heir = self.another_name(pass, &inode).await?;
            edit.remove_entry(directory, &entry);
            edit.remove_link(&inode, Place::new(directory, entry.position), heir);
            edit.commit().await?;
            return Ok(inode);
        }
    }

    /// A name of the inode other than the one in its record.
    pub(super) async fn another_name(&self, pass: &Pass, inode: &Inode) -> Result<Option<Place>> {
        if Kind::of(inode) == Kind::Directory || inode.status().attributes.links < 2 {
            return Ok(None);
        }
        let others = self
            .store
            .scan(pass, inode.id(), Table::Names, &[], 1)
            .await?;
        others
            .first()
            .map(|(key, _)| Place::from_key(key))
            .transpose()
    }
}

pub(super) fn require_removable(inode: &Inode, as_directory: bool) -> Result<()> {
    match (Kind::of(inode) == Kind::Directory, as_directory) {
        (true, false) => Err(Error::IsDirectory),
        (false, true) => Err(Error::NotDirectory),
        (true, true) if inode.status().attributes.entries > 0 => Err(Error::NotEmpty),
        _ => Ok(()),
    }
}
