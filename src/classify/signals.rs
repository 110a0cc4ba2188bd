//! Notices that a throttled caller is being killed.
//!
//! Once the daemon has read a request, even SIGKILL waits for the reply, and `fuser` does not
//! pass interrupts on. The thread's pending signals are the only sign.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::procfs::Status;
use crate::throttle::Fate;

/// A thread may have thousands of asynchronous calls waiting, and they all ask.
const ANSWER_LASTS: Duration = Duration::from_millis(50);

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

pub type Check = Arc<dyn Fn() -> Option<Fate> + Send + Sync>;

/// `None` for a caller that `/proc` does not show.
pub fn check_for(tid: u32, pid: u32) -> Option<Check> {
    let last = Mutex::new(None::<(Instant, Option<Fate>)>);
    let check = move || {
        let mut last = last.lock();
        last.take_if(|(asked, _)| asked.elapsed() > ANSWER_LASTS);
        last.get_or_insert_with(|| (Instant::now(), look_up(tid, pid)))
            .1
    };
    (pid != 0).then(|| Arc::new(check) as Check)
}

fn look_up(tid: u32, pid: u32) -> Option<Fate> {
    match Status::read(tid) {
        Some(status) => fate_by(&status),
        // A thread may exit and leave asynchronous requests for the rest of its process to collect.
        None => {
            matches!(std::fs::exists(format!("/proc/{pid}")), Ok(false)).then_some(Fate::Exited)
        }
    }
}

/// Programs do not expect EINTR from a file, so a signal with a handler does not count. Ctrl-C
/// is the exception: `dd` and every Python script catch it only in order to exit.
pub fn fate_by(status: &Status) -> Option<Fate> {
    let pending = (status.signals("SigPnd") | status.signals("ShdPnd"))
        & !(status.signals("SigBlk") | status.signals("SigIgn") | NOT_FATAL);
    if pending & !status.signals("SigCgt") != 0 {
        return Some(Fate::Killed);
    }
    (pending & bit(libc::SIGINT) != 0).then_some(Fate::Interrupted)
}
