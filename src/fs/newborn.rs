//! What a new inode starts with: its record, and what it inherits from its directory.

use bytes::Bytes;

use super::acl::{self, Acl};
use super::edit::Edit;
use super::flags::Flags;
use super::inodes::{Inode, Inodes, PERMISSION_BITS, require_directory};
use super::items::Place;
use super::xattr;
use crate::backend::settings;
use crate::backend::{FIRST_POSITION, InodeId, Kind, NewInode, Owner, Result, Timestamp};
use crate::store::{Attributes, Table};
use crate::throttle::Pass;

pub fn attributes_of(new: &NewInode, now: Timestamp) -> Attributes {
    let is_directory = new.kind == Kind::Directory;
    let is_device = matches!(new.kind, Kind::BlockDevice | Kind::CharacterDevice);
    Attributes {
        mode: new.kind.mode_bits() | new.permissions & PERMISSION_BITS & !new.umask,
        uid: new.owner.uid,
        gid: new.owner.gid,
        links: if is_directory { 2 } else { 1 },
        rdev: if is_device { new.rdev } else { 0 },
        accessed: now,
        modified: now,
        changed: now,
        created: now,
        next_position: if is_directory { FIRST_POSITION } else { 0 },
        ..Attributes::default()
    }
}

/// The root directory of a new volume.
pub fn root_attributes(owner: Owner, now: Timestamp) -> Attributes {
    Attributes {
        parent: InodeId::ROOT,
        ..attributes_of(&NewInode::new(Kind::Directory, 0o755, owner), now)
    }
}

/// A new inode, with what its directory passes on to it.
pub struct Newborn {
    inode: NewInode,
    xattrs: Vec<(&'static [u8], Bytes)>,
    /// Of a symbolic link.
    pub target: Bytes,
}

impl Newborn {
    pub async fn new(
        inodes: &Inodes,
        pass: &Pass,
        directory: &Inode,
        mut inode: NewInode,
    ) -> Result<Self> {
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
            && let Some(default) = xattr::stored(inodes, pass, directory, acl::DEFAULT).await?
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
                let value = xattr::stored(inodes, pass, directory, name).await?;
                xattrs.extend(value.map(|value| (name, value)));
            }
        }
        let target = Bytes::new();
        Ok(Self {
            inode,
            xattrs,
            target,
        })
    }

    pub fn kind(&self) -> Kind {
        self.inode.kind
    }

    /// Makes the inode, with one name or none.
    pub fn make(&self, edit: &mut Edit, place: Option<Place>) -> Inode {
        let mut attributes = attributes_of(&self.inode, edit.now());
        attributes.entries = self.target.len() as u64;
        match place {
            Some(place) => place.record_in(&mut attributes),
            None => {
                attributes.links = 0;
                attributes.flags = Flags::default().with_unnamed(true).0;
            }
        }
        let inode = edit.transaction.create(attributes);
        if self.inode.kind == Kind::Symlink {
            edit.transaction
                .put(inode.id(), Table::Symlink, &[], &self.target);
        }
        for (name, value) in &self.xattrs {
            edit.replace_xattr(&inode, name, None, Some(value));
        }
        inode
    }
}
