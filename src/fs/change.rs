//! Changing an inode's mode, owner, size and times, and the privileges that it loses on the way.

use super::acl::{self, Acl};
use super::flags::{CAPABILITY_XATTR, Flags};
use super::metadata::{PERMISSION_BITS, require_file};
use super::{Error, FileSystem, Inode, Kind, Result};
use crate::store::{self, Attributes, Intent, Timestamp};
use crate::throttle::Pass;

/// What is `None` stays as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Changes {
    pub permissions: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Timestamp>,
    pub modified: Option<Timestamp>,
}

impl FileSystem {
    pub async fn change(&self, pass: &Pass, inode: &Inode, changes: &Changes) -> Result<()> {
        if Kind::of(inode) == Kind::Symlink && changes.permissions.is_some() {
            return Err(Error::Unsupported("a symbolic link has no permissions"));
        }
        if let Some(size) = changes.size {
            require_file(inode)?;
            self.clear_capability(pass, inode).await?;
            let truncated = self.store.truncate(pass, inode, size).await;
            self.naming_damage(pass, inode, truncated).await?;
        }
        match self.change_record(pass, inode, changes).await {
            // The truncation stands, and after an error the kernel would keep the pages it cut off.
            Err(Error::Store(store::Error::Abandoned)) if changes.size.is_some() => Ok(()),
            changed => changed,
        }
    }

    async fn change_record(&self, pass: &Pass, inode: &Inode, changes: &Changes) -> Result<()> {
        let changes_hands =
            Kind::of(inode) != Kind::Directory && changes.uid.or(changes.gid).is_some();
        let mut edit = self.edit(pass, Intent::Keep).await?;
        let _lock = self.locks.lock(inode.id()).await;
        if let Some(permissions) = changes.permissions
            && let Some(old) = self.xattr_pieces(pass, inode, acl::ACCESS).await?
        {
            let mut acl = Acl::stored(&old)?;
            acl.follow(permissions);
            edit.replace_xattr(inode, acl::ACCESS, Some(&old), acl.beyond_mode().as_deref());
        }
        if changes_hands && let Some(old) = self.xattr_pieces(pass, inode, CAPABILITY_XATTR).await?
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
            changes.apply(attributes);
        });
        edit.commit().await
    }

    /// For when a caller without `CAP_FSETID` changes the file's data. Says whether a bit was set.
    /// A caller who is outside the file's group takes set-gid even from a file that is no program.
    pub async fn clear_set_id(&self, pass: &Pass, inode: &Inode, in_group: bool) -> Result<bool> {
        let also_cleared = if in_group { 0 } else { libc::S_ISGID };
        let cleared = move |mode| without_set_id(mode) & !also_cleared;
        let mode = inode.status().attributes.mode;
        if cleared(mode) == mode || Kind::of(inode) == Kind::Directory {
            return Ok(false);
        }
        let mut edit = self.edit(pass, Intent::Keep).await?;
        edit.update(inode, move |attributes| {
            attributes.mode = cleared(attributes.mode)
        });
        edit.commit().await?;
        Ok(true)
    }

    /// Whoever changes a program's data, it loses its capabilities first.
    pub(super) async fn clear_capability(&self, pass: &Pass, inode: &Inode) -> Result<()> {
        if !Flags::of(inode).may_have(CAPABILITY_XATTR) {
            return Ok(());
        }
        // Boxed, so that this rare case does not enlarge the future of every write.
        match Box::pin(self.remove_xattr(pass, inode, CAPABILITY_XATTR)).await {
            Err(Error::NoSuchXattr) => Ok(()),
            other => other,
        }
    }
}

impl Changes {
    fn apply(&self, attributes: &mut Attributes) {
        if let Some(permissions) = self.permissions {
            attributes.mode = attributes.mode & !PERMISSION_BITS | permissions & PERMISSION_BITS;
        }
        attributes.uid = self.uid.unwrap_or(attributes.uid);
        attributes.gid = self.gid.unwrap_or(attributes.gid);
        attributes.accessed = self.accessed.unwrap_or(attributes.accessed);
        attributes.modified = self.modified.unwrap_or(attributes.modified);
    }
}

/// Set-gid without the group's execute bit gives no privilege, and stays.
fn without_set_id(mode: u32) -> u32 {
    match mode & libc::S_IXGRP {
        0 => mode & !libc::S_ISUID,
        _ => mode & !(libc::S_ISUID | libc::S_ISGID),
    }
}
