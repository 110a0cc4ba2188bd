//! Learns what requests cost, and how many the device serves at once, from completions alone.
//!
//! 1. [`DeviceModel::start`] gives a request a *shape*: its action, its size, and its distance from the
//!    end of the last one. The mean time of that shape is its estimate.
//! 2. [`DeviceModel::finish`] works out the device time that it took. Its latency would not do, since
//!    that includes queueing. A device with one *slot* serves one request at a time, so there it is the
//!    time since the last completion. Elsewhere the requests in flight divide the passing time.
//! 3. That time goes into the mean of its shape (`mean_times`), and the latency into the estimate of
//!    the number of slots (`parallelism`).
//! 4. On a device with one slot, the means of other shapes tell how much of the time was a seek, and
//!    whether another class caused it.
//! 5. A write may complete long before the device has stored it. The rest of its cost is estimated
//!    from earlier flushes, and corrected by the next one (`write_cache`).
//!
//! From both, [`DeviceModel::has_room`] keeps the device busy with as short a queue as it can: what is
//! in the device's own queue is out of the policy's reach. Only scattered requests gain from a longer
//! one (`sorting`).

mod mean_times;
mod parallelism;
mod sorting;
mod write_cache;

use mean_times::{MeanTimes, Shape};
use parallelism::{Parallelism, Sample};
use sorting::{Run, Sorting};

pub use write_cache::Portion;
use write_cache::{Leaving, WriteCache, load_bytes};

use super::{Action, Errand};
use crate::runtime::{MICROSECOND, MILLISECOND, Nanos, SECOND};

const MOST_IN_FLIGHT: usize = 256;
/// The device time that may be in flight whatever the depth. With one class at work a long queue in
/// the device harms nobody; with several, it takes decisions away from the policy.
const BACKLOG_ALONE: Nanos = 25 * MILLISECOND;
/// A remote device goes on gaining from depth, in steps too small to tell from its noise.
const BACKLOG_ALONE_IN_PARALLEL: Nanos = 100 * MILLISECOND;
const BACKLOG_CONTENDED: Nanos = 100 * MICROSECOND;

/// With more cached time than this, the cache decides when requests complete, and not the slots.
const TELLING_CACHED_TIME: Nanos = 10 * MILLISECOND;
const SLOWNESS_MEMORY: Nanos = 2 * SECOND;

/// What was known of a request when it left for the device.
#[derive(Debug, Default)]
pub struct Launch {
    action_and_shape: Option<(Action, Shape)>,
    /// Its shape, had the head stayed where its own class left it.
    undisturbed: Option<Shape>,
    /// Its shape, had it needed no seek at all.
    in_sequence: Option<Shape>,
    estimate: Nanos,
    /// For a transfer that does not follow the last one.
    run: Option<Run>,
    started: Nanos,
    /// Its number among all dispatches, if it found the device empty.
    found_empty: Option<u64>,
    /// The model's `shared_time` at the start.
    shared_time: Nanos,
    /// For a write: the work that it leaves in the cache.
    cached: DeviceTime,
    /// For a flush: what it writes.
    leaving: Leaving,
}

/// Device time, with the parts of it that went to reaching a request's place.
#[derive(Clone, Copy, Debug, Default)]
pub struct DeviceTime {
    pub whole: Nanos,
    /// Spent coming back from another class's place on the device.
    pub switch: Nanos,
    /// Spent on a seek that the request's own class caused.
    pub seek: Nanos,
}

/// What a request took.
#[derive(Default)]
pub struct Measured {
    /// The time until it completed, without the `portions`.
    pub own: DeviceTime,
    /// The time that the device is expected to spend on it later.
    pub cached: DeviceTime,
    /// The time that went to data in the cache.
    pub portions: Vec<Portion>,
    /// Its latency without any queueing.
    pub response_time: Nanos,
}

#[derive(Default)]
pub struct DeviceModel {
    times: MeanTimes,
    parallelism: Parallelism,
    sorting: Sorting,
    cache: WriteCache,
    /// How many requests are in flight, apart from flushes, and how many of those.
    transfers: usize,
    flushes: usize,
    /// The passing time, divided equally among the transfers in flight.
    shared_time: Nanos,
    /// Until when the device counts as having one slot, because it is slow to store cached writes.
    slow_to_store_until: Nanos,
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
        self.transfers + self.flushes
    }

    /// How many of the requests in flight keep others out. Beside transfers, a flush only waits.
    pub fn occupied(&self) -> usize {
        match self.slots() {
            1 => self.in_flight(),
            _ => self.transfers,
        }
    }

    pub fn cache(&self) -> &WriteCache {
        &self.cache
    }

    /// Where the last request sent to the device ends.
    pub fn head(&self) -> u64 {
        self.head
    }

    /// How many requests the device serves at once without slowing any of them.
    pub fn slots(&self) -> usize {
        // Writes into a cache overlap well, whatever is behind it.
        match self.advanced_at < self.slow_to_store_until {
            true => 1,
            false => self.parallelism.slots(),
        }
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

    /// How long after the last one a request completes, if it starts with the head at `head`.
    pub fn time_to_complete(&self, errand: Errand, head: u64) -> Nanos {
        let shape = Shape::of(errand.action, errand.offset, errand.len, head);
        shape.map_or(0, |shape| self.times.guess(shape))
    }

    /// All the device time of that request, with what it leaves in the cache.
    pub fn estimate(&self, errand: Errand, head: u64) -> Nanos {
        self.time_to_complete(errand, head) + self.cached_time(errand, head)
    }

    /// Is one more request useful, beside those in flight and `waiting` more that cost `estimate`?
    pub fn has_room(&self, is_contended: bool, waiting: usize, estimate: Nanos) -> bool {
        if self.parallelism.is_probing() {
            return self.in_flight() + waiting == 0;
        }
        let count = self.occupied() + waiting;
        let backlog = match (is_contended, self.parallelism.gains_from_overlap()) {
            (true, _) => BACKLOG_CONTENDED,
            (false, false) => BACKLOG_ALONE,
            (false, true) => BACKLOG_ALONE_IN_PARALLEL,
        };
        let for_sorting = self.sorting.depth(self.advanced_at, self.in_flight());
        let depth = self.parallelism.depth(is_contended).max(for_sorting);
        count < MOST_IN_FLIGHT && (count < depth || self.backlog + estimate < backlog)
    }

    /// A request has arrived whose caller feels every millisecond.
    pub fn note_impatience(&mut self, now: Nanos) {
        self.sorting.note_impatience(now);
    }

    /// `class_head` is where the last request of the same class ended.
    pub fn start(&mut self, now: Nanos, errand: Errand, class_head: u64) -> Launch {
        let Errand {
            action,
            offset,
            len,
            ..
        } = errand;
        let Some(shape) = Shape::of(action, offset, len, self.head) else {
            return Launch::default();
        };
        self.advance(now);
        self.dispatches += 1;
        let is_scattered = action.direction().is_some() && offset != self.head;
        let mut launch = Launch {
            action_and_shape: Some((action, shape)),
            undisturbed: Shape::of(action, offset, len, class_head).filter(|own| *own != shape),
            in_sequence: Shape::of(action, offset, len, offset).filter(|_| offset != class_head),
            estimate: self.times.guess(shape),
            run: is_scattered.then(|| self.sorting.start(errand.class)),
            started: now,
            found_empty: (self.in_flight() == 0).then_some(self.dispatches),
            shared_time: self.shared_time,
            ..Launch::default()
        };
        match action {
            Action::Write => launch.cached = self.add_to_cache(errand, class_head),
            // Its time depends on the cache and not on its shape, so it is no part of the backlog.
            Action::Flush => (launch.leaving, launch.estimate) = (self.cache.start_flush(), 0),
            _ => {}
        }
        *self.count_of(action) += 1;
        self.backlog += launch.estimate;
        if action.direction().is_some() {
            self.head = offset + len;
        }
        launch
    }

    pub fn finish(&mut self, now: Nanos, launch: &Launch) -> Measured {
        let Some((action, shape)) = launch.action_and_shape else {
            return Measured::default();
        };
        match action {
            // The time in which nothing else completed was the flush's, and not that of those it held up.
            Action::Flush => self.advanced_at = now,
            _ => self.advance(now),
        }
        *self.count_of(action) -= 1;
        if let Some(run) = launch.run {
            self.sorting.finish(run);
        }
        let share = self.shared_time - launch.shared_time;
        self.backlog -= launch.estimate;
        debug_assert!(self.in_flight() > 0 || self.backlog == 0);

        // A device with one slot has worked on this request alone since the last completion.
        let is_serial = self.slots() == 1;
        let since_last = now.saturating_sub(self.completed_at.max(launch.started));
        self.completed_at = now;
        let latency = now.saturating_sub(launch.started);
        let is_telling = self.cache.time() < TELLING_CACHED_TIME && launch.cached.whole <= latency;

        let taken = if is_serial || action == Action::Flush {
            since_last
        } else {
            share
        };
        let portions = match action {
            Action::Flush => self.cache.finish_flush(&launch.leaving, taken),
            Action::WriteThrough => self.cache.explain(taken.saturating_sub(launch.estimate)),
            _ => Vec::new(),
        };
        let of_cache = portions.iter().map(|portion| portion.time).sum();
        let taken = taken.saturating_sub(of_cache);
        // Requests that ran side by side complete together, and the later one would seem to be free.
        let is_sure = self.has_measured_slots() || action.direction().is_none();
        self.times.record(
            shape,
            if is_sure {
                taken
            } else {
                share.saturating_sub(of_cache)
            },
        );
        // Side by side, a transfer's share depends on what it happened to queue behind.
        let time = match action.direction() {
            Some(_) if !is_serial => self.times.guess(shape),
            _ => taken,
        };
        if action.direction().is_some() {
            let sample = Sample {
                shape,
                latency,
                share,
                was_alone: launch.found_empty == Some(self.dispatches),
                was_first: launch.found_empty.is_some() && since_last == latency,
            };
            match is_telling {
                true => (self.parallelism).observe(now, sample, self.longest_request()),
                false => self.parallelism.skip(),
            }
            let length = latency.min(self.times.guess(shape) * self.slots() as Nanos);
            let cached = launch.cached.whole * Nanos::from(self.cache.has_price());
            self.note_length(now, length + cached);
        }

        let alone = self.parallelism.time_alone(shape).filter(|_| !is_serial);
        Measured {
            own: self.with_seeks(time, launch),
            cached: launch.cached,
            portions,
            response_time: alone.unwrap_or(if is_serial { time } else { latency }),
        }
    }

    fn cached_time(&self, errand: Errand, head: u64) -> Nanos {
        match errand.action {
            Action::Write => {
                (self.cache).time_for(errand.class, load_bytes(errand.offset, errand.len, head))
            }
            _ => 0,
        }
    }

    fn add_to_cache(&mut self, write: Errand, class_head: u64) -> DeviceTime {
        if self.cache.is_slow_to_store() {
            self.slow_to_store_until = self.advanced_at + SLOWNESS_MEMORY;
        }
        let whole = (self.cache).add(write.class, load_bytes(write.offset, write.len, self.head));
        let (undisturbed, in_sequence) = match self.slots() {
            1 => (
                self.cached_time(write, class_head).min(whole),
                self.cached_time(write, write.offset),
            ),
            _ => (whole, whole),
        };
        DeviceTime {
            whole,
            switch: whole - undisturbed,
            seek: undisturbed - in_sequence,
        }
    }

    /// Finds the seeks in `time`, by what the request would have taken without them.
    fn with_seeks(&self, time: Nanos, launch: &Launch) -> DeviceTime {
        let beyond = |time: Nanos, shape: Option<Shape>| {
            let usual = shape
                .filter(|_| self.slots() == 1)
                .and_then(|shape| self.times.known(shape));
            usual.map_or(0, |usual| time.saturating_sub(usual))
        };
        let switch = beyond(time, launch.undisturbed);
        DeviceTime {
            whole: time,
            switch,
            seek: beyond(time - switch, launch.in_sequence),
        }
    }

    fn count_of(&mut self, action: Action) -> &mut usize {
        match action {
            Action::Flush => &mut self.flushes,
            _ => &mut self.transfers,
        }
    }

    /// If the device is idle, lets its cache drain until `now`.
    pub fn rest(&mut self, now: Nanos) {
        if self.in_flight() == 0 {
            self.advance(now);
        }
    }

    fn advance(&mut self, now: Nanos) {
        let passed = now.saturating_sub(self.advanced_at);
        self.advanced_at += passed;
        if self.transfers > 0 {
            self.shared_time += passed / self.transfers as Nanos;
        } else if self.flushes == 0 && passed > 0 {
            self.cache.idle(passed);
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
