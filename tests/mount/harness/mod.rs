//! What the tests share: commands, volumes and tenants that end even if a test fails or hangs.

mod aio;
mod cgroups;
mod host;
mod kernel_fs;
mod loop_device;
mod requests;
mod ring;
mod tenant;
mod volume;

use std::ffi::OsStr;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

pub use aio::{Aio, aligned};
pub use cgroups::Cgroups;
pub use host::Host;
pub use kernel_fs::{KERNEL_KINDS, KernelFs};
pub use loop_device::LoopDevice;
pub use requests::{all_requests, requests, traced};
pub use ring::transfer_at_once;
pub use tenant::{Mapping, Tenant};
pub use volume::{Mount, Volume};

pub const QOSFS: &str = env!("CARGO_BIN_EXE_qosfs");
pub const MIB: usize = 1 << 20;

/// Only a hang takes this long, even on a loaded machine.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// A command that is killed if it hangs.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("timeout");
    let seconds = PATIENCE.as_secs().to_string();
    command.args(["--signal=KILL", &seconds]).arg(program);
    command.env("LC_ALL", "C").stdin(Stdio::null());
    command
}

/// For root: a command of the user `uid`, whose only group has the same number.
pub fn command_as(uid: u32, program: impl AsRef<OsStr>) -> Command {
    let mut command = command(program);
    command.uid(uid).gid(uid);
    command
}

pub fn qosfs(subcommand: &str) -> Command {
    let mut command = command(QOSFS);
    command.arg(subcommand);
    command
}

pub trait Run {
    /// Gives the standard output, or the standard error if the command fails.
    fn outcome(&mut self) -> Result<String, String>;

    #[track_caller]
    fn succeeds(&mut self) -> String {
        match self.outcome() {
            Ok(output) => output,
            Err(complaint) => panic!("the command failed: {complaint}"),
        }
    }

    #[track_caller]
    fn fails_saying(&mut self, phrases: &[&str]) {
        let complaint = self.outcome().expect_err("the command succeeded");
        for phrase in phrases {
            assert!(complaint.contains(phrase), "no {phrase:?} in: {complaint}");
        }
    }
}

impl Run for Command {
    fn outcome(&mut self) -> Result<String, String> {
        let output = self.output().unwrap();
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        match output.status.success() {
            true => Ok(text(&output.stdout)),
            false => Err(format!("{}({})", text(&output.stderr), output.status)),
        }
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut has_happened: impl FnMut() -> bool) {
    let start = Instant::now();
    while !has_happened() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Bytes that differ from block to block, and are the same at every call.
pub fn pattern(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}

/// Makes the next read of `path` go to the daemon.
pub fn drop_page_cache(path: &std::path::Path) {
    use nix::fcntl::{PosixFadviseAdvice::POSIX_FADV_DONTNEED, posix_fadvise};
    let file = std::fs::File::open(path).unwrap();
    // The advice passes over pages that are dirty or busy.
    wait_until("no page is cached", || {
        posix_fadvise(&file, 0, 0, POSIX_FADV_DONTNEED).unwrap();
        cached_bytes(path) == 0
    });
}

/// How much of the file is in the page cache.
pub fn cached_bytes(path: &std::path::Path) -> usize {
    let file = &std::fs::File::open(path).unwrap();
    // SAFETY: the mapping is never read.
    let mapping = unsafe { memmap2::MmapOptions::new().map_copy_read_only(file) }.unwrap();
    let mut pages = vec![0u8; mapping.len().div_ceil(4096)];
    let start = mapping.as_ptr().cast_mut().cast();
    // SAFETY: there is a byte for each page of the mapping.
    assert_eq!(
        unsafe { libc::mincore(start, mapping.len(), pages.as_mut_ptr()) },
        0
    );
    pages.iter().filter(|page| *page & 1 != 0).count() * 4096
}
