//! Making inodes, and giving them names.

use bytes::Bytes;

use super::directory;
use super::edit::Edit;
use super::flags::Flags;
use super::inodes::{Inode, Inodes};
use super::items::{Place, StoredEntry};
use super::newborn::Newborn;
use crate::backend::{Entry, Error, Kind, LoadedInode, NewInode, Owner, Result};
use crate::store::Intent;
use crate::throttle::Pass;

/// The hard links that a file can have, as on ext4.
pub const MAX_LINKS: u32 = 65_000;
const MAX_TARGET_BYTES: usize = libc::PATH_MAX as usize - 1;

/// Makes anything but a symbolic link.
pub async fn create(
    inodes: &Inodes,
    pass: &Pass,
    directory: &Inode,
    name: &[u8],
    new: &NewInode,
) -> Result<Inode> {
    if new.kind == Kind::Symlink {
        return Err(Error::invalid("a symbolic link needs a target"));
    }
    let newborn = Newborn::new(inodes, pass, directory, *new).await?;
    create_named(inodes, pass, directory, name, &newborn).await
}

pub async fn symlink(
    inodes: &Inodes,
    pass: &Pass,
    directory: &Inode,
    name: &[u8],
    target: &[u8],
    owner: Owner,
) -> Result<Inode> {
    match target {
        [] => return Err(Error::NotFound),
        _ if target.len() > MAX_TARGET_BYTES => return Err(Error::NameTooLong),
        _ if target.contains(&0) => {
            return Err(Error::invalid("a path cannot hold a NUL byte"));
        }
        _ => {}
    }
    let new = NewInode::new(Kind::Symlink, 0o777, owner);
    let mut newborn = Newborn::new(inodes, pass, directory, new).await?;
    newborn.target = Bytes::copy_from_slice(target);
    create_named(inodes, pass, directory, name, &newborn).await
}

/// Makes a file that lasts as long as its handles, unless [`link`] names it.
pub async fn create_unnamed(
    inodes: &Inodes,
    pass: &Pass,
    directory: &Inode,
    new: &NewInode,
) -> Result<Inode> {
    if new.kind != Kind::File {
        return Err(Error::invalid(
            "only a regular file can be made without a name",
        ));
    }
    let newborn = Newborn::new(inodes, pass, directory, *new).await?;
    let mut edit = Edit::begin(inodes, pass, Intent::Grow).await?;
    let inode = newborn.make(&mut edit, None);
    edit.commit().await?;
    Ok(inode)
}

pub async fn link(
    inodes: &Inodes,
    pass: &Pass,
    inode: &Inode,
    directory: &Inode,
    name: &[u8],
) -> Result<()> {
    directory::require_free(inodes, pass, directory, name).await?;
    if inode.kind() == Kind::Directory {
        return Err(Error::NotPermitted("a directory cannot have hard links"));
    }
    if Flags::of(inode).is_unnamed() {
        // Naming a finished file publishes it, as a rename does.
        inodes.store.order_data(pass, inode).await?;
    }
    let mut edit = Edit::begin(inodes, pass, Intent::Grow).await?;
    let _locks = inodes
        .locks
        .lock_all(vec![inode.id(), directory.id()])
        .await;
    directory::require_free(inodes, pass, directory, name).await?;
    match inode.status().attributes.links {
        0 if !Flags::of(inode).is_unnamed() => return Err(Error::NotFound),
        MAX_LINKS.. => return Err(Error::TooManyLinks),
        _ => {}
    }
    let position = directory::listing_end(directory);
    edit.add_entry(directory, &Entry::new(position, name, inode));
    edit.add_link(inode, Place::new(directory, position));
    edit.commit().await
}

async fn create_named(
    inodes: &Inodes,
    pass: &Pass,
    directory: &Inode,
    name: &[u8],
    newborn: &Newborn,
) -> Result<Inode> {
    // This first look does the reading, so that the lock is not held across I/O.
    directory::require_free(inodes, pass, directory, name).await?;
    let mut edit = Edit::begin(inodes, pass, Intent::Grow).await?;
    let _lock = inodes.locks.lock(directory.id()).await;
    directory::require_free(inodes, pass, directory, name).await?;
    if newborn.kind() == Kind::Directory {
        require_room_for_subdirectory(directory)?;
    }
    let position = directory::listing_end(directory);
    let inode = newborn.make(&mut edit, Some(Place::new(directory, position)));
    edit.add_entry(directory, &Entry::new(position, name, &inode));
    edit.commit().await?;
    Ok(inode)
}

pub(super) fn require_room_for_subdirectory(directory: &Inode) -> Result<()> {
    match directory.status().attributes.links {
        u32::MAX => Err(Error::TooManyLinks),
        _ => Ok(()),
    }
}
