//! Notices that a throttled caller is being killed.
//!
//! Once the daemon has read a request, even SIGKILL waits for the reply, and `fuser` does not
//! pass interrupts on. The thread's pending signals are the only sign.

use std::sync::Arc;

use super::procfs::Status;

const fn bit(signal: libc::c_int) -> u64 {
    1 << (signal - 1)
}

/// By default these are ignored, or stop or continue the process.
const NOT_FATAL: u64 = bit(libc::SIGCHLD)
    | bit(libc::SIGCONT)
    | bit(libc::SIGSTOP)
    | bit(libc::SIGTSTP)
    | bit(libc::SIGTTIN)
    | bit(libc::SIGTTOU)
    | bit(libc::SIGURG)
    | bit(libc::SIGWINCH);

pub type Check = Arc<dyn Fn() -> bool + Send + Sync>;

/// `None` for a caller that `/proc` does not show.
pub fn check_for(tid: u32, pid: u32) -> Option<Check> {
    // A thread may exit and leave asynchronous requests for the rest of its process to collect.
    let check =
        move || Status::read(tid).map_or_else(|| has_exited(pid), |status| is_ending(&status));
    (pid != 0).then(|| Arc::new(check) as Check)
}

fn has_exited(pid: u32) -> bool {
    matches!(std::fs::exists(format!("/proc/{pid}")), Ok(false))
}

/// Programs do not expect EINTR from a file, so a signal with a handler does not count. Ctrl-C
/// is the exception: `dd` and every Python script catch it only in order to exit.
pub fn is_ending(status: &Status) -> bool {
    let pending = status.signals("SigPnd") | status.signals("ShdPnd");
    let handled = status.signals("SigCgt") & !bit(libc::SIGINT);
    pending & !(status.signals("SigBlk") | status.signals("SigIgn") | handled | NOT_FATAL) != 0
}
