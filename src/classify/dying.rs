//! Finds the dying processes that wait for the write-back of mapped pages.
//!
//! Such a process waits in the kernel, in `munmap`, `msync`, `close`, `exec` or `exit`, and the
//! write-back does not name it. It may have made no request at all, if it inherited the mapping. So
//! while write-back waits, a thread looks through all processes for those that cannot finish dying.

use std::sync::Arc;
use std::time::{Duration, Instant};

use dashmap::DashMap;
use nix::errno::Errno;
use nix::unistd::Pid;
use parking_lot::Mutex;

use super::signals::fate_of_process;
use super::{proc_root, procfs};
use crate::throttle::{Fate, Pass};

/// A process counts as stuck only if it is still dying after this long.
const STUCK_AFTER: Duration = Duration::from_millis(100);
/// For how long the result of a search is trusted.
const FINDINGS_LAST: Duration = Duration::from_millis(500);
/// On a machine with many processes, searching takes at most this part of a thread's time.
const SEARCH_TIME_DIVISOR: u32 = 5;
const FEWEST_TO_SWEEP: usize = 1024;

/// A set of inode numbers in constant space. It may hold more than was put in.
#[derive(Clone, Copy, Default)]
struct InodeSet([u64; 16]);

impl InodeSet {
    fn place(inode: u64) -> (usize, u64) {
        ((inode / 64 % 16) as usize, 1 << (inode % 64))
    }

    fn insert(&mut self, inode: u64) {
        let (word, bit) = Self::place(inode);
        self.0[word] |= bit;
    }

    fn contains(&self, inode: u64) -> bool {
        let (word, bit) = Self::place(inode);
        self.0[word] & bit != 0
    }
}

/// A process that cannot finish dying, with the files that it and each of its ancestors have
/// opened.
struct Stuck {
    uid: u32,
    files: Vec<InodeSet>,
}

#[derive(Default)]
pub struct Dying {
    /// The files, of those that may be mapped, that each process has opened.
    openers: DashMap<u32, InodeSet>,
    /// How many `openers` lived when the dead were last swept out.
    living_openers: Mutex<usize>,
    search: Mutex<StuckSearch>,
}

#[derive(Default)]
struct StuckSearch {
    is_under_way: bool,
    found: Option<(Instant, Vec<Stuck>)>,
}

impl Dying {
    /// Makes `pass` tell of a dying caller whenever a dying process may be waiting for `inode`.
    pub fn watch(self: Arc<Self>, mut pass: Pass, inode: u64, last_uid: u32) -> Pass {
        let last_user = pass.fate.take();
        let fate = move || {
            let fate = last_user.as_ref().and_then(|check| check());
            // If the last user has exited, a child that inherited the file no longer has it among
            // its ancestors. Any dying process of the same user may then be that child.
            let heir_uid = (fate == Some(Fate::Exited)).then_some(last_uid);
            let is_awaited = self.may_wait_for(inode, heir_uid);
            is_awaited.then_some(Fate::Exiting).or(fate)
        };
        pass.fate = Some(Arc::new(fate));
        pass.outlives_caller = true;
        pass
    }

    pub fn note_open(&self, pid: u32, inode: u64) {
        if let Some(mut files) = self.openers.get_mut(&pid) {
            return files.insert(inode);
        }
        self.openers.entry(pid).or_default().insert(inode);
        let mut living = self.living_openers.lock();
        if self.openers.len() >= FEWEST_TO_SWEEP.max(2 * *living) {
            let probe = |pid: u32| nix::sys::signal::kill(Pid::from_raw(pid as i32), None);
            self.openers
                .retain(|pid, _| probe(*pid) != Err(Errno::ESRCH));
            *living = self.openers.len();
        }
    }

    /// Whether a stuck process may be waiting for `inode`, or is of the user `heir_uid`. It answers
    /// from the last search without waiting, and starts the next.
    fn may_wait_for(self: &Arc<Self>, inode: u64, heir_uid: Option<u32>) -> bool {
        let mut search = self.search.lock();
        if !search.is_under_way {
            let dying = self.clone();
            let thread = std::thread::Builder::new().name("qosfs-dying".into());
            search.is_under_way = thread.spawn(move || dying.search()).is_ok();
        }
        search.found.take_if(|(at, _)| at.elapsed() > FINDINGS_LAST);
        let mut stuck = search.found.iter().flat_map(|(_, stuck)| stuck);
        stuck.any(|it| heir_uid == Some(it.uid) || it.files.iter().any(|set| set.contains(inode)))
    }

    fn search(&self) {
        let is_dying =
            |pid: &u32| matches!(fate_of_process(*pid), Some(Fate::Killed | Fate::Exiting));
        let started = Instant::now();
        let suspects: Vec<u32> = proc_root::ids_in(".").filter(is_dying).collect();
        let rest = started.elapsed() * (SEARCH_TIME_DIVISOR - 1);
        std::thread::sleep(STUCK_AFTER);
        let stuck = suspects.into_iter().filter(is_dying);
        let stuck = stuck.filter_map(|pid| self.describe(pid)).collect();
        self.search.lock().found = Some((Instant::now(), stuck));
        std::thread::sleep(rest.saturating_sub(STUCK_AFTER));
        self.search.lock().is_under_way = false;
    }

    fn describe(&self, pid: u32) -> Option<Stuck> {
        let (uid, _) = procfs::status(pid)?.file_ids()?;
        let files = procfs::lineage(pid).filter_map(|pid| Some(*self.openers.get(&pid)?));
        Some(Stuck {
            uid,
            files: files.collect(),
        })
    }
}
