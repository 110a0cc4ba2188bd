//! Requests about the contents of an open file.

use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use fuser::{Errno, OpenFlags, WriteFlags};

use super::Result;
use super::call::Call;
use super::open::{Target, is_mappable};
use super::parked::Room;
use super::pseudo::Pseudo;
use crate::backend::Backend;
use crate::backend::{Allocation, InodeId};
use crate::store::Payload;
use crate::throttle::Pass;

/// The kernel names a lock owner only in direct I/O. `O_DIRECT` among the flags tells less, since
/// such a file can be mapped too.
#[derive(Clone, Copy, PartialEq)]
pub enum Route {
    PageCache,
    Direct,
}

impl Call {
    pub async fn read(
        self,
        target: Target,
        bytes: Range<u64>,
        route: Route,
        flags: OpenFlags,
    ) -> Result<Bytes> {
        let (offset, len) = (bytes.start, bytes.end - bytes.start);
        if Pseudo::numbered(target.inode).is_some() {
            return Box::pin(self.read_pseudo(target, bytes, route)).await;
        }
        let state = self.file(target).await?;
        let mut pass = self.pass_for(&state, len).await;
        pass.spares_holes = is_mappable(flags.0);
        pass.spares_atime = flags.0 & libc::O_NOATIME != 0;
        let throttle = self.store().throttle();
        let _room = self.parking.admit_read(throttle, &pass).await?;
        if route == Route::PageCache {
            let mapper = is_mappable(flags.0).then_some(self.caller);
            self.nodes.note_cache_use(state.inode().id(), mapper);
            if mapper.is_some() {
                Box::pin(self.require_room_for_mapping(&pass, state.inode(), bytes)).await?;
            }
        }
        // Boxed, so that a request that is parked does not hold its state yet.
        let data = Box::pin(self.fs.read(&pass, &state.file, offset, len as usize));
        Ok(data.await?)
    }

    pub async fn write(
        self,
        target: Target,
        bytes: Range<u64>,
        payload: Payload,
        how: WriteFlags,
        flags: OpenFlags,
    ) -> Result<u32> {
        let (id, len) = (InodeId(target.inode.0), bytes.end - bytes.start);
        if how.contains(WriteFlags::FUSE_WRITE_CACHE) {
            Box::pin(self.write_back(target, payload)).await?;
            return Ok(len as u32);
        }
        let state = self.file(target).await?;
        let mut pass = self.pass_for(&state, len).await;
        pass.outlasts_exit = true;
        let route = match how.contains(WriteFlags::FUSE_WRITE_LOCKOWNER) {
            true => Route::Direct,
            false => Route::PageCache,
        };
        let (payload, room) = self.park(&pass, route, payload).await?;
        if route == Route::PageCache {
            self.nodes.note_cache_use(id, None);
        }
        if how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
            self.clear_set_id(&pass, state.inode()).await?;
        }
        // Boxed, so that a request that is parked does not hold its state yet.
        Box::pin(self.fs.write(&pass, &state.file, payload)).await?;
        drop(room);
        pass.outlasts_exit = false;
        if route == Route::Direct {
            self.drop_what_was_cached(&pass, id, bytes).await?;
            // No FSYNC follows an asynchronous direct write. O_SYNC includes this bit.
            if flags.0 & libc::O_DSYNC != 0 {
                Box::pin(self.fs.sync_file(&pass, &state.file)).await?;
            }
        }
        Ok(len as u32)
    }

    async fn park(
        &self,
        pass: &Pass,
        route: Route,
        payload: Payload,
    ) -> Result<(Payload, Room<'_>)> {
        let (throttle, offset) = (self.store().throttle(), payload.offset());
        let rebuild = move |bytes: Vec<u8>| Payload::new(offset, &bytes);
        self.parking
            .admit_write(throttle, pass, route, payload, rebuild)
            .await
    }

    /// Takes the pages of a mapping.
    async fn write_back(&self, target: Target, payload: Payload) -> Result<()> {
        let _under_way = self.page_cache.begin_write_back(InodeId(target.inode.0));
        let (state, pass) = self.file_for_write_back(target).await?;
        let written = async {
            let (payload, _room) = self.park(&pass, Route::PageCache, payload).await?;
            Result::Ok(Box::pin(self.fs.write(&pass, &state.file, payload)).await?)
        };
        let written = written.await;
        // The program may have closed the file, and then no call of its own can report this.
        if let Err(refusal) = &written {
            self.page_cache.lost_write_backs.fetch_add(1, SeqCst);
            let name = Box::pin(self.fs.path(&pass, state.inode())).await;
            let name = state.inode().id().describe(name.ok().flatten());
            let cause = std::io::Error::from_raw_os_error(refusal.0.into());
            log::error!("{name}: changes made through a mapping are lost: {cause}");
        }
        written
    }

    /// The kernel drops attributes and pages when it sends a direct write. If the write is
    /// asynchronous, others can fetch the old ones again before it is done.
    async fn drop_what_was_cached(
        &self,
        pass: &Pass,
        id: InodeId,
        bytes: Range<u64>,
    ) -> Result<()> {
        if !self.nodes.has_used_cache(id) {
            self.page_cache.drop_attributes(id);
            return Ok(());
        }
        let mut dropped = Box::pin(self.page_cache.clone().drop_pages(pass.class, id, bytes));
        let outcome = Box::pin(self.store().unless_killed(pass, &mut dropped)).await;
        if outcome.is_err() {
            self.runtime().spawn(dropped).detach();
        }
        outcome?
    }

    pub async fn sync_file(self, target: Target) -> Result<()> {
        if Pseudo::numbered(target.inode).is_none() {
            let state = self.file(target).await?;
            let pass = self.pass_for(&state, 0).await;
            self.fs.sync_file(&pass, &state.file).await?;
        }
        Ok(())
    }

    /// The kernel has sent the pages of mappings already.
    pub async fn sync_volume(self) -> Result<()> {
        let pass = self.classifier.identify(self.caller).await.pass(None);
        Ok(self.store().sync_all(&pass).await?)
    }

    pub async fn allocate(self, target: Target, offset: u64, len: u64, mode: i32) -> Result<()> {
        let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        let how = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => Allocation::Reserve { keep_size },
            libc::FALLOC_FL_ZERO_RANGE => Allocation::Zero { keep_size },
            libc::FALLOC_FL_PUNCH_HOLE => Allocation::Punch,
            _ => return Err(Errno::EOPNOTSUPP.into()),
        };
        let state = self.file(target).await?;
        let (pass, inode) = (self.pass_for(&state, 0).await, state.inode());
        self.store().repay(&pass).await?;
        self.clear_set_id_unless_privileged(&pass, inode).await?;
        Ok(self
            .fs
            .allocate(&pass, &state.file, offset, len, how)
            .await?)
    }

    pub async fn seek(self, target: Target, offset: i64, whence: i32) -> Result<u64> {
        let offset = u64::try_from(offset).map_err(|_| Errno::ENXIO)?;
        if Pseudo::numbered(target.inode).is_some() {
            return Err(Errno::EINVAL.into());
        }
        let state = self.file(target).await?;
        let pass = self.pass_for(&state, 0).await;
        let found = match whence {
            libc::SEEK_DATA => self.seek_data(&pass, &state.file, offset).await?,
            libc::SEEK_HOLE => self.seek_hole(&pass, &state.file, offset).await?,
            _ => return Err(Errno::EINVAL.into()),
        };
        Ok(found.ok_or(Errno::ENXIO)?)
    }
}
