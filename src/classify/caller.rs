//! What a request says of its sender.

use super::procfs;

/// The thread that sent a request, and the ids with which it acted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
    /// A thread's id; 0 if the thread is outside the mount's pid namespace.
    pub tid: u32,
}

impl Caller {
    pub fn is_named(self, name: &str) -> bool {
        procfs::name(self.tid).is_some_and(|its| its == name.as_bytes())
    }
}
