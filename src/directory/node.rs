//! What is known of one file below, for as long as the kernel or a job refers to it.

use std::num::NonZeroU64;
use std::ops::Range;
use std::os::fd::AsFd;
use std::sync::atomic::{
    AtomicBool, AtomicU32, AtomicU64,
    Ordering::{Relaxed, SeqCst},
};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant, SystemTime};

use dashmap::DashMap;
use foldhash::fast::RandomState;
use parking_lot::Mutex;
use rustix::fs::{Advice, fadvise};
use rustix::io::{Errno, Result};
use tokio::sync::RwLock;

use super::calls::Call;
use super::credentials::Subject;
use super::descriptor::Descriptor;
use super::status::{Identity, Status};
use super::threads::CallKind;
use crate::backend::{InodeId, Kind, Metadata, OutsideChange, Owner};

/// The least that the page cache below reads or writes.
pub const PAGE_BYTES: u64 = 4096;
/// The coarsest clock of a file system has this tick.
const SETTLES_IN: Duration = Duration::from_secs(1);
/// Each file has this much of the addresses by which the scheduler tells a seek from a stream.
const ADDRESS_BITS: u32 = 40;

pub type Table = DashMap<InodeId, Weak<Node>, RandomState>;

pub struct Node {
    pub id: InodeId,
    pub identity: Identity,
    pub mount: Mount,
    pub opens: AtomicU32,
    /// Whether it has been overwritten in parts of pages. Each such write needs the old page.
    pub is_patched: AtomicBool,
    /// After the furthest byte that has been read or written. The kernel has no page beyond.
    pub used_bytes: AtomicU64,
    generation: u32,
    table: Arc<Table>,
    state: Mutex<State>,
    /// Held for the whole of a change.
    changing: Mutex<()>,
    write_outs: OnceLock<Arc<RwLock<()>>>,
}

/// The mount below that has a file.
#[derive(Clone, Copy)]
pub struct Mount {
    pub id: u64,
    pub is_local: bool,
}

/// Where a file was seen last.
#[derive(Clone)]
pub struct Place {
    pub directory: Arc<Node>,
    pub name: Arc<[u8]>,
    pub as_of: Instant,
}

struct State {
    /// `None` for the root, and for a file that has never had a name.
    place: Option<Place>,
    metadata: Metadata,
    as_of: Instant,
    is_changing: bool,
    /// How many changes by others have been seen, and with how many the kernel has caught up.
    outside_changes: (u32, u32),
    /// Until a look after this time, each counts as having seen a change.
    settles_at: Option<Instant>,
    descriptors: Vec<Weak<Descriptor>>,
    kept: Option<Arc<Descriptor>>,
    losses: Losses,
}

/// Failures to write the file's data out. The kernel below has told those to the daemon, and so
/// will not tell them to the `fsync` that follows.
#[derive(Clone, Copy, Default)]
struct Losses {
    count: u32,
    last: Option<Errno>,
    is_reported: bool,
}

impl Node {
    pub fn new(
        table: &Arc<Table>,
        (id, generation): (InodeId, u32),
        identity: Identity,
        mount: Mount,
        status: &Status,
    ) -> Self {
        Self {
            id,
            identity,
            mount,
            opens: AtomicU32::new(0),
            is_patched: AtomicBool::new(false),
            used_bytes: AtomicU64::new(0),
            generation,
            table: table.clone(),
            state: Mutex::new(State {
                place: None,
                metadata: status.metadata,
                as_of: status.as_of,
                is_changing: false,
                outside_changes: (0, 0),
                settles_at: settling_time(status),
                descriptors: Vec::new(),
                kept: None,
                losses: Losses::default(),
            }),
            changing: Mutex::new(()),
            write_outs: OnceLock::new(),
        }
    }

    pub fn is_directory(&self) -> bool {
        self.identity.kind == Kind::Directory
    }

    pub fn metadata(&self) -> Metadata {
        let state = self.state.lock();
        Metadata {
            id: self.id,
            generation: self.generation,
            parent: (state.place.as_ref()).map_or(InodeId::ROOT, |place| place.directory.id),
            ..state.metadata
        }
    }

    pub fn has_no_name(&self) -> bool {
        self.state.lock().metadata.links == 0
    }

    /// A call about this file that moves no data.
    pub fn call(&self, kind: CallKind) -> Call {
        let Metadata {
            uid,
            gid,
            permissions,
            ..
        } = self.state.lock().metadata;
        let takes_bits = matches!(kind, CallKind::Change | CallKind::Write) && !self.is_directory();
        let call = Call {
            kind,
            subject: Subject {
                owner: Owner { uid, gid },
                has_set_id: false,
            },
            is_local: self.mount.is_local,
            bytes: 0,
        };
        call.with_mode(if takes_bits { permissions } else { 0 })
    }

    /// Where the scheduler is to take the byte at `offset` to be.
    pub fn address(&self, offset: u64) -> u64 {
        (self.id.0 << ADDRESS_BITS | (offset % (1 << ADDRESS_BITS))) & (u64::MAX >> 1)
    }

    pub fn place(&self) -> Option<Place> {
        self.state.lock().place.clone()
    }

    pub fn is_at(&self, directory: &Arc<Node>, name: &[u8]) -> bool {
        (self.state.lock().place.as_ref())
            .is_some_and(|it| Arc::ptr_eq(&it.directory, directory) && *it.name == *name)
    }

    /// A look-up that a rename has overtaken changes nothing.
    pub fn set_place(&self, place: Place) {
        let mut state = self.state.lock();
        let is_newer = (state.place.as_ref()).is_none_or(|known| known.as_of <= place.as_of);
        let old = is_newer.then(|| state.place.replace(place));
        drop(state);
        drop(old);
    }

    /// Takes in a look at the file, unless a change through the mount may have come after it.
    pub fn observe(&self, status: &Status) {
        let mut state = self.state.lock();
        if !state.is_changing && status.as_of >= state.as_of {
            let stamp = |it: &Metadata| (it.size, it.modified, it.changed);
            let differs = stamp(&state.metadata) != stamp(&status.metadata);
            if differs || state.settles_at.is_some() {
                state.outside_changes.0 = state.outside_changes.0.wrapping_add(1);
                state.settles_at = match differs {
                    true => settling_time(status),
                    false => state.settles_at.filter(|time| *time > status.as_of),
                };
            }
            (state.metadata, state.as_of) = (status.metadata, status.as_of);
        }
    }

    /// Looks at the file before and after `change`, which tells that one from those of others.
    pub fn changing<T>(&self, fd: impl AsFd, change: impl FnOnce() -> Result<T>) -> Result<T> {
        let _only_change = self.changing.lock();
        self.observe(&Status::without_server(&fd)?);
        self.state.lock().is_changing = true;
        let outcome = change();
        let after = Status::without_server(&fd);
        let mut state = self.state.lock();
        if let Ok(after) = after {
            (state.metadata, state.as_of) = (after.metadata, after.as_of);
        }
        state.is_changing = false;
        outcome
    }

    /// For a file that cannot be looked at any more.
    pub fn count_lost_name(&self) {
        let mut state = self.state.lock();
        state.as_of = Instant::now();
        state.metadata.links = match self.is_directory() {
            true => 0,
            false => state.metadata.links.saturating_sub(1),
        };
    }

    /// For a file that has just been made through the mount.
    pub fn settle(&self) {
        let mut state = self.state.lock();
        (state.settles_at, state.outside_changes) = (None, (0, 0));
    }

    pub fn note_outside_change(&self) {
        let (seen, _) = &mut self.state.lock().outside_changes;
        *seen = seen.wrapping_add(1);
    }

    pub fn outside_change(&self) -> Option<OutsideChange> {
        let (seen, caught_up) = self.state.lock().outside_changes;
        (seen != caught_up).then(|| OutsideChange {
            number: seen,
            cached_bytes: self.used_bytes.load(SeqCst),
        })
    }

    pub fn note_caught_up(&self, change: OutsideChange) {
        self.state.lock().outside_changes.1 = change.number;
    }

    /// Lets other calls reach the file through `descriptor` for as long as that lives.
    pub fn share(&self, descriptor: &Arc<Descriptor>) {
        let descriptors = &mut self.state.lock().descriptors;
        if descriptors.len() == descriptors.capacity() {
            descriptors.retain(|it| it.strong_count() > 0);
        }
        descriptors.push(Arc::downgrade(descriptor));
    }

    pub fn descriptor(&self) -> Option<Arc<Descriptor>> {
        let state = self.state.lock();
        let shared = || state.descriptors.iter().rev().find_map(Weak::upgrade);
        state.kept.clone().or_else(shared)
    }

    /// While one does, the file's slot cannot pass to another.
    pub fn descriptor_exists(&self) -> bool {
        let state = self.state.lock();
        state.kept.is_some() || state.descriptors.iter().any(|it| it.strong_count() > 0)
    }

    pub fn writable_descriptor(&self) -> Option<Arc<Descriptor>> {
        let all = self.state.lock().descriptors.clone();
        (all.iter().rev().filter_map(Weak::upgrade)).find(|it| it.is_writable)
    }

    /// Keeps a descriptor open, in place of any other.
    pub fn keep(&self, descriptor: Option<Arc<Descriptor>>) {
        let _old = std::mem::replace(&mut self.state.lock().kept, descriptor);
    }

    /// Waves of write-back share it. A sync has it alone, and so waits for those under way.
    pub fn write_outs(&self) -> Arc<RwLock<()>> {
        self.write_outs.get_or_init(Arc::default).clone()
    }

    /// Has the kernel below drop those of the file's pages that end within `bytes`. The kernel above
    /// has them too. It blocks.
    pub fn drop_pages(&self, file: &Descriptor, bytes: Range<u64>) {
        let [start, end] = [bytes.start, bytes.end].map(|at| at - at % PAGE_BYTES);
        if !self.is_patched.load(Relaxed)
            && let Some(len) = NonZeroU64::new(end.saturating_sub(start))
        {
            _ = fadvise(file, start, Some(len), Advice::DontNeed);
        }
    }

    pub fn note_loss(&self, errno: Errno) {
        let losses = &mut self.state.lock().losses;
        (losses.count, losses.last) = (losses.count + 1, Some(errno));
        losses.is_reported = false;
    }

    /// How many losses a new open is not to hear of. As in Linux, it hears of one that nobody has.
    pub fn past_losses(&self) -> u32 {
        let losses = self.state.lock().losses;
        losses.count.saturating_sub(u32::from(!losses.is_reported))
    }

    /// Fails if there has been a loss beyond the `heard` ones, which then include it.
    pub fn report_losses(&self, heard: &mut u32) -> Result<()> {
        let losses = &mut self.state.lock().losses;
        let is_new = std::mem::replace(heard, losses.count) != losses.count;
        losses.is_reported |= is_new;
        losses.last.filter(|_| is_new).map_or(Ok(()), Err)
    }
}

/// Times tell a change only if it comes in a later tick of the clock than the last, and they move
/// before the data does. So a file that has just been changed may change further unseen.
fn settling_time(status: &Status) -> Option<Instant> {
    let age = SystemTime::now().duration_since(status.metadata.changed.into());
    (age.unwrap_or_default() < SETTLES_IN).then(|| status.as_of + SETTLES_IN)
}

impl Drop for Node {
    fn drop(&mut self) {
        (self.table).remove_if(&self.id, |_, known| known.strong_count() == 0);
        // One by one, since a deep tree would overflow the stack.
        let mut place = self.state.get_mut().place.take();
        while let Some(mut last) = place.and_then(|it| Arc::into_inner(it.directory)) {
            place = last.state.get_mut().place.take();
        }
    }
}
