//! Child processes that do not outlive the benchmark, and its interruption.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

const POLL_INTERVAL: Duration = Duration::from_millis(2);
/// How long a child has to obey a signal.
const GRACE: Duration = Duration::from_secs(20);

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// From now on Ctrl-C makes [`check_interrupt`] fail, so that the stack unwinds and cleans up.
pub fn catch_interrupts() -> io::Result<()> {
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
        signal_hook::flag::register(signal, INTERRUPTED.clone())?;
    }
    Ok(())
}

pub fn check_interrupt() -> Result<()> {
    ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
    Ok(())
}

pub fn wait_until(mut is_done: impl FnMut() -> Result<bool>) -> Result<()> {
    loop {
        check_interrupt()?;
        if is_done()? {
            return Ok(());
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}

/// This very program, even if its file has been replaced since it started.
pub fn qosfs(subcommand: &str) -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0("qosfs").arg(subcommand);
    command
}

/// Runs a command to its end, and gives its output.
pub fn run(command: &mut Command) -> Result<String> {
    ChildProcess::spawn(command)?.finish()
}

/// Asks the kernel for SIGTERM at the parent's death. A change of uid cancels the request.
pub fn end_with_parent() -> io::Result<()> {
    Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGTERM)?)
}

pub struct ChildProcess {
    name: String,
    process: std::process::Child,
    stdout: File,
    stderr: File,
}

impl ChildProcess {
    pub fn spawn(command: &mut Command) -> Result<Self> {
        Self::start(command.stdin(Stdio::null()))
    }

    /// The process's standard input stays open until [`ChildProcess::give_input`].
    pub fn spawn_with_input(command: &mut Command) -> Result<Self> {
        Self::start(command.stdin(Stdio::piped()))
    }

    fn start(command: &mut Command) -> Result<Self> {
        let name = match (command.get_program().to_str(), command.get_args().next()) {
            (Some("/proc/self/exe"), Some(subcommand)) => format!("qosfs {}", subcommand.display()),
            _ => command.get_program().display().to_string(),
        };
        // Files, unlike pipes, never fill up while nobody reads them. These are in memory, since
        // a worker's user may have no directory to write to.
        let output = || memfd_create("output", MFdFlags::MFD_CLOEXEC).map(File::from);
        let (stdout, stderr) = (output()?, output()?);
        command
            .stdout(stdout.try_clone()?)
            .stderr(stderr.try_clone()?);
        // Out of reach of the terminal's Ctrl-C, so that things end in the right order.
        command.process_group(0);
        // SAFETY: the hook makes one system call, and neither allocates nor locks.
        unsafe { command.pre_exec(end_with_parent) };
        let process =
            (command.spawn()).with_context(|| format!("cannot run {name}; is it installed?"))?;
        Ok(Self {
            name,
            process,
            stdout,
            stderr,
        })
    }

    /// Writes all the input that the process will get.
    pub fn give_input(&mut self, text: &str) -> Result<()> {
        let mut input = self.process.stdin.take().context("it takes no input")?;
        Ok(input.write_all(text.as_bytes())?)
    }

    pub fn has_printed(&self) -> Result<bool> {
        Ok(self.stdout.metadata()?.len() > 0)
    }

    /// Gives an error, with what the process printed, if it has ended in failure.
    pub fn has_ended(&mut self) -> Result<bool> {
        let Some(status) = self.process.try_wait()? else {
            return Ok(false);
        };
        ensure!(
            status.success(),
            "{} failed ({status}): {}",
            self.name,
            contents(&mut self.stderr)?.trim().replace("qosfs: ", "")
        );
        Ok(true)
    }

    /// Waits for it to succeed, and gives its output.
    pub fn finish(&mut self) -> Result<String> {
        wait_until(|| self.has_ended())?;
        Ok(contents(&mut self.stdout)?)
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    /// Signals its whole process group. Does nothing once it has been waited for, when its id may be another's.
    pub fn signal(&mut self, signal: Signal) {
        if self.is_running() {
            let _ = killpg(Pid::from_raw(self.id() as i32), signal);
        }
    }

    /// Waits for a bounded time, even after an interrupt.
    pub fn end_by(&mut self, signal: Signal) {
        self.signal(signal);
        let deadline = Instant::now() + GRACE;
        while self.is_running() && Instant::now() < deadline {
            std::thread::sleep(POLL_INTERVAL);
        }
    }

    fn is_running(&mut self) -> bool {
        matches!(self.process.try_wait(), Ok(None))
    }
}

impl Drop for ChildProcess {
    fn drop(&mut self) {
        self.end_by(Signal::SIGTERM);
        self.end_by(Signal::SIGKILL);
    }
}

fn contents(file: &mut File) -> io::Result<String> {
    let mut bytes = Vec::new();
    file.rewind()?;
    file.read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
