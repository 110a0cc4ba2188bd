//! The directory that is served, and the ways to a file from a descriptor of it.

use std::ffi::CString;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use nix::mount::MsFlags;
use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags, fstatfs, fstatvfs, open, openat, readlinkat, readlinkat_raw};
use rustix::io::{Errno, Result};
use rustix::path::DecInt;

const OWN_DESCRIPTORS: &str = "/proc/self/fd";
const ROOT_PATH_LASTS: Duration = Duration::from_millis(10);
/// The flags of a mount that take something away from its users, as `statvfs` and `mount` have them.
const RESTRICTIONS: [(u64, libc::c_ulong); 4] = [
    (0x2, libc::MS_NOSUID),
    (0x4, libc::MS_NODEV),
    (0x8, libc::MS_NOEXEC),
    (0x2000, libc::MS_NOSYMFOLLOW),
];
/// Kinds of file systems, by their numbers in `statfs`.
const EXT4: u32 = 0xef53;
const XFS: u32 = 0x5846_5342;
/// Any other may have a server, or a daemon.
const LOCAL_KINDS: [u32; 7] = [
    EXT4,
    XFS,
    0x9123_683e, // btrfs
    0x0102_1994, // tmpfs
    0x2fc1_2fc1, // ZFS
    0xf2f5_2010, // F2FS
    0xca45_1a4e, // bcachefs
];

pub struct Source {
    path: PathBuf,
    /// Opened before the mount, which may cover the path.
    root: OwnedFd,
    /// Where the root was last seen, and when. The source itself may be renamed.
    root_path: Mutex<Option<(Arc<[u8]>, Instant)>>,
    own_descriptors: OwnedFd,
    restrictions: MsFlags,
}

impl Source {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let directory = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let cannot_serve = || format!("cannot serve {}; name a directory", path.display());
        let path = path.canonicalize().with_context(cannot_serve)?;
        let root = open(&path, directory, Mode::empty()).with_context(cannot_serve)?;
        let own_descriptors = open(OWN_DESCRIPTORS, directory, Mode::empty())
            .context("serving a directory needs the /proc of the daemon's own pid namespace")?;
        Ok(Self {
            restrictions: restrictions_of(&root)?,
            path,
            root,
            root_path: Mutex::default(),
            own_descriptors,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// A mount without these would let users run or open what they cannot below.
    pub fn restrictions(&self) -> MsFlags {
        self.restrictions
    }

    pub(super) fn root(&self) -> BorrowedFd<'_> {
        self.root.as_fd()
    }

    /// False for a directory that has been moved out of the source, or is too deep to tell.
    pub(super) fn contains(&self, directory: impl AsFd) -> bool {
        let mut room = [MaybeUninit::uninit(); libc::PATH_MAX as usize];
        let (links, name) = self.link_to(directory);
        let Ok((path, _)) = readlinkat_raw(links, name, &mut room) else {
            return false;
        };
        let is_under = |root: &[u8]| {
            path.strip_prefix(root)
                .is_some_and(|it| it.starts_with(b"/"))
        };
        let known = self.root_path.lock().clone();
        if known.is_some_and(|(root, as_of)| as_of.elapsed() < ROOT_PATH_LASTS && is_under(&root)) {
            return true;
        }
        let ((links, name), now) = (self.link_to(&self.root), Instant::now());
        readlinkat(links, name, Vec::new()).is_ok_and(|root| {
            *self.root_path.lock() = Some((root.as_bytes().into(), now));
            is_under(root.as_bytes())
        })
    }

    /// A directory and a name in it that lead to the very file of `fd`, even to a symbolic link.
    /// Many calls take no descriptor that was opened with `O_PATH`.
    pub(super) fn link_to(&self, fd: impl AsFd) -> (BorrowedFd<'_>, DecInt) {
        (self.own_descriptors.as_fd(), DecInt::from_fd(fd))
    }

    /// With the thread's present rights.
    pub(super) fn reopen(&self, fd: impl AsFd, flags: OFlags) -> Result<OwnedFd> {
        let (links, name) = self.link_to(fd);
        openat(links, name, flags | OFlags::CLOEXEC, Mode::empty())
    }
}

/// As [`Source::link_to`], for the calls that take no directory either.
pub fn path_to(fd: impl AsFd) -> CString {
    let path = format!("{OWN_DESCRIPTORS}/{}", fd.as_fd().as_raw_fd());
    CString::new(path).expect("it has no zero")
}

/// Opens nothing but the name itself: no link is followed, and no device is touched.
pub fn pin(directory: impl AsFd, name: &[u8]) -> Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    openat(directory, name, flags, Mode::empty())
}

pub fn restrictions_of(fd: impl AsFd) -> Result<MsFlags> {
    let flags = fstatvfs(fd)?.f_flag.bits();
    let set = RESTRICTIONS.iter().filter(|(shown, _)| flags & shown != 0);
    Ok(set
        .map(|(_, flag)| MsFlags::from_bits_retain(*flag))
        .collect())
}

pub fn is_local(fd: impl AsFd) -> Result<bool> {
    Ok(LOCAL_KINDS.contains(&(fstatfs(fd)?.f_type as u32)))
}

pub fn flushes_at_any_sync(fd: impl AsFd) -> Result<bool> {
    Ok([EXT4, XFS].contains(&(fstatfs(fd)?.f_type as u32)))
}

pub fn from_nix(errno: nix::errno::Errno) -> Errno {
    Errno::from_raw_os_error(errno as i32)
}
