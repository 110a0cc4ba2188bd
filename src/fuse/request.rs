//! How a request says what it is about.

use fuser::{FileHandle, INodeNo};

/// A name in a directory.
pub struct Name {
    pub directory: INodeNo,
    pub bytes: Vec<u8>,
}

/// An open file.
#[derive(Clone, Copy)]
pub struct Target {
    pub inode: INodeNo,
    pub handle: FileHandle,
}

/// The kernel names a lock owner only in direct I/O. `O_DIRECT` among the flags tells less, since
/// such a file can be mapped too.
#[derive(Clone, Copy, PartialEq)]
pub enum Route {
    PageCache,
    Direct,
}

/// Whether a mapping can write through a handle with these flags.
pub fn is_mappable(flags: i32) -> bool {
    flags & libc::O_ACCMODE == libc::O_RDWR
}
