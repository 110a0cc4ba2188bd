//! Makes the kernel fail a system call, for one thread and those that it starts.

use std::sync::mpsc;
use std::time::Duration;

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
use nix::errno::Errno;

/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(60);

/// Runs `work` on a thread where `call` fails: always, or if it has this second argument.
pub fn refusing<T: Send + 'static>(
    call: libc::c_long,
    second_argument: Option<u32>,
    errno: Errno,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    let (sender, result) = mpsc::channel();
    std::thread::spawn(move || {
        install_filter(call as u32, second_argument, errno);
        sender.send(work())
    });
    result.recv_timeout(PATIENCE).expect("it hung or failed")
}

fn install_filter(call: u32, second_argument: Option<u32>, errno: Errno) {
    // Offsets in `seccomp_data`.
    const NUMBER: u32 = 0;
    const SECOND_ARGUMENT: u32 = if cfg!(target_endian = "big") { 28 } else { 24 };
    let step = |code: u32, k, skip_if_unequal| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf: skip_if_unequal,
        k,
    };
    let mut steps = [
        step(BPF_LD | BPF_W | BPF_ABS, NUMBER, 0),
        step(BPF_JMP | BPF_JEQ, call, 3),
        step(BPF_LD | BPF_W | BPF_ABS, SECOND_ARGUMENT, 0),
        step(
            BPF_JMP | BPF_JEQ,
            second_argument.unwrap_or(0),
            second_argument.is_some().into(),
        ),
        step(BPF_RET, libc::SECCOMP_RET_ERRNO | errno as u32, 0),
        step(BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let program = libc::sock_fprog {
        len: steps.len() as u16,
        filter: steps.as_mut_ptr(),
    };
    nix::sys::prctl::set_no_new_privs().unwrap();
    // SAFETY: the kernel copies the program.
    let result = unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program) };
    Errno::result(result).unwrap();
}
