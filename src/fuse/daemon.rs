//! The life of a mount, from opening its devices to the last flush.

use std::os::fd::AsFd;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use fuser::Session;

use super::adapter::Adapter;
use super::background::{self, Launch, Side};
use super::follow::{self, Follower};
use super::mount_table::MountEntry;
use super::negotiate::MAX_REQUEST_BYTES;
use super::outcome::Announcer;
use super::plan::{Found, Plan};
use super::server::{Server, threads};
use super::{attach, discover, ending, logging, shield};
use crate::device::{self, Access, Device};
use crate::fs::{self, FormatOptions};
use crate::runtime::Runtime;
use crate::store::{self, Store};

/// Returns after the unmount.
pub fn run_in_foreground(plan: Plan) -> anyhow::Result<ExitCode> {
    run(plan, None)
}

/// Returns once the mount is live. The process must have one thread.
pub fn run_in_background(plan: Plan) -> anyhow::Result<ExitCode> {
    match background::split()? {
        Side::Command(status) => Ok(status),
        Side::Daemon(launch) => run(plan, Some(launch)),
    }
}

fn run(mut plan: Plan, launch: Option<Launch>) -> anyhow::Result<ExitCode> {
    let caveat = match shield::from_memory_pressure() {
        Ok(()) => "",
        Err(_) => "; without CAP_SYS_RESOURCE, the daemon is not shielded from memory pressure",
    };
    if plan.find_devices()? == Found::AlreadyMounted {
        launch.map(Launch::complete).transpose()?;
        return Ok(ExitCode::SUCCESS);
    }
    device::refuse_repeats(&plan.devices)?;
    if launch.is_some()
        && let Err(error) = shield::from_logout()
    {
        log::warn!("the daemon stays part of this login, and may end with it: {error:#}");
    }
    let runtime = Runtime::threaded(threads())?;
    if plan.create_bytes.is_some() {
        create_if_missing(&runtime, &plan)?;
    }
    let (store, follower) = open_store(&runtime, &plan)?;
    let directory = plan.directory.canonicalize()?;
    let server = Arc::new(Server::new(store, directory, plan.options, follower));
    let source = discover::name_for_table(&plan.devices[0]);
    let served = ending::catch_signals()
        .map_err(Into::into)
        .and_then(|signals| {
            let (mount, session) = go_live(&server, &source, launch)?;
            log::info!("mounted {source} on {}{caveat}", server.directory.display());
            ending::serve(&server, &mount, session, signals)
        });

    let closed = runtime.block_on(server.showing_progress(server.close()));
    let outcome = closed.context("the last flush failed").and(served);
    let announcer = server.announcer.get();
    match (&outcome, announcer) {
        (Ok(()), _) => log::info!("unmounted {}", server.directory.display()),
        (Err(error), Some(_)) => log::error!("{error:#}"),
        (Err(_), None) => {}
    }
    runtime.shut_down();
    if let Some(announcer) = announcer {
        announcer.announce(&outcome);
    }
    log::logger().flush();
    outcome.map(|()| ExitCode::SUCCESS)
}

/// A volume of which any device exists is never formatted.
fn create_if_missing(runtime: &Runtime, plan: &Plan) -> anyhow::Result<()> {
    let look = device::OpenOptions {
        access: Access::Inspect,
        ..Default::default()
    };
    let is_missing = |name: &String| {
        matches!(
            device::open(name, &look),
            Err(device::Error::Missing { .. })
        )
    };
    if plan.devices.iter().all(is_missing) {
        let options = FormatOptions {
            image_bytes: plan.create_bytes,
            ..FormatOptions::default()
        };
        fs::format(runtime, &plan.devices, &options)?;
        device::warn_of_lack_of_room(&plan.devices);
    }
    std::fs::create_dir_all(&plan.directory)
        .with_context(|| format!("cannot create {}", plan.directory.display()))
}

fn open_store(runtime: &Runtime, plan: &Plan) -> anyhow::Result<(Store, Follower)> {
    let read_only = plan.options.flags.of_new_mount().is_read_only();
    let how = |access| device::OpenOptions {
        access,
        takeover: plan.options.takeover,
        for_kernel_mount: plan.options.blkdev,
        ..Default::default()
    };
    let mut write_protection = None;
    // A read-only mount asks for writing too, so that a remount can allow it.
    let mut open = |name: &String| match device::open(name, &how(Access::Write)) {
        Err(device::Error::Unusable { cause, .. }) if read_only => {
            write_protection = Some(format!("{name} could not be opened for writing: {cause}"));
            device::open(name, &how(Access::Read))
        }
        opened => opened,
    };
    let devices = (plan.devices.iter())
        .map(|name| open(name).map_err(|error| with_advice(error, plan)))
        .collect::<anyhow::Result<Vec<Arc<dyn Device>>>>()?;
    let source = devices[0].clone();
    let options = store::OpenOptions {
        read_only,
        discard: plan.options.discard.unwrap_or_default(),
        ..Default::default()
    };
    let opening = Store::open(runtime, devices, Arc::new(plan.config.clone()), options);
    let store = runtime.block_on(opening)?;
    if plan.options.blkdev {
        source.yield_to_kernel();
    }
    Ok((store, Follower::new(write_protection)))
}

/// A new image is only advised where it cannot be taken for a disk that is missing.
fn with_advice(error: device::Error, plan: &Plan) -> anyhow::Error {
    let device::Error::Missing { device } = &error else {
        return error.into();
    };
    let may_be_new = plan.devices.len() == 1 && !plan.for_mount_helper;
    if plan.create_bytes.is_some() {
        anyhow!("{device} does not exist, and other devices of the volume do; check the name")
    } else if may_be_new && !device.starts_with("/dev/") {
        anyhow!(
            "{device} does not exist; check the name, or add --create SIZE for a new, empty volume"
        )
    } else {
        error.into()
    }
}

/// Mounts the volume, and lets the command that started the daemon return.
fn go_live(
    server: &Arc<Server>,
    source: &str,
    launch: Option<Launch>,
) -> anyhow::Result<(MountEntry, Session<Adapter>)> {
    let session = attach::attach(server, source)?;
    let prepare = || {
        let mount = MountEntry::at(&server.directory)?;
        ending::end_mount_on_panic(mount.clone());
        server
            .page_cache
            .connect(session.notifier(), mount.major_and_minor()?);
        let kernel = session.as_fd().try_clone_to_owned()?;
        server.polling.kernel.get_or_init(|| kernel);
        let announcer = Announcer::new(&mount.device_number)?;
        server.announcer.get_or_init(|| announcer);
        // Only root may, and the store reads ahead for itself in any case.
        let read_ahead_kib = (MAX_REQUEST_BYTES >> 10).to_string();
        drop(std::fs::write(mount.read_ahead_setting(), read_ahead_kib));
        follow::start(server, mount.clone())?;
        std::env::set_current_dir("/")?;
        logging::start_queueing()?;
        launch.map(Launch::complete).transpose()?;
        anyhow::Ok(mount)
    };
    let mount = prepare().inspect_err(|_| attach::undo(&server.directory))?;
    Ok((mount, session))
}

#[cfg(test)]
mod tests {
    use std::path::{Path, PathBuf};
    use std::process::{Command, Stdio};
    use std::time::Duration;

    use super::*;
    use crate::fuse::MountOptions;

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
