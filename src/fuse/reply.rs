//! Puts answers into the kernel's forms.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use fuser::*;

use super::errno::Result;
use super::mappings::is_one_hole;
use super::pseudo::Pseudo;
use crate::backend::{InodeId, Kind, MAX_NAME_BYTES, Metadata, Occupancy};
use crate::device::BLOCK_BYTES;

/// Every change goes through this kernel, so what it has cached stays true. `page_cache` has
/// the exceptions.
const CACHE_FOR: Duration = Duration::from_secs(24 * 60 * 60);
/// Programs size their buffers by `st_blksize`, and each call is a round trip to the daemon.
const PREFERRED_IO_BYTES: u32 = 128 << 10;

pub trait Reply: Send + 'static {
    type Answer;
    fn send(self, result: Result<Self::Answer>);
}

pub struct Opened(pub FileHandle, pub FopenFlags);

pub enum XattrAnswer {
    Size(u32),
    Value(Bytes),
}

macro_rules! replies {
    ($($type:ty: |$reply:ident, $answer:pat_param, $form:ty| $send:expr;)*) => {$(
        impl Reply for $type {
            type Answer = $form;

            fn send(self, result: Result<$form>) {
                let $reply = self;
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
    ReplyAttr: |reply, metadata, Metadata| reply.attr(&attributes_last(&metadata), &attributes(&metadata));
    ReplyStatx: |reply, metadata, Metadata| {
        let btime = Some(metadata.created.into());
        reply.statx(&attributes_last(&metadata), &StatxAttr { btime, ..attributes(&metadata).into() });
    };
    ReplyEntry: |reply, found, Option<Metadata>| match &found {
        Some(it) => {
            let name_lasts = if is_text(it) { Duration::ZERO } else { CACHE_FOR };
            reply.entry_with_ttls(&attributes_last(it), &name_lasts, &attributes(it), generation(it));
        }
        None => reply.entry(&CACHE_FOR, &MISSING, Generation(0)),
    };
    ReplyOpen: |reply, Opened(handle, flags), Opened| reply.opened(handle, flags);
    ReplyCreate: |reply, (metadata, Opened(handle, flags)), (Metadata, Opened)| {
        reply.created(&CACHE_FOR, &attributes(&metadata), generation(&metadata), handle, flags);
    };
    ReplyXattr: |reply, answer, XattrAnswer| match answer {
        XattrAnswer::Size(size) => reply.size(size),
        XattrAnswer::Value(value) => reply.data(&value),
    };
    ReplyStatfs: |reply, usage, Occupancy| {
        let block = BLOCK_BYTES as u64;
        let (total, free) = (usage.total_bytes / block, usage.available_bytes / block);
        // There is no table of inodes to run out of: at least one fits in each free block.
        let (inodes, name_bytes) = (usage.objects + free, MAX_NAME_BYTES as u32);
        reply.statfs(total, free, free, inodes, free, block as u32, name_bytes, block as u32);
    };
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

pub fn attributes_last(metadata: &Metadata) -> Duration {
    match is_one_hole(metadata) || is_text(metadata) {
        true => Duration::ZERO,
        false => CACHE_FOR,
    }
}

fn is_text(metadata: &Metadata) -> bool {
    Pseudo::numbered(INodeNo(metadata.id.0)).is_some_and(Pseudo::is_text)
}

/// Goes into file handles. An inode that a crash or `mkfs` has undone gives its number to a later
/// one, and the time of birth tells the two apart. The kernel takes the root's to be zero.
pub fn generation(metadata: &Metadata) -> Generation {
    let born = SystemTime::from(metadata.created).duration_since(UNIX_EPOCH);
    match metadata.id {
        InodeId::ROOT => Generation(0),
        _ => Generation(born.map_or(0, |since| since.as_nanos() as u32).into()),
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
