//! The credential that every call carries.

use std::sync::Arc;

use crate::config::{ClassId, FileRate, Tier};
use crate::qos::{Direction, Flow, Stream};
use crate::runtime::Nanos;

/// The thread that sent a request, and the ids with which it acted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
    /// A thread's id; 0 if the thread is outside the mount's pid namespace.
    pub tid: u32,
}

/// What has become of a caller that waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Killed,
    /// It cannot finish exiting until the call ends. The kernel drops signals to such a process,
    /// so there is no telling whether somebody has tried to kill it.
    Exiting,
    Exited,
}

/// Tells what has become of one caller, or gives `None` while it is well.
pub type FateCheck = Arc<dyn Fn() -> Option<Fate> + Send + Sync>;

/// What a waiting call does about its caller's fate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relief {
    Fail,
    /// It goes on beyond its class's limit and share of the cache, and later calls wait for that.
    Overdraw,
}

/// Says which class a call is charged to.
#[derive(Clone, Default)]
pub struct Pass {
    pub(crate) class: ClassId,
    /// `None` for the daemon's own work.
    pub(crate) caller: Option<Caller>,
    /// The rates and tier of the file that the call is about.
    pub(crate) read_rate: Option<FileRate>,
    pub(crate) write_rate: Option<FileRate>,
    pub(crate) tier: Option<Tier>,
    /// Asked now and then while the call is throttled.
    pub(crate) fate: Option<FateCheck>,
    /// The call must not fail with its caller, as the write-back of mapped pages must not. If the
    /// caller is dying, it passes the limit as debt, so that the caller can exit.
    pub(crate) outlives_caller: bool,
    /// The call goes on as debt if its caller exits without waiting for it, as an asynchronous
    /// write does. It still fails if the caller is killed.
    pub(crate) outlasts_exit: bool,
    /// From this time on the call goes on as debt, however its caller fares.
    pub(crate) overdue_at: Option<Nanos>,
    /// Reading a hole passes the limits by. The kernel reads a mapped page before a program can
    /// change it, so a writer would otherwise pay twice.
    pub(crate) spares_holes: bool,
    /// Reading leaves the access time alone, as with `O_NOATIME`.
    pub(crate) spares_atime: bool,
    /// The class has `page_cache = false`.
    pub(crate) spares_page_cache: bool,
    /// The program counts on a cache and on read-ahead, and gets neither from the kernel.
    pub(crate) is_unbuffered: bool,
    /// A write belongs at the end of the file, even if that is not where the kernel takes it to be.
    pub(crate) appends: bool,
    /// A sync need not store the file's times, as with `fdatasync`.
    pub(crate) spares_times: bool,
}

impl Pass {
    pub(crate) fn of(class: ClassId) -> Self {
        Self {
            class,
            ..Self::default()
        }
    }

    pub(crate) fn caller_fate(&self) -> Option<Fate> {
        self.fate.as_ref()?()
    }

    /// `None` if the call is to wait on.
    pub(crate) fn relief(&self, now: Nanos) -> Option<Relief> {
        let is_overdue = self.overdue_at.is_some_and(|at| at <= now);
        match self.caller_fate() {
            None => is_overdue.then_some(Relief::Overdraw),
            // Nobody is kept from exiting, so there is no reason to hurry.
            Some(Fate::Exited) if self.outlives_caller => is_overdue.then_some(Relief::Overdraw),
            Some(_) if self.outlives_caller => Some(Relief::Overdraw),
            Some(Fate::Exiting) if self.outlasts_exit => Some(Relief::Overdraw),
            Some(_) => Some(Relief::Fail),
        }
    }

    /// Where the data that it writes is counted in the cache.
    pub(crate) fn flow(&self) -> Flow {
        Flow::new(self.class, self.write_rate)
    }

    /// What the policy is told about `file`, with each request in `direction`.
    pub(crate) fn stream(&self, file: u64, direction: Direction) -> Stream {
        let rate = self.file_rate(direction);
        Stream { file, rate }
    }

    /// A file may be held to its rate, and what is read ahead stays queued after it is closed. So
    /// it gets no more than a second's worth.
    pub(crate) fn most_read_ahead_bytes(&self) -> u64 {
        self.read_rate.map_or(u64::MAX, FileRate::bytes_per_second)
    }

    pub(crate) fn file_rate(&self, direction: Direction) -> Option<FileRate> {
        match direction {
            Direction::Read => self.read_rate,
            Direction::Write => self.write_rate,
        }
    }

    pub(crate) fn clear_file_rate(&mut self, direction: Direction) {
        match direction {
            Direction::Read => self.read_rate = None,
            Direction::Write => self.write_rate = None,
        }
    }
}
