//! Puts answers into the kernel's forms.

use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use fuser::*;

use super::errno::Result;
use super::mappings::is_one_hole;
use super::pseudo::Pseudo;
use crate::backend::{FileLock, Foreign, InodeId, Kind, Metadata, Statfs, Timestamp};
use crate::runtime::MILLISECOND;

/// For how long the kernel may keep names and attributes.
#[derive(Clone, Copy)]
pub struct CacheTime {
    milliseconds: u32,
}

/// Programs size their buffers by `st_blksize`, and each call is a round trip to the daemon.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

pub trait Reply: Send + 'static {
    type Answer;
    fn send(self, result: Result<Self::Answer>, cache: CacheTime);
}

pub struct Opened(pub FileHandle, pub FopenFlags);

pub enum XattrAnswer {
    Size(u32),
    Value(Bytes),
}

macro_rules! replies {
    ($($type:ty: |$reply:ident, $answer:pat_param, $form:ty $(, $cache:ident)?| $send:expr;)*) => {$(
        impl Reply for $type {
            type Answer = $form;

            fn send(self, result: Result<$form>, _cache: CacheTime) {
                let $reply = self;
                $(let $cache = _cache;)?
                match result {
                    Ok($answer) => $send,
                    Err(refusal) => $reply.error(refusal.0),
                }
            }
        }
    )*};
}

replies! {
    ReplyEmpty: |reply, (), ()| reply.ok();
    ReplyData: |reply, bytes, Bytes| reply.data(&bytes);
    ReplyWrite: |reply, len, u32| reply.written(len);
    ReplyLseek: |reply, offset, u64| reply.offset(offset as i64);
    ReplyIoctl: |reply, (), ()| reply.ioctl(0, &[]);
    ReplyAttr: |reply, it, Metadata, cache| reply.attr(&cache.of_attributes(&it), &attributes(&it));
    ReplyStatx: |reply, it, Metadata, cache| {
        let btime = (it.created != Timestamp::default()).then(|| it.created.into());
        reply.statx(&cache.of_attributes(&it), &StatxAttr { btime, ..attributes(&it).into() });
    };
    ReplyEntry: |reply, found, Option<Metadata>, cache| match &found {
        Some(it) => {
            let (attributes_last, name_lasts) = (cache.of_attributes(it), cache.of_name(it));
            reply.entry_with_ttls(&attributes_last, &name_lasts, &attributes(it), generation(it));
        }
        None => reply.entry(&cache.span(), &MISSING, Generation(0)),
    };
    ReplyLock: |reply, lock, FileLock| reply.locked(lock.first, lock.last, lock.kind.as_type(), lock.pid);
    ReplyOpen: |reply, Opened(handle, flags), Opened| reply.opened(handle, flags);
    ReplyCreate: |reply, (metadata, Opened(handle, flags)), (Metadata, Opened), cache| {
        reply.created(&cache.span(), &attributes(&metadata), generation(&metadata), handle, flags);
    };
    ReplyXattr: |reply, answer, XattrAnswer| match answer {
        XattrAnswer::Size(size) => reply.size(size),
        XattrAnswer::Value(value) => reply.data(&value),
    };
    ReplyStatfs: |reply, it, Statfs| reply.statfs(
        it.blocks, it.free_blocks, it.available_blocks, it.inodes, it.free_inodes,
        it.preferred_io_bytes, it.name_bytes, it.block_bytes,
    );
}

/// Unlike ENOENT, an entry with the inode number 0 is one that the kernel remembers.
pub const MISSING: FileAttr = FileAttr {
    ino: INodeNo(0),
    size: 0,
    blocks: 0,
    atime: UNIX_EPOCH,
    mtime: UNIX_EPOCH,
    ctime: UNIX_EPOCH,
    crtime: UNIX_EPOCH,
    kind: FileType::RegularFile,
    perm: 0,
    nlink: 0,
    uid: 0,
    gid: 0,
    rdev: 0,
    blksize: 0,
    flags: 0,
};

impl CacheTime {
    /// Where every change goes through this kernel, what it has cached stays true. `page_cache` has
    /// the exceptions.
    const OF_OWN_FILES: Self = Self {
        milliseconds: 24 * 60 * 60 * 1000,
    };

    pub fn for_backend(foreign: Option<Foreign>) -> Self {
        foreign.map_or(Self::OF_OWN_FILES, |foreign| Self {
            milliseconds: (foreign.recheck / MILLISECOND).min(u32::MAX.into()) as u32,
        })
    }

    pub fn of_attributes(self, metadata: &Metadata) -> Duration {
        match is_one_hole(metadata) || metadata.id == InodeId::SNAPSHOTS {
            true => Duration::ZERO,
            false => self.of_name(metadata),
        }
    }

    /// Looking `.qosfs` up again would wait for the lock of the root, which a stalled call may hold.
    fn of_name(self, metadata: &Metadata) -> Duration {
        match Pseudo::numbered(INodeNo(metadata.id.0)) {
            Some(pseudo) if pseudo.is_text() => Duration::ZERO,
            Some(_) => Self::OF_OWN_FILES.span(),
            // Snapshots come and go without the kernel's knowing.
            None if metadata.parent == InodeId::SNAPSHOTS => Duration::ZERO,
            None => self.span(),
        }
    }

    fn span(self) -> Duration {
        Duration::from_millis(self.milliseconds.into())
    }
}

/// Goes into file handles. The kernel takes the root's to be zero.
pub fn generation(metadata: &Metadata) -> Generation {
    match metadata.id {
        InodeId::ROOT => Generation(0),
        _ => Generation(metadata.generation.into()),
    }
}

pub fn attributes(metadata: &Metadata) -> FileAttr {
    FileAttr {
        ino: INodeNo(metadata.id.0),
        size: metadata.size,
        blocks: metadata.allocated_bytes / 512,
        atime: metadata.accessed.into(),
        mtime: metadata.modified.into(),
        ctime: metadata.changed.into(),
        crtime: metadata.created.into(),
        kind: file_type(metadata.kind),
        perm: metadata.permissions as u16,
        nlink: metadata.links,
        uid: metadata.uid,
        gid: metadata.gid,
        rdev: metadata.rdev,
        blksize: PREFERRED_IO_BYTES,
        flags: 0,
    }
}

pub fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::Fifo => FileType::NamedPipe,
        Kind::CharacterDevice => FileType::CharDevice,
        Kind::Directory => FileType::Directory,
        Kind::BlockDevice => FileType::BlockDevice,
        Kind::File => FileType::RegularFile,
        Kind::Symlink => FileType::Symlink,
        Kind::Socket => FileType::Socket,
    }
}
