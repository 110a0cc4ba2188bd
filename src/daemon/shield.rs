//! Keeps the daemon alive for as long as its users: under memory pressure, and past a logout.

use std::io::{self, Write};
use std::path::{Component, Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, ensure};
use nix::errno::Errno;
use nix::fcntl::OFlag;
use nix::unistd::geteuid;

use super::{mount_table, own_proc};

const PR_SET_IO_FLUSHER: libc::c_int = 57;
const NEVER_KILL: &str = "-1000";
const MOVE_CHECKS: u32 = 200;
const MOVE_CHECK_PERIOD: Duration = Duration::from_millis(10);

/// Threads inherit this, so call it before starting any. It needs CAP_SYS_RESOURCE.
pub fn from_memory_pressure() -> io::Result<()> {
    let [on, unused]: [libc::c_ulong; 2] = [1, 0];
    // Freeing memory may mean writing to this mount, so the daemon must never wait for that.
    // SAFETY: the call takes integers only.
    let flusher = unsafe { libc::prctl(PR_SET_IO_FLUSHER, on, unused, unused, unused) };
    let flusher = Errno::result(flusher);
    let mut score = own_proc::open("self/oom_score_adj", OFlag::O_WRONLY)?;
    score.write_all(NEVER_KILL.as_bytes())?;
    Ok(flusher.map(drop)?)
}

/// Moves the daemon out of the cgroups of a login, whose processes are ended at the logout, and
/// at shutdown before the services that use the mount. A service keeps its own daemon.
pub fn from_logout() -> anyhow::Result<()> {
    if login_cgroups()?.is_empty() {
        return Ok(());
    }
    if init_is_systemd() {
        match ask_systemd_for_scope() {
            // A user's scope is in `user.slice` too, and outlives all but the last login.
            asked if !geteuid().is_root() => return asked,
            Ok(()) => wait_until_moved()?,
            Err(error) => log::info!("{error:#}"),
        }
    }
    login_cgroups()?.iter().try_for_each(Cgroup::leave)
}

/// Of this very pid namespace, since process ids are exchanged with it.
pub fn init_is_systemd() -> bool {
    let own_pid = PathBuf::from(std::process::id().to_string());
    Path::new("/run/systemd/system").exists()
        && own_proc::target_of("self") == Some(own_pid)
        // `hidepid` keeps the name from other users.
        && own_proc::read_to_string("1/comm").map_or(true, |name| name.starts_with("systemd"))
}

/// The daemon's place in one hierarchy.
struct Cgroup {
    /// Empty for cgroup v2.
    controllers: String,
    /// The nearest cgroup above the login's.
    outside: PathBuf,
}

fn login_cgroups() -> io::Result<Vec<Cgroup>> {
    let in_login = |line: &str| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        Some(Cgroup {
            controllers: controllers.to_owned(),
            outside: outside_login(Path::new(path), geteuid().as_raw())?,
        })
    };
    let cgroups = own_proc::read_to_string("self/cgroup")?;
    Ok(cgroups.lines().filter_map(in_login).collect())
}

/// `None` if `cgroup` is no login's, or is a service of the user's own.
fn outside_login(cgroup: &Path, uid: u32) -> Option<PathBuf> {
    let is_login = |part: &Component| {
        let name = part.as_os_str().to_string_lossy();
        name == "user.slice" || name.starts_with("session-") && name.ends_with(".scope")
    };
    let manager = format!("user@{uid}.service");
    let is_own_service =
        cgroup.iter().any(|name| *name == *manager) && cgroup.extension()? == "service";
    let outside: PathBuf = cgroup.components().take_while(|it| !is_login(it)).collect();
    (outside != cgroup && !is_own_service).then_some(outside)
}

impl Cgroup {
    fn leave(&self) -> anyhow::Result<()> {
        let is_hierarchy = |row: &&mount_table::Row| match self.controllers.split(',').next() {
            Some("") | None => row.kind == "cgroup2",
            Some(name) => row.kind == "cgroup" && row.options.split(',').any(|it| it == name),
        };
        let rows = mount_table::rows()?;
        let outside = (rows.iter().filter(is_hierarchy)).find_map(|row| {
            Some(
                row.directory
                    .join(self.outside.strip_prefix(&row.root).ok()?),
            )
        });
        // A cgroup that has children may not be able to hold processes itself.
        let own = outside
            .context("its cgroups are not mounted")?
            .join("qosfs");
        std::fs::create_dir_all(&own)
            .and_then(|()| std::fs::write(own.join("cgroup.procs"), "0"))
            .with_context(|| format!("cannot move to {}", own.display()))
    }
}

/// Without default dependencies, the scope is not stopped at shutdown, and the daemon serves
/// until systemd unmounts the volume after its users.
fn ask_systemd_for_scope() -> anyhow::Result<()> {
    let pid = std::process::id().to_string();
    let output = Command::new("busctl")
        .arg(if geteuid().is_root() {
            "--system"
        } else {
            "--user"
        })
        .args(["--timeout=5", "call", "org.freedesktop.systemd1"])
        .args([
            "/org/freedesktop/systemd1",
            "org.freedesktop.systemd1.Manager",
        ])
        .args(["StartTransientUnit", "ssa(sv)a(sa(sv))"])
        .args([&format!("qosfs-{pid}.scope"), "fail", "4"])
        .args(["PIDs", "au", "1", &pid])
        .args(["Description", "s", "qosfs daemon"])
        .args(["DefaultDependencies", "b", "false"])
        .args(["CollectMode", "s", "inactive-or-failed", "0"])
        .stdin(Stdio::null())
        .output()
        .context("cannot run busctl to ask systemd for a scope")?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    let complaint = complaint.trim_end();
    ensure!(
        output.status.success(),
        "systemd gave no scope: {complaint}"
    );
    Ok(())
}

/// systemd answers before it moves the process.
fn wait_until_moved() -> io::Result<()> {
    for _ in 0..MOVE_CHECKS {
        if login_cgroups()?.is_empty() {
            break;
        }
        std::thread::sleep(MOVE_CHECK_PERIOD);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_daemon_leaves_logins_and_stays_in_services_and_containers() {
        let manager = "/user.slice/user-7.slice/user@7.service";
        for (cgroup, uid, outside) in [
            ("/user.slice/user-7.slice/session-3.scope", 0, Some("/")),
            (
                "/box.scope/user.slice/session-c1.scope",
                0,
                Some("/box.scope"),
            ),
            (&format!("{manager}/app.slice/terminal.scope"), 7, Some("/")),
            (&format!("{manager}/terminal.service"), 0, Some("/")),
            (&format!("{manager}/app.slice/data.service"), 7, None),
            ("/system.slice/srv-data.mount", 0, None),
            ("/", 0, None),
        ] {
            let found = outside_login(Path::new(cgroup), uid);
            assert_eq!(found.as_deref(), outside.map(Path::new), "{cgroup}");
        }
    }
}
