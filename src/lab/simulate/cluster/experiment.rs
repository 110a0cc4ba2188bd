//! What is simulated: the devices, the classes, and what they ask for.

use std::ops::Range;

use crate::config::{ClassId, Config, PolicyKind};
use crate::qos::Promise;
use crate::runtime::{Nanos, SECOND};

#[derive(Clone, Copy)]
pub struct Hardware {
    pub devices: u32,
    pub request_bytes: u64,
    /// The mean, for one request.
    pub service_time: Nanos,
}

impl Hardware {
    pub fn requests_per_second(&self) -> f64 {
        f64::from(self.devices) * SECOND as f64 / self.service_time as f64
    }

    pub fn bytes_per_second(&self) -> f64 {
        self.requests_per_second() * self.request_bytes as f64
    }
}

pub struct Experiment<'a> {
    pub config: &'a Config,
    pub hardware: Hardware,
    /// What each class asks for, as a part of the capacity.
    pub demands: Vec<(ClassId, f64)>,
    /// They are divided evenly among the classes.
    pub clients: u32,
    /// The time in which requests are counted. The simulation ends with it.
    pub window: Range<Nanos>,
    pub seed: u64,
}

impl Experiment<'_> {
    /// Whether the policy keeps no state that its devices share, so that each can be run alone.
    pub fn has_independent_devices(&self) -> bool {
        match self.config.scheduler.policy {
            PolicyKind::Wrr | PolicyKind::Fifo => true,
            PolicyKind::Fair => Promise::all(self.config).is_empty(),
            PolicyKind::Htb | PolicyKind::Obis | PolicyKind::Reward => false,
        }
    }
}
