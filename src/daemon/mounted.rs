//! What the daemon keeps of its mount, beside the server that answers the kernel.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use anyhow::Context;

use super::follow::Follower;
use super::mountable::Mountable;
use super::options::MountOptions;
use super::outcome::Announcer;
use super::plan::load_classes;
use super::temporary::TemporaryDirectories;
use super::{own_proc, timeout};
use crate::backend::{self, Owner};
use crate::fuse::{Server, Setup};
use crate::governor::Governor;
use crate::runtime::on_own_thread;

pub struct Mounted<B: Mountable> {
    pub server: Arc<Server<B>>,
    pub directory: PathBuf,
    /// As they were given at the mount. The `follower` has those that a remount can change.
    pub options: MountOptions,
    pub follower: Arc<Follower<B>>,
    /// Set once the kernel has given the mount its number.
    pub announcer: OnceLock<Announcer>,
    /// For `qosfs sync`: one for everybody, and one for those who administer the mount.
    pub sync_lanes: [tokio::sync::Mutex<()>; 2],
    reloading: tokio::sync::Mutex<()>,
}

/// How many threads read the kernel's requests, and how many run tasks.
pub fn threads() -> usize {
    std::thread::available_parallelism().map_or(2, |cores| cores.get().clamp(2, 8))
}

impl<B: Mountable> Mounted<B> {
    /// `write_protection` is why no remount can make the backend writable, if that is so.
    pub fn new(
        backend: B,
        governor: Arc<Governor>,
        directory: PathBuf,
        options: MountOptions,
        write_protection: Option<String>,
    ) -> Self {
        let temporary = TemporaryDirectories::find();
        let setup = Setup {
            directory: directory.clone(),
            owner: Owner::current(),
            threads: threads(),
            longest_wait: timeout::longest_wait(),
            is_blkdev: options.blkdev,
            has_mount_table: !own_proc::is_hidden(),
            make_temporary_file: Box::new(move || temporary.make_file()),
        };
        let server = Arc::new(Server::new(backend, governor, setup));
        Self {
            follower: Follower::new(server.clone(), directory.clone(), write_protection),
            server,
            directory,
            options,
            announcer: OnceLock::new(),
            sync_lanes: Default::default(),
            reloading: Default::default(),
        }
    }

    /// Rereads the class file and gives its warnings. A bad file changes nothing.
    pub async fn reload(&self) -> anyhow::Result<Vec<String>> {
        let path = self.options.class_file.clone();
        let path = path.context("the mount has no class file; mount it with --config FILE")?;
        let _one_at_a_time = self.reloading.lock().await;
        let directory = self.directory.clone();
        let loaded = on_own_thread(move || load_classes(&path, &directory)).await?;
        let (config, mut warnings) = loaded.context("the classes stay as they were")?;
        let governor = &self.server.governor;
        let previous = governor.config();
        if config.rules.is_empty() && !previous.rules.is_empty() {
            warnings.push(
                "the class file has no rules any more, so every process is in `default`".into(),
            );
        }
        let mut config = config.succeeding(&previous);
        config.vacate(&previous, |class| governor.is_idle(class));
        let config = Arc::new(config);
        let admitted = governor.reconfigure(config.clone());
        warnings.extend(admitted.context("the classes stay as they were")?);
        self.server.reconfigure(config);
        log::info!("reloaded the class file");
        Ok(warnings)
    }

    pub async fn sync_for_unmount(&self) -> backend::Result<()> {
        self.showing_progress(self.server.backend.sync_for_unmount())
            .await
    }

    /// Refuses new calls, lets those under way end, and makes everything durable.
    pub async fn close(&self) -> backend::Result<()> {
        let close = async {
            self.server.backend.prepare_to_close();
            self.server.close().await;
            self.server.backend.close().await
        };
        self.showing_progress(close).await
    }

    /// Lets a lazy unmount see that `flush` is getting further.
    async fn showing_progress<T>(&self, flush: impl Future<Output = T>) -> T {
        let Some(announcer) = self.announcer.get() else {
            return flush.await;
        };
        let devices = || self.server.backend.devices();
        (announcer.showing_progress(self.server.runtime(), devices, flush)).await
    }
}
