//! Changing an inode's mode, owner, size and times, and the privileges that it loses on the way.

use super::acl::{self, Acl};
use super::edit::Edit;
use super::flags::CAPABILITY_XATTR;
use super::inodes::{Inode, Inodes, PERMISSION_BITS, require_file};
use super::{directory, xattr};
use crate::backend::{Changes, Error, Kind, LoadedInode, Result};
use crate::store::{self, Attributes, Intent};
use crate::throttle::Pass;

pub async fn change(inodes: &Inodes, pass: &Pass, inode: &Inode, changes: &Changes) -> Result<()> {
    if inode.kind() == Kind::Symlink && changes.permissions.is_some() {
        return Err(Error::Unsupported("a symbolic link has no permissions"));
    }
    if let Some(size) = changes.size {
        require_file(inode)?;
        xattr::clear_capability(inodes, pass, inode).await?;
        let truncated = inodes.store.truncate(pass, inode, size).await;
        directory::naming_damage(inodes, pass, inode, truncated).await?;
    }
    match change_record(inodes, pass, inode, changes).await {
        // The truncation stands, and after an error the kernel would keep the pages it cut off.
        Err(Error::Storage(store::Error::Abandoned | store::Error::NoSpace))
            if changes.size.is_some() =>
        {
            Ok(())
        }
        changed => changed,
    }
}

async fn change_record(
    inodes: &Inodes,
    pass: &Pass,
    inode: &Inode,
    changes: &Changes,
) -> Result<()> {
    let changes_hands = inode.kind() != Kind::Directory && changes.uid.or(changes.gid).is_some();
    let mut edit = Edit::begin(inodes, pass, Intent::Keep).await?;
    let _lock = inodes.locks.lock(inode.id()).await;
    if let Some(permissions) = changes.permissions
        && let Some(old) = xattr::pieces(inodes, pass, inode, acl::ACCESS).await?
    {
        let mut acl = Acl::stored(&old)?;
        acl.follow(permissions);
        edit.replace_xattr(inode, acl::ACCESS, Some(&old), acl.beyond_mode().as_deref());
    }
    if changes_hands && let Some(old) = xattr::pieces(inodes, pass, inode, CAPABILITY_XATTR).await?
    {
        edit.replace_xattr(inode, CAPABILITY_XATTR, Some(&old), None);
    }
    let modified = changes.modified.or(changes.size.map(|_| edit.now()));
    let changes = Changes {
        modified,
        ..*changes
    };
    edit.update(inode, move |attributes| {
        if changes_hands {
            attributes.mode = without_set_id(attributes.mode);
        }
        apply(&changes, attributes);
    });
    edit.commit().await
}

pub async fn clear_set_id(
    inodes: &Inodes,
    pass: &Pass,
    inode: &Inode,
    in_group: bool,
) -> Result<bool> {
    let also_cleared = if in_group { 0 } else { libc::S_ISGID };
    let cleared = move |mode| without_set_id(mode) & !also_cleared;
    let mode = inode.status().attributes.mode;
    if cleared(mode) == mode || inode.kind() == Kind::Directory {
        return Ok(false);
    }
    let mut edit = Edit::begin(inodes, pass, Intent::Keep).await?;
    edit.update(inode, move |attributes| {
        attributes.mode = cleared(attributes.mode)
    });
    edit.commit().await?;
    Ok(true)
}

fn apply(changes: &Changes, attributes: &mut Attributes) {
    if let Some(permissions) = changes.permissions {
        attributes.mode = attributes.mode & !PERMISSION_BITS | permissions & PERMISSION_BITS;
    }
    attributes.uid = changes.uid.unwrap_or(attributes.uid);
    attributes.gid = changes.gid.unwrap_or(attributes.gid);
    attributes.accessed = changes.accessed.unwrap_or(attributes.accessed);
    attributes.modified = changes.modified.unwrap_or(attributes.modified);
}

/// Set-gid without the group's execute bit gives no privilege, and stays.
fn without_set_id(mode: u32) -> u32 {
    match mode & libc::S_IXGRP {
        0 => mode & !libc::S_ISUID,
        _ => mode & !(libc::S_ISUID | libc::S_ISGID),
    }
}
