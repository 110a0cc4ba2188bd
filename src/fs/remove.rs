//! Taking names away. The inode lasts until the handle that comes back, and every other, is dropped.

use super::directory::{self, Named};
use super::edit::Edit;
use super::inodes::{Inode, Inodes};
use super::items::Place;
use crate::backend::{Error, Kind, LoadedInode, Result};
use crate::store::Intent;
use crate::throttle::Pass;

/// With `as_directory` it is `rmdir`, and otherwise `unlink`.
pub async fn remove(
    inodes: &Inodes,
    pass: &Pass,
    directory: &Inode,
    name: &[u8],
    as_directory: bool,
) -> Result<Inode> {
    directory::require_in_present(directory)?;
    loop {
        let found = directory::find(inodes, pass, directory, name)
            .await?
            .ok_or(Error::NotFound)?;
        let mut edit = Edit::begin(inodes, pass, Intent::Keep).await?;
        let _locks = inodes
            .locks
            .lock_all(vec![directory.id(), found.entry.id])
            .await;
        if !directory::is_unchanged(inodes, pass, directory, name, Some(&found)).await? {
            continue;
        }
        let Named { entry, inode } = found;
        require_removable(&inode, as_directory)?;
        let heir = directory::another_name(inodes, pass, &inode).await?;
        edit.remove_entry(directory, &entry);
        edit.remove_link(&inode, Place::new(directory, entry.position), heir);
        edit.commit().await?;
        return Ok(inode);
    }
}

pub(super) fn require_removable(inode: &Inode, as_directory: bool) -> Result<()> {
    match (inode.kind() == Kind::Directory, as_directory) {
        (true, false) => Err(Error::IsDirectory),
        (false, true) => Err(Error::NotDirectory),
        (true, true) if inode.status().attributes.entries > 0 => Err(Error::NotEmpty),
        _ => Ok(()),
    }
}
