//! A queue that keeps streams together: on a device that seeks, it goes on from where its last
//! request ended for as long as that keeps nobody waiting too long.

use std::collections::VecDeque;

use crate::qos::{Action, Load, Queued, StreamId, Urgency};
use crate::runtime::{MILLISECOND, Nanos};

/// How many of a lane's oldest requests are searched, which bounds the time of a decision.
const SEARCHED: usize = 128;
/// Skipping a gap of this size is quicker than a seek.
const NEAR_BYTES: u64 = 256 << 10;

/// Once a stream has waited this long, runs are cut short and the streams take turns.
const LONG_WAIT: Nanos = 500 * MILLISECOND;
/// How many streams are remembered for that.
const REMEMBERED_STREAMS: usize = 32;

/// Turns and commits.
const LEAVES: usize = 0;
/// Reads of the volume's own structures, which a call needs before it can do anything else.
const LOOK_UPS: usize = 1;
const AWAITED: usize = 2;
const BACKGROUND: usize = 3;

/// Where a request stands in a [`Sweep`], until that changes.
#[derive(Clone, Copy)]
pub struct Spot {
    lane: usize,
    index: usize,
    starts_run: bool,
}

#[derive(Default)]
pub struct Sweep {
    lanes: [VecDeque<Queued>; 4],
    impatient: usize,
    head: u64,
    /// The device time since a run was last started.
    run: Nanos,
    /// The device time of other requests since background ones were last served.
    background_passed_over: Nanos,
    follows_look_up: bool,
    /// The streams whose read-ahead was served last, and when, the latest first.
    recent: VecDeque<(StreamId, Nanos)>,
}

impl Sweep {
    pub fn is_empty(&self) -> bool {
        self.lanes.iter().all(VecDeque::is_empty)
    }

    pub fn has_impatient(&self) -> bool {
        self.impatient > 0
    }

    /// Should its next request go before those of the class's files that have a rate?
    pub fn is_pressing(&self) -> bool {
        !self.lanes[LEAVES].is_empty() || !(self.follows_look_up || self.lanes[LOOK_UPS].is_empty())
    }

    pub fn push(&mut self, queued: Queued) {
        let request = &queued.request;
        let lane = match (request.action, request.tag.urgency) {
            (Action::Turn | Action::Commit, _) => LEAVES,
            (_, Urgency::Background) => BACKGROUND,
            (Action::Read, _) if request.tag.stream.is_none() && request.is_impatient() => LOOK_UPS,
            _ => AWAITED,
        };
        self.impatient += usize::from(request.is_impatient());
        self.lanes[lane].push_back(queued);
    }

    /// The request that should go next.
    pub fn peek(&self, load: &Load<'_>) -> Option<(Spot, &Queued)> {
        let order = match self.background_passed_over >= 2 * load.long_slice() {
            true => [LEAVES, BACKGROUND, LOOK_UPS, AWAITED],
            false if self.follows_look_up => [LEAVES, AWAITED, LOOK_UPS, BACKGROUND],
            false => [LEAVES, LOOK_UPS, AWAITED, BACKGROUND],
        };
        let lane = order
            .into_iter()
            .find(|lane| !self.lanes[*lane].is_empty())?;
        let overdue = self.overdue_read_ahead(load.now);
        let must_seek = load.elevator.len() == 0 && load.model.head() != self.head;
        let longest_run = match overdue {
            Some(_) if must_seek => 0,
            _ if self.has_impatient() => load.short_slice(),
            Some(_) => 2 * load.short_slice(),
            None => load.long_slice(),
        };
        let mut spot = Spot {
            lane,
            index: overdue.filter(|_| lane == BACKGROUND).unwrap_or(0),
            starts_run: true,
        };
        if lane != LEAVES && load.is_serial() && self.run < longest_run {
            spot = self.continuation().unwrap_or(spot);
        }
        Some((spot, &self.lanes[spot.lane][spot.index]))
    }

    /// Removes the request at `spot`, which is expected to take `time`.
    pub fn take(&mut self, now: Nanos, spot: Spot, time: Nanos) -> Queued {
        let queued = self.lanes[spot.lane]
            .remove(spot.index)
            .expect("the spot is fresh");
        self.impatient -= usize::from(queued.request.is_impatient());
        if spot.lane == LEAVES {
            return queued;
        }
        self.head = queued.request.end();
        self.run = time + if spot.starts_run { 0 } else { self.run };
        self.follows_look_up = spot.lane == LOOK_UPS;
        let is_passed_over = spot.lane != BACKGROUND && !self.lanes[BACKGROUND].is_empty();
        self.background_passed_over = match is_passed_over {
            true => self.background_passed_over + time,
            false => self.background_passed_over.saturating_sub(2 * time),
        };
        if spot.lane == BACKGROUND && queued.request.action == Action::Read {
            let stream = queued.request.stream_id();
            self.recent.retain(|(other, _)| *other != stream);
            self.recent.truncate(REMEMBERED_STREAMS - 1);
            self.recent.push_front((stream, now));
        }
        queued
    }

    pub fn pop(&mut self, load: &Load<'_>) -> Option<Queued> {
        let (spot, queued) = self.peek(load)?;
        let time = load.effort(queued, self.head).time;
        Some(self.take(load.now, spot, time))
    }

    pub fn into_requests(self) -> impl Iterator<Item = Queued> {
        self.lanes.into_iter().flatten()
    }

    /// Where the background request is whose stream has waited longest, if that is a long wait. A
    /// stream asks for many megabytes at a time, and its reader needs only the first to go on. Writes
    /// keep their order, in which they lie on the device.
    fn overdue_read_ahead(&self, now: Nanos) -> Option<usize> {
        let is_long_ago = |time: Nanos| time + LONG_WAIT < now;
        let old = (self.lanes[BACKGROUND].iter().take(SEARCHED))
            .take_while(|queued| is_long_ago(queued.arrived));
        let waits_since = |queued: &Queued| {
            let id = queued.request.stream_id();
            let served = self.recent.iter().find(|(stream, _)| *stream == id);
            served.map_or(queued.arrived, |(_, at)| queued.arrived.max(*at))
        };
        let (since, index) = old.map(waits_since).zip(0..).min()?;
        let is_read = self.lanes[BACKGROUND][index].request.action == Action::Read;
        (is_read && is_long_ago(since)).then_some(index)
    }

    /// The nearest request that lies at the head, or a little ahead of it.
    fn continuation(&self) -> Option<Spot> {
        let mut nearest = None;
        let mut least_gap = NEAR_BYTES;
        for lane in [LOOK_UPS, AWAITED, BACKGROUND] {
            for (index, queued) in self.lanes[lane].iter().take(SEARCHED).enumerate() {
                let gap = queued.request.offset.wrapping_sub(self.head);
                if gap < least_gap {
                    nearest = Some(Spot {
                        lane,
                        index,
                        starts_run: false,
                    });
                    least_gap = gap;
                }
                if gap == 0 {
                    return nearest;
                }
            }
        }
        nearest
    }
}
