//! Requests about an open directory. An offset is the listing position to go on from.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use fuser::{Errno, FileAttr, FileHandle, FopenFlags, INodeNo, ReplyDirectory, ReplyDirectoryPlus};

use super::Result;
use super::call::Call;
use super::handles::Handle;
use super::pseudo::Pseudo;
use super::reply::{CACHE_FOR, GENERATION, MISSING, Opened, attributes, file_type};
use crate::fs::{Entry, FIRST_POSITION, InodeId, Kind, Metadata};
use crate::store::ObjectId;
use crate::throttle::Pass;

/// The least room that an entry takes in a reply, without and with attributes.
const ENTRY_BYTES: usize = 32;
const ENTRY_PLUS_BYTES: usize = 160;

impl Call {
    pub async fn open_directory(self, number: INodeNo) -> Result<Opened> {
        let end = match Pseudo::numbered(number) {
            Some(_) => 0,
            None => self.fs.listing_end(&self.inode(number).await?.1),
        };
        let handle = self.handles.add(Handle::Directory {
            listing_end: end.into(),
        });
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
            let mut add = |attributes| {
                !reply.add(
                    ino,
                    entry.position + 1,
                    name,
                    &CACHE_FOR,
                    &attributes,
                    GENERATION,
                )
            };
            // The kernel lists an entry with an impossible size, and then forgets it at once.
            let name_only = FileAttr {
                ino,
                kind: file_type(entry.kind),
                size: u64::MAX,
                ..MISSING
            };
            let fitted = if entry.position < FIRST_POSITION {
                // The kernel takes neither attributes nor a lookup from the dots.
                add(name_only)
            } else if let Some(pseudo) = Pseudo::numbered(ino) {
                add(attributes(&pseudo.metadata(&self)))
            } else {
                // One damaged inode must not hide its neighbours; `stat` will report it.
                let inode = self.fs.inode(&pass, entry.id).await.ok();
                let metadata = inode.as_ref().map(Metadata::of);
                let fitted = add(metadata.as_ref().map_or(name_only, attributes));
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
                let Handle::Directory { listing_end } = &*self.handles.get(handle)? else {
                    return Err(Errno::ENOTDIR.into());
                };
                let (pass, directory) = self.inode(number).await?;
                if offset == 0 {
                    listing_end.store(self.fs.listing_end(&directory), Ordering::Relaxed);
                }
                let positions = offset..listing_end.load(Ordering::Relaxed);
                let named = self.fs.list(&pass, &directory, positions, limit).await?;
                (pass, Metadata::of(&directory).parent, named)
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
