//! The firmware of a SATA drive.
//!
//! 1. A command waits in the order of arrival until the drive takes it on. A read needs one of the
//!    32 places in the queue. A write needs room in the cache too, and reads pass it while there is none.
//! 2. A write ends once it has crossed the link into the cache. Its data waits there for the head.
//! 3. Whenever the head is free, it goes to an access that is overdue, or else to the nearest one.
//!    Reads come first until the cache is half full.
//! 4. A flush holds back every later command, and ends when the head has nothing left to do.

use std::collections::VecDeque;

use super::mechanism::{Command, Ends, Mechanism, Ticket};
use super::platter::{Access, Platter};
use crate::runtime::{MICROSECOND, MILLISECOND, Nanos, SECOND};

const QUEUE_PLACES: usize = 32;
const CACHE_BYTES: u64 = 32 << 20;
/// How many separate writes the cache can keep track of.
const CACHE_ENTRIES: usize = 256;
const COMMAND_OVERHEAD: Nanos = 30 * MICROSECOND;
const LINK_BYTES_PER_MICROSECOND: u64 = 550;
const READ_OVERDUE_AFTER: Nanos = 250 * MILLISECOND;
const WRITE_OVERDUE_AFTER: Nanos = SECOND;

/// A command that the drive has taken on, and that waits for the head.
#[derive(Clone, Copy)]
struct Pending {
    ticket: Ticket,
    access: Access,
    overdue_after: Nanos,
}

/// What the head is doing.
struct Work {
    until: Nanos,
    /// The room in the cache that it frees.
    cached_bytes: u64,
}

pub struct Drive {
    platter: Platter,
    arrived: VecDeque<(Ticket, Command)>,
    /// Oldest first.
    pending: Vec<Pending>,
    pending_reads: usize,
    work: Option<Work>,
    cached_bytes: u64,
    link_busy_until: Nanos,
}

impl Drive {
    pub fn new(size_bytes: u64) -> Self {
        Self {
            platter: Platter::new(size_bytes),
            arrived: VecDeque::new(),
            pending: Vec::new(),
            pending_reads: 0,
            work: None,
            cached_bytes: 0,
            link_busy_until: 0,
        }
    }

    fn pending_writes(&self) -> usize {
        self.pending.len() - self.pending_reads
    }

    fn has_room_for(&self, len: u64) -> bool {
        // A write that is larger than the cache streams through it alone.
        let fits = self.cached_bytes == 0 || self.cached_bytes + len <= CACHE_BYTES;
        fits && self.pending_writes() < CACHE_ENTRIES
    }

    fn take_on_arrivals(&mut self, now: Nanos, ends: &mut Ends) {
        let mut stalled_writes = 0;
        while stalled_writes + self.pending_reads < QUEUE_PLACES {
            let Some(&(ticket, command)) = self.arrived.get(stalled_writes) else {
                return;
            };
            match command {
                Command::Read { offset, len } => {
                    self.pending_reads += 1;
                    self.await_head(now, ticket, offset, len, true);
                }
                Command::Write { offset, len, .. }
                    if stalled_writes == 0 && self.has_room_for(len) =>
                {
                    let crossing = len * MICROSECOND / LINK_BYTES_PER_MICROSECOND;
                    self.link_busy_until =
                        self.link_busy_until.max(now) + COMMAND_OVERHEAD + crossing;
                    ends.insert((self.link_busy_until, ticket));
                    self.cached_bytes += len;
                    self.await_head(now, ticket, offset, len, false);
                }
                Command::Write { .. } => {
                    stalled_writes += 1;
                    continue;
                }
                Command::Flush if self.work.is_some() || !self.pending.is_empty() => return,
                Command::Flush => _ = ends.insert((now + COMMAND_OVERHEAD, ticket)),
            }
            self.arrived.remove(stalled_writes);
        }
    }

    fn await_head(&mut self, now: Nanos, ticket: Ticket, offset: u64, len: u64, is_read: bool) {
        let patience = if is_read {
            READ_OVERDUE_AFTER
        } else {
            WRITE_OVERDUE_AFTER
        };
        self.pending.push(Pending {
            ticket,
            access: Access {
                offset,
                len,
                is_read,
            },
            overdue_after: now + patience,
        });
    }

    /// The index of the pending command that the head serves next.
    fn choice(&self, now: Nanos) -> Option<usize> {
        let is_half_full =
            self.cached_bytes >= CACHE_BYTES / 2 || self.pending_writes() >= CACHE_ENTRIES / 2;
        let may_write = is_half_full || self.pending_reads == 0;
        let nearest = || {
            (0..self.pending.len())
                .filter(|&index| may_write || self.pending[index].access.is_read)
                .min_by_key(|&index| self.platter.start_time(now, self.pending[index].access))
        };
        let is_overdue = |pending: &Pending| now > pending.overdue_after;
        self.pending.iter().position(is_overdue).or_else(nearest)
    }

    fn start_work(&mut self, now: Nanos, ends: &mut Ends) -> Option<Work> {
        let Pending { ticket, access, .. } = self.pending.remove(self.choice(now)?);
        let until = self.platter.perform(now, access);
        if access.is_read {
            self.pending_reads -= 1;
            ends.insert((until + COMMAND_OVERHEAD, ticket));
        }
        Some(Work {
            until,
            cached_bytes: if access.is_read { 0 } else { access.len },
        })
    }
}

impl Mechanism for Drive {
    fn accept(&mut self, now: Nanos, ticket: Ticket, command: Command, ends: &mut Ends) {
        self.arrived.push_back((ticket, command));
        self.take_on_arrivals(now, ends);
        if self.work.is_none() {
            self.work = self.start_work(now, ends);
        }
    }

    fn next_step(&self) -> Option<Nanos> {
        self.work.as_ref().map(|work| work.until)
    }

    fn step(&mut self, now: Nanos, ends: &mut Ends) {
        self.cached_bytes -= self.work.take().map_or(0, |work| work.cached_bytes);
        self.take_on_arrivals(now, ends);
        self.work = self.start_work(now, ends);
    }

    fn has_write_cache(&self) -> bool {
        true
    }
}
