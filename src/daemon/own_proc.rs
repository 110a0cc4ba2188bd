//! The `/proc` that this process started with.
//!
//! After `--namespace`, the name `/proc` may lead to that of a container, where this process is unknown.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::Context;
use nix::dir::{Dir, Entry};
use nix::fcntl::{OFlag, openat, readlinkat};
use nix::sched::{CloneFlags, setns};
use nix::sys::stat::Mode;

pub const REQUIREMENT: &str = "cannot read /proc/self; mount the /proc of this pid namespace, \
    or reach another mount namespace with --namespace";

static DIRECTORY: OnceLock<File> = OnceLock::new();
static IS_HIDDEN: AtomicBool = AtomicBool::new(false);

pub fn directory() -> io::Result<BorrowedFd<'static>> {
    if let Some(directory) = DIRECTORY.get() {
        return Ok(directory.as_fd());
    }
    let opened = File::open("/proc")?;
    Ok(DIRECTORY.get_or_init(|| opened).as_fd())
}

/// Whether the name `/proc` leads to one where this process is unknown.
pub fn is_hidden() -> bool {
    IS_HIDDEN.load(Relaxed)
}

pub fn open(path: &str, flags: OFlag) -> io::Result<File> {
    Ok(openat(directory()?, path, flags | OFlag::O_CLOEXEC, Mode::empty())?.into())
}

pub fn read_to_string(path: &str) -> io::Result<String> {
    io::read_to_string(open(path, OFlag::O_RDONLY)?)
}

/// The processes in `.`, or the descriptors in `PID/fd`.
pub fn numbers_in(path: &str) -> io::Result<Vec<i32>> {
    let mut listing = Dir::from_fd(open(path, OFlag::O_RDONLY)?.into())?;
    let number = |entry: Entry| entry.file_name().to_str().ok()?.parse().ok();
    Ok(listing.iter().flatten().filter_map(number).collect())
}

/// Where a link such as `PID/fd/3` leads, for those who may know.
pub fn target_of(link: &str) -> Option<PathBuf> {
    Some(readlinkat(directory().ok()?, link).ok()?.into())
}

/// The descriptors of a process as paths, or none if it has ended or is another user's.
pub fn descriptors_of(pid: i32) -> impl Iterator<Item = String> {
    let numbers = numbers_in(&format!("{pid}/fd")).unwrap_or_default();
    numbers.into_iter().map(move |it| format!("{pid}/fd/{it}"))
}

/// Moves the process, which must have one thread, to another mount namespace. It keeps its
/// working directory if that exists there.
pub fn enter_namespace(namespace: &Path) -> anyhow::Result<()> {
    let enter = || {
        directory()?;
        let here = std::env::current_dir();
        setns(File::open(namespace)?, CloneFlags::CLONE_NEWNS)?;
        IS_HIDDEN.store(!Path::new("/proc/self").exists(), Relaxed);
        drop(here.and_then(std::env::set_current_dir));
        io::Result::Ok(())
    };
    enter().with_context(|| {
        format!(
            "cannot enter {} (only root can, and it has to be like /proc/PID/ns/mnt)",
            namespace.display()
        )
    })
}
