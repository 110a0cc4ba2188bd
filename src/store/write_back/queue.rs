//! Decides which of a flow's dirty objects is written next, and when.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use event_listener::Event;
use parking_lot::Mutex;

use crate::qos::Flow;
use crate::runtime::Nanos;
use crate::store::objects::{Resident, State};

/// A file's data lies in runs of 8 MiB, which a hard disk reads at over 90% of its rate.
pub const WAVE_BLOCKS: u64 = 2048;
/// For each device. Enough that the class's queue there never runs dry between two waves.
const IN_FLIGHT_BLOCKS: u64 = 2 * WAVE_BLOCKS;
/// While writers wait, a short wave starts only below this, so that files still get long runs.
const LOW_IN_FLIGHT_BLOCKS: u64 = WAVE_BLOCKS / 2;

/// So many dirty objects are mostly small ones that are finished, as when a tree is unpacked. The
/// older half then goes at once, so that the device works while the program does.
const CROWD: usize = 1024;

#[derive(Default)]
pub struct FlowQueue {
    state: Mutex<QueueState>,
    pub changed: Event,
}

#[derive(Default)]
struct QueueState {
    /// By when each is due.
    aged: BTreeMap<(Nanos, u64), Arc<Resident>>,
    arrivals: u64,
    /// Objects with a whole wave to write.
    ripe: VecDeque<Arc<Resident>>,
    in_flight_blocks: u64,
    blocked_writers: usize,
    is_crowded: bool,
}

pub enum Due {
    Aged(Nanos, Arc<Resident>),
    Ripe(Arc<Resident>),
    WaitUntil(Option<Nanos>),
}

impl QueueState {
    fn next(&mut self, now: Nanos, devices: u64) -> Due {
        if self.in_flight_blocks >= IN_FLIGHT_BLOCKS * devices {
            return Due::WaitUntil(None);
        }
        let first_due = self.aged.keys().next().map(|(due, _)| *due);
        let is_overdue = first_due.is_some_and(|due| due <= now);
        if !is_overdue && let Some(object) = self.ripe.pop_front() {
            return Due::Ripe(object);
        }
        let is_pressed =
            self.blocked_writers > 0 && self.in_flight_blocks < LOW_IN_FLIGHT_BLOCKS * devices;
        self.is_crowded &= self.aged.len() > CROWD / 2;
        match (is_overdue || is_pressed || self.is_crowded)
            .then(|| self.aged.pop_first())
            .flatten()
        {
            Some(((due, _), object)) => Due::Aged(due, object),
            None => Due::WaitUntil(first_due),
        }
    }
}

impl FlowQueue {
    /// `devices` is how many the volume has.
    pub fn next(&self, now: Nanos, devices: u64) -> Due {
        self.state.lock().next(now, devices)
    }

    /// Hurries the flow's write-back for as long as the result lives.
    pub fn block_writer(self: Arc<Self>) -> Blocked {
        self.state.lock().blocked_writers += 1;
        self.changed.notify(1);
        Blocked(self)
    }

    /// Has the object's dirty data written by `due`, and at once if there are `ripe_blocks` of it.
    pub fn enqueue(
        &self,
        flow: Flow,
        object: &Arc<Resident>,
        state: &mut State,
        due: Nanos,
        ripe_blocks: u64,
    ) {
        let schedule = &mut state.schedule;
        let joins_aged = state.dirty.idle_blocks() > 0 && !schedule.aged_in.contains(&flow);
        let joins_ripe = state.dirty.idle_blocks() >= ripe_blocks && !schedule.is_ripe;
        if !joins_aged && !joins_ripe {
            return;
        }
        let mut queue = self.state.lock();
        let mut has_news = joins_ripe || queue.aged.is_empty() || queue.blocked_writers > 0;
        if joins_aged {
            schedule.aged_in.push(flow);
            queue.arrivals += 1;
            let key = (due, queue.arrivals);
            queue.aged.insert(key, object.clone());
            queue.is_crowded |= queue.aged.len() >= CROWD;
            has_news |= queue.is_crowded;
        }
        if joins_ripe {
            schedule.is_ripe = true;
            queue.ripe.push_back(object.clone());
        }
        if has_news {
            self.changed.notify(1);
        }
    }

    pub fn add_in_flight(&self, blocks: u64) {
        self.state.lock().in_flight_blocks += blocks;
    }

    pub fn end_in_flight(&self, blocks: u64) {
        self.state.lock().in_flight_blocks -= blocks;
        self.changed.notify(1);
    }
}

/// Counts a writer as blocked for as long as it lives.
pub struct Blocked(Arc<FlowQueue>);

impl Drop for Blocked {
    fn drop(&mut self) {
        self.0.state.lock().blocked_writers -= 1;
    }
}
