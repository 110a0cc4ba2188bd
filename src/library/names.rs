//! Making, moving, removing and listing names.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::Volume;
use super::paths::LastLink;
use crate::backend::{
    self, Backend, Entry, Kind, LoadedInode, NewInode, OnTarget, Owner, Rename, nothing_mapped,
};
use crate::fs::Inode;
use crate::throttle::Pass;

const ENTRIES_PER_CALL: usize = 256;

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirEntry {
    /// The name, without the directory's path.
    pub name: OsString,
    /// The type of what it names.
    pub kind: Kind,
    /// The inode number of what it names.
    pub inode: u64,
}

/// The names in a directory, without `.` and `..`. Those made after [`Volume::read_dir`] are left out.
pub struct ReadDir<'volume> {
    volume: &'volume Volume,
    pass: Pass,
    directory: Inode,
    unread: Range<u64>,
    read: VecDeque<Entry>,
}

impl Volume {
    /// Makes a directory, with the permissions 0755.
    pub fn create_dir(&self, pass: &Pass, path: impl AsRef<Path>) -> io::Result<()> {
        self.create_node(pass, path, Kind::Directory, 0o755, 0)
    }

    /// Makes anything but a symbolic link. `rdev` is the number of a device, as `makedev` gives it.
    pub fn create_node(
        &self,
        pass: &Pass,
        path: impl AsRef<Path>,
        kind: Kind,
        permissions: u32,
        rdev: u32,
    ) -> io::Result<()> {
        self.run(pass, async {
            let (directory, name) = self
                .resolve_parent(pass, path.as_ref(), kind == Kind::Directory)
                .await?;
            let new = NewInode {
                rdev,
                ..NewInode::new(kind, permissions, Owner::current())
            };
            self.fs.create(pass, &directory, name, &new).await.map(drop)
        })
    }

    /// Makes `link` a symbolic link to `target`.
    pub fn symlink(
        &self,
        pass: &Pass,
        target: impl AsRef<Path>,
        link: impl AsRef<Path>,
    ) -> io::Result<()> {
        self.run(pass, async {
            let (directory, name) = self.resolve_parent(pass, link.as_ref(), false).await?;
            let target = target.as_ref().as_os_str().as_bytes();
            self.fs
                .symlink(pass, &directory, name, target, Owner::current())
                .await
                .map(drop)
        })
    }

    /// The target of a symbolic link.
    pub fn read_link(&self, pass: &Pass, link: impl AsRef<Path>) -> io::Result<PathBuf> {
        self.run(pass, async {
            let link = self.resolve(pass, link.as_ref(), LastLink::Keep).await?;
            Ok(OsStr::from_bytes(&self.fs.read_link(pass, &link).await?).into())
        })
    }

    /// Makes `link` one more name of `original`.
    pub fn hard_link(
        &self,
        pass: &Pass,
        original: impl AsRef<Path>,
        link: impl AsRef<Path>,
    ) -> io::Result<()> {
        self.run(pass, async {
            let inode = self
                .resolve(pass, original.as_ref(), LastLink::Keep)
                .await?;
            self.link(pass, &inode, link.as_ref()).await
        })
    }

    pub(super) async fn link(
        &self,
        pass: &Pass,
        inode: &Inode,
        path: &Path,
    ) -> backend::Result<()> {
        let (directory, name) = self.resolve_parent(pass, path, false).await?;
        self.fs.link(pass, inode, &directory, name).await
    }

    /// Moves a name in one step. After a crash, `to` has its old contents or all of the new ones.
    pub fn rename(
        &self,
        pass: &Pass,
        from: impl AsRef<Path>,
        to: impl AsRef<Path>,
        target: OnTarget,
    ) -> io::Result<()> {
        self.run(pass, async {
            let (directory, name) = self.resolve_parent(pass, from.as_ref(), true).await?;
            let is_directory =
                self.fs.lookup(pass, &directory, name).await?.kind() == Kind::Directory;
            let (from, name) = self
                .resolve_parent(pass, from.as_ref(), is_directory)
                .await?;
            let (to, new_name) = self.resolve_parent(pass, to.as_ref(), is_directory).await?;
            let how = Rename {
                target,
                whiteout: None,
            };
            self.fs
                .rename(pass, (&from, name), (&to, new_name), how, nothing_mapped)
                .await
                .map(drop)
        })
    }

    /// Removes a name that is not a directory's. A file that is open lasts until it is dropped.
    pub fn remove_file(&self, pass: &Pass, path: impl AsRef<Path>) -> io::Result<()> {
        self.run(pass, async {
            let (directory, name) = self.resolve_parent(pass, path.as_ref(), false).await?;
            self.fs.unlink(pass, &directory, name).await.map(drop)
        })
    }

    /// Removes an empty directory.
    pub fn remove_dir(&self, pass: &Pass, path: impl AsRef<Path>) -> io::Result<()> {
        self.run(pass, async {
            let (directory, name) = self.resolve_parent(pass, path.as_ref(), true).await?;
            self.fs
                .remove_directory(pass, &directory, name)
                .await
                .map(drop)
        })
    }

    /// Lists a directory of any size, a few names at a time.
    pub fn read_dir(&self, pass: &Pass, path: impl AsRef<Path>) -> io::Result<ReadDir<'_>> {
        // The empty name after the slash fails on anything but a directory.
        let path = path.as_ref().join("");
        let directory = self.run(pass, self.resolve(pass, &path, LastLink::Follow))?;
        Ok(ReadDir {
            volume: self,
            pass: pass.clone(),
            unread: backend::FIRST_POSITION..self.fs.listing_end(&directory),
            directory,
            read: VecDeque::new(),
        })
    }
}

impl ReadDir<'_> {
    fn read_more(&mut self) -> io::Result<()> {
        let Self {
            volume,
            pass,
            directory,
            ..
        } = self;
        // Left empty after an error, which ends the listing.
        let unread = std::mem::take(&mut self.unread);
        let entries = volume.run(
            pass,
            volume
                .fs
                .list(pass, directory, unread.clone(), ENTRIES_PER_CALL),
        )?;
        if let Some(last) = entries.get(ENTRIES_PER_CALL - 1) {
            self.unread = last.position + 1..unread.end;
        }
        self.read = entries.into();
        Ok(())
    }
}

impl Iterator for ReadDir<'_> {
    type Item = io::Result<DirEntry>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.read.is_empty()
            && !self.unread.is_empty()
            && let Err(error) = self.read_more()
        {
            return Some(Err(error));
        }
        let entry = self.read.pop_front()?;
        Some(Ok(DirEntry {
            name: OsStr::from_bytes(&entry.name).into(),
            kind: entry.kind,
            inode: entry.id.0,
        }))
    }
}
