//! Keeps the daemon in step with the flags of its mount.
//!
//! Whoever remounts does so in the kernel, which tells a FUSE daemon nothing. So a thread watches
//! the mount table. `qosfs mount -o remount` also asks the daemon to look, and waits for the result.

use std::fs::File;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use anyhow::{Context, bail};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::control::RemountWishes;
use super::discover::is_same_device;
use super::flags::MountFlags;
use super::mount_table::{self, MountEntry};
use super::mountable::Mountable;
use super::options::{MountOptions, cannot_change};
use crate::fuse::Server;

pub struct Follower<B: Mountable> {
    server: Arc<Server<B>>,
    directory: PathBuf,
    /// The mount as it was last acted on. The lock is held while the daemon changes over.
    seen: tokio::sync::Mutex<Option<MountEntry>>,
    is_read_only: AtomicBool,
    /// Why the devices could only be opened for reading.
    write_protection: Option<String>,
}

impl<B: Mountable> Follower<B> {
    pub fn new(
        server: Arc<Server<B>>,
        directory: PathBuf,
        write_protection: Option<String>,
    ) -> Arc<Self> {
        Arc::new(Self {
            server,
            directory,
            seen: Default::default(),
            is_read_only: AtomicBool::new(false),
            write_protection,
        })
    }

    /// Puts the `flags` of the new `mount` in force, and watches for changes.
    pub fn start(self: &Arc<Self>, mount: MountEntry, flags: MountFlags) -> anyhow::Result<()> {
        self.adopt(flags, mount.volume_is_read_only);
        *self.seen.blocking_lock() = Some(mount);
        let (follower, table) = (self.clone(), mount_table::open()?);
        let thread = std::thread::Builder::new().name("mount-table".to_owned());
        Ok(thread.spawn(move || follower.watch(&table)).map(drop)?)
    }

    fn watch(&self, table: &File) {
        let mut changes = [PollFd::new(table.as_fd(), PollFlags::POLLPRI)];
        while !self.server.is_closing() {
            if let Err(error) = self.server.runtime().block_on(self.follow()) {
                log::error!("cannot follow a remount: {error:#}");
            }
            if poll(&mut changes, PollTimeout::NONE).is_err_and(|errno| errno != Errno::EINTR) {
                return log::error!("cannot watch the mount table: {}", Errno::last());
            }
        }
    }

    /// Refuses a remount that the daemon could not follow. `options` are those of the mount.
    pub fn check_remount(
        &self,
        wishes: &RemountWishes,
        options: &MountOptions,
    ) -> anyhow::Result<()> {
        let devices = self.server.backend.devices();
        let is_member = |name: &String| devices.iter().any(|it| is_same_device(name, &it.path));
        if let Some(name) = wishes.devices.iter().find(|name| !is_member(name)) {
            bail!("{name} is not a device of the volume; `qosfs stats` lists them");
        }
        let discards = options.discard.unwrap_or_default();
        if wishes.discard.is_some_and(|wish| wish != discards) {
            return Err(cannot_change("discard"));
        }
        let recheck = self.server.backend.foreign().map(|it| it.recheck);
        if wishes.recheck.is_some() && wishes.recheck != recheck {
            return Err(cannot_change("recheck"));
        }
        let real = |path: &Option<PathBuf>| {
            (path.as_ref()).map(|path| path.canonicalize().unwrap_or_else(|_| path.clone()))
        };
        // Only names that differ are resolved, since that can wait for another file system.
        let (wish, current) = (&wishes.class_file, &options.class_file);
        if wish.is_some() && wish != current && real(wish) != real(current) {
            return Err(cannot_change("config"));
        }
        match wishes.writable {
            true => self.check_writable(),
            false => Ok(()),
        }
    }

    fn check_writable(&self) -> anyhow::Result<()> {
        if let Some(why) = &self.write_protection {
            bail!("the volume stays read-only until it is mounted anew: {why}");
        }
        if let Some(failure) = self.server.backend.failure() {
            bail!("the volume stays read-only until it is mounted anew: {failure}");
        }
        Ok(())
    }

    /// Returns once the daemon does as the mount table says.
    pub async fn complete_remount(&self) -> anyhow::Result<()> {
        let mut seen = self.seen.lock().await;
        let now = seen.as_ref().map(MountEntry::of_whole_volume).transpose()?;
        let now = now.flatten().context("the daemon cannot see the mount")?;
        self.change_over(seen.insert(now)).await
    }

    pub fn could_turn_writable(&self) -> bool {
        self.is_read_only.load(SeqCst) && self.check_writable().is_ok()
    }

    /// Changes over if the mount table has changed.
    pub async fn follow(&self) -> anyhow::Result<()> {
        let mut seen = self.seen.lock().await;
        let now = seen.as_ref().map(MountEntry::of_whole_volume).transpose()?;
        match now.flatten() {
            Some(now) if seen.as_ref() != Some(&now) => self.change_over(seen.insert(now)).await,
            _ => Ok(()),
        }
    }

    async fn change_over(&self, mount: &MountEntry) -> anyhow::Result<()> {
        let backend = &self.server.backend;
        let was_read_only = backend.is_read_only();
        if mount.volume_is_read_only {
            self.adopt(mount.flags, true);
            let synced = backend.sync_for_unmount().await;
            let turned = backend.make_read_only().await;
            synced.and(turned).context("recent writes may be lost")?;
        } else if was_read_only {
            self.check_writable()?;
            backend.make_writable().await?;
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

    fn adopt(&self, flags: MountFlags, is_read_only: bool) {
        self.is_read_only.store(is_read_only, SeqCst);
        self.server.set_syncs_names(flags.syncs_names());
        (self.server).set_atime(flags.atime(), flags.directory_atime());
    }
}
