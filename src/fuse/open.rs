//! Open files, and which class pays for what is done through them.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use fuser::{FileHandle, FopenFlags, INodeNo, OpenFlags};
use parking_lot::Mutex;

use super::Result;
use super::call::Call;
use super::pseudo::Pseudo;
use super::reply::Opened;
use super::server::Server;
use crate::backend::Backend;
use crate::backend::InodeId;
use crate::classify::Caller;
use crate::config::Config;
use crate::fs::{Inode, OpenFile};
use crate::qos::Direction;
use crate::throttle::Pass;

/// A longer path is looked up at each request, so that an open file's memory has a bound.
const MAX_KEPT_PATH_BYTES: usize = 1024;

/// How a request names an open file.
#[derive(Clone, Copy)]
pub struct Target {
    pub inode: INodeNo,
    pub handle: FileHandle,
}

pub struct FileState {
    pub file: OpenFile,
    /// Who pays for what the kernel sends on nobody's behalf, which is the pages of a mapping.
    last_pass: Mutex<Option<Pass>>,
    path: Mutex<KnownPath>,
}

/// Only looked up if a rule asks for it. A file that loses its name keeps its last path.
#[derive(Clone, Default)]
struct KnownPath {
    as_of_version: Option<u64>,
    path: Option<Arc<[u8]>>,
}

impl FileState {
    fn new(inode: Inode) -> Self {
        Self {
            file: OpenFile::new(inode),
            last_pass: Mutex::default(),
            path: Mutex::default(),
        }
    }

    pub fn inode(&self) -> &Inode {
        self.file.inode()
    }

    /// Its id may pass to another class.
    pub fn forget_retired_class(&self, config: &Config) {
        (self.last_pass.lock()).take_if(|pass| config.class(pass.class).retired);
    }
}

/// Whether a mapping can write through a handle with these flags.
pub fn is_mappable(flags: i32) -> bool {
    flags & libc::O_ACCMODE == libc::O_RDWR
}

impl Call {
    pub async fn open(self, number: INodeNo, flags: OpenFlags) -> Result<Opened> {
        if let Some(pseudo) = Pseudo::numbered(number) {
            return Box::pin(self.open_pseudo(pseudo, number, flags)).await;
        }
        if flags.0 & libc::O_ACCMODE != libc::O_RDONLY {
            self.catch_up_before_change().await;
        }
        let (pass, inode) = self.inode(number).await?;
        if flags.0 & libc::O_ACCMODE != libc::O_RDONLY {
            self.store().repay(&pass).await?;
        }
        Ok(self.open_inode(inode, flags.0).await)
    }

    pub async fn open_inode(&self, inode: Inode, flags: i32) -> Opened {
        self.nodes
            .count_open(inode.id(), is_mappable(flags), self.caller);
        let state = FileState::new(inode);
        // This finds the path too, which a temporary file may lose before its first write.
        let pass = self.pass_for(&state, 0).await;
        self.book_rates(&pass, &state, flags).await;
        if is_mappable(flags) || self.nodes.may_be_mapped(state.inode().id()) {
            (self.classifier).note_mappable(self.caller, state.inode().id().0);
        }
        let handle = self.handles.next();
        self.handles.files.add(handle, self.caller.uid, state);
        let mut how = FopenFlags::empty();
        // The daemon does not hear of a read from the page cache, which `strictatime` has to count.
        let counts_reads =
            flags & libc::O_ACCMODE != libc::O_WRONLY && self.follower.counts_reads();
        how.set(FopenFlags::FOPEN_KEEP_CACHE, !counts_reads);
        // Flushing is how `close` learns that the pages of a mapping could not be kept.
        how.set(FopenFlags::FOPEN_NOFLUSH, !is_mappable(flags));
        Opened(handle, how)
    }

    /// A failure to read the file's settings is reported by the first read or write.
    async fn book_rates(&self, pass: &Pass, state: &FileState, flags: i32) {
        for (direction, excluded_by) in [
            (Direction::Read, libc::O_WRONLY),
            (Direction::Write, libc::O_RDONLY),
        ] {
            if flags & libc::O_ACCMODE != excluded_by {
                drop(self.fs.open_for(pass, &state.file, direction).await);
            }
        }
    }

    pub async fn file(&self, target: Target) -> Result<Arc<FileState>> {
        self.file_for(self.caller, target).await
    }

    /// The open file, and the pass of whoever last used it.
    pub async fn file_for_write_back(&self, target: Target) -> Result<(Arc<FileState>, Pass)> {
        let mapper = self.nodes.mapper(InodeId(target.inode.0));
        let state = self.file_for(mapper, target).await?;
        let last_pass = state.last_pass.lock().clone();
        let pass = match last_pass {
            Some(pass) => pass,
            None => Box::pin(self.pass_of(mapper, &state, 0)).await,
        };
        let mut pass = (self.classifier).for_write_back(pass, target.inode.0, mapper.uid);
        pass.overdue_at = self.overdue_at();
        Ok((state, pass))
    }

    /// `payer` pays for loading a file whose state has been dropped for lack of room.
    async fn file_for(&self, payer: Caller, target: Target) -> Result<Arc<FileState>> {
        if let Some(state) = self.handles.files.get(target.handle) {
            return Ok(state);
        }
        // Boxed, to keep the future of every request small.
        let inode = Box::pin(async {
            let pass = self.classifier.identify(payer).await.pass(None);
            self.load(&pass, target.inode).await
        });
        let state = FileState::new(inode.await?);
        Ok(self.handles.files.add(target.handle, payer.uid, state))
    }

    /// Goes by the caller and not by the opener, since open files are inherited.
    pub async fn pass_for(&self, state: &FileState, bytes: u64) -> Pass {
        self.pass_of(self.caller, state, bytes).await
    }

    async fn pass_of(&self, caller: Caller, state: &FileState, bytes: u64) -> Pass {
        let identity = self.classifier.identify(caller).await;
        let mut pass = identity.pass(None);
        if identity.needs_path()
            && let Some(path) = self.path_of(&pass, state).await
        {
            pass = identity.pass(Some(&path));
        }
        if bytes > 0 {
            identity.count(&pass, bytes);
        }
        pass.overdue_at = self.overdue_at();
        *state.last_pass.lock() = Some(pass.clone());
        pass
    }

    async fn path_of(&self, pass: &Pass, state: &FileState) -> Option<Arc<[u8]>> {
        let as_of_version = Some(self.paths_version.load(Ordering::Acquire));
        let mut known = state.path.lock().clone();
        if known.as_of_version != as_of_version {
            // Damage to a directory must not keep anyone from a file that is open.
            if let Ok(Some(path)) = Box::pin(self.fs.path(pass, state.inode())).await {
                known.path = Some(path.into());
            }
            known.as_of_version = as_of_version;
            if known.path.as_deref().map_or(0, <[u8]>::len) <= MAX_KEPT_PATH_BYTES {
                *state.path.lock() = known.clone();
            }
        }
        known.path
    }
}

impl Server {
    pub fn release_file(&self, target: Target, flags: OpenFlags) {
        match Pseudo::numbered(target.inode) {
            Some(_) => self.release_pseudo(target),
            None => {
                self.handles.files.remove(target.handle);
                self.nodes
                    .count_release(InodeId(target.inode.0), is_mappable(flags.0));
            }
        }
    }
}
