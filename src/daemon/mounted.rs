//! What the daemon keeps of its mount, beside the server that answers the kernel.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::UNIX_EPOCH;

use anyhow::Context;

use super::follow::Follower;
use super::mountable::Mountable;
use super::options::MountOptions;
use super::outcome::Announcer;
use super::plan::{Plan, log_warnings};
use super::temporary::TemporaryDirectories;
use super::{own_proc, timeout};
use crate::backend::{self, Owner};
use crate::config::Config;
use crate::fuse::{Server, Setup};
use crate::governor::Governor;
use crate::runtime::on_own_thread;
use crate::stats::EventReadout;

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

/// How many threads run tasks.
pub fn threads() -> usize {
    std::thread::available_parallelism().map_or(2, |cores| cores.get().clamp(2, 8))
}

/// How many threads read the kernel's requests. A directory borrows all but one for quick calls.
pub fn request_threads(options: &MountOptions) -> usize {
    threads() + usize::from(options.over)
}

impl<B: Mountable> Mounted<B> {
    /// `write_protection` is why no remount can make the backend writable, if that is so.
    pub fn new(
        backend: B,
        governor: Arc<Governor>,
        plan: Plan,
        write_protection: Option<String>,
    ) -> anyhow::Result<Arc<Self>> {
        let (directory, options) = (plan.directory.canonicalize()?, plan.options);
        let temporary = TemporaryDirectories::find();
        let setup = Setup {
            directory: directory.clone(),
            owner: Owner::current(),
            threads: request_threads(&options),
            longest_wait: timeout::longest_wait(),
            is_blkdev: options.blkdev,
            has_mount_table: !own_proc::is_hidden(),
            make_temporary_file: Box::new(move || temporary.make_file()),
        };
        let server = Arc::new(Server::new(backend, governor, setup));
        server.history.lock().missing_accounts = plan.missing_accounts;
        let weak = Arc::downgrade(&server);
        (server.governor)
            .after_each_change(move || weak.upgrade().iter().for_each(|it| it.reconfigure()));
        Ok(Arc::new(Self {
            follower: Follower::new(server.clone(), directory.clone(), write_protection),
            server,
            directory,
            options,
            announcer: OnceLock::new(),
            sync_lanes: Default::default(),
            reloading: Default::default(),
        }))
    }

    /// Rereads the class file and gives its warnings. A bad file changes nothing.
    pub async fn reload(&self) -> anyhow::Result<Vec<String>> {
        let path = self.options.class_file.clone();
        let path = path.context("the mount has no class file; mount it with --config FILE")?;
        let _one_at_a_time = self.reloading.lock().await;
        let outcome = self.load_classes(path).await;
        let mut history = self.server.history.lock();
        history.last_reload = Some(self.event(outcome.as_ref().err().map(|it| format!("{it:#}"))));
        if outcome.is_ok() {
            history.missing_accounts = 0;
            log::info!("reloaded the class file");
        }
        outcome.context("the classes stay as they were")
    }

    async fn load_classes(&self, path: PathBuf) -> anyhow::Result<Vec<String>> {
        let directory = self.directory.clone();
        let load = move || {
            let config = Config::load(&path)?;
            let warnings = log_warnings(&config, &path, &directory);
            anyhow::Ok((config, warnings))
        };
        let (config, mut warnings) = on_own_thread(load).await??;
        let governor = &self.server.governor;
        if config.rules.is_empty() && !governor.config().rules.is_empty() {
            warnings.push(
                "the class file has no rules any more, so every process is in `default`".into(),
            );
        }
        let of_change = governor.reconfigure(Arc::new(config))?;
        of_change.iter().for_each(|warning| log::warn!("{warning}"));
        Ok([warnings, of_change].concat())
    }

    /// Something that has just ended, with an `error` or without.
    pub fn event(&self, error: Option<String>) -> EventReadout {
        let now = self
            .server
            .runtime()
            .wall_clock()
            .duration_since(UNIX_EPOCH);
        EventReadout {
            unix_seconds: now.unwrap_or_default().as_secs(),
            successful: error.is_none(),
            error,
        }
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
