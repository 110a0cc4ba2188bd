//! Requests about the contents of an open file.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use fuser::{Errno, FileHandle, FopenFlags, INodeNo, OpenFlags, WriteFlags};
use parking_lot::Mutex;

use super::Result;
use super::call::Call;
use super::handles::Handle;
use super::pseudo::Pseudo;
use super::reply::Opened;
use crate::fs::{Allocation, Inode, OpenFile};
use crate::qos::Direction;
use crate::store::Payload;
use crate::throttle::Pass;

pub struct FileState {
    file: OpenFile,
    is_writable: bool,
    /// Pays for what the kernel sends on nobody's behalf, such as the pages of a mapping.
    last_pass: Mutex<Pass>,
    path: Mutex<KnownPath>,
}

/// Only looked up if a rule asks for it. A file that loses its name keeps its last path.
#[derive(Clone, Default)]
struct KnownPath {
    as_of_version: Option<u64>,
    path: Option<Arc<[u8]>>,
}

impl FileState {
    pub fn inode(&self) -> &Inode {
        self.file.inode()
    }
}

impl Call {
    pub async fn open(self, number: INodeNo, flags: OpenFlags) -> Result<Opened> {
        if let Some(pseudo) = Pseudo::numbered(number) {
            return pseudo.open(&self, flags);
        }
        let (pass, inode) = self.inode(number).await?;
        Ok(self.open_inode(pass, inode, flags.0).await)
    }

    pub async fn open_inode(&self, pass: Pass, inode: Inode, flags: i32) -> Opened {
        let state = FileState {
            file: OpenFile::new(inode),
            is_writable: flags & libc::O_ACCMODE != libc::O_RDONLY,
            last_pass: Mutex::new(pass.clone()),
            path: Mutex::default(),
        };
        // A temporary file may be unlinked before its first write.
        let identity = self.classifier.identify(self.caller).await;
        if identity.needs_path() {
            self.path_of(&pass, &state).await;
        }
        self.book_rates(&state, flags).await;
        let flags = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH;
        Opened(self.handles.add(Handle::File(state.into())), flags)
    }

    /// A failure to read the file's settings is reported by the first read or write.
    async fn book_rates(&self, state: &FileState, flags: i32) {
        let pass = self.pass_for(state, 0).await;
        for (direction, excluded_by) in [
            (Direction::Read, libc::O_WRONLY),
            (Direction::Write, libc::O_RDONLY),
        ] {
            if flags & libc::O_ACCMODE != excluded_by {
                drop(self.fs.booked_pass(&pass, &state.file, direction).await);
            }
        }
    }

    pub async fn read(self, handle: FileHandle, offset: u64, len: usize) -> Result<Bytes> {
        let handle = self.handles.get(handle)?;
        match &*handle {
            Handle::Snapshot(text) => {
                let start = offset.min(text.len() as u64) as usize;
                Ok(text.slice(start..text.len().min(start + len)))
            }
            Handle::Control(conversation) => Box::pin(conversation.read(self.runtime(), len)).await,
            handle => {
                let state = handle.file()?;
                let pass = Pass {
                    spares_holes: state.is_writable,
                    ..self.pass_for(state, len as u64).await
                };
                Ok(self.fs.read(&pass, &state.file, offset, len).await?)
            }
        }
    }

    pub async fn write(
        self,
        handle: FileHandle,
        payload: Payload,
        len: u32,
        how: WriteFlags,
        flags: OpenFlags,
    ) -> Result<u32> {
        let handle = self.handles.get(handle)?;
        let state = handle.file()?;
        let pass = match how.contains(WriteFlags::FUSE_WRITE_CACHE) {
            // The kernel writes a mapping's pages back on nobody's behalf.
            true => Pass {
                outlives_caller: true,
                ..state.last_pass.lock().clone()
            },
            false => self.pass_for(state, len.into()).await,
        };
        // Only a direct write names its lock owner.
        let is_direct = how.contains(WriteFlags::FUSE_WRITE_LOCKOWNER);
        let _parked = match is_direct {
            false => None,
            true => Some(
                self.parked_writes
                    .add(pass.class, len.into())
                    .ok_or(Errno::EAGAIN)?,
            ),
        };
        if how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
            self.clear_set_id(&pass, state.inode()).await?;
        }
        self.fs.write(&pass, &state.file, payload).await?;
        // FSYNC follows a buffered write, but no asynchronous direct one. O_SYNC includes this bit.
        if is_direct && flags.0 & libc::O_DSYNC != 0 {
            Box::pin(self.fs.sync_file(&pass, &state.file)).await?;
        }
        Ok(len)
    }

    pub async fn sync_file(self, handle: FileHandle) -> Result<()> {
        if let Handle::File(state) = &*self.handles.get(handle)? {
            let pass = self.pass_for(state, 0).await;
            self.fs.sync_file(&pass, &state.file).await?;
        }
        Ok(())
    }

    pub async fn allocate(
        self,
        handle: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
    ) -> Result<()> {
        let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        let how = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => Allocation::Reserve { keep_size },
            libc::FALLOC_FL_ZERO_RANGE => Allocation::Zero { keep_size },
            libc::FALLOC_FL_PUNCH_HOLE => Allocation::Punch,
            _ => return Err(Errno::EOPNOTSUPP.into()),
        };
        let handle = self.handles.get(handle)?;
        let state = handle.file()?;
        let (pass, inode) = (self.pass_for(state, 0).await, state.inode());
        self.clear_set_id_unless_privileged(&pass, inode).await?;
        Ok(self.fs.allocate(&pass, inode, offset, len, how).await?)
    }

    pub async fn seek(self, handle: FileHandle, offset: i64, whence: i32) -> Result<u64> {
        let offset = u64::try_from(offset).map_err(|_| Errno::ENXIO)?;
        let handle = self.handles.get(handle)?;
        let state = handle.file()?;
        let (pass, inode) = (self.pass_for(state, 0).await, state.inode());
        let found = match whence {
            libc::SEEK_DATA => self.fs.seek_data(&pass, inode, offset).await?,
            libc::SEEK_HOLE => self.fs.seek_hole(&pass, inode, offset).await?,
            _ => return Err(Errno::EINVAL.into()),
        };
        Ok(found.ok_or(Errno::ENXIO)?)
    }

    /// Goes by the caller and not by the opener, since open files are inherited.
    async fn pass_for(&self, state: &FileState, bytes: u64) -> Pass {
        let identity = self.classifier.identify(self.caller).await;
        let mut pass = identity.pass(None);
        if identity.needs_path()
            && let Some(path) = self.path_of(&pass, state).await
        {
            pass = identity.pass(Some(&path));
        }
        if bytes > 0 {
            identity.count(&pass, bytes);
        }
        *state.last_pass.lock() = pass.clone();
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
            *state.path.lock() = known.clone();
        }
        known.path
    }
}
