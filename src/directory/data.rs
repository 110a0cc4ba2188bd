//! Calls about the contents of an open file.

use std::borrow::Cow;
use std::io::IoSlice;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use bytes::Bytes;
use dashmap::DashMap;
use foldhash::fast::RandomState;
use rustix::fs::{self, FallocateFlags, SeekFrom};
use rustix::io::{Errno, ReadWriteFlags, pread, pwritev2};
use rustix::thread::CapabilitySet;

use super::core::{Below, Core};
use super::credentials::with_capability;
use super::descriptor::Descriptor;
use super::file::File;
use super::node::{Node, PAGE_BYTES};
use super::read_ahead::{ReadAhead, read_turn};
use super::source::from_nix;
use super::status::Status;
use super::threads::CallKind;
use super::write_back::WriteBack;
use crate::backend::{Allocation, Error, Fetch, Result, StorageError, fetched};
use crate::config::ClassId;
use crate::device::AlignedBuffer;
use crate::governor::Work;
use crate::qos::{Direction, Urgency};
use crate::throttle::Pass;

/// After so many reads in a row have found their data cached below, a class's next one goes at once.
const WARM_READS: u32 = 4;
/// What has been read is dropped below, so that it is cached once. For a smaller read than this,
/// that is not worth a call unless the read has brought the pages there.
const BULK_BYTES: u64 = 128 << 10;

pub struct Payload {
    offset: u64,
    len: usize,
    bytes: std::result::Result<AlignedBuffer, Fetch>,
}

impl Payload {
    pub(super) fn new(offset: u64, data: &[u8]) -> Self {
        let (len, bytes) = (data.len(), Ok(AlignedBuffer::copy_of(data)));
        Self { offset, len, bytes }
    }

    pub(super) fn deferred(offset: u64, len: usize, fetch: Fetch) -> Self {
        let bytes = Err(fetch);
        Self { offset, len, bytes }
    }
}

impl AsRef<[u8]> for Payload {
    fn as_ref(&self) -> &[u8] {
        let bytes = self.bytes.as_ref().ok();
        bytes.expect("only the backend reads a deferred payload")
    }
}

pub struct Contents {
    core: Arc<Core>,
    write_back: Arc<WriteBack>,
    read_ahead: ReadAhead,
    warm_reads: DashMap<ClassId, u32, RandomState>,
}

impl Contents {
    pub fn new(core: Arc<Core>, write_back: Arc<WriteBack>) -> Self {
        Self {
            read_ahead: ReadAhead::new(core.calls.clone()),
            warm_reads: DashMap::default(),
            core,
            write_back,
        }
    }

    /// The caller's pass with the file's settings, and its rate in `direction` if that is booked.
    pub fn booked_pass<'a>(
        &self,
        pass: &'a Pass,
        file: &File,
        direction: Direction,
    ) -> Result<Cow<'a, Pass>> {
        let settings = file.opened()?.settings;
        let pass = settings.map_or(Cow::Borrowed(pass), |it| Cow::Owned(it.added_to(pass)));
        let governor = &self.core.calls.governor;
        Ok(governor.book_rate(pass, file.node().id.0, direction, &file.bookings))
    }

    pub async fn read(&self, pass: &Pass, file: &File, offset: u64, len: usize) -> Result<Bytes> {
        let pass = &*self.booked_pass(pass, file, Direction::Read)?;
        let (calls, node, descriptor) = (&self.core.calls, file.node(), file.descriptor()?);
        let length = || node.metadata().size.saturating_sub(offset).min(len as u64);
        let admitted = calls.governor.admit(pass, node.id.0, Work::Read, length);
        let admitted = admitted.await.map_err(StorageError::from)?;

        let bytes = offset..offset + len as u64;
        node.used_bytes.fetch_max(bytes.end, SeqCst);
        let fetches =
            (self.read_ahead).before_read(pass, (node, &descriptor), &file.window, &bytes);
        for fetch in fetches.iter().flatten() {
            calls.unless_killed(pass, fetch.ended()).await?;
        }
        let (was_fetched, from) = (fetches.is_some(), descriptor.clone());
        let read = move || read_fully(&from, offset, len);
        let call = node.call(CallKind::Read).moving(admitted.bytes);
        let is_warm = (self.warm_reads.get(&pass.class)).is_some_and(|it| *it >= WARM_READS);
        let done = match was_fetched || is_warm || admitted.bytes == 0 {
            true => calls.at_once(pass, call, read).await?,
            false => {
                let turn = read_turn(pass, node, offset, Urgency::Awaited);
                Box::pin(calls.in_turn(pass, call, turn, read)).await?
            }
        };

        file.window.note_outcome(was_fetched, done.has_waited);
        if done.has_waited || !(was_fetched || is_warm || admitted.bytes == 0) {
            let mut warm = self.warm_reads.entry(pass.class).or_default();
            *warm = if done.has_waited { 0 } else { *warm + 1 };
        }
        let is_bulk_for_cache = admitted.bytes >= BULK_BYTES && !pass.is_unbuffered;
        if was_fetched || done.has_waited || is_bulk_for_cache {
            self.drop_behind(pass, node, descriptor, bytes);
        }
        admitted.finish(done.value.len() as u64);
        Ok(done.value)
    }

    /// The kernel below would write dirty pages that it is told to drop, at nobody's cost.
    fn drop_behind(&self, pass: &Pass, node: &Arc<Node>, file: Arc<Descriptor>, bytes: Range<u64>) {
        let has_whole_page = bytes.start / PAGE_BYTES < bytes.end / PAGE_BYTES;
        if has_whole_page && self.write_back.dirty_bytes(node.id, &bytes) == 0 {
            let (threads, node) = (&self.core.calls.threads, node.clone());
            threads.aside(pass.class, move || node.drop_pages(&file, bytes));
        }
    }

    pub async fn write(&self, pass: &Pass, file: &File, payload: Payload) -> Result<()> {
        let pass = &*self.booked_pass(pass, file, Direction::Write)?;
        let (calls, node, descriptor) = (&self.core.calls, file.node(), file.descriptor()?);
        let (offset, len) = (payload.offset, payload.len as u64);
        let admitted = calls.governor.admit(pass, node.id.0, Work::Write, || len);
        let admitted = admitted.await.map_err(StorageError::from)?;
        if len == 0 {
            return Ok(());
        }
        let bytes = offset..offset + len;
        node.used_bytes.fetch_max(bytes.end, SeqCst);
        let admission = (self.write_back.admit(pass, (node, &descriptor), &bytes)).await?;
        let data = match payload.bytes {
            Ok(data) => data,
            Err(fetch) => AlignedBuffer::copy_of(&Box::pin(fetched(fetch)).await?),
        };
        let size = node.metadata().size;
        if [bytes.start, bytes.end]
            .iter()
            .any(|&at| at % PAGE_BYTES != 0 && at < size)
        {
            node.is_patched.store(true, Relaxed);
        }

        let (changed, appends, is_mapped) = (node.clone(), pass.appends, pass.outlives_caller);
        let write = move || {
            let write = || write_fully(&descriptor, &data, offset, appends);
            let written = changed.changing(&descriptor, || match is_mapped {
                // A store through a mapping takes no set-id bit.
                true => with_capability(CapabilitySet::FSETID, write),
                false => write(),
            })?;
            let end = appends.then(|| changed.metadata().size);
            Ok((end.unwrap_or(offset + written), written))
        };
        let call = node.call(CallKind::Write).moving(len);
        let (end, written) = calls.at_once(pass, call, write).await?.value;
        if end != offset + written {
            // The kernel above has put the data where the file used to end.
            node.note_outside_change();
        }
        let start = end.saturating_sub(written);
        (self.write_back).enter(pass.flow(), admission, &(start..start + written));
        admitted.finish(written);
        match written < len {
            true => Err(Error::PartlyWritten(written as u32)),
            false => Ok(()),
        }
    }

    pub async fn allocate(
        &self,
        pass: &Pass,
        file: &File,
        (offset, len): (u64, u64),
        how: Allocation,
    ) -> Result<()> {
        let (mut mode, keeps_size) = match how {
            Allocation::Reserve { keep_size } => (FallocateFlags::empty(), keep_size),
            Allocation::Zero { keep_size } => (FallocateFlags::ZERO_RANGE, keep_size),
            Allocation::Punch => (FallocateFlags::PUNCH_HOLE, true),
        };
        mode.set(FallocateFlags::KEEP_SIZE, keeps_size);
        let (node, descriptor) = (file.node().clone(), file.descriptor()?);
        let call = node.call(CallKind::Change);
        let allocate = move |_: &Below| {
            node.changing(&descriptor, || {
                fs::fallocate(&descriptor, mode, offset, len)
            })
        };
        self.core.call(pass, call, allocate).await
    }

    /// `None` if there is no such place.
    pub async fn seek(&self, pass: &Pass, file: &File, to: SeekFrom) -> Result<Option<u64>> {
        let (call, descriptor) = (file.node().call(CallKind::Look), file.descriptor()?);
        let seek = move |_: &Below| match fs::seek(&descriptor, to) {
            Err(Errno::NXIO) => Ok(None),
            found => found.map(Some),
        };
        self.core.call(pass, call, seek).await
    }

    /// `copy_file_range` below would copy what it cannot share, past all limits.
    pub async fn share_blocks(
        &self,
        pass: &Pass,
        (from, from_offset): (&File, u64),
        (to, to_offset): (&File, u64),
        len: u64,
    ) -> Result<u64> {
        let (source, target, node) = (from.descriptor()?, to.descriptor()?, to.node().clone());
        let call = node.call(CallKind::Change);
        let share = move |_: &Below| {
            let rest = (Status::of(&source)?.metadata.size).saturating_sub(from_offset);
            // Only the source's last block may be shared in part.
            let len = if len >= rest {
                rest
            } else {
                len - len % PAGE_BYTES
            };
            let range = libc::file_clone_range {
                src_fd: source.as_fd().as_raw_fd().into(),
                src_offset: from_offset,
                src_length: len,
                dest_offset: to_offset,
            };
            match node.changing(&target, || clone_range(&target, &range)) {
                Err(Errno::INVAL | Errno::XDEV | Errno::NOTTY) => Err(Errno::OPNOTSUPP),
                shared => shared.map(|()| len),
            }
        };
        self.core.call(pass, call, share).await
    }
}

fn clone_range(target: &Descriptor, range: &libc::file_clone_range) -> rustix::io::Result<()> {
    // To the kernel, a length of zero means all the rest.
    if range.src_length == 0 {
        return Err(Errno::INVAL);
    }
    // SAFETY: the call only reads the structure.
    match unsafe { libc::ioctl(target.as_fd().as_raw_fd(), libc::FICLONERANGE, range) } {
        0 => Ok(()),
        _ => Err(from_nix(nix::errno::Errno::last())),
    }
}

fn read_fully(file: &Descriptor, offset: u64, len: usize) -> rustix::io::Result<Bytes> {
    let (mut room, mut filled) = (AlignedBuffer::recycled(len), 0);
    while filled < len {
        match pread(file, &mut room[filled..], offset + filled as u64) {
            Ok(0) => break,
            Err(Errno::INTR) => {}
            read => filled += read?,
        }
    }
    Ok(room.freeze().slice(..filled))
}

/// Fails only if it has written nothing. The next write then gets the error.
fn write_fully(
    file: &Descriptor,
    data: &[u8],
    offset: u64,
    appends: bool,
) -> rustix::io::Result<u64> {
    let (mut written, mut how) = (0, ReadWriteFlags::empty());
    how.set(ReadWriteFlags::APPEND, appends);
    while written < data.len() {
        let rest = [IoSlice::new(&data[written..])];
        match pwritev2(file, &rest, offset + written as u64, how) {
            Err(Errno::INTR) => {}
            Ok(0) | Err(_) if written > 0 => break,
            Ok(0) => return Err(Errno::IO),
            more => written += more?,
        }
    }
    Ok(written as u64)
}
