//! Open files, and which class pays for what is done through them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use fuser::{FopenFlags, OpenFlags};
use parking_lot::Mutex;

use super::errno::Result;
use super::known::KnownInodes;
use super::negotiate::Abilities;
use super::pseudo::backend_id;
use super::recent::Recent;
use super::reply::Opened;
use super::request::{Target, is_mappable};
use super::trails::Trail;
use crate::backend::{Backend, InodeId, LoadedInode, is_program};
use crate::classify::{Caller, CallerIdentity, Classifier, PastCaller};
use crate::config::ClassId;
use crate::runtime::{Nanos, Runtime};
use crate::throttle::Pass;

/// On a volume, each takes about 1.3 KiB with its inode.
const MOST_REMEMBERED: usize = 16_384;
/// A longer path is looked up at each request, so that an open file's memory has a bound.
const MAX_KEPT_PATH_BYTES: usize = 1024;

pub struct OpenFiles<B: Backend> {
    backend: B,
    runtime: Runtime,
    classifier: Arc<Classifier>,
    known: Arc<KnownInodes<B::Inode>>,
    states: Recent<FileState<B>>,
    /// Advances whenever the path of an open file may have changed.
    paths_version: AtomicU64,
    longest_wait: Option<Nanos>,
    counts_reads: AtomicBool,
    maps_direct_files: AtomicBool,
}

pub struct FileState<B: Backend> {
    pub file: B::File,
    pub trail: Trail,
    /// Who pays for what the kernel itself does with the file: writing the pages of a mapping back,
    /// or serving a loop device.
    last_user: Mutex<Option<PastCaller>>,
    path: Mutex<KnownPath>,
}

/// An open that can no longer fail.
pub struct Prepared<B: Backend> {
    pub state: FileState<B>,
    how: FopenFlags,
}

/// Only looked up if a rule asks for it. A file that loses its name keeps its last path.
#[derive(Clone, Default)]
struct KnownPath {
    as_of_version: Option<u64>,
    path: Option<Arc<[u8]>>,
}

impl<B: Backend> FileState<B> {
    fn new(inode: B::Inode) -> Self {
        Self {
            file: B::file(inode),
            trail: Trail::default(),
            last_user: Mutex::default(),
            path: Mutex::default(),
        }
    }

    pub fn inode(&self) -> &B::Inode {
        B::inode_of(&self.file)
    }
}

impl<B: Backend> OpenFiles<B> {
    /// `longest_wait` is for how long a limit may hold a request.
    pub fn new(
        backend: B,
        runtime: Runtime,
        classifier: Arc<Classifier>,
        known: Arc<KnownInodes<B::Inode>>,
        longest_wait: Option<Nanos>,
    ) -> Self {
        Self {
            states: Recent::for_backend(&backend, MOST_REMEMBERED),
            backend,
            runtime,
            classifier,
            known,
            paths_version: AtomicU64::new(0),
            longest_wait,
            counts_reads: AtomicBool::new(false),
            maps_direct_files: AtomicBool::new(false),
        }
    }

    pub fn adapt_to(&self, kernel: Abilities) {
        (self.maps_direct_files).store(kernel.maps_direct_files, Ordering::Relaxed);
    }

    /// The part of an open that can fail. [`OpenFiles::add`] completes it.
    pub async fn prepare(
        &self,
        opener: &CallerIdentity,
        inode: B::Inode,
        flags: i32,
    ) -> Result<Prepared<B>> {
        let state = FileState::new(inode);
        opener.take_over(&mut state.last_user.lock());
        // This finds the path too, which a temporary file may lose before its first write.
        let pass = self.pass_for(opener, &state, 0).await;
        self.backend.open(&pass, &state.file, flags).await?;
        let how = self.kernel_flags(&pass, state.inode(), flags);
        Ok(Prepared { state, how })
    }

    fn kernel_flags(&self, opener: &Pass, inode: &B::Inode, flags: i32) -> FopenFlags {
        let reads = flags & libc::O_ACCMODE != libc::O_WRONLY;
        // Mapping a file that is open past the cache drops all of its pages, whoever uses them.
        let may_be_shared_library =
            || inode.metadata().permissions & 0o111 != 0 && self.known.is_open(inode.id());
        // A foreign backend has a page cache of its own, so what is only written needs no second.
        let foreign = self.backend.foreign();
        let needs_no_cache = foreign.is_some_and(|it| it.recheck == 0 || !reads);
        // It appends each piece of a write by itself, and only the cache sends those in order.
        let needs_order = foreign.is_some() && flags & libc::O_APPEND != 0;
        let is_direct = (opener.spares_page_cache || needs_no_cache)
            && !needs_order
            && self.maps_direct_files.load(Ordering::Relaxed)
            && !(is_program(flags) || reads && may_be_shared_library());
        let outside_change = inode.outside_change();
        // Another open file could use the pages before this open has dropped them.
        if let Some(change) = outside_change.filter(|_| !self.known.is_open(inode.id())) {
            inode.note_caught_up(change);
        }
        let drops_pages = outside_change.is_some()
            || reads && !opener.spares_page_cache && self.counts_reads.load(Ordering::Relaxed);
        let mut how = FopenFlags::empty();
        how.set(FopenFlags::FOPEN_DIRECT_IO, is_direct);
        how.set(FopenFlags::FOPEN_KEEP_CACHE, !drops_pages);
        // Flushing is how `close` learns that the pages of a mapping could not be kept, and how a
        // foreign backend learns that locks end.
        let flushes = is_mappable(flags) || self.backend.foreign().is_some();
        how.set(FopenFlags::FOPEN_NOFLUSH, !flushes);
        how
    }

    /// The inode's look-up has to be counted by now.
    pub fn add(
        &self,
        caller: Caller,
        opener: &CallerIdentity,
        Prepared { state, how }: Prepared<B>,
        flags: i32,
    ) -> Opened {
        let id = state.inode().id();
        self.known.count_open(id, is_mappable(flags), caller);
        if is_mappable(flags) || self.known.may_be_mapped(id) {
            self.classifier.note_mappable(opener, id.0);
        }
        let handle = self.states.new_handle();
        self.states.add(handle, opener.uid(), state);
        Opened(handle, how)
    }

    /// Gives the file's state, unless that was dropped for lack of room.
    pub fn release(&self, target: Target, flags: OpenFlags) -> Option<Arc<FileState<B>>> {
        (self.known).count_release(InodeId(target.inode.0), is_mappable(flags.0));
        let state = self.states.remove(target.handle)?;
        self.backend.release(&state.file);
        Some(state)
    }

    /// The inode of each open file, and the class that has used it last.
    pub fn all(&self) -> impl Iterator<Item = (ClassId, B::Inode)> {
        self.states.all().into_iter().filter_map(|state| {
            let user = self.classifier.recall(&state.last_user.lock().clone()?);
            Some((user.likely_class(), state.inode().clone()))
        })
    }

    pub fn release_all(&self) {
        self.states.clear();
    }

    /// The daemon does not hear of a read from the page cache, which `strictatime` has to count.
    /// So with `true`, each open for reading drops the file's cached pages.
    pub fn count_reads(&self, counts: bool) {
        self.counts_reads.store(counts, Ordering::Relaxed);
    }

    pub fn note_changed_paths(&self) {
        self.paths_version.fetch_add(1, Ordering::Release);
    }

    /// The open file, and the pass for moving `bytes` through it. That goes by the caller and not by
    /// the opener, since open files are inherited.
    pub async fn for_call(
        &self,
        caller: &CallerIdentity,
        target: Target,
        bytes: u64,
    ) -> Result<(Pass, Arc<FileState<B>>)> {
        let state = self.get(caller, target).await?;
        let works_for = caller.take_over(&mut state.last_user.lock());
        let pass = match works_for {
            None => self.pass_for(caller, &state, bytes).await,
            Some(user) => {
                // The process that set a loop device up exits at once. So only this state remembers
                // it, and its end must not end the call.
                self.states.keep_longest(target.handle);
                let user = self.classifier.recall(&user);
                let pass = self.pass_for(&user, &state, bytes).await;
                Pass { fate: None, ..pass }
            }
        };
        Ok((pass, state))
    }

    /// The open file, and the pass of whoever last used it.
    pub async fn for_write_back(&self, target: Target) -> Result<(Arc<FileState<B>>, Pass)> {
        let state = self.states.get(target.handle);
        let user = match state.and_then(|state| state.last_user.lock().clone()) {
            Some(user) => self.classifier.recall(&user),
            None => {
                let mapper = self.known.mapper(InodeId(target.inode.0));
                self.classifier.identify(mapper).await
            }
        };
        let state = self.get(&user, target).await?;
        let pass = self.pass_for(&user, &state, 0).await;
        let pass = (self.classifier).for_write_back(pass, target.inode.0, user.uid());
        Ok((state, pass))
    }

    /// `payer` pays for loading a file whose state has been dropped for lack of room.
    async fn get(&self, payer: &CallerIdentity, target: Target) -> Result<Arc<FileState<B>>> {
        if let Some(state) = self.states.get(target.handle) {
            return Ok(state);
        }
        // Boxed, to keep the future of every request small.
        let inode = Box::pin(async {
            let pass = pass_to_find_file(payer);
            Result::Ok(self.backend.inode(&pass, backend_id(target.inode)?).await?)
        });
        let state = FileState::new(inode.await?);
        Ok(self.states.add(target.handle, payer.uid(), state))
    }

    async fn pass_for(&self, user: &CallerIdentity, state: &FileState<B>, bytes: u64) -> Pass {
        if user.needs_path() && state.path.lock().as_of_version != self.paths_version() {
            // Boxed, to keep the future of every request small.
            let path = Box::pin(self.find_path(user, state)).await;
            return self.pass_at(user, path.as_deref(), bytes);
        }
        let path = user.needs_path().then(|| state.path.lock().path.clone());
        self.pass_at(user, path.flatten().as_deref(), bytes)
    }

    fn pass_at(&self, user: &CallerIdentity, path: Option<&[u8]>, bytes: u64) -> Pass {
        let mut pass = user.pass(path);
        if bytes > 0 {
            user.count(&pass, bytes);
        }
        pass.overdue_at = self.overdue_at();
        pass
    }

    fn paths_version(&self) -> Option<u64> {
        Some(self.paths_version.load(Ordering::Acquire))
    }

    async fn find_path(&self, user: &CallerIdentity, state: &FileState<B>) -> Option<Arc<[u8]>> {
        let mut known = state.path.lock().clone();
        known.as_of_version = self.paths_version();
        let pass = pass_to_find_file(user);
        // Damage to a directory must not keep anyone from a file that is open.
        if let Ok(Some(path)) = self.backend.path(&pass, state.inode()).await {
            known.path = Some(path.into());
        }
        if known.path.as_deref().map_or(0, <[u8]>::len) <= MAX_KEPT_PATH_BYTES {
            *state.path.lock() = known.clone();
        }
        known.path
    }

    /// When a request that arrives now has to be let past its limits.
    fn overdue_at(&self) -> Option<Nanos> {
        self.longest_wait.map(|span| self.runtime.now() + span)
    }
}

/// It does not fail with its user, since a write may have to outlast the process that made it.
fn pass_to_find_file(user: &CallerIdentity) -> Pass {
    Pass::of(user.likely_class())
}
