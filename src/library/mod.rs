//! The public API: blocking calls by path, over the asynchronous file system.

mod attributes;
mod error;
mod file;
mod names;
mod options;
mod paths;

use std::io;
use std::path::Path;
use std::sync::Arc;

pub use attributes::{Metadata, Usage};
use error::into_io;
pub use file::File;
pub use names::{DirEntry, ReadDir};
pub use options::Options;

use crate::backend::{self, Atime, Locks};
use crate::config::{Loaded, printable};
use crate::device::{self, Access, Device};
use crate::fs::{self, FileSystem, FormatOptions};
use crate::governor::Governor;
use crate::qos::Scheduling;
use crate::runtime::Runtime;
use crate::store::{self, Store};
use crate::throttle::Pass;

const WORKER_THREADS: usize = 2;

/// An open volume, which keeps mounts and other programs off its devices.
///
/// Calls block, and any number of threads can make them at once. Paths start at the volume's
/// root, and so do the targets of absolute symbolic links. Permissions are stored, not checked;
/// new files belong to this process's user and group.
pub struct Volume {
    fs: FileSystem,
    appends: Locks,
    scheduling: Scheduling,
    is_closed: bool,
    threads: Threads,
}

struct Threads(Runtime);

impl Threads {
    fn start() -> io::Result<Self> {
        Runtime::threaded(WORKER_THREADS).map(Self)
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.0.shut_down();
    }
}

impl Volume {
    /// Makes an empty volume in a new, sparse image file. Use `qosfs mkfs` for block devices.
    pub fn create_image(path: impl AsRef<Path>, size_bytes: u64) -> io::Result<()> {
        let name = device_spec(path.as_ref())?.to_owned();
        if path.as_ref().symlink_metadata().is_ok() {
            let cause = format!("{} exists already; choose another name", printable(name));
            return Err(io::Error::new(io::ErrorKind::AlreadyExists, cause));
        }
        let options = FormatOptions {
            image_bytes: Some(size_bytes),
            ..FormatOptions::default()
        };
        fs::format(&Threads::start()?.0, &[name], &options)
            .map(drop)
            .map_err(into_io)
    }

    /// Opens the volume on `devices`: block devices, image files or `rbd:POOL/IMAGE`, in any order.
    pub fn open(
        devices: impl IntoIterator<Item = impl AsRef<Path>>,
        options: &Options,
    ) -> io::Result<Self> {
        // A missing account cannot matter here, where rules and `allow` lists play no part.
        let Loaded { config, .. } = Loaded::from_contents(&options.class_file)
            .map_err(|error| error::invalid(error.to_string()))?;
        let access = if options.read_only {
            Access::Read
        } else {
            Access::Write
        };
        let specs = devices
            .into_iter()
            .map(|path| device_spec(path.as_ref()).map(str::to_owned));
        let devices = open_devices(&specs.collect::<io::Result<Vec<_>>>()?, access)
            .map_err(error::device_into_io)?;
        let threads = Threads::start()?;
        let scheduling = options.scheduling();
        let options = store::OpenOptions {
            read_only: options.read_only,
            ..store::OpenOptions::default()
        };
        let governor = Governor::with_scheduling(&threads.0, Arc::new(config), scheduling.clone());
        let open = Store::open(governor, devices, options);
        let store = threads.0.block_on(open).map_err(into_io)?;
        Ok(Self {
            fs: FileSystem::new(store, Atime::Relative),
            appends: Locks::default(),
            scheduling,
            is_closed: false,
            threads,
        })
    }

    /// The pass of a class of the class file, or of `default` or `maintenance`. It is good for this
    /// volume only.
    pub fn pass(&self, class: &str) -> io::Result<Pass> {
        let config = self.fs.store().governor().config();
        let found = config.find_class(class).map(Pass::of);
        found.map_err(|cause| io::Error::new(io::ErrorKind::NotFound, cause))
    }

    /// What a mount shows in `.qosfs/stats.json`.
    pub fn stats_json(&self) -> String {
        self.fs.store().readout().json()
    }

    /// Makes everything written so far durable.
    pub fn sync(&self, pass: &Pass) -> io::Result<()> {
        self.run(pass, async { Ok(self.fs.store().sync_all(pass).await?) })
    }

    /// Makes everything durable and frees the devices. Dropping the volume does the same, but can
    /// only log a failure.
    pub fn close(mut self) -> io::Result<()> {
        self.close_once()
    }

    fn close_once(&mut self) -> io::Result<()> {
        if std::mem::replace(&mut self.is_closed, true) {
            return Ok(());
        }
        self.fs.store().prepare_to_close();
        self.threads
            .0
            .block_on(self.fs.store().close())
            .map_err(into_io)?;
        self.check_policy()
    }

    fn run<T>(&self, pass: &Pass, call: impl Future<Output = backend::Result<T>>) -> io::Result<T> {
        if pass.class.index() >= self.fs.store().governor().config().classes.len() {
            return Err(error::invalid("the pass is another volume's".to_owned()));
        }
        self.check_policy()?;
        let outcome = self.threads.0.block_on(call).map_err(into_io)?;
        self.check_policy().map(|()| outcome)
    }

    fn check_policy(&self) -> io::Result<()> {
        self.scheduling.policy_fault().map_or(Ok(()), |fault| {
            Err(io::Error::other(format!(
                "the volume's policy {fault}; no data is lost, and the volume works again if it is closed and opened with another policy"
            )))
        })
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        if let Err(error) = self.close_once() {
            log::error!("closing the volume failed: {error}");
        }
    }
}

fn device_spec(path: &Path) -> io::Result<&str> {
    let not_text = || {
        error::invalid(format!(
            "{path:?} is not UTF-8; reach it by a symbolic link"
        ))
    };
    path.to_str().ok_or_else(not_text)
}

fn open_devices(specs: &[String], access: Access) -> Result<Vec<Arc<dyn Device>>, device::Error> {
    device::refuse_repeats(specs)?;
    let options = device::OpenOptions {
        access,
        ..device::OpenOptions::default()
    };
    specs
        .iter()
        .map(|spec| device::open(spec, &options))
        .collect()
}
