//! What `statx` says of a file below, and the id that it has here.

use std::os::fd::{AsFd, AsRawFd};
use std::time::Instant;

use rustix::fs::{AtFlags, StatxFlags, StatxTimestamp, makedev, statx};
use rustix::io::{Errno, Result};
use twox_hash::XxHash3_64;

use crate::backend::{InodeId, Kind, Metadata, Timestamp};

/// The ids from here on are for files whose own numbers cannot serve.
const FIRST_MADE_UP: u64 = InodeId::FIRST_RESERVED.0 / 2;

/// A file's place in the tables below, which a later file may get too.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Slot {
    /// The same file may be allowed less through another mount, so there it counts as another.
    pub mount: u64,
    pub device: u64,
    pub number: u64,
}

#[derive(Clone, Copy)]
pub struct Status {
    pub slot: Slot,
    /// Its ids and its generation are yet to be filled in.
    pub metadata: Metadata,
    /// Just before the question was asked.
    pub as_of: Instant,
}

impl Status {
    pub fn of(fd: impl AsFd) -> Result<Self> {
        Self::ask(fd, b"", AtFlags::EMPTY_PATH)
    }

    /// As far as this machine knows. To learn more, NFS would first send all of the file's data.
    pub fn without_server(fd: impl AsFd) -> Result<Self> {
        Self::ask(fd, b"", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC)
    }

    pub fn at(directory: impl AsFd, name: &[u8]) -> Result<Self> {
        Self::ask(directory, name, AtFlags::SYMLINK_NOFOLLOW)
    }

    fn ask(fd: impl AsFd, name: &[u8], how: AtFlags) -> Result<Self> {
        let as_of = Instant::now();
        let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME | StatxFlags::MNT_ID;
        let found = statx(fd, name, how | AtFlags::NO_AUTOMOUNT, wanted)?;
        let time = |time: StatxTimestamp| Timestamp {
            seconds: time.tv_sec,
            nanos: time.tv_nsec,
        };
        let has_birth = found.stx_mask & StatxFlags::BTIME.bits() != 0;
        let metadata = Metadata {
            id: InodeId::default(),
            kind: Kind::from_mode(found.stx_mode.into()).ok_or(Errno::IO)?,
            permissions: u32::from(found.stx_mode) & !libc::S_IFMT,
            uid: found.stx_uid,
            gid: found.stx_gid,
            links: found.stx_nlink,
            rdev: makedev(found.stx_rdev_major, found.stx_rdev_minor) as u32,
            size: found.stx_size,
            allocated_bytes: found.stx_blocks.saturating_mul(512),
            accessed: time(found.stx_atime),
            modified: time(found.stx_mtime),
            changed: time(found.stx_ctime),
            created: if has_birth {
                time(found.stx_btime)
            } else {
                Timestamp::default()
            },
            generation: 0,
            parent: InodeId::ROOT,
        };
        let slot = Slot {
            mount: found.stx_mnt_id,
            device: makedev(found.stx_dev_major, found.stx_dev_minor),
            number: found.stx_ino,
        };
        Ok(Self {
            slot,
            metadata,
            as_of,
        })
    }
}

/// Tells a file from every other, past or present.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Identity {
    pub slot: Slot,
    pub kind: Kind,
    birth: Timestamp,
    handle: u64,
}

impl Identity {
    /// `status` is that of `fd`.
    pub fn of(status: &Status, fd: impl AsFd) -> Self {
        Self::by_birth(status).unwrap_or_else(|| Self::with_handle(status, hash_of_handle(fd)))
    }

    /// `None` where files have no time of birth.
    pub fn by_birth(status: &Status) -> Option<Self> {
        (status.metadata.created != Timestamp::default()).then(|| Self::with_handle(status, 0))
    }

    fn with_handle(status: &Status, handle: u64) -> Self {
        Self {
            slot: status.slot,
            kind: status.metadata.kind,
            birth: status.metadata.created,
            handle,
        }
    }
}

/// A file handle has a generation in it. It is 0 where there are no handles that last.
fn hash_of_handle(fd: impl AsFd) -> u64 {
    /// The kinds that FUSE makes, which change whenever the kernel has forgotten the file.
    const OF_FUSE: [i32; 2] = [0x81, 0x82];
    #[repr(C)]
    struct Handle {
        len: u32,
        kind: i32,
        bytes: [u8; libc::MAX_HANDLE_SZ as usize],
    }
    let mut handle = Handle {
        len: libc::MAX_HANDLE_SZ as u32,
        kind: 0,
        bytes: [0; _],
    };
    let mut mount = 0i32;
    // SAFETY: the name ends in a zero, and the handle has the room that it announces.
    let failure = unsafe {
        let (fd, how) = (fd.as_fd().as_raw_fd(), libc::AT_EMPTY_PATH);
        let call = libc::SYS_name_to_handle_at;
        libc::syscall(call, fd, c"".as_ptr(), &mut handle, &mut mount, how)
    };
    match failure == 0 && !OF_FUSE.contains(&handle.kind) {
        true => XxHash3_64::oneshot(&handle.bytes),
        false => 0,
    }
}

impl Slot {
    /// A file keeps its number if it is on the source's own device. Those of other mounts and
    /// subvolumes would clash with these, so they get a hash.
    pub fn number_beside(self, root: Self) -> u64 {
        let usable = InodeId::ROOT.0 + 1..FIRST_MADE_UP;
        if (self.mount, self.device) == (root.mount, root.device) && usable.contains(&self.number) {
            return self.number;
        }
        let bytes = [self.mount, self.device, self.number].map(u64::to_le_bytes);
        FIRST_MADE_UP | (XxHash3_64::oneshot(bytes.as_flattened()) % FIRST_MADE_UP)
    }

    pub fn id_beside(self, root: Self) -> InodeId {
        match self == root {
            true => InodeId::ROOT,
            false => InodeId(self.number_beside(root)),
        }
    }

    /// The number that the root shows.
    pub fn number_as_root(self) -> u64 {
        match self.number == InodeId::ROOT.0 {
            true => self.number,
            false => self.number_beside(self),
        }
    }
}
