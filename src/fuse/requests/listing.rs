//! Requests about an open directory. An offset is the listing position to go on from.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use bytes::Bytes;
use fuser::{
    FileAttr, FileHandle, FopenFlags, Generation, INodeNo, OpenFlags, ReplyDirectory,
    ReplyDirectoryPlus,
};

use crate::backend::{
    self, Backend, Entry, FIRST_POSITION, InodeId, Kind, LoadedInode, Metadata, StorageError,
};
use crate::fuse::call::Call;
use crate::fuse::errno::Result;
use crate::fuse::pseudo::Pseudo;
use crate::fuse::reply::{MISSING, Opened, attributes, attributes_last, file_type, generation};
use crate::throttle::Pass;

/// The least room that an entry takes in a reply, without and with attributes.
const ENTRY_BYTES: usize = 32;
const ENTRY_PLUS_BYTES: usize = 160;

pub async fn open_directory<B: Backend>(
    call: Call<B>,
    number: INodeNo,
    flags: OpenFlags,
) -> Result<Opened> {
    let handle = call.listings.new_handle();
    if Pseudo::numbered(number).is_none() {
        let end = call.backend.listing_end(&call.inode(number).await?.1);
        call.listings.add(handle, call.identity.uid(), end, flags);
    }
    Ok(Opened(handle, FopenFlags::empty()))
}

pub async fn sync_directory<B: Backend>(call: Call<B>, number: INodeNo) -> Result<()> {
    if Pseudo::numbered(number).is_none() {
        let (pass, directory) = call.inode(number).await?;
        call.backend.sync(&pass, &directory).await?;
    }
    Ok(())
}

pub async fn list<B: Backend>(
    call: Call<B>,
    number: INodeNo,
    handle: FileHandle,
    offset: u64,
    reply: &mut ReplyDirectory,
) -> Result<()> {
    let limit = reply.remaining_capacity() / ENTRY_BYTES;
    for entry in entries(&call, number, handle, offset, limit).await?.1 {
        let (kind, name) = (file_type(entry.kind), OsStr::from_bytes(&entry.name));
        if reply.add(INodeNo(entry.id.0), entry.position + 1, kind, name) {
            break;
        }
    }
    Ok(())
}

pub async fn list_with_attributes<B: Backend>(
    call: Call<B>,
    number: INodeNo,
    handle: FileHandle,
    offset: u64,
    reply: &mut ReplyDirectoryPlus,
) -> Result<()> {
    let limit = reply.remaining_capacity() / ENTRY_PLUS_BYTES;
    let (pass, entries) = entries(&call, number, handle, offset, limit).await?;
    for entry in entries {
        let (ino, name) = (INodeNo(entry.id.0), OsStr::from_bytes(&entry.name));
        let mut add = |metadata: Option<Metadata>| {
            let (lasts, attributes, generation) = match &metadata {
                Some(it) => (attributes_last(it), attributes(it), generation(it)),
                None => (Duration::ZERO, name_only(&entry), Generation(0)),
            };
            !reply.add(
                ino,
                entry.position + 1,
                name,
                &lasts,
                &attributes,
                generation,
            )
        };
        let fitted = if entry.position < FIRST_POSITION || Pseudo::numbered(ino).is_some() {
            // The kernel takes no lookup from the dots, and a pseudo-file needs one of its own.
            add(None)
        } else {
            // One damaged inode must not hide its neighbours; `stat` will report it.
            let inode = match call.backend.inode(&pass, entry.id).await {
                // The caller is dying. An error would leave the look-ups counted so far unforgotten.
                Err(backend::Error::Storage(StorageError::Abandoned)) => break,
                inode => inode.ok(),
            };
            let fitted = add(inode.as_ref().map(LoadedInode::metadata));
            if fitted {
                call.known.count_listed(entry.id, inode.as_ref());
            }
            fitted
        };
        if !fitted {
            break;
        }
    }
    Ok(())
}

async fn entries<B: Backend>(
    call: &Call<B>,
    number: INodeNo,
    handle: FileHandle,
    offset: u64,
    limit: usize,
) -> Result<(Pass, Vec<Entry>)> {
    let (pass, parent, named) = match Pseudo::numbered(number) {
        Some(_) => (Pass::default(), InodeId::ROOT, Pseudo::listing()),
        None => {
            let (mut pass, directory) = call.inode(number).await?;
            let end = call.backend.listing_end(&directory);
            let listing = call.listings.get(handle, call.identity.uid(), end);
            pass.spares_atime = listing.spares_atime;
            let positions = listing.rest_from(offset, end);
            let named = call.backend.list(&pass, &directory, positions, limit);
            let named = named.await?;
            (pass, directory.metadata().parent, named)
        }
    };
    let dots = [(0, InodeId(number.0), "."), (1, parent, "..")];
    let dots = dots.into_iter().map(|(position, id, name)| Entry {
        position,
        id,
        kind: Kind::Directory,
        name: Bytes::from(name),
    });
    let entries = dots.chain(named).filter(|entry| entry.position >= offset);
    Ok((pass, entries.collect()))
}

/// The kernel lists an entry with an impossible size, and then forgets it at once.
fn name_only(entry: &Entry) -> FileAttr {
    FileAttr {
        ino: INodeNo(entry.id.0),
        kind: file_type(entry.kind),
        size: u64::MAX,
        ..MISSING
    }
}
