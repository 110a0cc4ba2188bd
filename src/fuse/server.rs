//! What the requests of one mount share. Each part owns its state; this file puts them together.

use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use event_listener::Event;
use fuser::Notifier;
use parking_lot::Mutex;

use super::known::KnownInodes;
use super::listings::Listings;
use super::mappings::Mappings;
use super::negotiate::rule_out_congestion;
use super::open_files::OpenFiles;
use super::page_cache::PageCache;
use super::parked::Parking;
use super::polling::Polling;
use super::pseudo_files::PseudoFiles;
use super::reply::CacheTime;
use super::spill::{MakeTemporaryFile, Spill};
use super::trails::Sweeper;
use super::turns::Turns;
use crate::backend::{Atime, Backend, InodeId, Owner};
use crate::classify::Classifier;
use crate::governor::Governor;
use crate::runtime::{MILLISECOND, Nanos, Runtime};
use crate::stats::{DaemonReadout, Readout};

/// What the daemon has found out about the mount and the machine.
pub struct Setup {
    /// The mount point.
    pub directory: PathBuf,
    /// Who mounts.
    pub owner: Owner,
    /// How many threads read the kernel's requests.
    pub threads: usize,
    /// For how long a limit may hold a request, if the kernel has a timeout.
    pub longest_wait: Option<Nanos>,
    /// Whether the mount's type is `fuseblk`.
    pub is_blkdev: bool,
    /// Whether umount(8) can read the mount table.
    pub has_mount_table: bool,
    /// For the data of requests that wait.
    pub make_temporary_file: MakeTemporaryFile,
}

pub struct Server<B: Backend> {
    pub backend: B,
    pub governor: Arc<Governor>,
    pub classifier: Arc<Classifier>,
    pub mappings: Mappings<B>,
    /// The daemon notes here what the stats are to say of it.
    pub history: Mutex<DaemonReadout>,
    pub(super) known: Arc<KnownInodes<B::Inode>>,
    pub(super) files: OpenFiles<B>,
    pub(super) listings: Listings<B>,
    pub(super) cache: CacheTime,
    pub(super) pseudo_files: PseudoFiles,
    pub(super) page_cache: Arc<PageCache>,
    pub(super) sweeper: Arc<Sweeper>,
    pub(super) parking: Parking,
    pub(super) polling: Polling,
    pub(super) turns: Turns,
    pub(super) is_blkdev: bool,
    pub(super) has_mount_table: bool,
    /// Files share these by their ids.
    lock_ends: [Event; 64],
    owner_uid: u32,
    syncs_names: AtomicBool,
    calls: AtomicUsize,
    closing: AtomicBool,
}

impl<B: Backend> Server<B> {
    /// `governor` is the one that admits the calls of `backend`.
    pub fn new(backend: B, governor: Arc<Governor>, setup: Setup) -> Self {
        let runtime = || governor.runtime().clone();
        let classifier = Arc::new(Classifier::new(governor.clone(), setup.owner.uid));
        let (known, page_cache) = (Arc::new(KnownInodes::new()), PageCache::new());
        let label = setup.directory.to_string_lossy().into_owned();
        Self {
            mappings: Mappings {
                backend: backend.clone(),
                governor: governor.clone(),
                classifier: classifier.clone(),
                known: known.clone(),
                page_cache: page_cache.clone(),
                directory: setup.directory,
            },
            files: OpenFiles::new(
                backend.clone(),
                runtime(),
                classifier.clone(),
                known.clone(),
                setup.longest_wait,
            ),
            listings: Listings::new(&backend),
            cache: CacheTime::for_backend(backend.foreign()),
            lock_ends: std::array::from_fn(|_| Event::new()),
            pseudo_files: PseudoFiles::new(runtime(), page_cache.clone(), setup.owner, label),
            sweeper: Sweeper::new(runtime(), page_cache.clone()),
            parking: Parking::new(Spill::new(setup.make_temporary_file)),
            polling: Polling::new(runtime(), setup.threads),
            turns: Turns::new(runtime(), &governor.config()),
            is_blkdev: setup.is_blkdev,
            has_mount_table: setup.has_mount_table,
            history: Mutex::default(),
            owner_uid: setup.owner.uid,
            syncs_names: AtomicBool::new(false),
            calls: AtomicUsize::new(0),
            closing: AtomicBool::new(false),
            backend,
            governor,
            classifier,
            known,
            page_cache,
        }
    }

    /// Call it before the first request. `kernel` is the mount's descriptor of /dev/fuse, and
    /// `device` its major and minor number.
    pub fn connect(&self, kernel: OwnedFd, notifier: Notifier, device: (u32, u32)) {
        rule_out_congestion(device);
        self.page_cache.connect(notifier, device);
        self.polling.connect(kernel);
    }

    pub fn runtime(&self) -> &Runtime {
        self.governor.runtime()
    }

    /// Takes the classes that the governor has now.
    pub fn reconfigure(&self) {
        self.turns.reconfigure(&self.governor.config());
        self.classifier.reconfigure();
    }

    /// The stats, as far as the user `uid` may see them.
    pub(super) fn readout(&self, uid: u32) -> Readout {
        let mut readout = self.backend.readout();
        self.classifier.add_processes(&mut readout, uid);
        readout.daemon = self.history.lock().clone();
        let daemon = &mut readout.daemon;
        // The kernel marks the link, so this need not touch the file system that has the binary.
        let is_replaced = |path: PathBuf| path.as_os_str().as_bytes().ends_with(b" (deleted)");
        daemon.binary_replaced = std::env::current_exe().is_ok_and(is_replaced);
        if ![0, self.owner_uid].contains(&uid) {
            // An error quotes the class file, which the user may not be allowed to read.
            let events = daemon.last_reload.iter_mut().chain(&mut daemon.last_scrub);
            events.for_each(|event| event.error = None);
        }
        readout
    }

    pub fn set_atime(&self, files: Atime, directories: Atime) {
        self.files.count_reads(files == Atime::Always);
        self.backend.set_atime(files, directories);
    }

    /// Sets whether a change of names has to be durable before it returns.
    pub fn set_syncs_names(&self, syncs: bool) {
        self.syncs_names.store(syncs, SeqCst);
    }

    pub(super) fn syncs_names(&self) -> bool {
        self.syncs_names.load(SeqCst)
    }

    /// Whether the backend has the directory [`InodeId::SNAPSHOTS`].
    pub(super) fn has_snapshots(&self) -> bool {
        self.backend.foreign().is_none()
    }

    /// The number that `stat` and listings show for an inode.
    pub(super) fn shown_id(&self, id: InodeId) -> InodeId {
        match self.backend.foreign() {
            Some(foreign) if id == InodeId::ROOT => InodeId(foreign.root_number),
            _ => id,
        }
    }

    /// Rings when a lock on the file may have ended.
    pub(super) fn lock_ends(&self, id: InodeId) -> &Event {
        &self.lock_ends[id.0 as usize % self.lock_ends.len()]
    }

    pub(super) fn begin_call(&self) {
        self.calls.fetch_add(1, SeqCst);
    }

    pub(super) fn end_call(&self) {
        self.calls.fetch_sub(1, SeqCst);
    }

    pub(super) fn calls_under_way(&self) -> usize {
        self.calls.load(SeqCst)
    }

    pub fn is_closing(&self) -> bool {
        self.closing.load(SeqCst)
    }

    /// Refuses new calls, lets those under way end, and lets go of every file and inode.
    pub async fn close(&self) {
        self.closing.store(true, SeqCst);
        while self.calls.load(SeqCst) > 0 {
            self.runtime().sleep(MILLISECOND).await;
        }
        self.files.release_all();
        self.listings.release_all();
        self.pseudo_files.release_all();
        self.known.forget_all();
    }
}
