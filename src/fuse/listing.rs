//! Requests about an open directory. An offset is the listing position to go on from.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use fuser::{
    FileAttr, FileHandle, FopenFlags, Generation, INodeNo, OpenFlags, ReplyDirectory,
    ReplyDirectoryPlus,
};

use super::Result;
use super::call::Call;
use super::pseudo::Pseudo;
use super::reply::{MISSING, Opened, attributes, attributes_last, file_type, generation};
use crate::backend::{Backend, LoadedInode};
use crate::backend::{Entry, FIRST_POSITION, InodeId, Kind, Metadata};
use crate::fs::Inode;
use crate::store::ObjectId;
use crate::throttle::Pass;

/// The least room that an entry takes in a reply, without and with attributes.
const ENTRY_BYTES: usize = 32;
const ENTRY_PLUS_BYTES: usize = 160;

pub struct Listing {
    end: AtomicU64,
    spares_atime: bool,
}

impl Call {
    pub async fn open_directory(self, number: INodeNo, flags: OpenFlags) -> Result<Opened> {
        let handle = self.handles.next();
        if Pseudo::numbered(number).is_none() {
            self.add_listing(handle, &self.inode(number).await?.1, flags);
        }
        Ok(Opened(handle, FopenFlags::empty()))
    }

    pub async fn sync_directory(self, number: INodeNo) -> Result<()> {
        if Pseudo::numbered(number).is_none() {
            let (pass, directory) = self.inode(number).await?;
            self.fs.sync(&pass, &directory).await?;
        }
        Ok(())
    }

    pub async fn list(
        self,
        number: INodeNo,
        handle: FileHandle,
        offset: u64,
        reply: &mut ReplyDirectory,
    ) -> Result<()> {
        let limit = reply.remaining_capacity() / ENTRY_BYTES;
        for entry in self.entries(number, handle, offset, limit).await?.1 {
            let (kind, name) = (file_type(entry.kind), OsStr::from_bytes(&entry.name));
            if reply.add(INodeNo(entry.id.0), entry.position + 1, kind, name) {
                break;
            }
        }
        Ok(())
    }

    pub async fn list_with_attributes(
        self,
        number: INodeNo,
        handle: FileHandle,
        offset: u64,
        reply: &mut ReplyDirectoryPlus,
    ) -> Result<()> {
        let limit = reply.remaining_capacity() / ENTRY_PLUS_BYTES;
        let (pass, entries) = self.entries(number, handle, offset, limit).await?;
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
                let inode = self.fs.inode(&pass, entry.id).await.ok();
                let fitted = add(inode.as_ref().map(Inode::metadata));
                if fitted {
                    self.nodes.count_listed(entry.id, inode.as_ref());
                }
                fitted
            };
            if !fitted {
                break;
            }
        }
        Ok(())
    }

    fn add_listing(&self, handle: FileHandle, directory: &Inode, flags: OpenFlags) -> Arc<Listing> {
        let listing = Listing {
            end: self.fs.listing_end(directory).into(),
            spares_atime: flags.0 & libc::O_NOATIME != 0,
        };
        (self.handles.directories).add(handle, self.caller.uid, listing)
    }

    async fn entries(
        &self,
        number: INodeNo,
        handle: FileHandle,
        offset: u64,
        limit: usize,
    ) -> Result<(Pass, Vec<Entry>)> {
        let (pass, parent, named) = match Pseudo::numbered(number) {
            Some(_) => (Pass::default(), InodeId::ROOT, Pseudo::listing()),
            None => {
                let (mut pass, directory) = self.inode(number).await?;
                // One that was dropped for lack of room goes on to the directory's present end.
                let listing = (self.handles.directories.get(handle))
                    .unwrap_or_else(|| self.add_listing(handle, &directory, OpenFlags(0)));
                pass.spares_atime = listing.spares_atime;
                if offset == 0 {
                    (listing.end).store(self.fs.listing_end(&directory), Ordering::Relaxed);
                }
                let positions = offset..listing.end.load(Ordering::Relaxed);
                let named = self.fs.list(&pass, &directory, positions, limit).await?;
                (pass, directory.metadata().parent, named)
            }
        };
        let dots = [(0, ObjectId(number.0), "."), (1, parent, "..")];
        let dots = dots.into_iter().map(|(position, id, name)| Entry {
            position,
            id,
            kind: Kind::Directory,
            name: Bytes::from(name),
        });
        let entries = dots.chain(named).filter(|entry| entry.position >= offset);
        Ok((pass, entries.collect()))
    }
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
