//! What `/proc` says of the sender of a request.

use super::procfs;
use super::status::Status;
pub use crate::throttle::Caller;

impl Caller {
    pub fn is_named(self, name: &str) -> bool {
        procfs::name(self.tid).is_some_and(|its| its == name.as_bytes())
    }

    /// Whether a signal would end a wait that any signal may end, such as that for a lock.
    pub fn is_interrupted(self) -> bool {
        let has_signal = |status: Status| {
            (status.signals("SigPnd") | status.signals("ShdPnd")) & !status.signals("SigBlk") != 0
        };
        procfs::status(self.tid).is_some_and(has_signal)
    }
}
