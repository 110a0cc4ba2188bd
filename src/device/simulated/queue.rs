//! The operations under way on a simulated device.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use nix::errno::Errno;
use parking_lot::{Condvar, Mutex};

use super::{Disk, SimulatedDevice, SimulatedOptions};
use crate::device::{Command, Device, Finished, Operation, Queue, Timing, Token};
use crate::runtime::{Nanos, Runtime};

pub(super) struct SimulatedQueue {
    runtime: Runtime,
    options: SimulatedOptions,
    disk: Arc<Mutex<Disk>>,
    line: Mutex<Line>,
    changed: Condvar,
}

struct Line {
    timing: Timing<Started>,
    /// What the model has ended, by the time at which its jitter is over, and then by arrival.
    ending: BTreeMap<(Nanos, u64), Started>,
    arrivals: u64,
    woken: bool,
}

struct Started {
    token: Token,
    operation: Operation,
    effect: Effect,
    arrival: u64,
    jitter: Nanos,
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
                ending: BTreeMap::new(),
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
        let mut line = self.line.lock();
        let now = self.runtime.now();
        let mut disk = self.disk.lock();
        let command = command_for(&operation);
        line.arrivals += 1;
        let started = Started {
            token,
            arrival: line.arrivals,
            jitter: disk.rng.u64(..=self.options.jitter),
            effect: self.start(&mut disk, &operation),
            operation,
        };
        let due_before = line.next_due();
        line.timing.submit(now, command, started);
        if line.next_due() != due_before {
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
        while let Some(mut started) = line.take_ended(now) {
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
        let first_ending = self.ending.keys().next().map(|&(due, _)| due);
        first_ending.into_iter().chain(self.timing.next_due()).min()
    }

    fn take_ended(&mut self, now: Nanos) -> Option<Started> {
        while let Some((end, started)) = self.timing.advance(now) {
            self.ending
                .insert((end + started.jitter, started.arrival), started);
        }
        let first = self.ending.first_entry()?;
        (first.key().0 <= now).then(|| first.remove())
    }
}

fn command_for(operation: &Operation) -> Command {
    let len = operation.transfer_bytes() as u64;
    match *operation {
        Operation::Read { offset, .. } => Command::Read { offset, len },
        Operation::Write {
            offset, through, ..
        } => Command::Write {
            offset,
            len,
            through,
        },
        // A discard is not queued: it waits for all that came before it.
        Operation::Flush | Operation::Discard { .. } => Command::Flush,
    }
}
