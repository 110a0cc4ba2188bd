//! A device that serves one request at a time, behind its own scheduler.

use std::collections::VecDeque;
use std::f64::consts::TAU;
use std::ops::Range;

use super::agenda::{Agenda, AgendaEvent};
use super::{Experiment, Hardware};
use crate::config::ClassId;
use crate::qos::{Action, Dispatch, Next, Request, RequestId, Scheduler, Scheduling, Tag, Urgency};
use crate::runtime::Nanos;

/// How many requests of one class it takes on.
const QUEUE_PER_CLASS: usize = 256;
/// Of the service time, as a part of its mean.
const STANDARD_DEVIATION: f64 = 0.25;
const STRIPES: u64 = 1 << 20;

pub struct ClusterDevice {
    index: u32,
    hardware: Hardware,
    window: Range<Nanos>,
    scheduler: Scheduler,
    unfinished_of_class: Vec<usize>,
    submitted: u64,
    in_flight: VecDeque<Dispatch>,
    busy_until: Nanos,
    busy_time: Nanos,
    timer: Nanos,
}

impl ClusterDevice {
    pub fn new(index: u32, experiment: &Experiment, scheduling: &Scheduling) -> Self {
        Self {
            index,
            hardware: experiment.hardware,
            window: experiment.window.clone(),
            scheduler: Scheduler::new(experiment.config, scheduling),
            unfinished_of_class: vec![0; experiment.config.classes.len()],
            submitted: 0,
            in_flight: VecDeque::new(),
            busy_until: 0,
            busy_time: 0,
            timer: 0,
        }
    }

    /// For how long it was busy within the experiment's window.
    pub fn busy_time(&self) -> Nanos {
        self.busy_time
    }

    /// Queues a request of `class`, and tells whether there was room for it.
    pub fn submit(&mut self, now: Nanos, class: ClassId, rng: &mut fastrand::Rng) -> bool {
        let unfinished = &mut self.unfinished_of_class[class.index()];
        if *unfinished == QUEUE_PER_CLASS {
            return false;
        }
        *unfinished += 1;
        self.submitted += 1;
        let request = Request {
            id: RequestId(self.submitted),
            tag: Tag::new(class, Urgency::Awaited),
            action: Action::Read,
            offset: rng.u64(..STRIPES) * self.hardware.request_bytes,
            len: self.hardware.request_bytes,
        };
        self.scheduler.submit(now, request);
        true
    }

    pub fn complete(&mut self, now: Nanos) -> Dispatch {
        let dispatch = self
            .in_flight
            .pop_front()
            .expect("each completion has its dispatch");
        self.scheduler.complete(now, &dispatch, |_, _| {});
        self.unfinished_of_class[dispatch.class.index()] -= dispatch.parts.len();
        dispatch
    }

    /// Starts all that the scheduler will give.
    pub fn drive(&mut self, now: Nanos, rng: &mut fastrand::Rng, agenda: &mut Agenda) {
        loop {
            match self.scheduler.next(now) {
                Next::Dispatch(dispatch) => {
                    let start = self.busy_until.max(now);
                    let times = dispatch.parts.iter().map(|_| self.service_time(rng));
                    self.busy_until = start + times.sum::<Nanos>();
                    let within = |time: Nanos| time.clamp(self.window.start, self.window.end);
                    self.busy_time += within(self.busy_until) - within(start);
                    agenda.add(self.busy_until, AgendaEvent::Completion(self.index));
                    self.in_flight.push_back(dispatch);
                }
                Next::Flushed(_) => unreachable!("the cluster only reads"),
                // An earlier timer asks again anyway.
                Next::At(due) if self.timer <= now || due < self.timer => {
                    self.timer = due;
                    return agenda.add(due, AgendaEvent::Timer(self.index));
                }
                Next::At(_) | Next::Nothing => return,
            }
        }
    }

    /// Gaussian, by the Box-Muller transform. The rare negative time counts as none.
    fn service_time(&self, rng: &mut fastrand::Rng) -> Nanos {
        let normal = (-2.0 * (1.0 - rng.f64()).ln()).sqrt() * (TAU * rng.f64()).cos();
        (self.hardware.service_time as f64 * (1.0 + STANDARD_DEVIATION * normal)) as Nanos
    }
}
