//! The discrete-event simulation.
//!
//! Requests arrive at random at each class's rate, whether or not earlier ones have been served.
//! Each is the next stripe of one client's file. It waits at its class's limits, and then at the
//! device that placement gives it. What finds its queue full is turned away, as unmet demand.

mod agenda;
mod device;
mod experiment;
mod source;

use hdrhistogram::Histogram;

use super::device_map::DeviceMap;
use crate::qos::{Limiter, Scheduling};
use crate::runtime::{Nanos, SECOND};
use agenda::{Agenda, AgendaEvent};
use device::ClusterDevice;
pub use experiment::{Experiment, Hardware};
use source::Source;

/// The record of throughput over time has this many steps.
pub const TICKS: usize = 60;
/// Independent devices take turns at this many requests each, which keeps the one at work in the
/// processor's cache however many there are.
const STRIDE_REQUESTS: u64 = 100;

pub struct Outcome {
    /// In the order of the demands.
    pub classes: Vec<ClassOutcome>,
    pub utilisation: f64,
}

#[derive(Clone)]
pub struct ClassOutcome {
    /// As a part of the capacity.
    pub received: f64,
    /// In nanoseconds, from passing the limits to completion.
    pub latencies: Histogram<u64>,
    /// How many requests ended in each tick.
    pub ticks: [u64; TICKS],
}

struct Simulation<'a> {
    experiment: &'a Experiment<'a>,
    device_map: &'a DeviceMap,
    /// The sources' events. They can run ahead of the devices', since no source waits for a device.
    agenda: Agenda,
    /// One for each device, or one for all if their policies share state.
    device_agendas: Vec<Agenda>,
    rng: fastrand::Rng,
    limiter: Limiter<usize>,
    sources: Vec<Source>,
    devices: Vec<ClusterDevice>,
    classes: Vec<ClassOutcome>,
    /// For each class of the class file, the index of its demand.
    source_of_class: Vec<usize>,
}

pub fn run(experiment: &Experiment, device_map: &DeviceMap) -> Outcome {
    let mut simulation = Simulation::new(experiment, device_map);
    for source in 0..experiment.demands.len() {
        simulation.plan_arrival(0, source);
    }
    let stride = experiment.hardware.service_time
        * if experiment.has_independent_devices() {
            STRIDE_REQUESTS
        } else {
            1
        };
    for start in (0..experiment.window.end).step_by(stride as usize) {
        simulation.run_until(experiment.window.end.min(start + stride));
    }
    let span = (experiment.window.end - experiment.window.start) as f64;
    let capacity = experiment.hardware.requests_per_second() * span / SECOND as f64;
    for class in &mut simulation.classes {
        class.received = class.latencies.len() as f64 / capacity;
    }
    let busy: Nanos = simulation
        .devices
        .iter()
        .map(ClusterDevice::busy_time)
        .sum();
    Outcome {
        classes: simulation.classes,
        utilisation: busy as f64 / span / f64::from(experiment.hardware.devices),
    }
}

impl<'a> Simulation<'a> {
    fn new(experiment: &'a Experiment, device_map: &'a DeviceMap) -> Self {
        let (config, count) = (experiment.config, experiment.demands.len());
        let mut limiter = Limiter::default();
        limiter.configure(0, config);
        let mut source_of_class = vec![0; config.classes.len()];
        for (source, (class, _)) in experiment.demands.iter().enumerate() {
            source_of_class[class.index()] = source;
        }
        let scheduling = Scheduling::default();
        let agendas = if experiment.has_independent_devices() {
            experiment.hardware.devices
        } else {
            1
        };
        let device = |index| ClusterDevice::new(index, experiment, &scheduling);
        let nothing = ClassOutcome {
            received: 0.0,
            latencies: Histogram::new(2).expect("two digits are within its range"),
            ticks: [0; TICKS],
        };
        Self {
            experiment,
            device_map,
            agenda: Agenda::default(),
            device_agendas: (0..agendas).map(|_| Agenda::default()).collect(),
            // Forked, or it would repeat the numbers that the device map drew from the same seed.
            rng: fastrand::Rng::with_seed(experiment.seed).fork(),
            sources: (0..count)
                .map(|index| Source::new(index, experiment, &limiter))
                .collect(),
            limiter,
            devices: (0..experiment.hardware.devices).map(device).collect(),
            classes: vec![nothing; count],
            source_of_class,
        }
    }

    fn run_until(&mut self, end: Nanos) {
        while let Some((now, event)) = self.agenda.next_before(end) {
            self.handle(now, event);
        }
        for index in 0..self.device_agendas.len() {
            while let Some((now, event)) = self.device_agendas[index].next_before(end) {
                self.handle(now, event);
            }
        }
    }

    fn agenda_index(&self, device: usize) -> usize {
        device.min(self.device_agendas.len() - 1)
    }

    fn drive(&mut self, now: Nanos, device: u32) {
        let agenda = self.agenda_index(device as usize);
        self.devices[device as usize].drive(now, &mut self.rng, &mut self.device_agendas[agenda]);
    }

    fn handle(&mut self, now: Nanos, event: AgendaEvent) {
        match event {
            AgendaEvent::Arrival(source) => {
                self.plan_arrival(now, source as usize);
                self.sources[source as usize].arrive();
                self.release(now, source as usize);
            }
            AgendaEvent::Tokens(source) => self.release(now, source as usize),
            AgendaEvent::Completion(device) => {
                let dispatch = self.devices[device as usize].complete(now);
                let class = &mut self.classes[self.source_of_class[dispatch.class.index()]];
                let window = &self.experiment.window;
                class.ticks[(now * TICKS as u64 / window.end) as usize] +=
                    dispatch.parts.len() as u64;
                for part in dispatch.parts.iter().filter(|_| window.contains(&now)) {
                    (class.latencies.record(now - part.arrived)).expect("it grows as needed");
                }
                self.drive(now, device);
            }
            AgendaEvent::Timer(device) => self.drive(now, device),
            AgendaEvent::Request { device, source } => {
                let (class, _) = self.experiment.demands[source as usize];
                if self.devices[device as usize].submit(now, class, &mut self.rng) {
                    self.drive(now, device);
                }
            }
        }
    }

    fn plan_arrival(&mut self, now: Nanos, source: usize) {
        let rate =
            self.experiment.demands[source].1 * self.experiment.hardware.requests_per_second();
        if rate > 0.0 {
            let gap = -(1.0 - self.rng.f64()).ln() / rate * SECOND as f64;
            self.agenda.add(
                now.saturating_add(gap.round() as Nanos),
                AgendaEvent::Arrival(source as u32),
            );
        }
    }

    /// Sends all that the limits let through on to the devices.
    fn release(&mut self, now: Nanos, source: usize) {
        while self.sources[source].pass(now, &mut self.limiter, &mut self.agenda) {
            let (file, stripe) = self.sources[source].next_stripe(&mut self.rng);
            let device = self.device_map.device(file, stripe);
            let (agenda, device, source) =
                (self.agenda_index(device), device as u32, source as u32);
            self.device_agendas[agenda].add(now, AgendaEvent::Request { device, source });
        }
    }
}
