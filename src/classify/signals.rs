//! Notices that a waiting caller is being killed, or is exiting.
//!
//! Once the daemon has read a request, even SIGKILL waits for the reply, and `fuser` does not
//! pass interrupts on. What `/proc` shows of the thread is the only sign.

use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::unistd::Pid;
use parking_lot::Mutex;

use super::status::Status;
use super::{proc_root, procfs};
use crate::throttle::Fate;

/// For how long a thread's fate is remembered. It may have thousands of asynchronous calls waiting,
/// and each of them asks.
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
        last.get_or_insert_with(|| (Instant::now(), fate_of_thread(tid, pid)))
            .1
    };
    (pid != 0).then(|| Arc::new(check) as Check)
}

fn fate_of_thread(tid: u32, pid: u32) -> Option<Fate> {
    match procfs::status(tid).filter(|status| status.pid() == pid) {
        Some(status) if !status.is_ending() => is_killed(&status).then_some(Fate::Killed),
        // A thread may exit and leave asynchronous requests for the rest of its process to collect.
        _ => fate_of_threads(pid),
    }
}

pub fn fate_of_process(pid: u32) -> Option<Fate> {
    match procfs::status(pid) {
        Some(first) if !first.is_ending() && !first.dumps_core() => {
            is_killed(&first).then_some(Fate::Killed)
        }
        _ => fate_of_threads(pid),
    }
}

fn fate_of_threads(pid: u32) -> Option<Fate> {
    let mut fate = Some(Fate::Exited);
    let threads = proc_root::ids_in(&format!("{pid}/task")).filter_map(procfs::status);
    let mut threads = threads.peekable();
    // `hidepid`, or a lack of descriptors, can hide a process that is well.
    if threads.peek().is_none() && kill(Pid::from_raw(pid as i32), None) != Err(Errno::ESRCH) {
        return None;
    }
    for thread in threads.filter(|thread| !thread.is_zombie()) {
        if is_killed(&thread) {
            return Some(Fate::Killed);
        } else if thread.is_ending() {
            fate = fate.and(Some(Fate::Exiting));
        } else if thread.dumps_core() {
            // The dump starts only when all the other threads have stopped.
            fate = None;
        } else {
            return None;
        }
    }
    fate
}

/// Programs do not expect EINTR from a file, and a database takes it for a broken disk. So a signal
/// counts only if the thread cannot return to its program.
pub fn is_killed(status: &Status) -> bool {
    let pending = status.signals("SigPnd") | status.signals("ShdPnd");
    // A debugger may discard any other signal, and the kernel does for the first process of a namespace.
    // A stopped process keeps it pending for as long as it stays stopped.
    let may_survive = status.is_traced() || status.is_init() || status.is_stopped();
    let fatal = match may_survive || status.dumps_core() {
        true => bit(libc::SIGKILL),
        false => !NOT_FATAL,
    };
    let handled = status.signals("SigBlk") | status.signals("SigIgn") | status.signals("SigCgt");
    pending & fatal & !handled != 0
}
