//! A volume in a temporary directory, and its daemon.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};

use nix::mount::{MntFlags, umount2};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use super::{PATIENCE, QOSFS, Run, command, qosfs, wait_until};

pub struct Volume {
    pub image: PathBuf,
    pub dir: PathBuf,
    pub class_file: PathBuf,
    /// Whether `image` is a directory to mount over.
    pub is_over: bool,
    scratch: TempDir,
}

impl Volume {
    pub fn new() -> Self {
        Self::with_classes("")
    }

    pub fn with_classes(classes: &str) -> Self {
        let volume = Self::without_image();
        fs::write(&volume.class_file, classes).unwrap();
        let mut mkfs = qosfs("mkfs");
        mkfs.args(["--size", "256M"]).arg(&volume.image).succeeds();
        volume
    }

    /// Stands for a volume, but has the directory `source` served.
    pub fn over(source: &Path, classes: &str) -> Self {
        let mut volume = Self::without_image();
        (volume.image, volume.is_over) = (source.to_owned(), true);
        fs::write(&volume.class_file, classes).unwrap();
        volume
    }

    /// As [`Volume::over`], for a new directory beside the mount point.
    pub fn over_new_directory(classes: &str) -> Self {
        let mut volume = Self::over(Path::new(""), classes);
        volume.image = volume.beside("source");
        fs::create_dir(&volume.image).unwrap();
        volume
    }

    pub fn without_image() -> Self {
        let scratch = TempDir::with_prefix("qosfs-").unwrap();
        fs::set_permissions(scratch.path(), Permissions::from_mode(0o755)).unwrap();
        let root = scratch.path().canonicalize().unwrap();
        let volume = Self {
            image: root.join("disk.img"),
            dir: root.join("mnt"),
            class_file: root.join("classes.toml"),
            is_over: false,
            scratch,
        };
        fs::create_dir(&volume.dir).unwrap();
        fs::write(&volume.class_file, "").unwrap();
        volume
    }

    /// A path outside the mount that is removed with the volume.
    pub fn beside(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// A copy of the binary, since the build directory may be closed to other users.
    pub fn binary_for_all(&self) -> PathBuf {
        command("cp").arg(QOSFS).arg(self.beside(".")).succeeds();
        self.beside("qosfs")
    }

    /// `qosfs mount IMAGE DIR`, which leaves a daemon in the background.
    pub fn mount_command(&self) -> Command {
        let mut mount = qosfs("mount");
        mount.args(self.is_over.then_some("--over"));
        mount.arg(&self.image).arg(&self.dir);
        mount
    }

    pub fn mount(&self) -> Mount<'_> {
        self.mount_with(|_| {})
    }

    /// `adjust` may add arguments, such as options or more devices, before the image.
    pub fn mount_with(&self, adjust: impl FnOnce(&mut Command)) -> Mount<'_> {
        let mut daemon = Command::new(QOSFS);
        daemon.args(["mount", "--foreground", "--config"]);
        adjust(daemon.arg(&self.class_file));
        daemon.args(self.is_over.then_some("--over"));
        daemon.arg(&self.image).arg(&self.dir).stdin(Stdio::null());
        daemon.stderr(File::create(self.beside("log")).unwrap());
        let mut mount = Mount::watching(self, daemon.spawn().unwrap());
        wait_until("the volume is mounted", || {
            assert_eq!(mount.daemon.try_wait().unwrap(), None, "the daemon ended");
            self.is_mounted()
        });
        // The mount is in the table a moment before the daemon serves it.
        mount.stats();
        // The log is written in the background, in order.
        wait_until("the log has all that the mount said", || {
            mount.log().contains("] mounted ")
        });
        mount
    }

    pub fn is_mounted(&self) -> bool {
        let table = fs::read("/proc/self/mountinfo").unwrap();
        let place = format!(" {} ", self.dir.display());
        // The mount point is the fifth field, and a source may have the same name.
        let is_here = |row: &str| row.split(" - ").next().unwrap().contains(&place);
        String::from_utf8_lossy(&table).lines().any(is_here)
    }

    pub fn unmount(&self) {
        unmount_by(qosfs("umount").arg(&self.dir));
    }

    /// Unmounts as umount(8) does without a helper: it does not wait for the daemon.
    pub fn unmount_plainly(&self) {
        match nix::unistd::geteuid().is_root() {
            true => unmount_by(command("umount").arg("-i").arg(&self.dir)),
            false => unmount_by(command("fusermount3").arg("-u").arg(&self.dir)),
        }
    }

    #[track_caller]
    pub fn check(&self) {
        qosfs("fsck").arg(&self.image).succeeds();
    }

    fn detach(&self) {
        if self.is_mounted() && umount2(&self.dir, MntFlags::MNT_DETACH).is_err() {
            let _ = command("fusermount3").arg("-uz").arg(&self.dir).output();
        }
    }
}

/// A process that another test is starting holds this test's files for a moment, so try again.
fn unmount_by(command: &mut Command) {
    wait_until("the mount is idle", || match command.outcome() {
        Ok(_) => true,
        Err(complaint) if complaint.contains("is in use") || complaint.contains("busy") => false,
        Err(complaint) => panic!("{complaint}"),
    });
}

impl Drop for Volume {
    fn drop(&mut self) {
        self.detach();
    }
}

/// Dropping it kills the daemon, as a crash would.
pub struct Mount<'a> {
    volume: &'a Volume,
    daemon: Child,
    _watchdog: mpsc::Sender<()>,
}

impl<'a> Mount<'a> {
    /// Killing a daemon that hangs fails every call that waits for it, and so the test.
    fn watching(volume: &'a Volume, daemon: Child) -> Self {
        let pid = Pid::from_raw(daemon.id() as i32);
        let (watchdog, dropped) = mpsc::channel();
        std::thread::spawn(move || {
            if dropped.recv_timeout(PATIENCE * 2) == Err(RecvTimeoutError::Timeout) {
                let _ = kill(pid, Signal::SIGKILL);
            }
        });
        Self {
            volume,
            daemon,
            _watchdog: watchdog,
        }
    }

    pub fn dir(&self) -> &Path {
        &self.volume.dir
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir().join(name)
    }

    /// Where a mount over a directory has the file.
    pub fn below(&self, name: &str) -> PathBuf {
        self.volume.image.join(name)
    }

    pub fn stats(&self) -> serde_json::Value {
        serde_json::from_slice(&fs::read(self.path(".qosfs/stats.json")).unwrap()).unwrap()
    }

    #[track_caller]
    pub fn counter(&self, class: &str, field: &str) -> u64 {
        self.stats()["classes"][class][field].as_u64().unwrap()
    }

    /// Waits until at least so many of the class's requests wait, at a throttle or for a device.
    #[track_caller]
    pub fn wait_for_held_calls(&self, class: &str, calls: u64) {
        wait_until(&format!("{calls} calls of `{class}` are held"), || {
            self.counter(class, "queued") >= calls
        });
    }

    /// Replaces the class file, and returns once the daemon has put it in force.
    #[track_caller]
    pub fn reload(&self, classes: &str) {
        fs::write(&self.volume.class_file, classes).unwrap();
        qosfs("reload").arg(self.dir()).succeeds();
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.volume.beside("log")).unwrap()).into_owned()
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.daemon.id() as i32)
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).unwrap();
    }

    pub fn wait_for_exit(mut self) -> ExitStatus {
        self.daemon.wait().unwrap()
    }

    pub fn unmount(self) {
        self.volume.unmount();
        assert!(self.wait_for_exit().success());
    }

    pub fn crash(self) {}
}

impl Drop for Mount<'_> {
    fn drop(&mut self) {
        let _ = self.daemon.kill();
        let _ = self.daemon.wait();
        self.volume.detach();
        if std::thread::panicking() {
            eprintln!("the daemon's log:\n{}", self.log());
        }
    }
}
