//! OBIS: a read and a write queue for each file, served in turn, under a mode that grows stricter
//! for as long as a file with a rate does not get it.

mod modes;
mod monitor;

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

pub use modes::Mode;
use modes::{FORGETFULNESS, Modes, PERIOD};
use monitor::Monitor;
use parking_lot::Mutex;

use super::fair::Fair;
use super::floors::{Floors, Spared};
use super::sweep::Sweep;
use super::{Choice, Classes, Policy, Served, VolumeWide};
use crate::config::ClassId;
use crate::qos::{Direction, Load, Queued, StreamId};
use crate::runtime::{MILLISECOND, Nanos};

/// How often a device with only rate-limited queues looks whether one has come due.
const POLL_INTERVAL: Nanos = 5 * MILLISECOND;

/// What `obis` keeps for the volume as a whole.
#[derive(Default)]
pub struct Overview {
    floors: Floors<StreamId>,
    /// Each device's mode, and when that was last judged.
    modes: Vec<(Mode, Nanos)>,
}

impl Overview {
    /// The strictest among the devices.
    pub fn mode(&self, now: Nanos) -> Mode {
        let current = self
            .modes
            .iter()
            .filter(|(_, judged_at)| now < judged_at + FORGETFULNESS);
        current.map(|(mode, _)| *mode).max().unwrap_or_default()
    }
}

#[derive(Default)]
struct FileQueue {
    requests: Sweep,
    is_rated: bool,
}

pub struct Obis {
    overview: Arc<Mutex<Overview>>,
    /// This device's place in the volume.
    device: usize,
    modes: Modes,
    monitor: Monitor,
    queues: BTreeMap<StreamId, FileQueue>,
    /// The queue served last, and for how much device time in a row.
    run: Option<(StreamId, Nanos)>,
    /// Where the round over the queues goes on.
    visited: Option<StreamId>,
    spared: Spared,
    /// Holds all requests in the mode `FairQueueing`: classes by weight, and their streams by rate.
    fair: Fair,
}

impl Obis {
    pub fn new(volume: &VolumeWide) -> Self {
        let overview = volume.state::<Overview>();
        let device = {
            let modes = &mut overview.lock().modes;
            modes.push(Default::default());
            modes.len() - 1
        };
        Self {
            overview,
            device,
            modes: Modes::default(),
            monitor: Monitor::default(),
            queues: BTreeMap::new(),
            run: None,
            visited: None,
            spared: Spared::default(),
            fair: Fair::new(volume),
        }
    }

    fn is_fair_queueing(&self) -> bool {
        self.modes.mode == Mode::FairQueueing
    }

    fn enqueue(&mut self, now: Nanos, request: Queued) {
        if self.is_fair_queueing() {
            return self.fair.push(now, request);
        }
        let queue = self.queues.entry(request.request.stream_id()).or_default();
        queue.is_rated = request.request.rated_stream().is_some();
        queue.requests.push(request);
    }

    fn judge_mode(&mut self, now: Nanos) {
        if now < self.monitor.period_began + PERIOD {
            return;
        }
        let was_fair_queueing = self.is_fair_queueing();
        if now >= self.monitor.period_began + FORGETFULNESS {
            self.modes = Modes::default();
        }
        let mut overview = self.overview.lock();
        self.modes
            .observe(now, &self.monitor.end_period(now, &overview.floors));
        overview.modes[self.device] = (self.modes.mode, now);
        drop(overview);
        if self.is_fair_queueing() != was_fair_queueing {
            for request in self.drain() {
                self.enqueue(now, request);
            }
        }
    }

    /// The queue to serve, if the mode lets any be served now.
    fn next_queue(&mut self, now: Nanos, load: &Load<'_>) -> Option<StreamId> {
        let floors = &mut self.overview.lock().floors;
        let mode = self.modes.mode;
        let best_effort_may =
            mode != Mode::Throttling || self.modes.best_effort.has_tokens_at() <= now;
        let may_serve = |id: StreamId, queue: &FileQueue, is_running: bool| match queue.is_rated {
            // A file with a rate may need a tree node, and those belong to no file.
            false => best_effort_may || id == (None, Some(Direction::Read)),
            true if mode == Mode::Unlimited => true,
            true if is_running => floors.wants_more(now, id),
            true => floors.met_until(id) <= now,
        };
        let is_hurried = self
            .queues
            .values()
            .any(|queue| queue.requests.has_impatient());
        if let Some((id, used)) = self.run.take()
            && self
                .queues
                .get(&id)
                .is_some_and(|queue| may_serve(id, queue, true))
            && load.is_serial()
            && used
                < if is_hurried {
                    load.short_slice()
                } else {
                    load.long_slice()
                }
        {
            self.run = Some((id, used));
            return Some(id);
        }
        let after = self.visited.map_or(Unbounded, Excluded);
        let mut round = self.queues.range((after, Unbounded)).chain(&self.queues);
        let in_turn = round
            .find(|(id, queue)| may_serve(**id, queue, false))
            .map(|(id, _)| *id);
        if mode == Mode::Throttling
            && (in_turn.is_none() || !self.spared.is_owed(load.short_slice()))
        {
            let rated = self.queues.iter().filter(|(_, queue)| queue.is_rated);
            if let Some((id, ())) = floors.choose(now, rated.map(|(id, _)| (*id, ()))) {
                return Some(id);
            }
        }
        self.visited = in_turn.or(self.visited);
        in_turn
    }

    fn pop_by_file(&mut self, now: Nanos, load: &Load<'_>) -> Choice {
        if !load.has_room() {
            return Choice::Nothing;
        }
        let Some(id) = self.next_queue(now, load) else {
            return Choice::WaitUntil(now + POLL_INTERVAL);
        };
        let queue = self.queues.get_mut(&id).expect("the queue was just chosen");
        let request = queue.requests.pop(load).expect("empty queues are removed");
        let time = load.effort(&request, load.model.head()).time;
        self.run = Some((id, time + self.run.map_or(0, |(_, used)| used)));
        self.spared
            .note(time, queue.is_rated && self.modes.mode == Mode::Throttling);
        if !queue.is_rated {
            self.modes.best_effort.take(now, request.bytes());
        }
        if queue.requests.is_empty() {
            self.queues.remove(&id);
        }
        Choice::Serve(request)
    }
}

impl Policy for Obis {
    fn configure(&mut self, now: Nanos, classes: &Classes<'_>) {
        self.fair.configure(now, classes);
    }

    fn push(&mut self, now: Nanos, request: Queued) {
        self.judge_mode(now);
        if !request.request.action.is_leave() {
            self.monitor.arrive(now, &request.request);
        }
        self.enqueue(now, request);
    }

    fn pop(&mut self, now: Nanos, load: &Load<'_>) -> Choice {
        self.judge_mode(now);
        let choice = match self.is_fair_queueing() {
            true => self.fair.pop(now, load),
            false => self.pop_by_file(now, load),
        };
        if let Choice::Serve(queued) = choice
            && let Some((id, span)) = queued.request.rated_stream()
        {
            self.overview.lock().floors.serve(now, id, span);
        }
        choice
    }

    fn bypassed(&mut self, now: Nanos, request: &Queued) {
        if self.is_fair_queueing() {
            self.fair.bypassed(now, request);
        }
    }

    fn served(&mut self, now: Nanos, served: &Served<'_>, load: &Load<'_>) {
        if !served.action.is_leave() && !served.is_out_of_turn() {
            for part in served.parts {
                self.monitor.complete(now, &part.request);
            }
        }
        if self.is_fair_queueing() {
            self.fair.served(now, served, load);
        }
    }

    fn debt(&self, class: ClassId) -> Nanos {
        self.fair.debt(class)
    }

    fn drain(&mut self) -> Vec<Queued> {
        let queues = std::mem::take(&mut self.queues).into_values();
        queues
            .flat_map(|queue| queue.requests.into_requests())
            .chain(self.fair.drain())
            .collect()
    }
}
