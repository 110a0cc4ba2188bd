//! The volume's devices, and I/O by address.

mod placement;

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::RwLock;

pub use self::placement::{Preferences, STRIPE_BLOCKS};
use super::error::{Error, Result};
use super::layout::BLOCK;
use super::layout::address::{Address, DeviceId, Span, blocks_in};
use super::layout::superblock::Member;
use crate::config::ClassId;
use crate::device::Device;
use crate::dispatch::{Completion, Dispatcher, Write};
use crate::governor::Governor;
use crate::qos::Tag;

/// A member of the volume with its open device.
#[derive(Clone)]
pub struct Disk {
    pub member: Member,
    pub dispatcher: Arc<Dispatcher>,
}

pub type Disks = Arc<BTreeMap<DeviceId, Disk>>;

pub struct Pool {
    disks: RwLock<Disks>,
    preferences: RwLock<Arc<Preferences>>,
}

/// A request that is under way, whose error names the device.
pub struct Pending<T> {
    what: &'static str,
    started: Result<(Arc<Dispatcher>, Completion<T>)>,
}

impl<T> Pending<T> {
    pub fn on(
        dispatcher: &Arc<Dispatcher>,
        what: &'static str,
        start: impl FnOnce(&Dispatcher) -> Completion<T>,
    ) -> Self {
        Self {
            what,
            started: Ok((dispatcher.clone(), start(dispatcher))),
        }
    }

    /// Can be given up and called again, until it has returned once.
    pub async fn finish(&mut self) -> Result<T> {
        let (dispatcher, completion) = self.started.as_mut().map_err(|error| error.clone())?;
        let failed = |error| {
            Error::Device(format!(
                "{}: {} failed: {error}{}",
                dispatcher.device().name(),
                self.what,
                crate::device::remedy_for(&error)
            ))
        };
        completion.await.map_err(failed)
    }
}

/// Waits for every request, even after one has failed, and gives the first error.
pub async fn finish_all(requests: Vec<Pending<()>>) -> Result<()> {
    let mut result = Ok(());
    for mut request in requests {
        result = result.and(request.finish().await);
    }
    result
}

impl Disk {
    pub fn name(&self) -> &str {
        self.dispatcher.device().name()
    }

    pub fn write_durably(&self, tag: Tag, writes: Vec<Write>) -> Pending<()> {
        Pending::on(&self.dispatcher, "a write or flush", |dispatcher| {
            dispatcher.write_durably(tag, writes)
        })
    }

    /// Makes the completed writes of the tag's class durable, in that class's turn.
    pub fn flush(&self, tag: Tag) -> Pending<()> {
        self.barrier(tag, Vec::new())
    }

    pub fn barrier(&self, tag: Tag, writes: Vec<Write>) -> Pending<()> {
        Pending::on(&self.dispatcher, "a write or flush", |dispatcher| {
            dispatcher.barrier(tag, writes)
        })
    }
}

pub fn start_dispatcher(governor: &Governor, device: Arc<dyn Device>) -> Result<Arc<Dispatcher>> {
    let name = device.name().to_owned();
    let started = governor.start_dispatcher(device);
    started.map_err(|error| Error::Device(format!("{name}: cannot start its I/O: {error}")))
}

fn preferences(disks: &BTreeMap<DeviceId, Disk>) -> Arc<Preferences> {
    Arc::new(Preferences::new(
        &disks.values().map(|disk| disk.member).collect::<Vec<_>>(),
    ))
}

impl Pool {
    pub fn new(disks: impl IntoIterator<Item = Disk>) -> Self {
        let disks = disks
            .into_iter()
            .map(|disk| (disk.member.id, disk))
            .collect();
        Self {
            preferences: preferences(&disks).into(),
            disks: RwLock::new(Arc::new(disks)),
        }
    }

    pub fn note_wrong_checksum(&self, at: Address) {
        if let Ok(disk) = self.disk(at.device()) {
            disk.dispatcher.note_wrong_checksum();
        }
    }

    pub fn disks(&self) -> Disks {
        self.disks.read().clone()
    }

    pub fn change(&self, change: impl FnOnce(&mut BTreeMap<DeviceId, Disk>)) {
        let mut disks = self.disks.write();
        change(Arc::make_mut(&mut disks));
        *self.preferences.write() = preferences(&disks);
    }

    pub fn preferences(&self) -> Arc<Preferences> {
        self.preferences.read().clone()
    }

    pub fn disk(&self, device: DeviceId) -> Result<Disk> {
        let disk = self.disks.read().get(&device).cloned();
        disk.ok_or_else(|| Error::damaged(format!("the volume has no device {}", device.0)))
    }

    /// The disk that `span` lies within.
    pub fn disk_of(&self, span: &Span) -> Result<Disk> {
        let disk = self.disk(span.start.device())?;
        if span.end > Address::new(disk.member.id, disk.member.blocks) {
            return Err(Error::damaged(format!(
                "{} is past the device's end",
                span.start
            )));
        }
        Ok(disk)
    }

    /// Whether `span` lies where data and nodes can.
    pub fn is_for_data(&self, span: &Span, log_blocks: u64) -> bool {
        let is_clear = |Disk { member, .. }| {
            member.data_span(log_blocks).start <= span.start
                && member.far_copy().is_none_or(|block| !span.contains(&block))
        };
        !span.is_empty() && self.disk_of(span).is_ok_and(is_clear)
    }

    pub fn read(&self, tag: Tag, span: &Span) -> Pending<Bytes> {
        let len = (blocks_in(span) * BLOCK) as usize;
        self.start(span, "a read", |dispatcher| {
            dispatcher.read(tag, span.start.byte_offset(), len)
        })
    }

    pub fn write(&self, tag: Tag, span: &Span, pieces: Vec<Bytes>) -> Pending<()> {
        let write = Write {
            offset: span.start.byte_offset(),
            pieces,
        };
        self.start(span, "a write", |dispatcher| dispatcher.write(tag, write))
    }

    pub fn discard(&self, tag: Tag, span: &Span) -> Pending<()> {
        let len = blocks_in(span) * BLOCK;
        self.start(span, "a discard", |dispatcher| {
            dispatcher.discard(tag, span.start.byte_offset(), len)
        })
    }

    /// Makes the completed writes durable on every device.
    pub async fn flush(&self, tag: Tag) -> Result<()> {
        let flush = |disk: &Disk| disk.barrier(tag, Vec::new());
        finish_all(self.disks().values().map(flush).collect()).await
    }

    /// Waits until `class` has paid for the I/O that was done for it out of turn.
    pub async fn pay_debt(&self, class: ClassId) {
        for disk in self.disks().values() {
            disk.dispatcher.pay_debt(class).await;
        }
    }

    /// Goes on, on this thread, with whatever waited for I/O that has finished. True if any had.
    pub fn poll(&self) -> bool {
        let disks = self.disks();
        (disks.values()).fold(false, |any, disk| disk.dispatcher.poll() | any)
    }

    /// Hands the devices back to their own threads.
    pub fn stop_polling(&self) {
        for disk in self.disks().values() {
            disk.dispatcher.stop_polling();
        }
    }

    fn start<T>(
        &self,
        span: &Span,
        what: &'static str,
        start: impl FnOnce(&Dispatcher) -> Completion<T>,
    ) -> Pending<T> {
        match self.disk_of(span) {
            Ok(disk) => Pending::on(&disk.dispatcher, what, start),
            Err(error) => Pending {
                what,
                started: Err(error),
            },
        }
    }
}
