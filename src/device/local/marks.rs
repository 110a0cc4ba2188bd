//! How the process that holds a device tells other qosfs processes which bytes it uses, and that it
//! is closing. It does so by read locks on bytes far beyond any device's end.
//!
//! A read lock needs no right to write and never blocks, others can ask whether it is there, and it
//! ends when its holder dies.

use std::fs::File;
use std::ops::Range;

use nix::fcntl::{FcntlArg, fcntl};

/// One locked byte from here on stands for one sector that is in use.
const FIRST_BYTE: i64 = 1 << 62;
const SECTOR_BYTES: u64 = 512;

pub(super) struct Mark(Range<i64>);

impl Mark {
    /// The holder will soon let go.
    pub const CLOSING: Self = Self(i64::MAX - 1..i64::MAX);

    pub fn in_use(bytes: Range<u64>) -> Self {
        let place = |sector| FIRST_BYTE + sector as i64;
        let first = place(bytes.start / SECTOR_BYTES);
        Self(first..place(bytes.end.div_ceil(SECTOR_BYTES)).max(first + 1))
    }

    pub fn put_on(&self, file: &File) -> nix::Result<()> {
        fcntl(file, FcntlArg::F_OFD_SETLK(&self.lock(libc::F_RDLCK))).map(drop)
    }

    /// Has another open of the same file put this mark on it, or one that overlaps?
    pub fn is_on(&self, file: &File) -> bool {
        let mut lock = self.lock(libc::F_WRLCK);
        // A lock on the whole file is no mark.
        fcntl(file, FcntlArg::F_OFD_GETLK(&mut lock)).is_ok()
            && i32::from(lock.l_type) == libc::F_RDLCK
            && lock.l_start >= FIRST_BYTE
    }

    fn lock(&self, kind: libc::c_int) -> libc::flock {
        libc::flock {
            l_type: kind as libc::c_short,
            l_whence: libc::SEEK_SET as libc::c_short,
            l_start: self.0.start,
            l_len: self.0.end - self.0.start,
            l_pid: 0,
        }
    }
}
