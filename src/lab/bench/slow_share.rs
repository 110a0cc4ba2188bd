//! Stands in for a network file system: one directory in memory, served through FUSE with a delay
//! before every answer.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::sync::mpsc::{self, Sender};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use fuser::*;
use parking_lot::Mutex;

use super::GIB;
use crate::device::{BLOCK_BYTES, Media};

pub const ROUND_TRIP: Duration = Duration::from_millis(2);
/// As an NFS client keeps attributes at the least.
const CACHE_FOR: Duration = Duration::from_secs(3);
const LARGEST_FILE_BYTES: u64 = 64 * GIB;

type Answer = Box<dyn FnOnce() + Send>;

struct Share {
    names: Mutex<BTreeMap<OsString, INodeNo>>,
    /// By number, from the root's on.
    inodes: Mutex<Vec<(FileAttr, Media)>>,
    answers: Sender<(Instant, Answer)>,
}

/// It is unmounted when the result is dropped.
pub fn serve(dir: &Path) -> Result<BackgroundSession> {
    let (answers, delayed) = mpsc::channel::<(Instant, Answer)>();
    std::thread::Builder::new().spawn(move || {
        for (due, answer) in delayed {
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            answer();
        }
    })?;
    let share = Share {
        names: Mutex::default(),
        inodes: Mutex::default(),
        answers,
    };
    share.add(FileType::Directory, 0o755, Owner { uid: 0, gid: 0 });
    let mut options = Config::default();
    options.acl = SessionACL::All;
    std::fs::create_dir_all(dir)?;
    spawn_mount(share, dir, &options).context("cannot mount the simulated share")
}

impl Share {
    fn later(&self, answer: impl FnOnce() + Send + 'static) {
        // An answer that is dropped unsent is EIO.
        drop(
            self.answers
                .send((Instant::now() + ROUND_TRIP, Box::new(answer))),
        );
    }

    fn add(&self, kind: FileType, mode: u32, Owner { uid, gid }: Owner) -> FileAttr {
        let mut inodes = self.inodes.lock();
        let attributes = FileAttr {
            ino: INodeNo(inodes.len() as u64 + 1),
            kind,
            perm: (mode & !libc::S_IFMT) as u16,
            uid,
            gid,
            nlink: 1,
            blksize: BLOCK_BYTES as u32,
            size: 0,
            blocks: 1,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            rdev: 0,
            flags: 0,
        };
        inodes.push((attributes, Media::new(LARGEST_FILE_BYTES)));
        attributes
    }

    fn with<T>(&self, ino: INodeNo, work: impl FnOnce(&mut FileAttr, &mut Media) -> T) -> T {
        let (attributes, data) = &mut self.inodes.lock()[ino.0 as usize - 1];
        work(attributes, data)
    }
}

#[rustfmt::skip] // One parameter to a line would bury the few lines that do something.
impl Filesystem for Share {
    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self.names.lock().get(name).map(|&ino| self.with(ino, |it, _| *it));
        self.later(move || match found {
            Some(attributes) => reply.entry(&CACHE_FOR, &attributes, Generation(0)),
            None => reply.error(Errno::ENOENT),
        });
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let attributes = self.with(ino, |it, _| *it);
        self.later(move || reply.attr(&CACHE_FOR, &attributes));
    }

    fn setattr(
        &self, _: &Request, ino: INodeNo, mode: Option<u32>, uid: Option<u32>, gid: Option<u32>,
        size: Option<u64>, _: Option<TimeOrNow>, _: Option<TimeOrNow>, _: Option<SystemTime>,
        _: Option<FileHandle>, _: Option<SystemTime>, _: Option<SystemTime>, _: Option<SystemTime>,
        _: Option<BsdFileFlags>, _: bool, reply: ReplyAttr,
    ) {
        let attributes = self.with(ino, |it, _| {
            it.perm = mode.map_or(it.perm, |mode| (mode & !libc::S_IFMT) as u16);
            (it.uid, it.gid) = (uid.unwrap_or(it.uid), gid.unwrap_or(it.gid));
            it.size = size.unwrap_or(it.size);
            *it
        });
        self.later(move || reply.attr(&CACHE_FOR, &attributes));
    }

    fn create(
        &self, _: &Request, _: INodeNo, name: &OsStr, mode: u32, _: u32, _: i32, _: bool,
        owner: Owner, reply: ReplyCreate,
    ) {
        let made = self.add(FileType::RegularFile, mode, owner);
        self.names.lock().insert(name.to_owned(), made.ino);
        let (handle, how) = (FileHandle(0), FopenFlags::empty());
        self.later(move || reply.created(&CACHE_FOR, &made, Generation(0), handle, how));
    }

    fn read(
        &self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, len: u32, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        let bytes = self.with(ino, |it, data| {
            let mut bytes = vec![0; it.size.saturating_sub(offset).min(len.into()) as usize];
            data.read(offset, &mut bytes);
            bytes
        });
        self.later(move || reply.data(&bytes));
    }

    fn write(
        &self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, bytes: &[u8], _: WriteFlags,
        _: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let len = bytes.len() as u32;
        self.with(ino, |it, data| {
            data.write(offset, bytes);
            (it.size, it.mtime) = (it.size.max(offset + u64::from(len)), SystemTime::now());
        });
        self.later(move || reply.written(len));
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.later(|| reply.ok());
    }
}
