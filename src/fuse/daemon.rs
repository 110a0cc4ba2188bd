//! The life of a mount, from opening its devices to the last flush.

use std::os::fd::AsFd;
use std::process::ExitCode;
use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::{Context, anyhow};
use fuser::{MountOption, Session, SessionACL};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::adapter::Adapter;
use super::background::{self, Launch, Side};
use super::mappings;
use super::mount_table::MountEntry;
use super::negotiate::MAX_REQUEST_BYTES;
use super::outcome::Announcer;
use super::plan::{Found, Plan};
use super::server::{Server, threads};
use super::unmount::{WhenBusy, remove};
use crate::device::{self, Access};
use crate::fs::{self, FormatOptions};
use crate::runtime::Runtime;
use crate::store::{self, Store};
use crate::throttle::Pass;

/// What Rust exits with after a panic.
const PANIC_STATUS: i32 = 101;
const SECONDS_TO_END_AFTER_PANIC: u32 = 10;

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
    if plan.find_devices()? == Found::AlreadyMounted {
        launch.map(Launch::complete).transpose()?;
        return Ok(ExitCode::SUCCESS);
    }
    device::refuse_repeats(&plan.devices)?;
    let runtime = Runtime::threaded(threads())?;
    if plan.create_bytes.is_some() {
        create_if_missing(&runtime, &plan)?;
    }
    let store = open_store(&runtime, &plan)?;
    let directory = plan.directory.canonicalize()?;
    let server = Arc::new(Server::new(store, directory, plan.options));
    let mut announcer = None;
    let served = serve(&server, &plan.devices[0], launch, &mut announcer);

    let closed = runtime.block_on(server.close());
    let outcome = closed.context("the last flush failed").and(served);
    match (&outcome, &announcer) {
        (Ok(()), _) => log::info!("unmounted {}", server.directory.display()),
        (Err(error), Some(_)) => log::error!("{error:#}"),
        (Err(_), None) => {}
    }
    runtime.shut_down();
    if let Some(announcer) = announcer {
        announcer.announce(&outcome);
    }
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
    }
    std::fs::create_dir_all(&plan.directory)
        .with_context(|| format!("cannot create {}", plan.directory.display()))
}

fn open_store(runtime: &Runtime, plan: &Plan) -> anyhow::Result<Store> {
    let (read_only, discard) = (plan.options.read_only, plan.options.discard);
    let how = device::OpenOptions {
        access: if read_only {
            Access::Read
        } else {
            Access::Write
        },
        takeover: plan.options.takeover,
        ..Default::default()
    };
    let open = |name: &String| {
        device::open(name, &how).map_err(|error| match error {
            device::Error::Missing { device } if plan.create_bytes.is_some() => anyhow!(
                "{device} does not exist, and other devices of the volume do; check the name"
            ),
            device::Error::Missing { .. } => anyhow!("{error} or `qosfs mount --create SIZE`"),
            error => error.into(),
        })
    };
    let devices = plan
        .devices
        .iter()
        .map(open)
        .collect::<anyhow::Result<Vec<_>>>()?;
    let options = store::OpenOptions {
        read_only,
        discard,
        ..Default::default()
    };
    let opening = Store::open(runtime, devices, Arc::new(plan.config.clone()), options);
    Ok(runtime.block_on(opening)?)
}

/// Returns when the volume has been unmounted, or has been detached because of a signal.
fn serve(
    server: &Arc<Server>,
    source: &str,
    launch: Option<Launch>,
    announcer: &mut Option<Announcer>,
) -> anyhow::Result<()> {
    let mut signals = Signals::new([SIGHUP, SIGINT, SIGTERM])?;
    let session = mount(server, source)?;
    let entry = Arc::new(MountEntry::at(&server.directory)?);
    end_mount_on_panic(entry.clone());
    *announcer = Some(Announcer::new(&entry)?);
    // Only root may, and the store reads ahead for itself in any case.
    drop(std::fs::write(
        entry.read_ahead_setting(),
        (MAX_REQUEST_BYTES >> 10).to_string(),
    ));
    std::env::set_current_dir("/")?;
    launch.map(Launch::complete).transpose()?;
    log::info!("mounted {source} on {}", server.directory.display());

    let session_ended = signals.handle();
    let session = std::thread::Builder::new().spawn(move || {
        let result = session.run();
        session_ended.close();
        result
    })?;
    for signal in &mut signals {
        if signal == SIGHUP {
            reload_in_background(server.clone());
        } else if !session.is_finished() {
            server.store().prepare_to_close();
            let pass = Pass::default();
            if let Err(error) = (server.runtime()).block_on(mappings::write_back(server, &pass)) {
                log::warn!("changes to mapped files may be lost: {error}");
            }
            detach(&entry);
            return Ok(());
        }
    }
    join(session)
}

fn mount(server: &Arc<Server>, source: &str) -> anyhow::Result<Session<Adapter>> {
    let by_root = server.owner.uid == 0;
    let mut config = fuser::Config::default();
    config.n_threads = Some(threads());
    if by_root || server.options.allow_other {
        config.acl = SessionACL::All;
    }
    config.mount_options = vec![
        MountOption::FSName(source.to_owned()),
        // fuser gives its own `Subtype` to fusermount3 only, which root's mount goes without.
        MountOption::CUSTOM("subtype=qosfs".to_owned()),
        MountOption::DefaultPermissions,
    ];
    config
        .mount_options
        .extend(server.options.kernel_flags(by_root));
    let session = Session::new(Adapter(server.clone()), &server.directory, &config)
        .map_err(|error| anyhow!("{}", error.to_string().trim_end()))
        .with_context(|| format!("cannot mount on {}", server.directory.display()))?;
    let number = MountEntry::at(&server.directory)?.device_number;
    let (major, minor) = number.split_once(':').context("no device number")?;
    let device = (major.parse()?, minor.parse()?);
    server.page_cache.connect(session.notifier(), device);
    let kernel = session.as_fd().try_clone_to_owned()?;
    server.polling.kernel.get_or_init(|| kernel);
    Ok(session)
}

fn join(session: JoinHandle<std::io::Result<()>>) -> anyhow::Result<()> {
    let result = session.join().expect("a panic ends the process");
    result.context("the connection to the kernel failed")
}

fn reload_in_background(server: Arc<Server>) {
    let runtime = server.runtime().clone();
    let reload = async move {
        if let Err(error) = server.reload().await {
            log::error!("{error:#}");
        }
    };
    runtime.spawn(reload).detach();
}

/// After a lazy unmount, the directory may have another mount on it.
fn is_attached(mount: &MountEntry) -> bool {
    MountEntry::find(&mount.directory).is_ok_and(|found| found.as_ref() == Some(mount))
}

fn detach(mount: &MountEntry) {
    if is_attached(mount)
        && let Err(error) = remove(&mount.directory, WhenBusy::Detach)
    {
        log::error!("{error:#}");
    }
}

/// A thread that died quietly would leave its requests waiting for ever. Nothing more is
/// written, since what is in memory cannot be trusted; the next mount recovers as after a crash.
fn end_mount_on_panic(mount: Arc<MountEntry>) {
    std::panic::set_hook(Box::new(move |panic| {
        nix::unistd::alarm::set(SECONDS_TO_END_AFTER_PANIC);
        let backtrace = std::backtrace::Backtrace::force_capture();
        log::error!("ending the mount after an internal error: {panic}\n{backtrace}");
        detach(&mount);
        // SAFETY: ends the process at once, with no handler that other threads could disturb.
        unsafe { libc::_exit(PANIC_STATUS) }
    }));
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
        let directory = scratch.path().join("mnt");
        let mut daemon = Command::new("timeout")
            .args(["--kill-after=10", "120"])
            .arg(std::env::current_exe().unwrap())
            .arg("a_panic_in_any_thread_ends_the_mount_and_fails_its_users")
            .env(SCRATCH_VARIABLE, scratch.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        while !directory.join(".qosfs").exists() {
            assert_eq!(daemon.try_wait().unwrap(), None, "the daemon did not mount");
            std::thread::sleep(Duration::from_millis(20));
        }
        let file = std::fs::File::create(directory.join("file")).unwrap();
        // Waiting closes the daemon's standard input.
        assert_eq!(daemon.wait().unwrap().code(), Some(PANIC_STATUS));
        assert_eq!(MountEntry::find(&directory).unwrap(), None);
        assert_eq!(
            file.sync_all().unwrap_err().raw_os_error(),
            Some(libc::ENOTCONN)
        );
    }
}
