//! The requests of one class. A file with a rate of its own is a stream inside it: the stream goes
//! first while it is behind its rate, and last while it is ahead.

use std::collections::BTreeMap;

use crate::qos::policy::floors::{Floors, Spared};
use crate::qos::policy::sweep::{Spot, Sweep};
use crate::qos::{Direction, Load, Queued, StreamId};
use crate::runtime::Nanos;

/// Where a request stands in a [`ClassQueue`], until that changes.
#[derive(Clone, Copy)]
pub struct Position {
    stream: Option<StreamId>,
    spot: Spot,
    is_for_a_rate: bool,
}

/// The queues of a class's files that have a rate.
#[derive(Default)]
struct Streams {
    queues: BTreeMap<StreamId, Sweep>,
    floors: Floors<StreamId>,
    spared: Spared,
    /// Who was served last, whether for a rate, and for how much device time in a row.
    last: Option<StreamId>,
    was_for_a_rate: bool,
    run: Nanos,
}

#[derive(Default)]
pub struct ClassQueue {
    /// All requests but those of files with a rate.
    rest: Sweep,
    /// Most classes never have any.
    streams: Option<Box<Streams>>,
    len: usize,
    impatient: usize,
    /// How many reads and how many writes are queued.
    transfers: [usize; 2],
}

impl ClassQueue {
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn impatient(&self) -> usize {
        self.impatient
    }

    pub fn has(&self, direction: Direction) -> bool {
        self.transfers[direction as usize] > 0
    }

    pub fn push(&mut self, queued: Queued) {
        self.len += 1;
        self.impatient += usize::from(queued.request.is_impatient());
        if let Some(direction) = queued.request.action.direction() {
            self.transfers[direction as usize] += 1;
        }
        match queued.request.rated_stream() {
            Some((id, _)) => {
                let streams = self.streams.get_or_insert_default();
                streams.queues.entry(id).or_default().push(queued);
            }
            None => self.rest.push(queued),
        }
    }

    pub fn peek(&mut self, now: Nanos, load: &Load<'_>) -> Option<(Position, Queued)> {
        let streams = self.streams.as_mut().filter(|_| !self.rest.is_pressing());
        let chosen = streams.and_then(|streams| streams.choose(now, load, self.rest.is_empty()));
        let sweep = match (chosen, &self.streams) {
            (Some((id, _)), Some(streams)) => &streams.queues[&id],
            _ => &self.rest,
        };
        let (spot, queued) = sweep.peek(load)?;
        let position = Position {
            stream: chosen.map(|(id, _)| id),
            spot,
            is_for_a_rate: chosen.is_some_and(|(_, is_for_a_rate)| is_for_a_rate),
        };
        Some((position, *queued))
    }

    /// Removes the request at `position`, which is expected to take `time`.
    pub fn take(&mut self, now: Nanos, position: Position, time: Nanos) {
        let from_stream = (self.streams.as_mut()).and_then(|all| all.take(now, position, time));
        let queued = from_stream.unwrap_or_else(|| self.rest.take(now, position.spot, time));
        self.len -= 1;
        self.impatient -= usize::from(queued.request.is_impatient());
        if let Some(direction) = queued.request.action.direction() {
            self.transfers[direction as usize] -= 1;
        }
        debug_assert!(self.len > 0 || (self.rest.is_empty() && self.transfers == [0; 2]));
    }

    pub fn into_requests(self) -> impl Iterator<Item = Queued> {
        let streams = self
            .streams
            .into_iter()
            .flat_map(|streams| streams.queues.into_values());
        streams.chain([self.rest]).flat_map(Sweep::into_requests)
    }
}

impl Streams {
    /// The stream to serve and whether that is for its rate, or `None` for the rest of the class.
    fn choose(&mut self, now: Nanos, load: &Load<'_>, is_alone: bool) -> Option<(StreamId, bool)> {
        let run_is_within = |slice| load.is_serial() && self.run < slice;
        let last = self.last.filter(|last| self.queues.contains_key(last));
        let unfinished_run = last.filter(|_| run_is_within(load.long_slice()));
        if let Some(id) = unfinished_run
            && self.was_for_a_rate
            && self.floors.wants_more(now, id)
        {
            return Some((id, true));
        }
        let has_rest_begun = self.last.is_none() && run_is_within(2 * load.short_slice());
        if !is_alone && (has_rest_begun || self.spared.is_owed(load.short_slice())) {
            return None;
        }
        if let Some((id, ())) = self
            .floors
            .choose(now, self.queues.keys().map(|id| (*id, ())))
        {
            return Some((id, true));
        }
        let least_ahead = || {
            self.queues
                .keys()
                .copied()
                .min_by_key(|id| self.floors.met_until(*id))
        };
        is_alone
            .then(|| unfinished_run.or_else(least_ahead))?
            .map(|id| (id, false))
    }

    /// Notes the service, and gives the request if it belongs to a stream.
    fn take(&mut self, now: Nanos, position: Position, time: Nanos) -> Option<Queued> {
        self.run = time
            + if self.last == position.stream {
                self.run
            } else {
                0
            };
        (self.last, self.was_for_a_rate) = (position.stream, position.is_for_a_rate);
        self.spared
            .note(time, position.is_for_a_rate && !self.queues.is_empty());
        let sweep = self.queues.get_mut(&position.stream?)?;
        let queued = sweep.take(now, position.spot, time);
        let (id, span) = queued.request.rated_stream()?;
        if sweep.is_empty() {
            self.queues.remove(&id);
        }
        self.floors.serve(now, id, span);
        Some(queued)
    }
}
