//! What the requests of one mount share.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use anyhow::Context;

use super::follow::Follower;
use super::handles::Handles;
use super::nodes::Nodes;
use super::options::MountOptions;
use super::outcome::Announcer;
use super::page_cache::PageCache;
use super::parked::Parking;
use super::plan::load_classes;
use super::polling::Polling;
use super::pseudo::{MAX_OPENS, MAX_OPENS_PER_USER, TextInodes};
use super::snapshots::Snapshots;
use crate::backend::{Atime, Owner};
use crate::classify::{Classifier, Quota};
use crate::fs::FileSystem;
use crate::runtime::{MILLISECOND, Nanos, Runtime};
use crate::store::{self, Store, Timestamp};

pub struct Server {
    pub fs: FileSystem,
    pub classifier: Classifier,
    pub nodes: Nodes,
    pub handles: Handles,
    pub texts: TextInodes,
    pub snapshots: Snapshots,
    pub pseudo_opens: Arc<Quota>,
    pub page_cache: Arc<PageCache>,
    pub parking: Parking,
    /// For `qosfs sync`: one for those who administer the mount, and one for everybody else.
    pub sync_lanes: [tokio::sync::Mutex<()>; 2],
    pub polling: Polling,
    /// As they were given at the mount. The `follower` has those that a remount can change.
    pub options: MountOptions,
    pub follower: Follower,
    pub announcer: OnceLock<Announcer>,
    pub directory: PathBuf,
    pub owner: Owner,
    pub mounted_at: Timestamp,
    /// Advances whenever the path of an open file may have changed.
    pub paths_version: AtomicU64,
    longest_wait: Option<Nanos>,
    calls: AtomicUsize,
    closing: AtomicBool,
    reloading: tokio::sync::Mutex<()>,
}

impl Server {
    pub fn new(
        store: Store,
        directory: PathBuf,
        options: MountOptions,
        follower: Follower,
    ) -> Self {
        let owner = Owner::current();
        Self {
            classifier: Classifier::new(store.runtime().clone(), store.config(), owner.uid),
            mounted_at: store.now(),
            fs: FileSystem::new(store, Atime::default()),
            nodes: Nodes::default(),
            handles: Handles::new(),
            texts: TextInodes::default(),
            snapshots: Snapshots::default(),
            pseudo_opens: Quota::new(MAX_OPENS_PER_USER, MAX_OPENS),
            page_cache: PageCache::new(),
            parking: Parking::new(),
            sync_lanes: Default::default(),
            polling: Polling::new(threads()),
            options,
            follower,
            announcer: OnceLock::new(),
            directory,
            owner,
            paths_version: AtomicU64::new(0),
            longest_wait: super::timeout::longest_wait(),
            calls: AtomicUsize::new(0),
            closing: AtomicBool::new(false),
            reloading: tokio::sync::Mutex::new(()),
        }
    }

    pub fn store(&self) -> &Store {
        self.fs.store()
    }

    pub fn runtime(&self) -> &Runtime {
        self.store().runtime()
    }

    /// Rereads the class file and gives its warnings. A bad file changes nothing.
    pub async fn reload(&self) -> anyhow::Result<Vec<String>> {
        let path = self.options.class_file.clone();
        let path = path.context("the mount has no class file; mount it with --config FILE")?;
        let _one_at_a_time = self.reloading.lock().await;
        let directory = self.directory.clone();
        let loaded = on_own_thread(move || load_classes(&path, &directory)).await?;
        let (config, mut warnings) = loaded.context("the classes stay as they were")?;
        if config.rules.is_empty() && !self.store().config().rules.is_empty() {
            warnings.push(
                "the class file has no rules any more, so every process is in `default`".into(),
            );
        }
        let previous = self.store().config();
        let mut config = config.succeeding(&previous);
        config.vacate(&previous, |class| self.store().is_idle(class));
        let config = Arc::new(config);
        let admitted = self.store().reconfigure(config.clone());
        warnings.extend(admitted.context("the classes stay as they were")?);
        self.classifier.reconfigure(config.clone());
        (self.handles.files).for_each(|file| file.forget_retired_class(&config));
        log::info!("reloaded the class file");
        Ok(warnings)
    }

    /// When a request that arrives now has to be let past its limits.
    pub fn overdue_at(&self) -> Option<Nanos> {
        (self.longest_wait).map(|span| self.runtime().now() + span)
    }

    pub fn begin_call(&self) {
        self.calls.fetch_add(1, Ordering::SeqCst);
    }

    pub fn end_call(&self) {
        self.calls.fetch_sub(1, Ordering::SeqCst);
    }

    pub fn is_closing(&self) -> bool {
        self.closing.load(Ordering::SeqCst)
    }

    /// Lets a lazy unmount see that `flush` is getting further.
    pub async fn showing_progress<T>(&self, flush: impl Future<Output = T>) -> T {
        match self.announcer.get() {
            Some(announcer) => announcer.showing_progress(self.store(), flush).await,
            None => flush.await,
        }
    }

    /// Refuses new calls, lets those under way end, and makes everything durable.
    pub async fn close(&self) -> store::Result<()> {
        self.store().prepare_to_close();
        self.closing.store(true, Ordering::SeqCst);
        while self.calls.load(Ordering::SeqCst) > 0 {
            self.runtime().sleep(MILLISECOND).await;
        }
        self.handles.release_all();
        self.nodes.forget_all();
        self.store().close().await
    }
}

/// How many threads read the kernel's requests, and how many run tasks.
pub fn threads() -> usize {
    std::thread::available_parallelism().map_or(2, |cores| cores.get().clamp(2, 8))
}

/// For `work` that blocks, and so must stay off the threads that serve requests.
pub async fn on_own_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> anyhow::Result<T> {
    let (sender, result) = oneshot::channel();
    std::thread::Builder::new().spawn(move || drop(sender.send(work())))?;
    Ok(result.await?)
}
