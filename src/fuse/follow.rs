//! Keeps the daemon in step with the flags of its mount.
//!
//! Whoever remounts does so in the kernel, which tells a FUSE daemon nothing. So a thread watches
//! the mount table. `qosfs mount -o remount` also asks the daemon to look, and waits for the result.

use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use anyhow::{Context, bail};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use serde::{Deserialize, Serialize};

use super::discover::is_same_device;
use super::flags::Flags;
use super::mount_table::{self, MountEntry};
use super::server::Server;
use crate::backend::{Atime, Backend};

#[derive(Default)]
pub struct Follower {
    /// The mount as it was last acted on. The lock is held while the daemon changes over.
    seen: tokio::sync::Mutex<Option<MountEntry>>,
    is_read_only: AtomicBool,
    syncs_names: AtomicBool,
    counts_reads: AtomicBool,
    /// Why the devices could only be opened for reading.
    write_protection: Option<String>,
}

/// What a remount asks for that only the daemon can judge.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Wishes {
    pub writable: bool,
    pub discard: Option<bool>,
    pub class_file: Option<PathBuf>,
    pub devices: Vec<String>,
}

impl Follower {
    pub fn new(write_protection: Option<String>) -> Self {
        Self {
            write_protection,
            ..Self::default()
        }
    }

    pub fn counts_reads(&self) -> bool {
        self.counts_reads.load(SeqCst)
    }

    /// Whether a change of names has to be durable before it returns.
    pub fn syncs_names(&self) -> bool {
        self.syncs_names.load(SeqCst)
    }
}

pub fn start(server: &Arc<Server>, mount: MountEntry) -> anyhow::Result<()> {
    server.adopt(
        server.options.flags.of_new_mount(),
        mount.volume_is_read_only,
    );
    *server.follower.seen.blocking_lock() = Some(mount);
    let (server, table) = (server.clone(), mount_table::open()?);
    let watch = move || {
        let mut changes = [PollFd::new(table.as_fd(), PollFlags::POLLPRI)];
        while !server.is_closing() {
            if let Err(error) = server.runtime().block_on(server.follow()) {
                log::error!("cannot follow a remount: {error:#}");
            }
            if poll(&mut changes, PollTimeout::NONE).is_err_and(|errno| errno != Errno::EINTR) {
                return log::error!("cannot watch the mount table: {}", Errno::last());
            }
        }
    };
    let thread = std::thread::Builder::new().name("mount-table".to_owned());
    Ok(thread.spawn(watch).map(drop)?)
}

impl Server {
    /// Refuses a remount that the daemon could not follow.
    pub fn check_remount(&self, wishes: &Wishes) -> anyhow::Result<()> {
        let devices = self.store().devices();
        let is_member = |name: &String| devices.iter().any(|it| is_same_device(name, &it.path));
        if let Some(name) = wishes.devices.iter().find(|name| !is_member(name)) {
            bail!("{name} is not a device of the volume; `qosfs stats` lists them");
        }
        let discards = self.options.discard.unwrap_or_default();
        if wishes.discard.is_some_and(|wish| wish != discards) {
            return Err(cannot_change("discard"));
        }
        let real = |path: &Option<PathBuf>| {
            (path.as_ref()).map(|path| path.canonicalize().unwrap_or_else(|_| path.clone()))
        };
        // Only names that differ are resolved, since that can wait for another file system.
        let (wish, current) = (&wishes.class_file, &self.options.class_file);
        if wish.is_some() && wish != current && real(wish) != real(current) {
            return Err(cannot_change("config"));
        }
        match wishes.writable {
            true => self.check_writable(),
            false => Ok(()),
        }
    }

    fn check_writable(&self) -> anyhow::Result<()> {
        if let Some(why) = &self.follower.write_protection {
            bail!("the volume stays read-only until it is mounted anew: {why}");
        }
        if let Some(failure) = self.store().failure() {
            bail!("the volume stays read-only until it is mounted anew: {failure}");
        }
        Ok(())
    }

    /// Returns once the daemon does as the mount table says.
    pub async fn complete_remount(&self) -> anyhow::Result<()> {
        let mut seen = self.follower.seen.lock().await;
        let now = seen.as_ref().map(MountEntry::of_whole_volume).transpose()?;
        let now = now.flatten().context("the daemon cannot see the mount")?;
        self.change_over(seen.insert(now)).await
    }

    /// The kernel sends no change while it takes the mount for read-only. So one that arrives
    /// follows a remount, which the watching thread may not have seen yet.
    pub async fn catch_up_before_change(&self) {
        if self.follower.is_read_only.load(SeqCst) && self.check_writable().is_ok() {
            // If this fails, the change is refused.
            drop(Box::pin(self.follow()).await);
        }
    }

    async fn follow(&self) -> anyhow::Result<()> {
        let mut seen = self.follower.seen.lock().await;
        let now = seen.as_ref().map(MountEntry::of_whole_volume).transpose()?;
        match now.flatten() {
            Some(now) if seen.as_ref() != Some(&now) => self.change_over(seen.insert(now)).await,
            _ => Ok(()),
        }
    }

    async fn change_over(&self, mount: &MountEntry) -> anyhow::Result<()> {
        let (store, was_read_only) = (self.store(), self.store().is_read_only());
        if mount.volume_is_read_only {
            self.adopt(mount.flags, true);
            let synced = store.sync_for_unmount().await;
            let settled = store.make_read_only().await;
            synced.and(settled).context("recent writes may be lost")?;
        } else if was_read_only {
            self.check_writable()?;
            store.make_writable().await?;
        }
        self.adopt(mount.flags, mount.volume_is_read_only);
        if was_read_only != mount.volume_is_read_only {
            let state = if was_read_only {
                "writable"
            } else {
                "read-only"
            };
            log::info!("remounted {} {state}", self.directory.display());
        }
        Ok(())
    }

    fn adopt(&self, flags: Flags, is_read_only: bool) {
        self.follower.is_read_only.store(is_read_only, SeqCst);
        self.follower.syncs_names.store(flags.syncs_names(), SeqCst);
        (self.follower.counts_reads).store(flags.atime() == Atime::Always, SeqCst);
        self.fs.set_atime(flags.atime(), flags.directory_atime());
    }
}

pub fn cannot_change(option: &str) -> anyhow::Error {
    anyhow::anyhow!("a remount cannot change `{option}`; unmount the volume and mount it again")
}
