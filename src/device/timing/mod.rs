//! How long model devices take. Pure: the time is an argument, and never goes back.
//!
//! A device that reorders cannot tell on arrival when a command will end. So the owner of a
//! [`Timing`] submits commands, waits until [`Timing::next_due`], and then takes what has ended
//! from [`Timing::advance`].

mod cloud;
mod drive;
mod in_order;
mod mechanism;
mod platter;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use cloud::Cloud;
use drive::Drive;
use in_order::{Hdd, Instant, Ssd};
pub use mechanism::Command;
use mechanism::{Ends, Mechanism, Ticket};

use crate::runtime::Nanos;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Model {
    #[default]
    Instant,
    /// An ideal disk with one head, no cache and no reordering: 100 MB/s, and 5 to 13 ms for a jump.
    Hdd,
    /// Four channels: 14,000 small requests a second, or 200 MB/s.
    Ssd,
    /// A 7200 rpm SATA drive with a command queue and a write cache: 150 MB/s, one commit a turn.
    Drive,
    /// A network volume: 0.7 ms a request, under caps of 3,000 requests and 125 MB a second.
    Cloud,
}

#[cfg(test)]
impl Model {
    pub const ALL: [Self; 5] = [
        Self::Instant,
        Self::Drive,
        Self::Cloud,
        Self::Ssd,
        Self::Hdd,
    ];
}

/// A model device and the commands under way on it, each with a `T` of its owner's.
pub struct Timing<T> {
    mechanism: Box<dyn Mechanism>,
    under_way: BTreeMap<Ticket, T>,
    ends: Ends,
    /// The cached writes that become a flush when they end.
    owing_flush: BTreeSet<Ticket>,
    next_ticket: Ticket,
}

impl<T> Timing<T> {
    pub fn new(model: Model, size_bytes: u64) -> Self {
        Self {
            mechanism: match model {
                Model::Instant => Box::new(Instant),
                Model::Hdd => Box::new(Hdd::new(size_bytes)),
                Model::Ssd => Box::new(Ssd::default()),
                Model::Drive => Box::new(Drive::new(size_bytes)),
                Model::Cloud => Box::new(Cloud::default()),
            },
            under_way: BTreeMap::new(),
            ends: Ends::new(),
            owing_flush: BTreeSet::new(),
            next_ticket: 0,
        }
    }

    /// Takes on `command`. [`Self::advance`] gives `payload` back once it has ended.
    pub fn submit(&mut self, now: Nanos, command: Command, payload: T) {
        self.catch_up(now);
        let ticket = self.next_ticket;
        self.next_ticket += 1;
        self.under_way.insert(ticket, payload);
        if matches!(command, Command::Write { through: true, .. })
            && self.mechanism.has_write_cache()
        {
            self.owing_flush.insert(ticket);
        }
        self.mechanism.accept(now, ticket, command, &mut self.ends);
    }

    /// Runs the device up to `now`, and gives the first command that has ended, with its end.
    pub fn advance(&mut self, now: Nanos) -> Option<(Nanos, T)> {
        self.catch_up(now);
        self.ends.first().filter(|&&(end, _)| end <= now)?;
        let (end, ticket) = self.ends.pop_first()?;
        let payload = self.under_way.remove(&ticket).expect("it ends once");
        Some((end, payload))
    }

    /// When to call [`Self::advance`] next, which may yet give nothing. `None` if nothing is under way.
    pub fn next_due(&self) -> Option<Nanos> {
        if self.under_way.is_empty() {
            return None;
        }
        let first_end = self.ends.first().map(|&(end, _)| end);
        first_end
            .into_iter()
            .chain(self.mechanism.next_step())
            .min()
    }

    /// Does what the device does by itself up to `now`, in the order of time.
    fn catch_up(&mut self, now: Nanos) {
        loop {
            let step = self.mechanism.next_step().filter(|&step| step <= now);
            match (self.first_owing_flush(step.unwrap_or(now)), step) {
                (Some((end, ticket)), _) => {
                    self.ends.remove(&(end, ticket));
                    self.owing_flush.remove(&ticket);
                    self.mechanism
                        .accept(end, ticket, Command::Flush, &mut self.ends);
                }
                (None, Some(step)) => self.mechanism.step(step, &mut self.ends),
                (None, None) => return,
            }
        }
    }

    fn first_owing_flush(&self, until: Nanos) -> Option<(Nanos, Ticket)> {
        if self.owing_flush.is_empty() {
            return None;
        }
        let mut ended = self.ends.range(..=(until, Ticket::MAX)).copied();
        ended.find(|(_, ticket)| self.owing_flush.contains(ticket))
    }
}
