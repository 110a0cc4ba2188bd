//! Requests about attributes: the volume's, an inode's, and the extended ones.

use std::sync::LazyLock;

use bytes::Bytes;
use fuser::{Errno, INodeNo};

use super::Result;
use super::call::Call;
use super::data::Route;
use super::own_proc;
use super::pseudo::Pseudo;
use super::reply::XattrAnswer;
use crate::backend::Occupancy;
use crate::backend::{Backend, LoadedInode};
use crate::backend::{Changes, Existing, Metadata, SetXattr};
use crate::classify::Capability;
use crate::fs::Inode;
use crate::throttle::Pass;

impl Call {
    /// umount(8) takes the type from `statfs` if it can. That says only `fuse`, so it would skip
    /// our helper and return before the data is durable. Refused, it reads the mount table.
    pub async fn usage(self) -> Result<Occupancy> {
        if !self.caller.is_named("umount") {
            return Ok(self.store().usage());
        }
        // The kernel would wait for the end of a block device's mount, but fuser answers for us.
        if self.options.blkdev && self.caller.uid == 0 {
            let pass = self.classifier.identify(self.caller).await.pass(None);
            // A volume that has failed must not be kept from unmounting.
            drop(Box::pin(self.store().sync_all(&pass)).await);
        }
        match own_proc::is_hidden() {
            // umount(8) could not read the table either, and would give up.
            true => Ok(self.store().usage()),
            false => Err(Errno::EOPNOTSUPP.into()),
        }
    }

    pub async fn metadata(self, number: INodeNo) -> Result<Metadata> {
        match Pseudo::numbered(number) {
            Some(pseudo) => Ok(self.pseudo_metadata(pseudo, number)),
            None => {
                let (pass, inode) = self.inode(number).await?;
                Ok(self.metadata_with_mapped(&pass, &inode).await)
            }
        }
    }

    pub async fn change(
        self,
        number: INodeNo,
        changes: Changes,
        clear_set_id: bool,
    ) -> Result<Metadata> {
        let (pass, inode) = self.inode(number).await?;
        // A new file needs a size before it can be mapped.
        if changes.size > Some(inode.metadata().size) {
            self.store().repay(&pass).await?;
        }
        // The kernel asks for that with a new size or owner, and not with `chown(-1, -1)`.
        if clear_set_id || changes == Changes::default() && self.owns_set_id_file(&inode) {
            self.clear_set_id(&pass, &inode).await?;
        }
        // The write-back of mapped pages would move the time again. A truncation brings them by itself.
        if changes.modified.is_some() && changes.size.is_none() {
            self.collect_mapped(&pass, &inode).await?;
        }
        self.fs.change(&pass, &inode, &changes).await?;
        Ok(inode.metadata())
    }

    fn owns_set_id_file(&self, inode: &Inode) -> bool {
        let Metadata { uid, gid, .. } = inode.metadata();
        has_set_id(inode)
            && (self.caller.uid == uid || self.rights().has_over(Capability::Fowner, uid, gid))
    }

    pub async fn clear_set_id(&self, pass: &Pass, inode: &Inode) -> Result<()> {
        if has_set_id(inode)
            && Box::pin(
                self.fs
                    .clear_set_id(pass, inode, self.may_keep_set_gid(inode)),
            )
            .await?
        {
            // Most replies have no room for the new mode.
            self.page_cache.drop_attributes(inode.id());
        }
        Ok(())
    }

    /// For a change of data of which the kernel does not say whether it takes the bits.
    pub async fn clear_set_id_unless_privileged(&self, pass: &Pass, inode: &Inode) -> Result<()> {
        match has_set_id(inode) && !self.rights().has(Capability::Fsetid) {
            true => self.clear_set_id(pass, inode).await,
            false => Ok(()),
        }
    }

    fn may_keep_set_gid(&self, inode: &Inode) -> bool {
        let Metadata { uid, gid, .. } = inode.metadata();
        self.rights().may_keep_set_gid(uid, gid)
    }

    pub async fn xattr(self, number: INodeNo, name: Vec<u8>, room: u32) -> Result<XattrAnswer> {
        if Pseudo::numbered(number).is_some() {
            return Err(Errno::NO_XATTR.into());
        }
        let (pass, inode) = self.inode(number).await?;
        fitted(self.fs.xattr(&pass, &inode, &name).await?, room)
    }

    pub async fn xattr_names(self, number: INodeNo, room: u32) -> Result<XattrAnswer> {
        let mut list = Vec::new();
        if Pseudo::numbered(number).is_none() {
            let (pass, inode) = self.inode(number).await?;
            let sees_trusted = LazyLock::new(|| self.rights().has(Capability::SysAdmin));
            for name in self.fs.xattr_names(&pass, &inode).await? {
                if !name.starts_with(b"trusted.") || *sees_trusted {
                    list.extend(name);
                    list.push(0);
                }
            }
        }
        fitted(list.into(), room)
    }

    pub async fn set_xattr(
        self,
        number: INodeNo,
        name: Vec<u8>,
        value: Vec<u8>,
        flags: i32,
    ) -> Result<()> {
        let existing = match flags {
            0 => Existing::Either,
            libc::XATTR_CREATE => Existing::Forbidden,
            libc::XATTR_REPLACE => Existing::Required,
            _ => return Err(Errno::EINVAL.into()),
        };
        let (pass, inode) = self.inode(number).await?;
        // The write-back of mapped pages would take the capabilities away again.
        if name == b"security.capability" {
            self.collect_mapped(&pass, &inode).await?;
        }
        let throttle = self.store().throttle();
        let (value, _room) = self
            .parking
            .admit_write(throttle, &pass, Route::PageCache, value, |value| value)
            .await?;
        // The kernel has a flag for this, which fuser does not pass on.
        let clear_set_gid = has_set_id(&inode) && !self.may_keep_set_gid(&inode);
        let how = SetXattr {
            existing,
            clear_set_gid,
        };
        Ok(self.fs.set_xattr(&pass, &inode, &name, &value, how).await?)
    }

    pub async fn remove_xattr(self, number: INodeNo, name: Vec<u8>) -> Result<()> {
        let (pass, inode) = self.inode(number).await?;
        Ok(self.fs.remove_xattr(&pass, &inode, &name).await?)
    }
}

fn has_set_id(inode: &Inode) -> bool {
    inode.metadata().permissions & (libc::S_ISUID | libc::S_ISGID) != 0
}

/// A caller that gives no room asks how much it needs.
fn fitted(value: Bytes, room: u32) -> Result<XattrAnswer> {
    match room as usize {
        0 => Ok(XattrAnswer::Size(value.len() as u32)),
        room if value.len() <= room => Ok(XattrAnswer::Value(value)),
        _ => Err(Errno::ERANGE.into()),
    }
}
