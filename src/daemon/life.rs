//! The life of a mount, from opening its devices to the last flush.

use std::ffi::OsStr;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Context;
use fuser::Session;

use super::background::{self, Side, Startup};
use super::mount_table::MountEntry;
use super::mountable::Mountable;
use super::mounted::{Mounted, threads};
use super::outcome::Announcer;
use super::plan::{Plan, Readiness};
use super::{attach, discover, ending, logging, over, shield, volume};
use crate::backend::RESERVED_NAME;
use crate::device;
use crate::fuse::{Adapter, MAX_REQUEST_BYTES};
use crate::governor::Governor;
use crate::runtime::Runtime;

/// Returns after the unmount.
pub fn run_in_foreground(plan: Plan) -> anyhow::Result<ExitCode> {
    run(plan, None)
}

/// Returns once the mount is live. The process must have one thread.
pub fn run_in_background(plan: Plan) -> anyhow::Result<ExitCode> {
    match background::split()? {
        Side::Command(status) => {
            // A later first look-up would need the root's lock, which a stalled call may hold.
            drop(
                plan.directory
                    .join(OsStr::from_bytes(RESERVED_NAME))
                    .metadata(),
            );
            Ok(status)
        }
        Side::Daemon(startup) => run(plan, Some(startup)),
    }
}

fn run(mut plan: Plan, startup: Option<Startup>) -> anyhow::Result<ExitCode> {
    let caveat = match shield::from_memory_pressure() {
        Ok(()) => "",
        Err(_) => "; without CAP_SYS_RESOURCE, the daemon is not shielded from memory pressure",
    };
    if plan.find_devices()? == Readiness::AlreadyMounted {
        startup.map(Startup::complete).transpose()?;
        return Ok(ExitCode::SUCCESS);
    }
    device::refuse_repeats(&plan.devices)?;
    if startup.is_some()
        && let Err(error) = shield::from_logout()
    {
        log::warn!("the daemon stays part of this login, and may end with it: {error:#}");
    }
    let runtime = Runtime::threaded(threads())?;
    if plan.create_bytes.is_some() {
        volume::create_if_missing(&runtime, &plan)?;
    }
    let governor = Governor::new(&runtime, Arc::new(plan.config.clone()));
    let served = if plan.options.over {
        let (backend, source) = (over::open(&governor, &mut plan)?, plan.devices[0].clone());
        serve(
            Mounted::new(backend, governor, plan, None)?,
            &source,
            caveat,
            startup,
        )
    } else {
        let (backend, write_protection) = volume::open(&governor, &plan)?;
        let source = discover::name_for_table(&plan.devices[0]);
        serve(
            Mounted::new(backend, governor, plan, write_protection)?,
            &source,
            caveat,
            startup,
        )
    };
    served.map(|()| ExitCode::SUCCESS)
}

/// Mounts the backend, and returns after its last flush. `caveat` goes into the log with the mount.
fn serve<B: Mountable>(
    mounted: Arc<Mounted<B>>,
    source: &str,
    caveat: &str,
    startup: Option<Startup>,
) -> anyhow::Result<()> {
    let runtime = mounted.server.runtime();
    let served = ending::catch_signals()
        .map_err(Into::into)
        .and_then(|signals| {
            let (mount, session) = go_live(&mounted, source, startup)?;
            log::info!(
                "mounted {source} on {}{caveat}",
                mounted.directory.display()
            );
            ending::serve(&mounted, &mount, session, signals)
        });

    let closed = runtime.block_on(mounted.close());
    let outcome = closed.context("the last flush failed").and(served);
    let announcer = mounted.announcer.get();
    match (&outcome, announcer) {
        (Ok(()), _) => log::info!("unmounted {}", mounted.directory.display()),
        (Err(error), Some(_)) => log::error!("{error:#}"),
        (Err(_), None) => {}
    }
    runtime.shut_down();
    if let Some(announcer) = announcer {
        announcer.announce(&outcome);
    }
    log::logger().flush();
    outcome
}

/// Puts the mount in place, and lets the command that started the daemon return.
fn go_live<B: Mountable>(
    mounted: &Arc<Mounted<B>>,
    source: &str,
    startup: Option<Startup>,
) -> anyhow::Result<(MountEntry, Session<Adapter<Mounted<B>>>)> {
    let adapter = || Adapter::new(mounted.server.clone(), mounted.clone());
    let session = attach::attach(adapter, source, &mounted.directory, &mounted.options)?;
    let prepare = || {
        let mount = MountEntry::at(&mounted.directory)?;
        ending::end_mount_on_panic(mount.clone());
        let kernel = session.as_fd().try_clone_to_owned()?;
        (mounted.server).connect(kernel, session.notifier(), mount.major_and_minor()?);
        let announcer = Announcer::new(&mount.device_number)?;
        mounted.announcer.get_or_init(|| announcer);
        // Only root may, and the backend reads ahead for itself in any case. A directory is no
        // faster for it, and pays for the kernel's wrong guesses in time of the device.
        if !mounted.options.over {
            let read_ahead_kib = (MAX_REQUEST_BYTES >> 10).to_string();
            drop(std::fs::write(mount.read_ahead_setting(), read_ahead_kib));
        }
        let flags = mounted.options.flags.of_new_mount();
        mounted.follower.start(mount.clone(), flags)?;
        std::env::set_current_dir("/")?;
        logging::start_queueing()?;
        startup.map(Startup::complete).transpose()?;
        anyhow::Ok(mount)
    };
    let mount = prepare().inspect_err(|_| attach::undo(&mounted.directory))?;
    Ok((mount, session))
}

#[cfg(test)]
mod tests {
    use std::path::{Path, PathBuf};
    use std::process::{Command, Stdio};
    use std::time::Duration;

    use super::*;
    use crate::daemon::MountOptions;

    const SCRATCH_VARIABLE: &str = "QOSFS_TEST_PANIC_IN";

    /// Serves a mount until its standard input ends, and then panics on a thread of no importance.
    fn be_a_daemon_that_panics(scratch: &Path) {
        logging::start(log::LevelFilter::Error);
        std::thread::spawn(|| panic!("{:?}", std::io::stdin().lines().next()));
        let image = scratch.join("disk.img").display().to_string();
        let mut plan =
            Plan::new(vec![image], &scratch.join("mnt"), MountOptions::default()).unwrap();
        plan.create_bytes = Some(64 << 20);
        run_in_foreground(plan).unwrap();
    }

    #[test]
    fn a_panic_in_any_thread_ends_the_mount_and_fails_its_users() {
        if let Some(scratch) = std::env::var_os(SCRATCH_VARIABLE) {
            return be_a_daemon_that_panics(&PathBuf::from(scratch));
        }
        let scratch = tempfile::tempdir().unwrap();
        let [directory, log] = ["mnt", "log"].map(|name| scratch.path().join(name));
        let mut daemon = Command::new("timeout")
            .args(["--kill-after=10", "120"])
            .arg(std::env::current_exe().unwrap())
            .arg("a_panic_in_any_thread_ends_the_mount_and_fails_its_users")
            .arg("--nocapture")
            .env(SCRATCH_VARIABLE, scratch.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(std::fs::File::create(&log).unwrap())
            .spawn()
            .unwrap();
        while !directory.join(".qosfs").exists() {
            assert_eq!(daemon.try_wait().unwrap(), None, "the daemon did not mount");
            std::thread::sleep(Duration::from_millis(20));
        }
        let file = std::fs::File::create(directory.join("file")).unwrap();
        // Waiting closes the daemon's standard input.
        assert_eq!(daemon.wait().unwrap().code(), Some(ending::PANIC_STATUS));
        let last_words = std::fs::read_to_string(log).unwrap();
        assert!(last_words.contains("internal error"), "{last_words}");
        assert_eq!(MountEntry::find(&directory).unwrap(), None);
        assert_eq!(
            file.sync_all().unwrap_err().raw_os_error(),
            Some(libc::ENOTCONN)
        );
    }
}
