//! Drives one device by one scheduler.
//!
//! 1. A call of the [`Dispatcher`] checks a request and submits it. The scheduler gets its place and
//!    size; its data and the way back to its caller stay in `requests`.
//! 2. After every change, the `driver` asks the scheduler for work, and pushes each dispatch to the
//!    device's queue. While the device has a dispatch, that is a `flight`.
//! 3. When the device has finished it, the scheduler is told. Each request's result then goes to its
//!    [`Completion`], once no lock is held.
//!
//! A [`Lease`] takes the same way, except that its caller stands in for the device.

mod completion;
mod driver;
mod flight;
mod lease;
mod requests;
#[cfg(test)]
mod tests;
mod write;

use std::io;
use std::sync::Arc;

use bytes::Bytes;
pub use completion::Completion;
use completion::Responder;
use driver::{Driver, Ended};
pub use lease::Lease;
use requests::Requests;
pub use write::Write;
use write::check_range;

use crate::config::{ClassId, Config};
use crate::device::Device;
use crate::qos::{self, Action, Scheduler, Tag, Urgency};
use crate::runtime::{Nanos, Runtime, SECOND};
use crate::stats::Stats;

/// No working device takes this long over one request.
const SHORTEST_STALL: Nanos = 2 * SECOND;

/// Dropping it stops it, without waiting.
pub struct Dispatcher {
    device: Arc<dyn Device>,
    driver: Arc<Driver>,
    ended: Ended,
}

impl Dispatcher {
    pub fn start(
        runtime: Runtime,
        device: Arc<dyn Device>,
        config: &Config,
        scheduling: &qos::Scheduling,
        stats: Arc<Stats>,
    ) -> io::Result<Self> {
        let scheduler = Scheduler::new(config, scheduling);
        let (driver, ended) = Driver::start(runtime, &*device, scheduler, stats)?;
        Ok(Self {
            device,
            driver,
            ended,
        })
    }

    pub fn device(&self) -> &Arc<dyn Device> {
        &self.device
    }

    pub fn read(&self, tag: Tag, offset: u64, len: usize) -> Completion<Bytes> {
        let checked = check_range(offset, len as u64);
        Completion::after(checked, |(), sender| {
            self.submit(
                tag,
                Action::Read,
                offset,
                len as u64,
                Responder::Data(sender),
            );
        })
    }

    pub fn write(&self, tag: Tag, write: Write) -> Completion<()> {
        self.submit_write(tag, write, Action::Write)
    }

    /// Makes `writes` durable, and perhaps nothing else. That takes one command where the device
    /// can write through its cache, and leaves what other classes have in that cache alone.
    pub fn write_durably(&self, tag: Tag, writes: Vec<Write>) -> Completion<()> {
        match <[Write; 1]>::try_from(writes) {
            Ok([write]) if self.driver.writes_through => {
                self.submit_write(tag, write, Action::WriteThrough)
            }
            Ok(one) => self.barrier(tag, one.into()),
            Err(several) => self.barrier(tag, several),
        }
    }

    /// Does `writes`, then flushes the device's cache. The flush covers those and every write that
    /// had completed before this call, and waits for nothing else in the queues.
    /// Unless the tag is out of turn, the flush may be put off a little, to serve others as well.
    /// Once a flush has failed, so does every barrier: the device may have dropped what it held.
    pub fn barrier(&self, tag: Tag, writes: Vec<Write>) -> Completion<()> {
        let checked: io::Result<Vec<_>> = writes.into_iter().map(Write::aligned).collect();
        Completion::after(checked, |writes, sender| {
            let writes = writes.into_iter().map(|write| (write.offset, write.pieces));
            self.driver.change(|requests, now| {
                requests.submit_barrier(now, tag, writes, Responder::Done(sender));
            });
        })
    }

    pub fn discard(&self, tag: Tag, offset: u64, len: u64) -> Completion<()> {
        Completion::after(check_range(offset, len), |(), sender| {
            self.submit(tag, Action::Discard, offset, len, Responder::Done(sender));
        })
    }

    /// Waits until the policy lets `class` write the log. Drop the result when that write has ended.
    pub async fn commit(&self, class: ClassId) -> Lease {
        let tag = Tag::new(class, Urgency::Awaited);
        self.lease(tag, Action::Commit, 0, 0).await
    }

    /// Waits until a request like this would go to the device. The caller then does the work in its
    /// own way, and the scheduler learns the cost from how long the result lives.
    pub fn lease(
        &self,
        tag: Tag,
        action: Action,
        offset: u64,
        len: u64,
    ) -> impl Future<Output = Lease> + use<> {
        Lease::open(self.driver.clone(), tag, action, offset, len)
    }

    /// Books as debt what `class` has had of the device without asking the scheduler.
    pub fn charge(&self, class: ClassId, time: Nanos, bytes: u64) {
        (self.driver).change(|requests, now| requests.charge(now, class, time, bytes));
    }

    /// Waits until `class` has paid for immediate and checkpoint I/O; at once if it owes nothing.
    pub async fn pay_debt(&self, class: ClassId) {
        if self.owes(class) {
            let tag = Tag::new(class, Urgency::Awaited);
            let turn = Completion::after(Ok(()), |(), sender| {
                self.submit(tag, Action::Turn, 0, 0, Responder::Done(sender));
            });
            // It fails only after a stop, which the class's next request will report.
            let _ = turn.await;
        }
    }

    /// See [`Scheduler::owes`].
    pub fn owes(&self, class: ClassId) -> bool {
        (self.driver).inspect(|requests| requests.scheduler.owes(class))
    }

    /// See [`Scheduler::is_settled`].
    pub fn is_settled(&self, class: ClassId) -> bool {
        (self.driver).inspect(|requests| requests.scheduler.is_settled(class))
    }

    /// Finishes on this thread the requests that the device has finished, which spares the
    /// dispatcher's thread a wake-up. True if there was work. Hold no lock around it.
    pub fn poll(&self) -> bool {
        self.driver.poll()
    }

    /// Call it after the last [`Dispatcher::poll`], or completions wait a millisecond or two.
    pub fn stop_polling(&self) {
        self.driver.stop_polling();
    }

    pub fn reconfigure(&self, config: &Config) {
        self.driver
            .change(|requests, now| requests.scheduler.reconfigure(now, config));
    }

    /// From now on no request is held back for the sake of a rate.
    pub fn lift_limits(&self) {
        self.driver
            .change(|requests, _| requests.scheduler.lift_limits());
    }

    pub fn traffic(&self) -> requests::Traffic {
        self.driver.inspect(|requests| requests.traffic)
    }

    /// Counts a read that succeeded and gave wrong bytes among the errors.
    pub fn note_wrong_checksum(&self) {
        self.driver.change(|requests, _| requests.errors += 1);
    }

    /// How many requests have failed.
    pub fn errors(&self) -> u64 {
        self.driver.inspect(|requests| requests.errors)
    }

    /// For how long the device has left a request unanswered; 0 unless that is an outage.
    pub fn stalled_seconds(&self) -> f64 {
        let start = self.driver.inspect(Requests::oldest_start);
        let age = start.map(|start| self.driver.runtime.now() - start);
        age.filter(|&age| age >= SHORTEST_STALL).unwrap_or(0) as f64 / SECOND as f64
    }

    /// Finishes the queued requests, and ends the thread so that the device can close.
    pub async fn stop(&self) {
        self.driver.stop_when_drained();
        self.ended.wait().await;
    }

    fn submit_write(&self, tag: Tag, write: Write, action: Action) -> Completion<()> {
        Completion::after(write.aligned(), |write, sender| {
            self.driver.change(|requests, now| {
                requests.submit_write(now, tag, write, action, Responder::Done(sender));
            });
        })
    }

    fn submit(&self, tag: Tag, action: Action, offset: u64, len: u64, responder: Responder) {
        self.driver
            .change(|requests, now| requests.submit(now, tag, action, offset, len, responder));
    }
}

impl Drop for Dispatcher {
    fn drop(&mut self) {
        self.driver.stop_when_drained();
    }
}
