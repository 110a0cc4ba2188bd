//! A process with a name of its own, so that a `process` rule classes it without root's help.

use std::ffi::CString;
use std::fs::File;
use std::num::NonZeroUsize;
use std::os::fd::RawFd;
use std::panic::{AssertUnwindSafe, catch_unwind};

use nix::sys::mman::{MapFlags, ProtFlags, mmap};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, fork, setgid, setgroups, setuid};

use super::wait_until;

/// Dropping it kills the process.
pub struct Tenant {
    pid: Pid,
    status: Option<WaitStatus>,
}

impl Tenant {
    /// Runs `work` in a copy of this process that has none of its open files.
    pub fn start(name: &str, work: impl FnOnce()) -> Self {
        let name = CString::new(name).unwrap();
        // SAFETY: the C library keeps its allocator usable after a fork, and `work` takes no
        // lock that it shares with the threads left behind.
        match unsafe { fork() }.unwrap() {
            ForkResult::Parent { child } => Self {
                pid: child,
                status: None,
            },
            ForkResult::Child => {
                // SAFETY: the child never returns to the owners of these descriptors.
                unsafe { libc::syscall(libc::SYS_close_range, 3, RawFd::MAX, 0) };
                let named = nix::sys::prctl::set_name(&name).is_ok();
                let failed = !named || catch_unwind(AssertUnwindSafe(work)).is_err();
                // SAFETY: ends the child without the parent's destructors.
                unsafe { libc::_exit(failed.into()) }
            }
        }
    }

    #[track_caller]
    pub fn run(name: &str, work: impl FnOnce()) {
        Self::start(name, work).succeeds();
    }

    /// For root: runs `work` as the user `uid`, in the group of that number and in `groups`.
    #[track_caller]
    pub fn run_as(uid: u32, groups: &[u32], work: impl FnOnce()) {
        let groups: Vec<_> = groups.iter().map(|&gid| gid.into()).collect();
        Self::run("user", || {
            setgroups(&groups).unwrap();
            setgid(uid.into()).unwrap();
            setuid(uid.into()).unwrap();
            work();
        });
    }

    pub fn pid(&self) -> Pid {
        self.pid
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.pid, signal).unwrap();
    }

    pub fn is_running(&mut self) -> bool {
        if self.status.is_none() {
            let status = waitpid(self.pid, Some(WaitPidFlag::WNOHANG)).unwrap();
            self.status = (status != WaitStatus::StillAlive).then_some(status);
        }
        self.status.is_none()
    }

    #[track_caller]
    pub fn wait(mut self) -> WaitStatus {
        wait_until("the tenant has ended", || !self.is_running());
        self.status.unwrap()
    }

    #[track_caller]
    pub fn succeeds(self) {
        let success = WaitStatus::Exited(self.pid, 0);
        assert_eq!(self.wait(), success, "the tenant failed");
    }
}

impl Drop for Tenant {
    fn drop(&mut self) {
        if self.is_running() {
            self.signal(Signal::SIGKILL);
        }
    }
}

/// A shared mapping of a whole file. It lasts until the process ends, so it is for tenants.
pub struct Mapping(pub &'static mut [u8]);

impl Mapping {
    pub fn of(file: &File) -> Self {
        let len = NonZeroUsize::new(file.metadata().unwrap().len() as usize).unwrap();
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: the kernel picks a free address, and the range is never unmapped.
        Self(unsafe {
            let start = mmap(None, len, access, MapFlags::MAP_SHARED, file, 0).unwrap();
            std::slice::from_raw_parts_mut(start.as_ptr().cast(), len.get())
        })
    }
}
