//! Reading and changing what is known of a file, and of the volume.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::time::SystemTime;

use super::Volume;
use super::paths::LastLink;
use crate::backend::{self, Backend, Changes, Kind, LoadedInode, SetXattr};
use crate::fs::Inode;
use crate::throttle::Pass;

/// What `stat` shows of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// Never reused within a volume.
    pub inode: u64,
    /// The file's type.
    pub kind: Kind,
    /// With the set-id and sticky bits.
    pub permissions: u32,
    /// The owning user.
    pub uid: u32,
    /// The owning group.
    pub gid: u32,
    /// How many names the file has; for a directory, 2 and one for each subdirectory.
    pub links: u32,
    /// The number of the device, for a device's node.
    pub rdev: u32,
    /// In bytes.
    pub len: u64,
    /// Written or preallocated; holes do not count.
    pub allocated_bytes: u64,
    /// When the file was last read, kept as by `relatime`.
    pub accessed: SystemTime,
    /// When its contents last changed.
    pub modified: SystemTime,
    /// When its contents, names or attributes last changed.
    pub changed: SystemTime,
    /// When it was made.
    pub created: SystemTime,
}

/// What `df` shows of a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// The space for data and metadata.
    pub total_bytes: u64,
    /// How much more can be written.
    pub available_bytes: u64,
    /// Files of all types.
    pub files: u64,
}

pub(super) fn metadata_of(inode: &Inode) -> Metadata {
    let metadata = inode.metadata();
    Metadata {
        inode: metadata.id.0,
        kind: metadata.kind,
        permissions: metadata.permissions,
        uid: metadata.uid,
        gid: metadata.gid,
        links: metadata.links,
        rdev: metadata.rdev,
        len: metadata.size,
        allocated_bytes: metadata.allocated_bytes,
        accessed: metadata.accessed.into(),
        modified: metadata.modified.into(),
        changed: metadata.changed.into(),
        created: metadata.created.into(),
    }
}

impl Volume {
    /// The volume's size and free space.
    pub fn usage(&self) -> Usage {
        let usage = self.fs.store().usage();
        Usage {
            total_bytes: usage.total_bytes,
            available_bytes: usage.available_bytes,
            files: usage.objects,
        }
    }

    /// Follows a symbolic link, as the calls that change attributes do.
    pub fn metadata(&self, pass: &Pass, path: impl AsRef<Path>) -> io::Result<Metadata> {
        self.with_inode(pass, path.as_ref(), async |inode| Ok(metadata_of(inode)))
    }

    /// Describes a symbolic link itself.
    pub fn symlink_metadata(&self, pass: &Pass, path: impl AsRef<Path>) -> io::Result<Metadata> {
        let inode = self.run(pass, self.resolve(pass, path.as_ref(), LastLink::Keep))?;
        Ok(metadata_of(&inode))
    }

    /// As `chmod`; the mask of an ACL follows the group's bits.
    pub fn set_permissions(
        &self,
        pass: &Pass,
        path: impl AsRef<Path>,
        permissions: u32,
    ) -> io::Result<()> {
        let permissions = Some(permissions);
        self.change(
            pass,
            path.as_ref(),
            Changes {
                permissions,
                ..Changes::default()
            },
        )
    }

    /// As `chown`: a program loses its set-id bits and capabilities. `None` changes nothing.
    pub fn set_owner(
        &self,
        pass: &Pass,
        path: impl AsRef<Path>,
        uid: Option<u32>,
        gid: Option<u32>,
    ) -> io::Result<()> {
        self.change(
            pass,
            path.as_ref(),
            Changes {
                uid,
                gid,
                ..Changes::default()
            },
        )
    }

    /// Sets times to the nanosecond. `None` changes nothing.
    pub fn set_times(
        &self,
        pass: &Pass,
        path: impl AsRef<Path>,
        accessed: Option<SystemTime>,
        modified: Option<SystemTime>,
    ) -> io::Result<()> {
        let (accessed, modified) = (accessed.map(Into::into), modified.map(Into::into));
        self.change(
            pass,
            path.as_ref(),
            Changes {
                accessed,
                modified,
                ..Changes::default()
            },
        )
    }

    /// An extended attribute's value, or `None` if the file has none of that name.
    pub fn xattr(
        &self,
        pass: &Pass,
        path: impl AsRef<Path>,
        name: impl AsRef<OsStr>,
    ) -> io::Result<Option<Vec<u8>>> {
        self.with_inode(pass, path.as_ref(), async |inode| {
            match self.fs.xattr(pass, inode, name.as_ref().as_bytes()).await {
                Err(backend::Error::NoSuchXattr) => Ok(None),
                value => Ok(Some(value?.into())),
            }
        })
    }

    /// The names of the file's extended attributes, in order.
    pub fn xattr_names(&self, pass: &Pass, path: impl AsRef<Path>) -> io::Result<Vec<OsString>> {
        self.with_inode(pass, path.as_ref(), async |inode| {
            let names = self.fs.xattr_names(pass, inode).await?;
            Ok(names.into_iter().map(OsString::from_vec).collect())
        })
    }

    /// Adds or replaces an extended attribute. ACLs have the names and the form that Linux gives them.
    pub fn set_xattr(
        &self,
        pass: &Pass,
        path: impl AsRef<Path>,
        name: impl AsRef<OsStr>,
        value: &[u8],
    ) -> io::Result<()> {
        self.with_inode(pass, path.as_ref(), async |inode| {
            self.fs
                .set_xattr(
                    pass,
                    inode,
                    name.as_ref().as_bytes(),
                    value,
                    SetXattr::default(),
                )
                .await
        })
    }

    /// Removes an extended attribute.
    pub fn remove_xattr(
        &self,
        pass: &Pass,
        path: impl AsRef<Path>,
        name: impl AsRef<OsStr>,
    ) -> io::Result<()> {
        self.with_inode(pass, path.as_ref(), async |inode| {
            self.fs
                .remove_xattr(pass, inode, name.as_ref().as_bytes())
                .await
        })
    }

    fn change(&self, pass: &Pass, path: &Path, changes: Changes) -> io::Result<()> {
        self.with_inode(pass, path, async |inode| {
            self.fs.change(pass, inode, &changes).await
        })
    }

    pub(super) fn with_inode<T>(
        &self,
        pass: &Pass,
        path: &Path,
        call: impl AsyncFnOnce(&Inode) -> backend::Result<T>,
    ) -> io::Result<T> {
        self.run(pass, async {
            call(&self.resolve(pass, path, LastLink::Follow).await?).await
        })
    }
}
