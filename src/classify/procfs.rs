//! What `/proc` says about a thread, read in ways that cannot hang a request.

use std::fs::File;
use std::io::Read;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use tokio::sync::Semaphore;

use super::cgroups::{self, Cgroup};
use super::proc_root;
use super::status::Status;
use crate::config::{IoClass, IoPriority, PROCESS_NAME_BYTES};
use crate::runtime::{MILLISECOND, Nanos, Runtime};

const SLOW_READ_TIMEOUT: Nanos = 250 * MILLISECOND;
const MAX_SLOW_READS: usize = 64;
const MAX_ANCESTORS: usize = 256;

/// Reading it takes no lock that a thread can hold while it waits for the daemon.
pub fn status(tid: u32) -> Option<Status> {
    proc_root::read(&format!("{tid}/status")).map(|bytes| Status::of(&bytes))
}

/// One of the thread's files. The caller has to know that reading it takes no lock.
pub fn text(tid: u32, file: &str) -> Option<String> {
    String::from_utf8(proc_root::read(&format!("{tid}/{file}"))?).ok()
}

pub fn own_text(file: &str) -> Option<String> {
    String::from_utf8(proc_root::read(&format!("self/{file}"))?).ok()
}

/// The process, its parent, and so on up.
pub fn lineage(pid: u32) -> impl Iterator<Item = u32> {
    let parent_of = |pid: &u32| status(*pid).map(|status| status.parent_pid());
    std::iter::successors(Some(pid), parent_of).take(MAX_ANCESTORS)
}

/// The daemon's id for the thread that `viewer` knows as `tid`.
pub fn translate(viewer: u32, tid: u32) -> Option<u32> {
    if status(viewer)?.depth() <= 1 {
        return Some(tid);
    }
    // From Linux 6.11.
    let get_pid_from_namespace = nix::request_code_read!(0xb7, 6, size_of::<libc::c_int>());
    let namespace = proc_root::open(&format!("{viewer}/ns/pid"))?;
    // SAFETY: the request takes an integer and touches no memory of ours.
    let ours = unsafe {
        libc::ioctl(
            namespace.as_raw_fd(),
            get_pid_from_namespace,
            u64::from(tid),
        )
    };
    u32::try_from(ours).ok()
}

pub fn name(tid: u32) -> Option<Vec<u8>> {
    let mut name = proc_root::read(&format!("{tid}/comm"))?;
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
        let file = proc_root::open(&format!("{tid}/comm"))?;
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
    /// The whole of a name that the kernel has cut short.
    pub long_name: Option<Vec<u8>>,
    pub cgroups: Vec<Cgroup>,
}

impl SlowFacts {
    pub fn read(tid: u32, name: &[u8], finds_delegations: bool) -> Self {
        let exe = proc_root::read_link(&format!("{tid}/exe")).map(|exe| {
            // A program that an upgrade replaced while it ran keeps its class.
            exe.strip_suffix(b" (deleted)").unwrap_or(&exe).to_vec()
        });
        Self {
            long_name: long_name(tid, name, exe.as_deref()),
            exe,
            cgroups: cgroups::of_thread(tid, finds_delegations),
        }
    }
}

/// A process is named after the file that was run, which for a script is among the arguments.
fn long_name(tid: u32, name: &[u8], exe: Option<&[u8]>) -> Option<Vec<u8>> {
    if name.len() < PROCESS_NAME_BYTES {
        return None;
    }
    let mut arguments = Vec::new();
    let file = proc_root::open(&format!("{tid}/cmdline"))?;
    file.take(4096).read_to_end(&mut arguments).ok()?;
    let paths = arguments.split(|byte| *byte == 0).chain(exe);
    let mut names = paths.filter_map(|path| path.rsplit(|byte| *byte == b'/').next());
    let whole = names.find(|whole| whole.starts_with(name) && whole.len() <= 255);
    whole.map(<[u8]>::to_vec)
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
