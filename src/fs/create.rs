//! Making inodes, and giving them names.

use bytes::Bytes;

use super::acl::{self, Acl};
use super::edit::Edit;
use super::flags::Flags;
use super::items::Place;
use super::metadata::{PERMISSION_BITS, require_directory};
use super::{Entry, Error, FIRST_POSITION, FileSystem, Inode, InodeId, Kind, Result, settings};
use crate::store::{Attributes, Intent, Table, Timestamp};
use crate::throttle::Pass;

/// The hard links that a file can have, as on ext4.
pub const MAX_LINKS: u32 = 65_000;
const MAX_TARGET_BYTES: usize = libc::PATH_MAX as usize - 1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Owner {
    pub uid: u32,
    pub gid: u32,
}

impl Owner {
    /// The effective ids of this process.
    pub fn current() -> Self {
        Self {
            uid: nix::unistd::geteuid().as_raw(),
            gid: nix::unistd::getegid().as_raw(),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct NewInode {
    pub kind: Kind,
    pub permissions: u32,
    /// A default ACL on the directory takes its place.
    pub umask: u32,
    pub owner: Owner,
    pub rdev: u32,
}

impl NewInode {
    pub fn new(kind: Kind, permissions: u32, owner: Owner) -> Self {
        Self {
            kind,
            permissions,
            umask: 0,
            owner,
            rdev: 0,
        }
    }

    pub(super) fn attributes(&self, now: Timestamp) -> Attributes {
        let is_directory = self.kind == Kind::Directory;
        let is_device = matches!(self.kind, Kind::BlockDevice | Kind::CharacterDevice);
        Attributes {
            mode: self.kind.mode_bits() | self.permissions & PERMISSION_BITS & !self.umask,
            uid: self.owner.uid,
            gid: self.owner.gid,
            links: if is_directory { 2 } else { 1 },
            rdev: if is_device { self.rdev } else { 0 },
            accessed: now,
            modified: now,
            changed: now,
            created: now,
            next_position: if is_directory { FIRST_POSITION } else { 0 },
            ..Attributes::default()
        }
    }
}

/// The root directory of a new volume.
pub fn root_attributes(owner: Owner, now: Timestamp) -> Attributes {
    Attributes {
        parent: InodeId::ROOT,
        ..NewInode::new(Kind::Directory, 0o755, owner).attributes(now)
    }
}

/// A new inode, with what its directory passes on to it.
pub(super) struct Draft {
    inode: NewInode,
    xattrs: Vec<(&'static [u8], Bytes)>,
    target: Bytes,
}

impl Edit<'_> {
    /// Makes the inode, with one name or none.
    pub fn create(&mut self, draft: &Draft, place: Option<Place>) -> Inode {
        let mut attributes = draft.inode.attributes(self.now());
        attributes.entries = draft.target.len() as u64;
        match place {
            Some(place) => place.record_in(&mut attributes),
            None => {
                attributes.links = 0;
                attributes.flags = Flags::default().with_unnamed(true).0;
            }
        }
        let inode = self.transaction.create(attributes);
        if draft.inode.kind == Kind::Symlink {
            self.transaction
                .put(inode.id(), Table::Symlink, &[], &draft.target);
        }
        for (name, value) in &draft.xattrs {
            self.replace_xattr(&inode, name, None, Some(value));
        }
        inode
    }
}

impl FileSystem {
    /// Makes anything but a symbolic link.
    pub async fn create(
        &self,
        pass: &Pass,
        directory: &Inode,
        name: &[u8],
        new: &NewInode,
    ) -> Result<Inode> {
        if new.kind == Kind::Symlink {
            return Err(Error::invalid("a symbolic link needs a target"));
        }
        let draft = self.draft(pass, directory, *new).await?;
        self.create_named(pass, directory, name, &draft).await
    }

    pub async fn symlink(
        &self,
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
        let mut draft = self.draft(pass, directory, new).await?;
        draft.target = Bytes::copy_from_slice(target);
        self.create_named(pass, directory, name, &draft).await
    }

    /// Makes a file that lasts as long as its handles, unless [`FileSystem::link`] names it.
    pub async fn create_unnamed(
        &self,
        pass: &Pass,
        directory: &Inode,
        new: &NewInode,
    ) -> Result<Inode> {
        if new.kind != Kind::File {
            return Err(Error::invalid(
                "only a regular file can be made without a name",
            ));
        }
        let draft = self.draft(pass, directory, *new).await?;
        let mut edit = self.edit(pass, Intent::Grow).await?;
        let inode = edit.create(&draft, None);
        edit.commit().await?;
        Ok(inode)
    }

    pub async fn link(
        &self,
        pass: &Pass,
        inode: &Inode,
        directory: &Inode,
        name: &[u8],
    ) -> Result<()> {
        self.require_free(pass, directory, name).await?;
        if Kind::of(inode) == Kind::Directory {
            return Err(Error::NotPermitted("a directory cannot have hard links"));
        }
        if Flags::of(inode).is_unnamed() {
            // Naming a finished file publishes it, as a rename does.
            self.store.order_data(pass, inode).await?;
        }
        let mut edit = self.edit(pass, Intent::Grow).await?;
        let _locks = self.locks.lock_all(vec![inode.id(), directory.id()]).await;
        self.require_free(pass, directory, name).await?;
        match inode.status().attributes.links {
            0 if !Flags::of(inode).is_unnamed() => return Err(Error::NotFound),
            MAX_LINKS.. => return Err(Error::TooManyLinks),
            _ => {}
        }
        let position = self.listing_end(directory);
        edit.add_entry(directory, &Entry::new(position, name, inode));
        edit.add_link(inode, Place::new(directory, position));
        edit.commit().await
    }

    async fn create_named(
        &self,
        pass: &Pass,
        directory: &Inode,
        name: &[u8],
        draft: &Draft,
    ) -> Result<Inode> {
        // This first look does the reading, so that the lock is not held across I/O.
        self.require_free(pass, directory, name).await?;
        let mut edit = self.edit(pass, Intent::Grow).await?;
        let _lock = self.locks.lock(directory.id()).await;
        self.require_free(pass, directory, name).await?;
        if draft.inode.kind == Kind::Directory {
            require_room_for_subdirectory(directory)?;
        }
        let position = self.listing_end(directory);
        let inode = edit.create(draft, Some(Place::new(directory, position)));
        edit.add_entry(directory, &Entry::new(position, name, &inode));
        edit.commit().await?;
        Ok(inode)
    }

    pub(super) async fn draft(
        &self,
        pass: &Pass,
        directory: &Inode,
        mut inode: NewInode,
    ) -> Result<Draft> {
        require_directory(directory)?;
        let parent = directory.status().attributes;
        if parent.mode & libc::S_ISGID != 0 {
            inode.owner.gid = parent.gid;
            if inode.kind == Kind::Directory {
                inode.permissions |= libc::S_ISGID;
            }
        }
        let mut xattrs = Vec::new();
        if inode.kind != Kind::Symlink
            && let Some(default) = self.stored_xattr(pass, directory, acl::DEFAULT).await?
        {
            let mut acl = Acl::stored(&default)?;
            acl.restrict_to(inode.permissions);
            inode.permissions = acl.applied_to(inode.permissions);
            inode.umask = 0;
            xattrs.extend(acl.beyond_mode().map(|access| (acl::ACCESS, access)));
            if inode.kind == Kind::Directory {
                xattrs.push((acl::DEFAULT, default));
            }
        }
        if matches!(inode.kind, Kind::File | Kind::Directory) {
            for name in settings::NAMES {
                let value = self.stored_xattr(pass, directory, name).await?;
                xattrs.extend(value.map(|value| (name, value)));
            }
        }
        let target = Bytes::new();
        Ok(Draft {
            inode,
            xattrs,
            target,
        })
    }
}

pub(super) fn require_room_for_subdirectory(directory: &Inode) -> Result<()> {
    match directory.status().attributes.links {
        u32::MAX => Err(Error::TooManyLinks),
        _ => Ok(()),
    }
}
