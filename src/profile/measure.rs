//! Runs the workloads of a profile on one device.

use std::collections::VecDeque;
use std::io;

use bytes::Bytes;
use futures_lite::FutureExt;

use super::scratch::{PATCH_BYTES, Scratch};
use crate::config::ClassId;
use crate::device::{AlignedBuffer, BLOCK_BYTES, Profile};
use crate::dispatch::{Dispatcher, Write};
use crate::qos::{Direction, Tag, Urgency};
use crate::runtime::{Nanos, Runtime, SECOND};

/// The time is cut into equal steps: one each for streaming writes, streaming reads, writing the
/// scattered patches and small reads, and the rest for the workload.
const WORKLOAD_STEPS: u64 = 3;
const STEPS: u64 = 4 + WORKLOAD_STEPS;
/// The capacity is this part of the workload's slowest step.
const CAPACITY_PERCENT: u64 = 90;

pub const MAX_REQUEST_BYTES: u64 = PATCH_BYTES;

/// Requests at random places, whose rate decides the capacity.
#[derive(Clone, Copy, Debug)]
pub struct Workload {
    /// Whole blocks, up to [`MAX_REQUEST_BYTES`].
    pub request_bytes: u64,
    pub read_percent: u8,
    /// How many requests are in flight on each device.
    pub depth: usize,
    /// Of the whole measurement.
    pub duration: Nanos,
}

pub struct Profiler<'a> {
    runtime: &'a Runtime,
    dispatcher: &'a Dispatcher,
    workload: Workload,
    /// Random, so that no device can compress it away.
    data: Bytes,
}

struct Transfer {
    direction: Direction,
    offset: u64,
    len: u64,
}

struct Throughput {
    requests: u64,
    bytes: u64,
    took: Nanos,
}

impl<'a> Profiler<'a> {
    pub fn new(runtime: &'a Runtime, dispatcher: &'a Dispatcher, workload: Workload) -> Self {
        let mut data = AlignedBuffer::recycled(PATCH_BYTES as usize);
        fastrand::Rng::with_seed(runtime.random()).fill(&mut data);
        Self {
            runtime,
            dispatcher,
            workload,
            data: data.freeze(),
        }
    }

    /// Reads only what it has written: an SSD or a thin image answers other reads at no cost.
    pub async fn measure(
        &self,
        Scratch {
            mut stream,
            mut spread,
        }: Scratch,
    ) -> io::Result<Profile> {
        use Direction::{Read, Write};
        let mut rng = fastrand::Rng::with_seed(self.runtime.random());
        let whole = |direction| {
            move |&offset: &u64| Transfer {
                direction,
                offset,
                len: PATCH_BYTES,
            }
        };

        let writing = self.step(stream.iter().cycle().map(whole(Write))).await?;
        stream.truncate(writing.requests as usize);
        let reading = self.step(stream.iter().cycle().map(whole(Read))).await?;

        rng.shuffle(&mut spread);
        let preparing = self.step(spread.iter().map(whole(Write))).await?;
        spread.truncate(preparing.requests as usize);
        let mut random = |len: u64, read_percent: u8| Transfer {
            direction: if rng.u8(..100) < read_percent {
                Read
            } else {
                Write
            },
            offset: spread[rng.usize(..spread.len())] + rng.u64(..PATCH_BYTES / len) * len,
            len,
        };
        let small = self
            .step(std::iter::repeat_with(|| random(BLOCK_BYTES as u64, 100)))
            .await?;

        let Workload {
            request_bytes,
            read_percent,
            ..
        } = self.workload;
        let mut slowest = u64::MAX;
        for _ in 0..WORKLOAD_STEPS {
            let transfers = std::iter::repeat_with(|| random(request_bytes, read_percent));
            slowest = slowest.min(self.step(transfers).await?.bytes_per_second());
        }
        Ok(Profile {
            capacity_bytes_per_second: (slowest / 100 * CAPACITY_PERCENT).max(1),
            request_nanos: small.took.div_ceil(small.requests),
            read_bytes_per_second: reading.bytes_per_second(),
            write_bytes_per_second: writing.bytes_per_second(),
        })
    }

    /// Keeps the workload's depth in flight for one step. The time includes a final flush, so that
    /// a write cache does not count as speed.
    async fn step(&self, transfers: impl Iterator<Item = Transfer>) -> io::Result<Throughput> {
        let tag = Tag::new(ClassId::DEFAULT, Urgency::Immediate);
        let start = self.runtime.now();
        let (mut requests, mut bytes) = (0, 0);
        let mut in_flight = VecDeque::new();
        for Transfer {
            direction,
            offset,
            len,
        } in transfers
        {
            in_flight.push_back(match direction {
                Direction::Read => {
                    let read = self.dispatcher.read(tag, offset, len as usize);
                    async { read.await.map(drop) }.boxed()
                }
                Direction::Write => {
                    let pieces = vec![self.data.slice(..len as usize)];
                    self.dispatcher.write(tag, Write { offset, pieces }).boxed()
                }
            });
            requests += 1;
            bytes += len;
            if in_flight.len() >= self.workload.depth {
                in_flight.pop_front().expect("it is not empty").await?;
            }
            if self.runtime.now() - start >= self.workload.duration / STEPS {
                break;
            }
        }
        for request in in_flight {
            request.await?;
        }
        self.dispatcher.barrier(tag, Vec::new()).await?;
        let took = (self.runtime.now() - start).max(1);
        Ok(Throughput {
            requests,
            bytes,
            took,
        })
    }
}

impl Throughput {
    fn bytes_per_second(&self) -> u64 {
        (self.bytes as f64 * SECOND as f64 / self.took as f64).ceil() as u64
    }
}
