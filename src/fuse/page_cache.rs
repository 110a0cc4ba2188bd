//! Keeps the kernel's cache of pages and attributes in step with the backend.
//!
//! Most changes pass through that cache on their way here. Two kinds do not keep it in step:
//!
//! - A store through a mapping changes a page, and the daemon learns of it only at write-back.
//! - An asynchronous direct write changes the backend, and may leave behind what was read meanwhile.
//!
//! The remedy for both is to have the kernel drop the pages, which it does after writing back the
//! changed ones. That blocks for as long as other requests about those pages take.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Once, OnceLock};

use dashmap::DashMap;
use event_listener::Event;
use fuser::{Errno, INodeNo, Notifier};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::abort_watch;
use super::errno::Result;
use crate::backend::{InodeId, Locks};
use crate::config::ClassId;
use crate::runtime::on_own_thread;

/// So a class that waits for throttled pages keeps no other class from dropping its own.
const THREADS_PER_CLASS: usize = 16;

pub struct PageCache {
    kernel: OnceLock<Kernel>,
    /// A thread that has pages dropped holds the file's lock, and one of a class's permits.
    files: Locks,
    threads: DashMap<ClassId, Arc<Semaphore>>,
    write_backs: Mutex<MappedWrites>,
    write_backs_changed: Event,
    pub lost_write_backs: AtomicU64,
}

struct Kernel {
    notifier: Notifier,
    device: (u32, u32),
    abort_watch: Once,
}

/// The kernel's writes of mapped pages that the backend has not taken yet, by file and by arrival.
#[derive(Default)]
struct MappedWrites {
    under_way: BTreeSet<(InodeId, u64)>,
    arrivals: u64,
}

/// One of those writes. It ends when this is dropped.
pub struct MappedWrite<'a>(&'a PageCache, (InodeId, u64));

impl PageCache {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            kernel: OnceLock::new(),
            files: Locks::default(),
            threads: DashMap::new(),
            write_backs: Mutex::default(),
            write_backs_changed: Event::new(),
            lost_write_backs: AtomicU64::new(0),
        })
    }

    /// Call it before the first request. `device` is the mount's major and minor number.
    pub fn connect(&self, notifier: Notifier, device: (u32, u32)) {
        self.kernel.get_or_init(|| Kernel {
            notifier,
            device,
            abort_watch: Once::new(),
        });
    }

    pub fn device(&self) -> (u32, u32) {
        self.kernel().device
    }

    /// Makes the next `stat` ask the daemon. It never blocks.
    pub fn drop_attributes(&self, id: InodeId) {
        // A negative offset spares the pages.
        if let Err(error) = self.kernel().notifier.inval_inode(INodeNo(id.0), -1, 0) {
            log::warn!("cannot tell the kernel that a file has changed: {error}");
        }
    }

    /// Makes the file as long as `text`. With no open, it has no locked page to block on.
    pub fn set_size_of_unopened(&self, number: INodeNo, text: &[u8]) {
        let last = text.len().saturating_sub(1);
        if let Err(error) = (self.kernel().notifier).store(number, last as u64, &text[last..]) {
            log::warn!("cannot tell the kernel a pseudo-file's size: {error}");
        }
    }

    /// Afterwards the backend has all that mappings had changed in `bytes`, and the kernel none of it.
    ///
    /// Never wait for it in a request that truncates the file or has its pages locked: the kernel
    /// would in turn wait for that request.
    pub async fn drop_pages(
        self: Arc<Self>,
        class: ClassId,
        id: InodeId,
        bytes: Range<u64>,
    ) -> Result<()> {
        // To the kernel, a length of zero means all the rest.
        if bytes.is_empty() {
            return Ok(());
        }
        let file = self.files.lock(id).await;
        let threads = || Arc::new(Semaphore::new(THREADS_PER_CLASS));
        let threads = self.threads.entry(class).or_insert_with(threads).clone();
        let (permit, cache) = (threads.acquire_owned().await, self.clone());
        let dropped = on_own_thread(move || {
            let _held = (file, permit);
            cache.kernel().drop_pages(id, bytes)
        });
        if let Err(error) = dropped.await.flatten() {
            log::error!("cannot have the kernel drop a file's pages: {error}");
            return Err(Errno::EIO.into());
        }
        self.wait_for_write_backs(id).await;
        Ok(())
    }

    /// For pages that are only in the way. It takes no lock, so no other class waits while changed
    /// pages are written back. Each call under way has a thread, so the caller bounds their number.
    pub async fn evict(self: Arc<Self>, id: InodeId, bytes: Range<u64>) {
        let dropped = on_own_thread(move || self.kernel().drop_pages(id, bytes));
        if let Err(error) = dropped.await.flatten() {
            log::warn!("a file's pages stay in the page cache: {error}");
        }
    }

    pub fn begin_write_back(&self, id: InodeId) -> MappedWrite<'_> {
        let mut all = self.write_backs.lock();
        all.arrivals += 1;
        let key = (id, all.arrivals);
        all.under_way.insert(key);
        self.write_backs_changed.notify(usize::MAX);
        MappedWrite(self, key)
    }

    /// For those that have arrived by now. Before Linux 6.16, the kernel itself takes a page for
    /// written as soon as it has sent a copy.
    pub async fn wait_for_write_backs(&self, id: InodeId) {
        let last_arrival = self.write_backs.lock().arrivals;
        loop {
            let changed = self.write_backs_changed.listen();
            if !self.is_under_way(id, last_arrival) {
                return;
            }
            changed.await;
        }
    }

    /// Ends when a write-back of the file is under way, or `has_happened` holds after one.
    pub async fn until_written_back(&self, id: InodeId, has_happened: impl Fn() -> bool) {
        loop {
            let changed = self.write_backs_changed.listen();
            if self.is_under_way(id, u64::MAX) || has_happened() {
                return;
            }
            changed.await;
        }
    }

    fn is_under_way(&self, id: InodeId, last_arrival: u64) -> bool {
        let all = self.write_backs.lock();
        let mut of_file = all.under_way.range((id, 0)..=(id, last_arrival));
        of_file.next().is_some()
    }

    fn kernel(&self) -> &Kernel {
        self.kernel.get().expect("it is set before any request")
    }
}

impl Kernel {
    fn drop_pages(&self, id: InodeId, bytes: Range<u64>) -> std::io::Result<()> {
        self.abort_watch.call_once(|| {
            if let Err(error) = abort_watch::start(self.device) {
                log::warn!("if this daemon is killed, only `umount -f` may end it: {error}");
            }
        });
        let (start, len) = (bytes.start as i64, (bytes.end - bytes.start) as i64);
        log::debug!("dropping {len} cached bytes at {start} of inode {}", id.0);
        match self.notifier.inval_inode(INodeNo(id.0), start, len) {
            // The mount has ended, and its pages with it.
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(()),
            dropped => dropped,
        }
    }
}

impl Drop for MappedWrite<'_> {
    fn drop(&mut self) {
        self.0.write_backs.lock().under_way.remove(&self.1);
        self.0.write_backs_changed.notify(usize::MAX);
    }
}
