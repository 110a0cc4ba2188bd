//! Requests that find, make, move and remove names.

use bytes::Bytes;
use fuser::{Errno, INodeNo, RenameFlags};

use crate::backend::{
    self, Backend, InodeId, LoadedInode, Metadata, NewInode, OnTarget, Owner, Rename,
};
use crate::fuse::call::Call;
use crate::fuse::errno::Result;
use crate::fuse::pseudo::Pseudo;
use crate::fuse::reply::Opened;
use crate::fuse::request::Name;
use crate::throttle::Pass;

pub async fn lookup<B: Backend>(call: Call<B>, name: Name) -> Result<Option<Metadata>> {
    if matches!(&name.bytes[..], b"." | b"..") {
        return look_up_by_handle(&call, name).await.map(Some);
    }
    if Pseudo::is_snapshots(&name) && call.has_snapshots() {
        let pass = call.identity.pass_to_find_file();
        let snapshots = call.load(&pass, INodeNo(InodeId::SNAPSHOTS.0)).await?;
        return Ok(Some(call.known.count_lookup(&snapshots)));
    }
    if let Some(found) = Pseudo::find(&name) {
        return Ok(found.map(|pseudo| call.pseudo_files.look_up(pseudo)));
    }
    let (pass, directory) = directory_of(&call, &name).await?;
    match call.backend.lookup(&pass, &directory, &name.bytes).await {
        // The kernel would remember that a name is missing, and snapshots come without its knowing.
        Err(backend::Error::NotFound) if directory.id() != InodeId::SNAPSHOTS => Ok(None),
        inode => Ok(Some(call.known.count_lookup(&inode?))),
    }
}

/// The kernel asks for `.` to turn a file handle into an inode of any kind, and then for `..`
/// to find a directory's place in the tree.
async fn look_up_by_handle<B: Backend>(call: &Call<B>, name: Name) -> Result<Metadata> {
    let wants_parent = name.bytes == b"..";
    let number = match Pseudo::numbered(name.directory) {
        Some(_) if wants_parent => INodeNo::ROOT,
        Some(pseudo) => {
            let id = InodeId(name.directory.0);
            return Ok(call.pseudo_files.unopened(pseudo, id));
        }
        None => name.directory,
    };
    let (pass, mut inode) = call.inode(number).await?;
    // Only the FORGET that is on its way keeps such an inode alive.
    if inode.metadata().links == 0 {
        return Err(Errno::ESTALE.into());
    }
    if wants_parent {
        let parent = inode.metadata().parent;
        if let Some(pseudo) = Pseudo::numbered(INodeNo(parent.0)) {
            return Ok(call.pseudo_files.unopened(pseudo, parent));
        }
        inode = call.backend.inode(&pass, parent).await?;
    }
    Ok(call.known.count_lookup(&inode))
}

pub async fn make<B: Backend>(
    call: Call<B>,
    name: Name,
    new: Result<NewInode>,
) -> Result<Option<Metadata>> {
    let (pass, directory) = directory_of(&call, &name).await?;
    let (backend, name) = (&call.backend, &name.bytes);
    let inode = backend.create(&pass, &directory, name, &new?).await?;
    named(&call, &pass, &directory, &inode).await.map(Some)
}

pub async fn create<B: Backend>(
    call: Call<B>,
    name: Name,
    new: Result<NewInode>,
    flags: i32,
) -> Result<(Metadata, Opened)> {
    let (pass, directory) = directory_of(&call, &name).await?;
    let (backend, name) = (&call.backend, &name.bytes);
    let inode = match backend.create(&pass, &directory, name, &new?).await {
        // Somebody else has made it since the kernel looked. This has the kernel look again.
        Err(backend::Error::Exists) if flags & libc::O_EXCL == 0 => Err(Errno::ESTALE)?,
        inode => inode?,
    };
    sync_if_asked(&call, &pass, &directory).await?;
    open_new(&call, inode, flags).await
}

pub async fn tmpfile<B: Backend>(
    call: Call<B>,
    parent: INodeNo,
    new: Result<NewInode>,
    flags: i32,
) -> Result<(Metadata, Opened)> {
    let (pass, directory) = call.inode(parent).await?;
    let new = new?;
    let inode = call.backend.create_unnamed(&pass, &directory, &new).await?;
    open_new(&call, inode, flags).await
}

async fn open_new<B: Backend>(
    call: &Call<B>,
    inode: B::Inode,
    flags: i32,
) -> Result<(Metadata, Opened)> {
    let file = call.files.prepare(&call.identity, inode, flags).await?;
    let metadata = call.known.count_lookup(file.state.inode());
    Ok((
        metadata,
        call.files.add(call.caller, &call.identity, file, flags),
    ))
}

pub async fn symlink<B: Backend>(
    call: Call<B>,
    name: Name,
    target: Vec<u8>,
    owner: Owner,
) -> Result<Option<Metadata>> {
    let (pass, directory) = directory_of(&call, &name).await?;
    let (backend, name) = (&call.backend, &name.bytes);
    let link = backend.symlink(&pass, &directory, name, &target, owner);
    let link = link.await?;
    named(&call, &pass, &directory, &link).await.map(Some)
}

pub async fn read_link<B: Backend>(call: Call<B>, number: INodeNo) -> Result<Bytes> {
    let (pass, link) = call.inode(number).await?;
    Ok(call.backend.read_link(&pass, &link).await?)
}

pub async fn link<B: Backend>(
    call: Call<B>,
    number: INodeNo,
    name: Name,
) -> Result<Option<Metadata>> {
    let (pass, directory) = directory_of(&call, &name).await?;
    let inode = call.load(&pass, number).await?;
    if inode.metadata().links == 0 {
        call.mappings.collect(&pass, &inode).await?;
    }
    call.backend
        .link(&pass, &inode, &directory, &name.bytes)
        .await?;
    call.files.note_changed_paths();
    named(&call, &pass, &directory, &inode).await.map(Some)
}

pub async fn unlink<B: Backend>(call: Call<B>, name: Name) -> Result<()> {
    let (pass, directory) = directory_of(&call, &name).await?;
    let inode = call.backend.unlink(&pass, &directory, &name.bytes).await?;
    call.known.lost_a_name(&inode);
    sync_if_asked(&call, &pass, &directory).await
}

pub async fn remove_directory<B: Backend>(call: Call<B>, name: Name) -> Result<()> {
    let (pass, parent) = directory_of(&call, &name).await?;
    let removed = call.backend.remove_directory(&pass, &parent, &name.bytes);
    call.known.lost_a_name(&removed.await?);
    sync_if_asked(&call, &pass, &parent).await
}

pub async fn rename<B: Backend>(
    call: Call<B>,
    old: Name,
    new: Name,
    flags: RenameFlags,
    whiteout: Option<Owner>,
) -> Result<()> {
    let target = match flags - RenameFlags::RENAME_WHITEOUT {
        RenameFlags::RENAME_NOREPLACE => OnTarget::Refuse,
        RenameFlags::RENAME_EXCHANGE => OnTarget::Exchange,
        flags if flags.is_empty() => OnTarget::Replace,
        _ => return Err(Errno::EINVAL.into()),
    };
    let (pass, from) = directory_of(&call, &old).await?;
    let (_, to) = directory_of(&call, &new).await?;
    let how = Rename { target, whiteout };
    let (mappings, pass) = (&call.mappings, &pass);
    let collect = |inode| async move { Ok(mappings.collect(pass, &inode).await?) };
    let (old, new) = ((&from, &old.bytes[..]), (&to, &new.bytes[..]));
    let renamed = call.backend.rename(pass, old, new, how, collect);
    if let Some(replaced) = renamed.await? {
        call.known.lost_a_name(&replaced);
    }
    call.files.note_changed_paths();
    sync_if_asked(&call, pass, &to).await
}

async fn directory_of<B: Backend>(call: &Call<B>, name: &Name) -> Result<(Pass, B::Inode)> {
    match Pseudo::find(name) {
        Some(_) => Err(Errno::EPERM.into()),
        None => call.directory_for(name.directory, &name.bytes).await,
    }
}

/// Ends a request that has given `inode` a name in `directory`.
async fn named<B: Backend>(
    call: &Call<B>,
    pass: &Pass,
    directory: &B::Inode,
    inode: &B::Inode,
) -> Result<Metadata> {
    sync_if_asked(call, pass, directory).await?;
    Ok(call.known.count_lookup(inode))
}

/// The kernel leaves the options `sync` and `dirsync` to the daemon, except for writes.
async fn sync_if_asked<B: Backend>(
    call: &Call<B>,
    pass: &Pass,
    directory: &B::Inode,
) -> Result<()> {
    if call.syncs_names() {
        Box::pin(call.backend.sync(pass, directory)).await?;
    }
    Ok(())
}
