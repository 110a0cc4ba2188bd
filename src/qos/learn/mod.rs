//! Learns what requests cost, and how many the device serves at once, from completions alone.
//!
//! 1. [`DeviceModel::start`] gives a request a *shape*: its kind, its size, and its distance from the
//!    end of the last one. The mean time of that shape is its estimate.
//! 2. [`DeviceModel::finish`] works out the device time that it took. Its latency would not do, since
//!    that includes queueing. A device with one *slot* serves one request at a time, so there it is the
//!    time since the last completion. Elsewhere the requests in flight divide the passing time.
//! 3. That time goes into the mean of its shape (`mean_times`), and the latency into the estimate of
//!    the number of slots (`parallelism`).
//! 4. On a device with one slot, the means of other shapes tell how much of the time was a seek, and
//!    whether another class caused it.
//!
//! From both, [`DeviceModel::has_room`] keeps the device busy with as short a queue as it can: what is
//! in the device's own queue is out of the policy's reach.

mod mean_times;
mod parallelism;

use mean_times::{MeanTimes, Shape};
use parallelism::{Parallelism, Sample};

use super::Kind;
use crate::runtime::{MICROSECOND, MILLISECOND, Nanos, SECOND};

const MOST_IN_FLIGHT: usize = 256;
/// The device time that may be in flight whatever the depth. With one class at work a long queue in
/// the device harms nobody; with several, it takes decisions away from the policy.
const BACKLOG_ALONE: Nanos = 25 * MILLISECOND;
/// A remote device goes on gaining from depth, in steps too small to tell from its noise.
const BACKLOG_ALONE_IN_PARALLEL: Nanos = 100 * MILLISECOND;
const BACKLOG_CONTENDED: Nanos = 100 * MICROSECOND;

/// What was known of a request when it left for the device.
#[derive(Debug, Default)]
pub struct Launch {
    kind_and_shape: Option<(Kind, Shape)>,
    /// Its shape, had the head stayed where its own class left it.
    undisturbed: Option<Shape>,
    /// Its shape, had it needed no seek at all.
    in_sequence: Option<Shape>,
    pub estimate: Nanos,
    started: Nanos,
    /// Its number among all dispatches, if it found the device empty.
    found_empty: Option<u64>,
    /// The reading of its [`SharedClock`] at the start.
    shared_time: Nanos,
}

/// The device time that a request took.
#[derive(Clone, Copy, Default)]
pub struct Measured {
    pub time: Nanos,
    /// The part of it spent coming back from another class's place on the device.
    pub switch_time: Nanos,
    /// The part spent on a seek that its own class caused.
    pub seek_time: Nanos,
    /// Its latency without any queueing.
    pub response_time: Nanos,
}

/// Divides the passing time equally among the requests of a group that are in flight.
#[derive(Default)]
struct SharedClock {
    in_flight: usize,
    /// What a request would have got, had it been in flight from the start.
    time: Nanos,
}

#[derive(Default)]
pub struct DeviceModel {
    times: MeanTimes,
    parallelism: Parallelism,
    transfers: SharedClock,
    /// A flush mostly waits for transfers, so it is given only the time when there are none.
    flushes: SharedClock,
    advanced_at: Nanos,
    completed_at: Nanos,
    dispatches: u64,
    /// The sum of the estimates of the requests in flight.
    backlog: Nanos,
    head: u64,
    /// The longest latency without queueing, in this second and in the last busy one.
    longest: [Nanos; 2],
    longest_since: Nanos,
}

impl DeviceModel {
    pub fn in_flight(&self) -> usize {
        self.transfers.in_flight + self.flushes.in_flight
    }

    /// Where the last request sent to the device ends.
    pub fn head(&self) -> u64 {
        self.head
    }

    /// How many requests the device serves at once without slowing any of them.
    pub fn slots(&self) -> usize {
        self.parallelism.slots()
    }

    /// The least depth that keeps the device busy.
    pub fn short_depth(&self) -> usize {
        self.parallelism.depth(true)
    }

    pub fn has_measured_slots(&self) -> bool {
        self.parallelism.is_measured
    }

    /// How long one of the larger requests of late occupies a slot.
    pub fn longest_request(&self) -> Nanos {
        self.longest[0].max(self.longest[1])
    }

    /// The device time of a request that starts with the head at `head`.
    pub fn estimate(&self, kind: Kind, offset: u64, len: u64, head: u64) -> Nanos {
        Shape::of(kind, offset, len, head).map_or(0, |shape| self.times.guess(shape))
    }

    /// Is one more request useful, beside those in flight and `waiting` more that cost `estimate`?
    pub fn has_room(&self, is_contended: bool, waiting: usize, estimate: Nanos) -> bool {
        let count = self.in_flight() + waiting;
        if self.parallelism.is_probing() {
            return count == 0;
        }
        let backlog = match (is_contended, self.parallelism.gains_from_overlap()) {
            (true, _) => BACKLOG_CONTENDED,
            (false, false) => BACKLOG_ALONE,
            (false, true) => BACKLOG_ALONE_IN_PARALLEL,
        };
        count < MOST_IN_FLIGHT
            && (count < self.parallelism.depth(is_contended) || self.backlog + estimate < backlog)
    }

    /// `class_head` is where the last request of the same class ended.
    pub fn start(
        &mut self,
        now: Nanos,
        kind: Kind,
        offset: u64,
        len: u64,
        class_head: u64,
    ) -> Launch {
        let Some(shape) = Shape::of(kind, offset, len, self.head) else {
            return Launch::default();
        };
        self.advance(now);
        self.dispatches += 1;
        let launch = Launch {
            kind_and_shape: Some((kind, shape)),
            undisturbed: Shape::of(kind, offset, len, class_head).filter(|own| *own != shape),
            in_sequence: Shape::of(kind, offset, len, offset).filter(|_| offset != class_head),
            estimate: self.times.guess(shape),
            started: now,
            found_empty: (self.in_flight() == 0).then_some(self.dispatches),
            shared_time: self.clock(kind).time,
        };
        self.clock(kind).in_flight += 1;
        self.backlog += launch.estimate;
        if kind.direction().is_some() {
            self.head = offset + len;
        }
        launch
    }

    pub fn finish(&mut self, now: Nanos, launch: &Launch) -> Measured {
        let Some((kind, shape)) = launch.kind_and_shape else {
            return Measured::default();
        };
        self.advance(now);
        let clock = self.clock(kind);
        clock.in_flight -= 1;
        let share = clock.time - launch.shared_time;
        self.backlog -= launch.estimate;
        debug_assert!(self.in_flight() > 0 || self.backlog == 0);

        // A device with one slot has worked on this request alone since the last completion.
        let is_serial = self.slots() == 1;
        let since_last = now.saturating_sub(self.completed_at.max(launch.started));
        self.completed_at = now;

        let latency = now.saturating_sub(launch.started);
        self.times
            .record(shape, if is_serial { since_last } else { share });
        // Side by side, a request's share depends on what it happened to queue behind.
        let time = match kind {
            _ if is_serial => since_last,
            Kind::Read | Kind::Write => self.times.guess(shape),
            _ => share,
        };
        if kind.direction().is_some() {
            let was_alone = launch.found_empty == Some(self.dispatches);
            let sample = Sample {
                shape,
                latency,
                share,
                was_alone,
            };
            self.parallelism
                .observe(now, sample, self.longest_request());
            self.note_length(
                now,
                latency.min(self.times.guess(shape) * self.slots() as Nanos),
            );
        }

        let beyond = |time: Nanos, shape: Option<Shape>| {
            let usual = shape
                .filter(|_| is_serial)
                .and_then(|shape| self.times.known(shape));
            usual.map_or(0, |usual| time.saturating_sub(usual))
        };
        let switch_time = beyond(time, launch.undisturbed);
        let alone = self.parallelism.time_alone(shape).filter(|_| !is_serial);
        Measured {
            time,
            response_time: alone.unwrap_or(if is_serial { time } else { latency }),
            switch_time,
            seek_time: beyond(time - switch_time, launch.in_sequence),
        }
    }

    fn clock(&mut self, kind: Kind) -> &mut SharedClock {
        match kind {
            Kind::Flush => &mut self.flushes,
            _ => &mut self.transfers,
        }
    }

    fn advance(&mut self, now: Nanos) {
        let passed = now.saturating_sub(self.advanced_at);
        self.advanced_at += passed;
        let clocks = [&mut self.transfers, &mut self.flushes];
        if let Some(clock) = clocks.into_iter().find(|clock| clock.in_flight > 0) {
            clock.time += passed / clock.in_flight as Nanos;
        }
    }

    fn note_length(&mut self, now: Nanos, length: Nanos) {
        if now >= self.longest_since + SECOND {
            self.longest = [0, self.longest[0]];
            self.longest_since = now;
        }
        self.longest[0] = self.longest[0].max(length);
    }
}
