//! Ends a mount because of a signal or a panic.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::Context;
use fuser::{Filesystem, Session};
use signal_hook::consts::{SIGALRM, SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;
use signal_hook::low_level;

use super::mount_table::MountEntry;
use super::mountable::Mountable;
use super::mounted::Mounted;
use super::unmount::{WhenBusy, remove};
use crate::fuse::Server;
use crate::throttle::Pass;

/// After SIGTERM, open files work for this long. Their programs may have been told to end too.
const GRACE: Duration = Duration::from_secs(3);
/// systemd stops many programs at once, and kills those that are left after 90 s.
const GRACE_FROM_SYSTEMD: Duration = Duration::from_secs(60);
/// How often the daemon syncs and tries to unmount meanwhile.
const GRACE_STEP: Duration = Duration::from_millis(500);

/// What Rust exits with after a panic.
pub const PANIC_STATUS: i32 = 101;
const SECONDS_TO_END_AFTER_PANIC: u32 = 10;

pub type Signals = SignalsInfo<WithRawSiginfo>;

enum Event {
    Unmounted(std::io::Result<()>),
    Interrupted,
    Terminated { by_systemd: bool },
}

/// From here on, these signals wait for [`serve`].
pub fn catch_signals() -> std::io::Result<Signals> {
    Signals::new([SIGHUP, SIGINT, SIGTERM])
}

/// Returns when the volume has been unmounted, or has been detached because of a signal.
pub fn serve<B: Mountable>(
    mounted: &Arc<Mounted<B>>,
    mount: &MountEntry,
    session: Session<impl Filesystem>,
    mut signals: Signals,
) -> anyhow::Result<()> {
    let server = &mounted.server;
    let (sender, events) = mpsc::channel();
    let (signalled, reloading) = (sender.clone(), mounted.clone());
    std::thread::Builder::new().spawn(move || sender.send(Event::Unmounted(session.run())).ok())?;
    std::thread::Builder::new().spawn(move || {
        for signal in &mut signals {
            let event = match signal.si_signo {
                SIGHUP => {
                    reload_in_background(reloading.clone());
                    continue;
                }
                SIGINT => Event::Interrupted,
                _ => Event::Terminated {
                    by_systemd: is_from_systemd(&signal),
                },
            };
            drop(signalled.send(event));
        }
    })?;

    let mut last = Some(events.recv()?);
    if let Some(Event::Terminated { by_systemd }) = last {
        last = outlive_users(server, mount, by_systemd, &events)?;
    }
    if let Some(Event::Unmounted(result)) = last {
        return result.context("the connection to the kernel failed");
    }
    detach(mount);
    server.backend.prepare_to_close();
    save_mappings(server);
    Ok(())
}

/// Serves those who still use the volume for a while. Gives the event that cut that short.
///
/// For systemd, the mount stays in place meanwhile: programs save their state by name, and would
/// write to the directory beneath it.
fn outlive_users(
    server: &Arc<Server<impl Mountable>>,
    mount: &MountEntry,
    by_systemd: bool,
    events: &Receiver<Event>,
) -> anyhow::Result<Option<Event>> {
    server.governor.lift_limits();
    if by_systemd {
        log::info!("told to end; keeping the mount until it is unused");
    } else {
        log::info!("told to end; serving open files for a moment");
        detach(mount);
        server.backend.prepare_to_close();
    }
    let _syncing = keep_syncing(server.clone())?;
    let deadline = Instant::now()
        + if by_systemd {
            GRACE_FROM_SYSTEMD
        } else {
            GRACE
        };
    while Instant::now() < deadline {
        if mount.is_attached() {
            // It is refused for as long as the mount is in use.
            drop(remove(&mount.directory, WhenBusy::Refuse));
        }
        match events.recv_timeout(GRACE_STEP) {
            Err(RecvTimeoutError::Timeout) => {}
            event => return Ok(Some(event?)),
        }
    }
    Ok(None)
}

/// SIGKILL may follow at any moment. The syncing ends when the result is dropped.
fn keep_syncing(server: Arc<Server<impl Mountable>>) -> std::io::Result<mpsc::Sender<()>> {
    let (sender, dropped) = mpsc::channel();
    std::thread::Builder::new().spawn(move || {
        loop {
            // The last flush reports a failure.
            drop(server.runtime().block_on(server.backend.sync_for_unmount()));
            if dropped.recv_timeout(GRACE_STEP) != Err(RecvTimeoutError::Timeout) {
                return;
            }
            save_mappings(&server);
        }
    })?;
    Ok(sender)
}

fn save_mappings(server: &Server<impl Mountable>) {
    if let Err(error) = server
        .runtime()
        .block_on(server.mappings.collect_all(&Pass::default()))
    {
        log::warn!("changes to mapped files may be lost: {error}");
    }
}

fn is_from_systemd(signal: &libc::siginfo_t) -> bool {
    // SAFETY: a signal that was sent by `kill` or `sigqueue`, as the code says, carries a pid.
    let is_from_init = signal.si_code <= libc::SI_USER && unsafe { signal.si_pid() } == 1;
    is_from_init && super::shield::init_is_systemd()
}

fn reload_in_background(mounted: Arc<Mounted<impl Mountable>>) {
    let runtime = mounted.server.runtime().clone();
    let reload = async move {
        if let Err(error) = mounted.reload().await {
            log::error!("{error:#}");
        }
    };
    runtime.spawn(reload).detach();
}

fn detach(mount: &MountEntry) {
    if mount.is_attached()
        && let Err(error) = remove(&mount.directory, WhenBusy::Detach)
    {
        log::error!("{error:#}");
    }
}

/// A thread that died quietly would leave its requests waiting for ever. Nothing more is
/// written, since what is in memory cannot be trusted; the next mount recovers as after a crash.
pub fn end_mount_on_panic(mount: MountEntry) {
    std::panic::set_hook(Box::new(move |panic| {
        // SAFETY: the handler only calls `_exit`.
        drop(unsafe { low_level::register(SIGALRM, || low_level::exit(PANIC_STATUS)) });
        nix::unistd::alarm::set(SECONDS_TO_END_AFTER_PANIC);
        log::error!("ending the mount after an internal error: {panic}");
        detach(&mount);
        log::error!("{}", std::backtrace::Backtrace::force_capture());
        log::logger().flush();
        low_level::exit(PANIC_STATUS)
    }));
}
