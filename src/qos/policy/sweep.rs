//! A queue that keeps streams together: on a device that seeks, it goes on from where its last
//! request ended for as long as that keeps nobody waiting too long.

use std::collections::VecDeque;

use crate::qos::{Kind, Load, Queued, Urgency};
use crate::runtime::{Nanos, SECOND};

/// How many of a lane's oldest requests are searched, which bounds the time of a decision.
const SEARCHED: usize = 128;
/// Skipping a gap of this size is quicker than a seek.
const NEAR_BYTES: u64 = 256 << 10;

/// Many streams with a small share would wait for each other this long, were their runs not cut.
const LONG_WAIT: Nanos = 3 * SECOND;

const TURNS: usize = 0;
const AWAITED: usize = 1;
const BACKGROUND: usize = 2;

/// Where a request stands in a [`Sweep`], until that changes.
#[derive(Clone, Copy)]
pub struct Spot {
    lane: usize,
    index: usize,
    starts_run: bool,
}

#[derive(Default)]
pub struct Sweep {
    lanes: [VecDeque<Queued>; 3],
    impatient: usize,
    head: u64,
    /// The device time since a lane's oldest request was last chosen.
    run: Nanos,
    /// The device time of awaited requests since background ones were last served.
    background_passed_over: Nanos,
}

impl Sweep {
    pub fn is_empty(&self) -> bool {
        self.lanes.iter().all(VecDeque::is_empty)
    }

    pub fn has_impatient(&self) -> bool {
        self.impatient > 0
    }

    pub fn has_turn(&self) -> bool {
        !self.lanes[TURNS].is_empty()
    }

    pub fn push(&mut self, queued: Queued) {
        let lane = match (queued.kind(), queued.request.tag.urgency) {
            (Kind::Turn, _) => TURNS,
            (_, Urgency::Background) => BACKGROUND,
            _ => AWAITED,
        };
        self.impatient += usize::from(queued.request.is_impatient());
        self.lanes[lane].push_back(queued);
    }

    /// The request that should go next.
    pub fn peek(&self, load: &Load<'_>) -> Option<(Spot, &Queued)> {
        let is_overdue = |lane: &VecDeque<Queued>| {
            lane.front()
                .is_some_and(|oldest| oldest.arrived + LONG_WAIT < load.now)
        };
        let longest_run = if self.has_impatient() {
            load.short_slice()
        } else if self.lanes.iter().any(is_overdue) {
            2 * load.short_slice()
        } else {
            load.long_slice()
        };
        let is_background_due = self.background_passed_over >= 2 * load.long_slice();
        let order = match is_background_due {
            true => [TURNS, BACKGROUND, AWAITED],
            false => [TURNS, AWAITED, BACKGROUND],
        };
        let lane = order
            .into_iter()
            .find(|lane| !self.lanes[*lane].is_empty())?;
        let mut spot = Spot {
            lane,
            index: 0,
            starts_run: true,
        };
        if lane != TURNS && load.is_serial() && self.run < longest_run {
            spot = self.continuation().unwrap_or(spot);
        }
        Some((spot, &self.lanes[spot.lane][spot.index]))
    }

    /// Removes the request at `spot`, which is expected to take `time`.
    pub fn take(&mut self, spot: Spot, time: Nanos) -> Queued {
        let queued = self.lanes[spot.lane]
            .remove(spot.index)
            .expect("the spot is fresh");
        self.impatient -= usize::from(queued.request.is_impatient());
        if spot.lane != TURNS {
            self.head = queued.request.end();
            self.run = time + if spot.starts_run { 0 } else { self.run };
            let is_passed_over = spot.lane == AWAITED && !self.lanes[BACKGROUND].is_empty();
            self.background_passed_over = match is_passed_over {
                true => self.background_passed_over + time,
                false => self.background_passed_over.saturating_sub(2 * time),
            };
        }
        queued
    }

    pub fn pop(&mut self, load: &Load<'_>) -> Option<Queued> {
        let (spot, queued) = self.peek(load)?;
        let time = load.effort(queued, self.head).time;
        Some(self.take(spot, time))
    }

    pub fn into_requests(self) -> impl Iterator<Item = Queued> {
        self.lanes.into_iter().flatten()
    }

    /// The nearest request that lies at the head, or a little ahead of it.
    fn continuation(&self) -> Option<Spot> {
        let mut nearest = None;
        let mut least_gap = NEAR_BYTES;
        for lane in [AWAITED, BACKGROUND] {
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
