//! Requests about attributes: the mount's, an inode's, and the extended ones.

use std::sync::LazyLock;

use bytes::Bytes;
use fuser::{Errno, INodeNo};

use super::set_id;
use crate::backend::{
    self, Backend, Changes, Existing, InodeId, LoadedInode, Metadata, SetXattr, Statfs, fetched,
};
use crate::classify::Capability;
use crate::fuse::call::Call;
use crate::fuse::errno::Result;
use crate::fuse::parked::Data;
use crate::fuse::pseudo::{Pseudo, backend_id};
use crate::fuse::reply::XattrAnswer;
use crate::fuse::request::Route;

/// Answers `statfs`, except for umount(8).
///
/// That program runs our helper, which waits until the data is durable, only if it learns that the
/// mount's type is `fuse.qosfs`. It asks `statfs` first, which says just `fuse`. If that call
/// fails, it reads the mount table, which has the full type.
pub async fn statfs<B: Backend>(call: Call<B>, number: INodeNo) -> Result<Statfs> {
    let (mut pass, id) = (
        call.pass().await,
        backend_id(number).unwrap_or(InodeId::ROOT),
    );
    // The answer depends on the class that a new file there would have. Any name stands for that file.
    if call.identity.needs_path()
        && id != InodeId::ROOT
        && call.backend.foreign().is_none()
        && let Ok((there, _)) = Box::pin(call.directory_for(number, b"file")).await
    {
        pass = there;
    }
    if !call.caller.is_named("umount") {
        return Ok(call.backend.statfs(&pass, id).await?);
    }
    // The kernel would wait for the end of a block device's mount, but fuser answers for us.
    if call.is_blkdev && call.caller.uid == 0 {
        // A volume that has failed must not be kept from unmounting.
        drop(Box::pin(call.backend.sync_all(&pass)).await);
    }
    match call.has_mount_table {
        true => Err(Errno::EOPNOTSUPP.into()),
        // Refused, umount(8) would have nothing to go by, and would give up.
        false => Ok(call.backend.statfs(&pass, id).await?),
    }
}

pub async fn metadata<B: Backend>(call: Call<B>, number: INodeNo) -> Result<Metadata> {
    match Pseudo::numbered(number) {
        Some(pseudo) => Ok(call.pseudo_files.metadata(pseudo, number)),
        None => {
            let (pass, inode) = call.inode(number).await?;
            (call.backend.refresh(&pass, std::slice::from_ref(&inode))).await?;
            Ok(shown(&call, call.mappings.metadata(&pass, &inode).await))
        }
    }
}

pub async fn change<B: Backend>(
    call: Call<B>,
    number: INodeNo,
    changes: Changes,
    clear_set_id: bool,
) -> Result<Metadata> {
    let (pass, inode) = call.inode(number).await?;
    // A new file needs a size before it can be mapped.
    if changes.size > Some(inode.metadata().size) {
        call.governor.repay(&pass).await?;
    }
    // The kernel asks for that with a new size or owner, and not with `chown(-1, -1)`.
    if clear_set_id || changes == Changes::default() && owns_set_id_file(&call, &inode) {
        set_id::clear(&call, &pass, &inode).await?;
    }
    // The write-back of mapped pages would move the time again. A truncation brings them by itself.
    if changes.modified.is_some() && changes.size.is_none() {
        call.mappings.collect(&pass, &inode).await?;
    }
    call.backend.change(&pass, &inode, &changes).await?;
    Ok(shown(&call, inode.metadata()))
}

fn shown<B: Backend>(call: &Call<B>, metadata: Metadata) -> Metadata {
    let id = call.shown_id(metadata.id);
    Metadata { id, ..metadata }
}

fn owns_set_id_file<B: Backend>(call: &Call<B>, inode: &B::Inode) -> bool {
    let Metadata { uid, gid, .. } = inode.metadata();
    set_id::is_set(inode)
        && (call.caller.uid == uid || call.rights().has_over(Capability::Fowner, uid, gid))
}

pub async fn xattr<B: Backend>(
    call: Call<B>,
    number: INodeNo,
    name: Vec<u8>,
    room: u32,
) -> Result<XattrAnswer> {
    if Pseudo::numbered(number).is_some() {
        return Err(Errno::NO_XATTR.into());
    }
    let (pass, inode) = call.inode(number).await?;
    fitted(call.backend.xattr(&pass, &inode, &name).await?, room)
}

pub async fn xattr_names<B: Backend>(
    call: Call<B>,
    number: INodeNo,
    room: u32,
) -> Result<XattrAnswer> {
    let mut list = Vec::new();
    if Pseudo::numbered(number).is_none() {
        let (pass, inode) = call.inode(number).await?;
        let is_foreign = call.backend.foreign().is_some();
        let sees_trusted = LazyLock::new(|| is_foreign || call.rights().has(Capability::SysAdmin));
        for name in call.backend.xattr_names(&pass, &inode).await? {
            if !name.starts_with(b"trusted.") || *sees_trusted {
                list.extend(name);
                list.push(0);
            }
        }
    }
    fitted(list.into(), room)
}

pub async fn set_xattr<B: Backend>(
    call: Call<B>,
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
    let (pass, inode) = call.inode(number).await?;
    // The write-back of mapped pages would take the capabilities away again.
    if name == b"security.capability" {
        call.mappings.collect(&pass, &inode).await?;
    }
    let (parking, throttle) = (&call.parking, call.governor.throttle());
    let (value, entering) = parking.admit_write(throttle, &pass, Route::PageCache, value)?;
    let _room = entering.await?;
    let value = match value {
        Data::InMemory(value) => value,
        Data::PutAside(_, fetch) => fetched(fetch).await.map_err(backend::Error::from)?,
    };
    // The kernel has a flag for this, which fuser does not pass on.
    let clear_set_gid = set_id::is_set(&inode) && !set_id::may_keep_set_gid(&call, &inode);
    let how = SetXattr {
        existing,
        clear_set_gid,
    };
    let set = call.backend.set_xattr(&pass, &inode, &name, &value, how);
    Ok(set.await?)
}

pub async fn remove_xattr<B: Backend>(call: Call<B>, number: INodeNo, name: Vec<u8>) -> Result<()> {
    let (pass, inode) = call.inode(number).await?;
    Ok(call.backend.remove_xattr(&pass, &inode, &name).await?)
}

/// A caller that gives no room asks how much it needs.
fn fitted(value: Bytes, room: u32) -> Result<XattrAnswer> {
    match room as usize {
        0 => Ok(XattrAnswer::Size(value.len() as u32)),
        room if value.len() <= room => Ok(XattrAnswer::Value(value)),
        _ => Err(Errno::ERANGE.into()),
    }
}
