//! The operations under way on a simulated device.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use nix::errno::Errno;
use parking_lot::{Condvar, Mutex};

use super::{Disk, SimulatedDevice, SimulatedOptions};
use crate::device::{Device, Finished, Operation, Queue, Timing, Token};
use crate::runtime::{Nanos, Runtime};

pub(super) struct SimulatedQueue {
    runtime: Runtime,
    options: SimulatedOptions,
    disk: Arc<Mutex<Disk>>,
    line: Mutex<Line>,
    changed: Condvar,
}

struct Line {
    timing: Timing,
    /// By the time at which they finish, and then by arrival.
    under_way: BTreeMap<(Nanos, u64), Started>,
    arrivals: u64,
    woken: bool,
}

struct Started {
    token: Token,
    operation: Operation,
    effect: Effect,
}

/// What happens when an operation finishes, if the power is still on.
enum Effect {
    Read,
    Change { number: u64 },
    Flush { covered: u64 },
    Failure,
}

impl SimulatedQueue {
    pub fn new(device: &SimulatedDevice, runtime: &Runtime) -> Self {
        Self {
            runtime: runtime.clone(),
            options: device.options.clone(),
            disk: device.disk.clone(),
            line: Mutex::new(Line {
                timing: Timing::new(device.options.model, device.size_bytes()),
                under_way: BTreeMap::new(),
                arrivals: 0,
                woken: false,
            }),
            changed: Condvar::new(),
        }
    }

    fn start(&self, disk: &mut Disk, operation: &Operation) -> Effect {
        let bytes = operation.transfer_bytes() as u64;
        let size_bytes = disk.media.visible.size_bytes();
        if self.options.power.is_cut() {
            return Effect::Failure;
        }
        let effect = match *operation {
            Operation::Read { offset, .. } | Operation::Write { offset, .. }
                if offset + bytes > size_bytes =>
            {
                Effect::Failure
            }
            Operation::Read { .. } => {
                disk.counts.reads += 1;
                disk.counts.read_bytes += bytes;
                Effect::Read
            }
            Operation::Write {
                offset,
                ref pieces,
                through,
            } => {
                disk.counts.flushes += u64::from(through);
                disk.counts.writes += 1;
                disk.counts.written_bytes += bytes;
                self.options.power.count_write();
                let number = disk.media.start_write(offset, pieces);
                Effect::Change { number }
            }
            Operation::Flush => {
                disk.counts.flushes += 1;
                let covered = disk.media.finished();
                Effect::Flush { covered }
            }
            Operation::Discard { offset, len } => {
                disk.counts.discarded_bytes += len;
                let number = disk.media.start_discard(offset..offset + len);
                Effect::Change { number }
            }
        };
        if disk.faults.strike(operation, &mut disk.rng) {
            return Effect::Failure;
        }
        effect
    }

    fn finish(&self, started: &mut Started) -> io::Result<()> {
        let media = &mut self.disk.lock().media;
        match started.effect {
            _ if self.options.power.is_cut() => return Err(Errno::EIO.into()),
            Effect::Failure => return Err(Errno::EIO.into()),
            Effect::Change { number } => match started.operation {
                Operation::Write { through: true, .. } => media.finish_durably(number),
                _ => media.finish(number),
            },
            Effect::Flush { covered } => media.flush(covered),
            Effect::Read => {}
        }
        if let Operation::Read { offset, buffers } = &mut started.operation {
            let mut at = *offset;
            for buffer in buffers {
                media.visible.read(at, buffer);
                at += buffer.len() as u64;
            }
        }
        Ok(())
    }
}

impl Queue for SimulatedQueue {
    fn push(&self, token: Token, operation: Operation) {
        let now = self.runtime.now();
        let mut line = self.line.lock();
        let mut disk = self.disk.lock();
        let end = match operation {
            Operation::Read { offset, .. } | Operation::Write { offset, .. } => {
                let len = operation.transfer_bytes() as u64;
                line.timing.transfer(now, offset, len)
            }
            Operation::Flush | Operation::Discard { .. } => line.timing.flush(now),
        };
        line.arrivals += 1;
        let key = (end + disk.rng.u64(..=self.options.jitter), line.arrivals);
        let started = Started {
            token,
            effect: self.start(&mut disk, &operation),
            operation,
        };
        line.under_way.insert(key, started);
        if line.next_due() == Some(key.0) {
            self.changed.notify_one();
        }
    }

    fn collect(&self, timeout: Option<Nanos>, finished: &mut Vec<Finished>) {
        let mut line = self.line.lock();
        let now = self.runtime.now();
        let until_due = line.next_due().map(|due| due.saturating_sub(now));
        match until_due.into_iter().chain(timeout).min() {
            _ if line.woken => {}
            Some(0) => {}
            Some(span) => _ = self.changed.wait_for(&mut line, Duration::from_nanos(span)),
            None => self.changed.wait(&mut line),
        }
        line.woken = false;
        let now = self.runtime.now();
        while line.next_due().is_some_and(|due| due <= now) {
            let (_, mut started) = line.under_way.pop_first().expect("one is due");
            finished.push(Finished {
                result: self.finish(&mut started),
                token: started.token,
                operation: started.operation,
            });
        }
    }

    fn wake(&self) {
        self.line.lock().woken = true;
        self.changed.notify_one();
    }

    fn writes_through(&self) -> bool {
        true
    }

    fn next_due(&self) -> Option<Nanos> {
        self.line.lock().next_due()
    }
}

impl Line {
    fn next_due(&self) -> Option<Nanos> {
        self.under_way.keys().next().map(|&(due, _)| due)
    }
}
