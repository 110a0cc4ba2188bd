//! Drives one device by one scheduler.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;

use crate::config::{ClassId, Config};
use crate::device::Device;
use crate::qos::Tag;
use crate::runtime::Runtime;
use crate::stats::Stats;

/// The result of a request, which was queued when it was made. Dropping this does not cancel it.
pub struct Completion<T>(oneshot::Receiver<io::Result<T>>);

impl<T> Future for Completion<T> {
    type Output = io::Result<T>;
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        todo!()
    }
}

/// Bytes to be written one after the other from `offset`. Each piece is block-aligned.
pub struct Write {
    pub offset: u64,
    pub pieces: Vec<Bytes>,
}

pub struct Dispatcher {}

impl Dispatcher {
    pub fn start(
        runtime: Runtime,
        device: Arc<dyn Device>,
        config: &Config,
        stats: Arc<Stats>,
    ) -> io::Result<Self> {
        todo!()
    }

    pub fn device(&self) -> &Arc<dyn Device> {
        todo!()
    }

    pub fn read(&self, tag: Tag, offset: u64, len: usize) -> Completion<Bytes> {
        todo!()
    }

    pub fn write(&self, tag: Tag, write: Write) -> Completion<()> {
        todo!()
    }

    /// Does `writes`, then flushes the device's cache. The flush covers those and every write that
    /// had completed before this call, and waits for nothing else in the queues.
    pub fn barrier(&self, tag: Tag, writes: Vec<Write>) -> Completion<()> {
        todo!()
    }

    pub fn discard(&self, tag: Tag, offset: u64, len: u64) -> Completion<()> {
        todo!()
    }

    /// Waits until the policy would serve `class`, which is about to make an immediate request.
    pub async fn turn(&self, class: ClassId) {}

    /// Waits until `class` has paid for immediate and checkpoint I/O; at once if it owes nothing.
    pub async fn settle(&self, class: ClassId) {}

    pub fn reconfigure(&self, config: &Config) {}

    /// How many requests have failed.
    pub fn errors(&self) -> u64 {
        0
    }

    /// Finishes the queued requests, and ends the thread so that the device can close.
    pub async fn stop(&self) {}
}
