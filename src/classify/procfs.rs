//! What `/proc` says about a thread, read in ways that cannot hang a request.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use tokio::sync::Semaphore;

use crate::config::{IoClass, IoPriority};
use crate::runtime::{MILLISECOND, Nanos, Runtime};

const SLOW_READ_TIMEOUT: Nanos = 250 * MILLISECOND;
const MAX_SLOW_READS: usize = 64;

/// `/proc/TID/status`. Reading it takes no lock that a thread can hold while it waits for us.
pub struct Status(pub(super) String);

impl Status {
    pub fn read(tid: u32) -> Option<Self> {
        let mut bytes = Vec::with_capacity(4096);
        File::open(format!("/proc/{tid}/status"))
            .ok()?
            .read_to_end(&mut bytes)
            .ok()?;
        Some(Self(String::from_utf8_lossy(&bytes).into_owned()))
    }

    /// The kernel escapes line ends in the thread's name, so a name cannot forge a field.
    fn field(&self, key: &str) -> &str {
        self.0
            .lines()
            .find_map(|line| line.strip_prefix(key)?.strip_prefix(':'))
            .unwrap_or("")
            .trim()
    }

    fn numbers(&self, key: &str) -> impl Iterator<Item = u32> {
        self.field(key)
            .split_whitespace()
            .filter_map(|number| number.parse().ok())
    }

    pub fn pid(&self) -> u32 {
        self.numbers("Tgid").next().unwrap_or(0)
    }

    pub fn parent_pid(&self) -> u32 {
        self.numbers("PPid").next().unwrap_or(0)
    }

    /// The user and group that count for files, which are the ones that FUSE reports.
    pub fn file_ids(&self) -> Option<(u32, u32)> {
        self.numbers("Uid").nth(3).zip(self.numbers("Gid").nth(3))
    }

    pub fn groups(&self) -> impl Iterator<Item = u32> {
        self.numbers("Groups")
    }

    /// The effective ones, a bit each.
    pub fn capabilities(&self) -> u64 {
        u64::from_str_radix(self.field("CapEff"), 16).unwrap_or(0)
    }

    /// A set of signals, with signal 1 in the lowest bit.
    pub fn signals(&self, key: &str) -> u64 {
        u64::from_str_radix(self.field(key), 16).unwrap_or(0)
    }
}

/// One of the thread's files. The caller has to know that reading it takes no lock.
pub fn text(tid: u32, file: &str) -> Option<String> {
    fs::read_to_string(format!("/proc/{tid}/{file}")).ok()
}

pub fn own_text(file: &str) -> Option<String> {
    fs::read_to_string(format!("/proc/self/{file}")).ok()
}

pub fn name(tid: u32) -> Option<Vec<u8>> {
    let mut name = fs::read(format!("/proc/{tid}/comm")).ok()?;
    name.pop_if(|last| *last == b'\n');
    Some(name)
}

pub fn io_priority(tid: u32) -> IoPriority {
    const WHO_PROCESS: libc::c_int = 1;
    const CLASS_SHIFT: u32 = 13;
    // SAFETY: the call takes two integers and touches no memory of ours.
    let raw = unsafe { libc::syscall(libc::SYS_ioprio_get, WHO_PROCESS, tid) };
    let raw = usize::try_from(raw).unwrap_or(0);
    IoPriority {
        class: IoClass::numbered(raw >> CLASS_SHIFT).unwrap_or_default(),
        level: Some(raw as u8 & 7),
    }
}

/// An open `comm` file. It stays with its thread even if the id is given to another, so one
/// short read tells of an exit, a reused id, and an `exec` of another program.
pub struct NameWatch {
    file: File,
    name: [u8; 16],
}

impl NameWatch {
    pub fn set(tid: u32) -> Option<Self> {
        let file = File::open(format!("/proc/{tid}/comm")).ok()?;
        Some(Self {
            name: Self::read(&file)?,
            file,
        })
    }

    fn read(file: &File) -> Option<[u8; 16]> {
        let mut name = [0; 16];
        file.read_at(&mut name, 0).ok().map(|_| name)
    }

    pub fn is_alive(&self) -> bool {
        Self::read(&self.file).is_some()
    }

    pub fn is_unchanged(&self) -> bool {
        Self::read(&self.file) == Some(self.name)
    }
}

/// What can only be read under locks that a thread in `exec` may hold while it waits for us.
#[derive(Clone, Default)]
pub struct SlowFacts {
    pub exe: Option<Vec<u8>>,
    /// The thread's place in each cgroup hierarchy.
    pub cgroups: Vec<Vec<u8>>,
}

impl SlowFacts {
    pub fn read(tid: u32) -> Self {
        let exe = fs::read_link(format!("/proc/{tid}/exe")).ok().map(|exe| {
            let exe = exe.into_os_string().into_vec();
            // A program that an upgrade replaced while it ran keeps its class.
            exe.strip_suffix(b" (deleted)").unwrap_or(&exe).to_vec()
        });
        let lines = fs::read(format!("/proc/{tid}/cgroup")).unwrap_or_default();
        let paths = lines
            .split(|byte| *byte == b'\n')
            .filter_map(|line| line.splitn(3, |byte| *byte == b':').nth(2));
        Self {
            exe,
            cgroups: paths.map(<[u8]>::to_vec).collect(),
        }
    }
}

/// Gives each read that may block a thread of its own, so that a stuck one delays no other.
pub struct SlowReader {
    runtime: Runtime,
    threads: Arc<Semaphore>,
}

impl SlowReader {
    pub fn new(runtime: Runtime) -> Self {
        Self {
            runtime,
            threads: Arc::new(Semaphore::new(MAX_SLOW_READS)),
        }
    }

    /// `None` if `read` did not finish in time.
    pub async fn run<T: Send + 'static>(
        &self,
        read: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        let attempt = async {
            let permit = self.threads.clone().acquire_owned().await;
            let (send, result) = oneshot::channel();
            let thread = std::thread::Builder::new().name("qosfs-proc".into());
            let work = move || {
                // The request may have stopped waiting.
                let _ = send.send(read());
                drop(permit);
            };
            thread.spawn(work).ok()?;
            result.await.ok()
        };
        self.runtime
            .until(self.runtime.now() + SLOW_READ_TIMEOUT, attempt)
            .await?
    }
}
