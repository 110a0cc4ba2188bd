//! Requests about an open directory. An offset is the listing position to go on from.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use bytes::Bytes;
use fuser::{
    FileAttr, FileHandle, FopenFlags, Generation, INodeNo, OpenFlags, ReplyDirectory,
    ReplyDirectoryPlus,
};

use crate::backend::{self, Backend, Entry, InodeId, Kind, LoadedInode, Metadata, StorageError};
use crate::fuse::call::Call;
use crate::fuse::errno::Result;
use crate::fuse::listings::Listing;
use crate::fuse::pseudo::Pseudo;
use crate::fuse::reply::{MISSING, Opened, attributes, file_type, generation};
use crate::throttle::Pass;

/// The least room that an entry takes in a reply, without and with attributes.
const ENTRY_BYTES: usize = 32;
const ENTRY_PLUS_BYTES: usize = 160;
/// What comes before the name in an entry with attributes.
const ENTRY_PLUS_HEAD_BYTES: usize = 152;

pub async fn open_directory<B: Backend>(
    call: Call<B>,
    number: INodeNo,
    flags: OpenFlags,
) -> Result<Opened> {
    let handle = call.listings.new_handle();
    if Pseudo::numbered(number).is_none() {
        let (pass, directory) = call.inode(number).await?;
        let listing = Listing::new(&call.backend, directory, flags);
        let flags = flags.0 | libc::O_DIRECTORY;
        call.backend.open(&pass, &listing.directory, flags).await?;
        call.listings.add(handle, call.identity.uid(), listing);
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
    let Listed { dots, named, .. } = entries(&call, number, handle, offset, limit).await?;
    for entry in dots.into_iter().chain(named) {
        let (kind, name) = (file_type(entry.kind), OsStr::from_bytes(&entry.name));
        if reply.add(
            INodeNo(entry.id.0),
            entry.position.wrapping_add(1),
            kind,
            name,
        ) {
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
    let mut room = reply.remaining_capacity();
    let Listed {
        mut dots,
        mut named,
        directory,
    } = entries(&call, number, handle, offset, room / ENTRY_PLUS_BYTES).await?;
    // An inode is loaded only for an entry that fits.
    let mut fits = |entry: &Entry| {
        let bytes = (ENTRY_PLUS_HEAD_BYTES + entry.name.len()).next_multiple_of(8);
        let has_room = bytes <= room;
        room = room.saturating_sub(bytes);
        has_room
    };
    dots.retain(&mut fits);
    named.retain(fits);
    let inodes = match &directory {
        Some((pass, directory)) => call.backend.listed(pass, directory, &named).await,
        None => Vec::new(),
    };
    let mut add = |entry: &Entry, metadata: Option<Metadata>| {
        let (lasts, attributes, generation) = match &metadata {
            Some(it) => (call.cache.of_attributes(it), attributes(it), generation(it)),
            None => (Duration::ZERO, name_only(entry), Generation(0)),
        };
        let (next, name) = (
            entry.position.wrapping_add(1),
            OsStr::from_bytes(&entry.name),
        );
        let is_full = reply.add(attributes.ino, next, name, &lasts, &attributes, generation);
        assert!(!is_full, "an entry is larger than its name says");
    };
    // The kernel takes no lookup from the dots, and a pseudo-file needs one of its own.
    let pseudo_files = named.iter().filter(|_| directory.is_none());
    dots.iter().chain(pseudo_files).for_each(|it| add(it, None));
    for (entry, inode) in named.iter().zip(inodes) {
        // One damaged inode must not hide its neighbours; `stat` will report it.
        let inode = match inode {
            // The caller is dying. An error would leave the look-ups counted so far unforgotten.
            Err(backend::Error::Storage(StorageError::Abandoned)) => break,
            inode => inode.ok(),
        };
        add(entry, call.known.count_listed(entry.id, inode.as_ref()));
    }
    Ok(())
}

struct Listed<B: Backend> {
    dots: Vec<Entry>,
    named: Vec<Entry>,
    /// With the caller's pass for it. `None` for `.qosfs`.
    directory: Option<(Pass, B::Inode)>,
}

async fn entries<B: Backend>(
    call: &Call<B>,
    number: INodeNo,
    handle: FileHandle,
    offset: u64,
    limit: usize,
) -> Result<Listed<B>> {
    let is_left = |entry: &Entry| entry.position >= offset;
    let dots = |parent| {
        let dots = [(0, InodeId(number.0), "."), (1, parent, "..")];
        let dots = dots.into_iter().map(|(position, id, name)| Entry {
            position,
            id: call.shown_id(id),
            kind: Kind::Directory,
            name: Bytes::from(name),
        });
        dots.filter(is_left).collect()
    };
    if Pseudo::numbered(number).is_some() {
        return Ok(Listed {
            dots: dots(InodeId::ROOT),
            named: (Pseudo::listing(call.has_snapshots())
                .into_iter()
                .filter(is_left))
            .collect(),
            directory: None,
        });
    }
    let (mut pass, directory) = call.inode(number).await?;
    // One that was dropped goes on to the directory's present end.
    let listing = call.listings.get(handle).unwrap_or_else(|| {
        let anew = Listing::new(&call.backend, directory.clone(), OpenFlags(0));
        call.listings.add(handle, call.identity.uid(), anew)
    });
    pass.spares_atime = listing.spares_atime;
    let positions = listing.rest_from(offset, call.backend.listing_end(&directory));
    let named = (call.backend).list_open(&pass, &listing.directory, positions, limit);
    Ok(Listed {
        named: named.await?,
        dots: dots(directory.metadata().parent),
        directory: Some((pass, directory)),
    })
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
