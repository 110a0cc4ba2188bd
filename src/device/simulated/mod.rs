//! A device in memory, with a model's timing, a volatile cache and faults to order.
//! It follows the runtime's clock, whether that is virtual or real.

mod cache;
mod faults;

mod queue;
mod tests;

use std::io;
use std::sync::Arc;

use cache::CachedMedia;
pub use faults::{Faults, Power};

use parking_lot::Mutex;

use super::{Device, Media, Model, Queue};
use crate::runtime::{Nanos, Runtime};

#[derive(Clone)]
pub struct SimulatedOptions {
    pub name: String,
    pub model: Model,
    /// Each operation takes up to this much longer, so that they finish out of order.
    pub jitter: Nanos,
    /// Decides the jitter and the chance faults.
    pub seed: u64,
    pub power: Power,
}

impl Default for SimulatedOptions {
    fn default() -> Self {
        Self {
            name: "simulated".to_owned(),
            model: Model::Instant,
            jitter: 0,
            seed: 0,
            power: Power::default(),
        }
    }
}

/// The operations that have been started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct IoCounts {
    pub reads: u64,
    pub read_bytes: u64,
    pub writes: u64,
    pub written_bytes: u64,
    /// A write that goes through the cache counts as one too.
    pub flushes: u64,
    pub discarded_bytes: u64,
}

pub struct SimulatedDevice {
    options: SimulatedOptions,
    disk: Arc<Mutex<Disk>>,
}

/// What outlives the device's queues.
struct Disk {
    media: CachedMedia,
    faults: Faults,
    counts: IoCounts,
    rng: fastrand::Rng,
}

impl SimulatedDevice {
    /// An empty device that takes no time.
    pub fn new(size_bytes: u64) -> Arc<Self> {
        Self::with(Media::new(size_bytes), SimulatedOptions::default())
    }

    /// An empty device with the timing of `model`.
    pub fn modelled(model: Model, size_bytes: u64) -> Arc<Self> {
        let options = SimulatedOptions {
            model,
            ..SimulatedOptions::default()
        };
        Self::with(Media::new(size_bytes), options)
    }

    pub fn with(media: Media, options: SimulatedOptions) -> Arc<Self> {
        let disk = Arc::new(Mutex::new(Disk {
            media: CachedMedia::new(media),
            faults: Faults::default(),
            counts: IoCounts::default(),
            rng: fastrand::Rng::with_seed(options.seed),
        }));
        Arc::new(Self { options, disk })
    }

    pub fn counts(&self) -> IoCounts {
        self.disk.lock().counts
    }

    pub fn power(&self) -> &Power {
        &self.options.power
    }

    pub fn set_faults(&self, faults: Faults) {
        self.disk.lock().faults = faults;
    }

    /// Every finished write, flushed or not: what is left when only the daemon dies.
    pub fn media(&self) -> Media {
        self.disk.lock().media.visible.clone()
    }

    /// One of the states that the power cut may have left, or that a cut at this moment could.
    /// Unflushed writes are lost, kept or torn as `seed` decides. The device does not change.
    pub fn surviving_media(&self, seed: u64) -> Media {
        self.disk.lock().media.after_power_cut(seed)
    }

    /// The device as the next daemon finds it if this one dies: its cache is whole, and unflushed.
    #[cfg(test)]
    pub fn after_daemon_death(&self, options: SimulatedOptions) -> Arc<Self> {
        let mut media = self.disk.lock().media.clone();
        media.abandon(&mut fastrand::Rng::with_seed(options.seed));
        let device = Self::with(Media::new(0), options);
        device.disk.lock().media = media;
        device
    }

    /// Changes the media behind the volume's back: flips a bit, say, or grows it.
    pub fn alter(&self, change: impl Fn(&mut Media)) {
        let media = &mut self.disk.lock().media;
        change(&mut media.visible);
        change(&mut media.durable);
    }
}

impl Device for SimulatedDevice {
    fn name(&self) -> &str {
        &self.options.name
    }

    fn size_bytes(&self) -> u64 {
        self.disk.lock().media.visible.size_bytes()
    }

    fn queue(&self, runtime: &Runtime) -> io::Result<Box<dyn Queue>> {
        Ok(Box::new(queue::SimulatedQueue::new(self, runtime)))
    }
}
