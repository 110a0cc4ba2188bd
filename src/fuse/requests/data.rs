//! Requests about the contents of an open file.

use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use fuser::{Errno, OpenFlags, WriteFlags};

use super::set_id;
use crate::backend::{self, Allocation, Backend, InodeId, LoadedInode, is_program};
use crate::fuse::call::Call;
use crate::fuse::errno::Result;
use crate::fuse::parked::{Data, Lodging};
use crate::fuse::prefetches::PageRead;
use crate::fuse::pseudo::Pseudo;
use crate::fuse::request::{Route, Target, is_mappable};
use crate::throttle::Pass;

/// `number` is the kernel's for the request.
pub async fn read<B: Backend>(
    call: Call<B>,
    number: u64,
    target: Target,
    bytes: Range<u64>,
    route: Route,
    flags: OpenFlags,
) -> Result<Bytes> {
    let (offset, len) = (bytes.start, bytes.end - bytes.start);
    if Pseudo::numbered(target.inode).is_some() {
        return Box::pin(call.pseudo_files.read(target, bytes, route)).await;
    }
    let (mut pass, state) = call.file(target, len).await?;
    let may_be_fault =
        route == Route::PageCache && is_mappable(flags.0) && !call.identity.is_kernel_thread();
    pass.spares_holes = may_be_fault;
    pass.spares_atime = flags.0 & libc::O_NOATIME != 0;
    pass.is_unbuffered = route == Route::Direct && flags.0 & libc::O_DIRECT == 0;
    let throttle = call.governor.throttle();
    call.parking.keep_slots_free(call.calls_under_way());
    // All threads outside the daemon's pid namespace have the id 0, and so cannot be told apart.
    let tid = call.caller.tid;
    let page_read = (route == Route::PageCache && tid != 0).then_some(PageRead { tid, number });
    let _lodging = call.parking.admit_read(throttle, &pass, page_read).await?;
    if route == Route::PageCache {
        let mapper = may_be_fault.then_some(call.caller);
        call.known.note_cache_use(state.inode().id(), mapper);
        if may_be_fault {
            call.mappings
                .require_room(call.caller, &pass, state.inode(), bytes)
                .await?;
        }
    }
    // Boxed, so that a request that is parked does not hold its state yet.
    let data = Box::pin(call.backend.read(&pass, &state.file, offset, len as usize));
    let data = data.await?;
    if route == Route::PageCache && !is_program(flags.0) {
        let (id, bytes) = (state.inode().id(), offset..offset + len);
        call.sweeper.follow(&pass, id, &state.trail, bytes);
    }
    Ok(data)
}

pub async fn write<B: Backend>(
    call: Call<B>,
    target: Target,
    bytes: Range<u64>,
    payload: B::Payload,
    how: WriteFlags,
    flags: OpenFlags,
) -> Result<u32> {
    let (id, len) = (InodeId(target.inode.0), bytes.end - bytes.start);
    if how.contains(WriteFlags::FUSE_WRITE_CACHE) {
        Box::pin(write_back(&call, target, bytes.start, payload)).await?;
        return Ok(len as u32);
    }
    let (mut pass, state) = call.file(target, len).await?;
    pass.outlasts_exit = true;
    let route = match how.contains(WriteFlags::FUSE_WRITE_LOCKOWNER) {
        true => Route::Direct,
        false => Route::PageCache,
    };
    // The pieces of a direct write come in any order, so only the kernel can place them.
    pass.appends = flags.0 & libc::O_APPEND != 0 && route == Route::PageCache;
    pass.is_unbuffered = route == Route::Direct && flags.0 & libc::O_DIRECT == 0;
    let (payload, entering) = park(&call, &pass, route, bytes.start, payload)?;
    let lodging = entering.await?;
    if route == Route::PageCache {
        call.known.note_cache_use(id, None);
    }
    if how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
        set_id::clear(&call, &pass, state.inode()).await?;
    }
    // Boxed, so that a request that is parked does not hold its state yet.
    let written = match Box::pin(call.backend.write(&pass, &state.file, payload)).await {
        Err(backend::Error::PartlyWritten(part)) => part,
        whole => whole.map(|()| len as u32)?,
    };
    drop(lodging);
    pass.outlasts_exit = false;
    if route == Route::PageCache {
        call.sweeper.follow(&pass, id, &state.trail, bytes);
    } else {
        drop_what_was_cached(&call, &pass, id, bytes).await?;
        // No FSYNC follows an asynchronous direct write. O_SYNC includes this bit.
        if flags.0 & libc::O_DSYNC != 0 {
            pass.spares_times = flags.0 & libc::O_SYNC != libc::O_SYNC;
            Box::pin(call.backend.sync_file(&pass, &state.file)).await?;
        }
    }
    Ok(written)
}

/// The write may go on once the future has ended.
fn park<'a, 'b, B: Backend>(
    call: &'a Call<B>,
    pass: &'b Pass,
    route: Route,
    offset: u64,
    payload: B::Payload,
) -> Result<(
    B::Payload,
    impl Future<Output = Result<Lodging<'a>>> + use<'a, 'b, B>,
)>
where
    'a: 'b,
{
    call.parking.keep_slots_free(call.calls_under_way());
    let (data, entering) =
        (call.parking).admit_write(call.governor.throttle(), pass, route, payload)?;
    let payload = match data {
        Data::InMemory(payload) => payload,
        Data::PutAside(len, fetch) => B::deferred_payload(offset, len, fetch),
    };
    Ok((payload, entering))
}

/// Takes the pages of a mapping.
async fn write_back<B: Backend>(
    call: &Call<B>,
    target: Target,
    offset: u64,
    payload: B::Payload,
) -> Result<()> {
    let _under_way = call.page_cache.begin_write_back(InodeId(target.inode.0));
    let (state, pass) = call.files.for_write_back(target).await?;
    let written = async {
        let (payload, entering) = park(call, &pass, Route::PageCache, offset, payload)?;
        let _lodging = entering.await?;
        Result::Ok(Box::pin(call.backend.write(&pass, &state.file, payload)).await?)
    };
    let written = written.await;
    // The program may have closed the file, and then no call of its own can report this.
    if let Err(refusal) = &written {
        call.page_cache.lost_write_backs.fetch_add(1, SeqCst);
        let name = Box::pin(call.backend.path(&pass, state.inode())).await;
        let name = state.inode().id().describe(name.ok().flatten());
        let cause = backend::Error::from(*refusal);
        log::error!("{name}: changes made through a mapping are lost: {cause}");
    }
    written
}

/// The kernel drops attributes and pages when it sends a direct write. If the write is
/// asynchronous, others can fetch the old ones again before it is done.
async fn drop_what_was_cached<B: Backend>(
    call: &Call<B>,
    pass: &Pass,
    id: InodeId,
    bytes: Range<u64>,
) -> Result<()> {
    if !call.known.has_used_cache(id) {
        call.page_cache.drop_attributes(id);
        return Ok(());
    }
    let mut dropped = Box::pin(call.page_cache.clone().drop_pages(pass.class, id, bytes));
    let outcome = Box::pin(call.governor.unless_killed(pass, &mut dropped)).await;
    if outcome.is_err() {
        call.runtime().spawn(dropped).detach();
    }
    outcome?
}

pub async fn sync_file<B: Backend>(call: Call<B>, target: Target, only_data: bool) -> Result<()> {
    if Pseudo::numbered(target.inode).is_none() {
        let (mut pass, state) = call.file(target, 0).await?;
        pass.spares_times = only_data;
        call.backend.sync_file(&pass, &state.file).await?;
    }
    Ok(())
}

/// The kernel has sent the pages of mappings already.
pub async fn sync_all<B: Backend>(call: Call<B>) -> Result<()> {
    let pass = call.pass().await;
    Ok(call.backend.sync_all(&pass).await?)
}

pub async fn allocate<B: Backend>(
    call: Call<B>,
    target: Target,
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
    let (pass, state) = call.file(target, 0).await?;
    call.governor.repay(&pass).await?;
    set_id::clear_unless_privileged(&call, &pass, state.inode()).await?;
    let allocated = call.backend.allocate(&pass, &state.file, offset, len, how);
    Ok(allocated.await?)
}

/// Each end is a file and an offset. After EOPNOTSUPP, the kernel copies by reads and writes.
pub async fn copy<B: Backend>(
    call: Call<B>,
    (from, from_offset): (Target, u64),
    (to, to_offset): (Target, u64),
    len: u64,
) -> Result<u32> {
    /// The count has to fit the reply.
    const MOST_BYTES: u64 = 1 << 30;
    if [from, to]
        .iter()
        .any(|it| Pseudo::numbered(it.inode).is_some())
    {
        return Err(Errno::EOPNOTSUPP.into());
    }
    let (source, (pass, target)) = (call.file(from, 0).await?.1, call.file(to, 0).await?);
    set_id::clear_unless_privileged(&call, &pass, target.inode()).await?;
    let (from, to) = ((&source.file, from_offset), (&target.file, to_offset));
    let shared = (call.backend).share_blocks(&pass, from, to, len.min(MOST_BYTES));
    Ok(shared.await? as u32)
}

pub async fn seek<B: Backend>(
    call: Call<B>,
    target: Target,
    offset: i64,
    whence: i32,
) -> Result<u64> {
    let offset = u64::try_from(offset).map_err(|_| Errno::ENXIO)?;
    if Pseudo::numbered(target.inode).is_some() {
        return Err(Errno::EINVAL.into());
    }
    let (pass, state) = call.file(target, 0).await?;
    let found = match whence {
        libc::SEEK_DATA => call.mappings.seek_data(&pass, &state.file, offset).await?,
        libc::SEEK_HOLE => call.mappings.seek_hole(&pass, &state.file, offset).await?,
        _ => return Err(Errno::EINVAL.into()),
    };
    Ok(found.ok_or(Errno::ENXIO)?)
}
