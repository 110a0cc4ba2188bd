//! Ceph block images, through librbd.

mod image;
mod lease;
mod library;
mod lock;
mod names;
mod open_image;
mod pool;
mod queue;
mod tenure;

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use image::Image;
use names::ImageName;
pub(super) use names::PREFIX;
use open_image::OpenImage;
use pool::CephPool;

use super::{Access, Device, Error, OpenOptions, Queue};
use crate::runtime::Runtime;

/// How long the cluster may be silent while an image is opened or made.
const PATIENCE: Duration = Duration::from_secs(25);

pub(super) struct RbdDevice {
    name: ImageName,
    opened: Arc<OpenImage>,
}

impl RbdDevice {
    pub fn open(spec: &str, options: &OpenOptions) -> Result<Self, Error> {
        let options = *options;
        in_bounded_time(spec, move |name, still_wanted| {
            let image = Image::open(CephPool::connect(&name)?, &name.image);
            let image = image.map_err(|error| match error.kind() {
                ErrorKind::NotFound => Error::Missing {
                    device: name.spec.clone(),
                },
                _ => name.failed("open the image", error),
            })?;
            let tenure = (options.access != Access::Inspect)
                .then(|| lock::take(&image, &name, &options, still_wanted))
                .transpose()?;
            let size = image
                .size_bytes()
                .map_err(|error| name.failed("get the size", error))?;
            let opened = Arc::new(OpenImage {
                image,
                access: options.access,
                tenure,
                last_size_bytes: AtomicU64::new(size),
            });
            Ok(Self { name, opened })
        })
    }
}

impl Device for RbdDevice {
    fn name(&self) -> &str {
        &self.name.spec
    }

    fn size_bytes(&self) -> u64 {
        if let Ok(size) = self.opened.image.size_bytes() {
            self.opened.last_size_bytes.store(size, Relaxed);
        }
        self.opened.last_size_bytes.load(Relaxed)
    }

    fn queue(&self, runtime: &Runtime) -> io::Result<Box<dyn Queue>> {
        super::require_real_time(runtime)?;
        Ok(Box::new(lease::LeasedQueue::new(self.opened.clone())))
    }

    fn announce_closing(&self) {
        let OpenImage { image, tenure, .. } = &*self.opened;
        if let Some(Err(error)) = tenure.as_ref().map(|it| it.announce_closing(image)) {
            log::warn!(
                "cannot tell other clients to wait for {}: {error}",
                self.name()
            );
        }
    }
}

pub(super) fn create_image(spec: &str, size_bytes: u64) -> Result<bool, Error> {
    in_bounded_time(spec, move |name, _| {
        let created = CephPool::connect(&name)?.create_image(&name.image, size_bytes);
        created.map_err(|error| name.failed("create the image", error))
    })
}

/// Runs `work` on a thread that can be left behind, since librbd waits for OSDs without end. `work`
/// gets a function to call whenever the cluster has answered, which starts the time limit anew and
/// tells whether the caller still waits.
fn in_bounded_time<T: Send + 'static>(
    spec: &str,
    work: impl FnOnce(ImageName, &dyn Fn() -> bool) -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    let name = ImageName::parse(spec)?;
    let (sender, receiver) = mpsc::channel();
    let for_thread = name.clone();
    let run = move || _ = sender.send(Some(work(for_thread, &|| sender.send(None).is_ok())));
    let thread = std::thread::Builder::new().name("qosfs-ceph".to_owned());
    thread
        .spawn(run)
        .map_err(|error| name.failed("start a thread", error))?;
    loop {
        match receiver.recv_timeout(PATIENCE) {
            Ok(Some(result)) => return result,
            Ok(None) => {}
            Err(RecvTimeoutError::Disconnected) => panic!("the thread that opens {spec} panicked"),
            Err(RecvTimeoutError::Timeout) => {
                let cause = format!("the cluster did not answer within {} s", PATIENCE.as_secs());
                return Err(name.unusable(cause, "check with `ceph status` that its OSDs are up"));
            }
        }
    }
}
