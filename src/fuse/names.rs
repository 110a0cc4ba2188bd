//! Requests that find, make, move and remove names.

use std::sync::atomic::Ordering;

use bytes::Bytes;
use fuser::{Errno, INodeNo, RenameFlags};

use super::Result;
use super::call::Call;
use super::pseudo::Pseudo;
use super::reply::Opened;
use crate::backend::{self, InodeId, Metadata, NewInode, OnTarget, Owner, Rename};
use crate::backend::{Backend, LoadedInode};
use crate::fs::Inode;
use crate::throttle::Pass;

/// A name in a directory.
pub struct Place {
    pub directory: INodeNo,
    pub name: Vec<u8>,
}

impl Call {
    pub async fn lookup(self, place: Place) -> Result<Option<Metadata>> {
        if matches!(&place.name[..], b"." | b"..") {
            return self.look_up_by_handle(place).await.map(Some);
        }
        if let Some(found) = Pseudo::find(&place) {
            return Ok(found.map(|pseudo| self.look_up_pseudo(pseudo)));
        }
        let (pass, directory) = self.directory_of(&place).await?;
        match self.fs.lookup(&pass, &directory, &place.name).await {
            Err(backend::Error::NotFound) => Ok(None),
            inode => Ok(Some(self.nodes.count_lookup(&inode?))),
        }
    }

    /// The kernel asks for `.` to turn a file handle into an inode of any kind, and then for `..`
    /// to find a directory's place in the tree.
    async fn look_up_by_handle(&self, place: Place) -> Result<Metadata> {
        let wants_parent = place.name == b"..";
        let number = match Pseudo::numbered(place.directory) {
            Some(_) if wants_parent => INodeNo::ROOT,
            Some(pseudo) => {
                let id = InodeId(place.directory.0);
                return Ok(Metadata {
                    id,
                    ..pseudo.metadata(self)
                });
            }
            None => place.directory,
        };
        let (pass, mut inode) = self.inode(number).await?;
        // Only the FORGET that is on its way keeps such an inode alive.
        if inode.metadata().links == 0 {
            return Err(Errno::ESTALE.into());
        }
        if wants_parent {
            inode = self.fs.inode(&pass, inode.metadata().parent).await?;
        }
        Ok(self.nodes.count_lookup(&inode))
    }

    pub async fn make(self, place: Place, new: Result<NewInode>) -> Result<Option<Metadata>> {
        let (pass, directory) = self.directory_of(&place).await?;
        let inode = self
            .fs
            .create(&pass, &directory, &place.name, &new?)
            .await?;
        self.named(&pass, &directory, &inode).await.map(Some)
    }

    pub async fn create(
        self,
        place: Place,
        new: Result<NewInode>,
        flags: i32,
    ) -> Result<(Metadata, Opened)> {
        let (pass, directory) = self.directory_of(&place).await?;
        let inode = self
            .fs
            .create(&pass, &directory, &place.name, &new?)
            .await?;
        let metadata = self.named(&pass, &directory, &inode).await?;
        Ok((metadata, self.open_inode(inode, flags).await))
    }

    pub async fn tmpfile(
        self,
        parent: INodeNo,
        new: Result<NewInode>,
        flags: i32,
    ) -> Result<(Metadata, Opened)> {
        let (pass, directory) = self.inode(parent).await?;
        let inode = self.fs.create_unnamed(&pass, &directory, &new?).await?;
        let metadata = self.nodes.count_lookup(&inode);
        Ok((metadata, self.open_inode(inode, flags).await))
    }

    pub async fn symlink(
        self,
        place: Place,
        target: Vec<u8>,
        owner: Owner,
    ) -> Result<Option<Metadata>> {
        let (pass, directory) = self.directory_of(&place).await?;
        let link = self
            .fs
            .symlink(&pass, &directory, &place.name, &target, owner);
        self.named(&pass, &directory, &link.await?).await.map(Some)
    }

    pub async fn read_link(self, number: INodeNo) -> Result<Bytes> {
        let (pass, link) = self.inode(number).await?;
        Ok(self.fs.read_link(&pass, &link).await?)
    }

    pub async fn link(self, number: INodeNo, place: Place) -> Result<Option<Metadata>> {
        let (pass, directory) = self.directory_of(&place).await?;
        let inode = self.load(&pass, number).await?;
        if inode.metadata().links == 0 {
            self.collect_mapped(&pass, &inode).await?;
        }
        self.fs.link(&pass, &inode, &directory, &place.name).await?;
        self.paths_version.fetch_add(1, Ordering::Release);
        self.named(&pass, &directory, &inode).await.map(Some)
    }

    pub async fn unlink(self, place: Place) -> Result<()> {
        let (pass, directory) = self.directory_of(&place).await?;
        let inode = self.fs.unlink(&pass, &directory, &place.name).await?;
        self.nodes.lost_a_name(&inode);
        self.sync_if_asked(&pass, &directory).await
    }

    pub async fn remove_directory(self, place: Place) -> Result<()> {
        let (pass, parent) = self.directory_of(&place).await?;
        let removed = self
            .fs
            .remove_directory(&pass, &parent, &place.name)
            .await?;
        self.nodes.lost_a_name(&removed);
        self.sync_if_asked(&pass, &parent).await
    }

    pub async fn rename(
        self,
        old: Place,
        new: Place,
        flags: RenameFlags,
        whiteout: Option<Owner>,
    ) -> Result<()> {
        let target = match flags - RenameFlags::RENAME_WHITEOUT {
            RenameFlags::RENAME_NOREPLACE => OnTarget::Refuse,
            RenameFlags::RENAME_EXCHANGE => OnTarget::Exchange,
            flags if flags.is_empty() => OnTarget::Replace,
            _ => return Err(Errno::EINVAL.into()),
        };
        let (pass, from) = self.directory_of(&old).await?;
        let (_, to) = self.directory_of(&new).await?;
        let how = Rename { target, whiteout };
        let (call, pass) = (&self, &pass);
        let collect = |inode| async move {
            let collected = call.collect_mapped(pass, &inode).await;
            collected.map_err(|refusal| backend::Error::Os(refusal.0.into()))
        };
        let renamed = self
            .fs
            .rename(pass, (&from, &old.name), (&to, &new.name), how, collect);
        if let Some(replaced) = renamed.await? {
            self.nodes.lost_a_name(&replaced);
        }
        self.paths_version.fetch_add(1, Ordering::Release);
        self.sync_if_asked(pass, &to).await
    }

    async fn directory_of(&self, place: &Place) -> Result<(Pass, Inode)> {
        match Pseudo::find(place) {
            Some(_) => Err(Errno::EPERM.into()),
            None => self.directory_for(place.directory, &place.name).await,
        }
    }

    async fn named(&self, pass: &Pass, directory: &Inode, inode: &Inode) -> Result<Metadata> {
        self.sync_if_asked(pass, directory).await?;
        Ok(self.nodes.count_lookup(inode))
    }

    /// The kernel leaves the options `sync` and `dirsync` to the daemon, except for writes.
    async fn sync_if_asked(&self, pass: &Pass, directory: &Inode) -> Result<()> {
        if self.follower.syncs_names() {
            Box::pin(self.fs.sync(pass, directory)).await?;
        }
        Ok(())
    }
}
