//! Reward scheduling: a class whose requests are cheap, because they hit the fast tier, keeps all of
//! that gain, and the other classes are left as they were.
//!
//! As in the paper, the volume is one array and each class has one tag, advanced by its mean response
//! time over its weight. Response times are taken without any queueing, so depth does not dilute them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;

use super::sweep::Sweep;
use super::{Choice, Classes, Policy, Served, VolumeWide};
use crate::config::ClassId;
use crate::qos::cost::Effort;
use crate::qos::{ActiveWeights, Load, Queued};
use crate::runtime::{MILLISECOND, Nanos, SECOND};

/// The paper's N.
const AVERAGED_REQUESTS: usize = 16;
/// How far tags may lie apart, and the array run ahead of the clock or behind it. That lets the
/// devices work at the same time.
const SLACK: Nanos = 20 * MILLISECOND;
/// A class stays active between its calls, and a device between its requests, for this long.
const CLASS_LINGER: Nanos = 50 * MILLISECOND;
const DEVICE_LINGER: Nanos = 2 * SECOND;
/// A device's tag may be overtaken by service on another device, of which it hears nothing.
const POLL_INTERVAL: Nanos = MILLISECOND;
/// Devices within this factor of the slowest one's response time make up the slow tier.
const TIER_SPREAD: Nanos = 4;

#[derive(Default)]
struct ClassState {
    /// Counted from the clock, with which the tag of the class served last is kept aligned.
    tag: f64,
    recent_costs: VecDeque<Nanos>,
}

#[derive(Clone, Copy, Default)]
struct DeviceSpeed {
    response_time: Nanos,
    slots: usize,
    used_at: Nanos,
}

/// One for the volume.
#[derive(Default)]
struct Array {
    classes: Vec<ClassState>,
    /// With the time until which each counts as active.
    active: BTreeMap<ClassId, Nanos>,
    weights: ActiveWeights,
    devices: Vec<DeviceSpeed>,
    /// When the array would have finished all work so far.
    busy_until: Nanos,
}

impl Array {
    fn activate(&mut self, now: Nanos, id: ClassId) {
        if self.active.insert(id, now + CLASS_LINGER).is_none() {
            let class = &mut self.classes[id.index()];
            class.tag = class.tag.max(0.0);
            self.weights.set_active(id, true);
        }
    }

    /// The paper's AdjustTags. A class that cannot use its share saves up only a little.
    fn realign(&mut self, now: Nanos, served: ClassId) {
        let shift = self.classes[served.index()].tag;
        self.active.retain(|id, until| {
            let class = &mut self.classes[id.index()];
            let is_active = now < *until;
            self.weights.set_active(*id, is_active);
            let least = -4.0 * SLACK as f64 / self.weights.of(*id);
            class.tag = if is_active {
                (class.tag - shift).max(least)
            } else {
                0.0
            };
            is_active
        });
    }

    /// When `id` may be served. A class that is ahead gets only the time that others leave unused.
    fn due(&self, id: ClassId) -> Nanos {
        let class = &self.classes[id.index()];
        let others = self.active.keys().filter(|other| **other != id);
        match others
            .map(|other| self.classes[other.index()].tag)
            .reduce(f64::min)
        {
            None => 0,
            Some(least) if (class.tag - least) * self.weights.of(id) <= SLACK as f64 => {
                self.busy_until.saturating_sub(SLACK)
            }
            Some(_) => self.busy_until + SLACK,
        }
    }

    /// How many requests the array serves at once: as many as its slow tier does.
    fn width(&self, now: Nanos) -> Nanos {
        let in_use = || {
            self.devices
                .iter()
                .filter(|device| now < device.used_at + DEVICE_LINGER)
        };
        let slowest = in_use()
            .map(|device| device.response_time)
            .max()
            .unwrap_or(0);
        let slow = in_use().filter(|device| device.response_time * TIER_SPREAD >= slowest);
        slow.map(|device| device.slots).sum::<usize>().max(1) as Nanos
    }

    fn complete(&mut self, now: Nanos, id: ClassId, response_time: Nanos, cost: Nanos) {
        let from = self.busy_until.max(now.saturating_sub(3 * SLACK));
        self.busy_until = (from + response_time / self.width(now)).min(now + 10 * SLACK);
        let class = &mut self.classes[id.index()];
        if class.recent_costs.len() == AVERAGED_REQUESTS {
            class.recent_costs.pop_front();
        }
        class.recent_costs.push_back(cost.min(SECOND));
        let mean =
            class.recent_costs.iter().sum::<Nanos>() as f64 / class.recent_costs.len() as f64;
        class.tag += mean / self.weights.of(id);
    }
}

pub struct Reward {
    array: Arc<Mutex<Array>>,
    /// This device's place in the array.
    device: usize,
    queues: BTreeMap<ClassId, Sweep>,
}

impl Reward {
    pub fn new(volume: &VolumeWide) -> Self {
        let array = volume.state::<Array>();
        let device = {
            let devices = &mut array.lock().devices;
            devices.push(DeviceSpeed::default());
            devices.len() - 1
        };
        Self {
            array,
            device,
            queues: BTreeMap::new(),
        }
    }
}

impl Policy for Reward {
    fn configure(&mut self, _now: Nanos, classes: &Classes<'_>) {
        let (config, array) = (classes.config, &mut *self.array.lock());
        array.weights.configure(config);
        let count = config.classes.len().max(array.classes.len());
        array.classes.resize_with(count, ClassState::default);
        for id in config.vacant_ids() {
            array.classes[id.index()] = ClassState::default();
        }
    }

    fn push(&mut self, now: Nanos, request: Queued) {
        self.array.lock().activate(now, request.class);
        self.queues.entry(request.class).or_default().push(request);
    }

    fn pop(&mut self, now: Nanos, load: &Load<'_>) -> Choice {
        let mut array = self.array.lock();
        for id in self.queues.keys() {
            array.activate(now, *id);
        }
        let tag = |id: &ClassId| array.classes[id.index()].tag;
        let first = self
            .queues
            .iter_mut()
            .min_by(|a, b| tag(a.0).total_cmp(&tag(b.0)));
        let Some((&id, queue)) = first.filter(|_| load.has_room()) else {
            return Choice::Nothing;
        };
        let due = array.due(id);
        if due > now {
            return Choice::WaitUntil(due.min(now + POLL_INTERVAL));
        }
        array.realign(now, id);
        let choice = queue.pop(load).map_or(Choice::Nothing, Choice::Serve);
        if queue.is_empty() {
            self.queues.remove(&id);
        }
        choice
    }

    fn served(&mut self, now: Nanos, served: &Served<'_>, load: &Load<'_>) {
        let mut array = self.array.lock();
        array.activate(now, served.class);
        if served.action.is_leave() || served.parts.is_empty() {
            return;
        }
        let device = &mut array.devices[self.device];
        *device = DeviceSpeed {
            response_time: (7 * device.response_time + served.response_time) / 8,
            slots: load.model.slots(),
            used_at: now,
        };
        let cost = load.cost.of(Effort {
            time: served.response_time,
            ..served.effort
        });
        array.complete(now, served.class, served.response_time, cost);
    }

    fn drain(&mut self) -> Vec<Queued> {
        std::mem::take(&mut self.queues)
            .into_values()
            .flat_map(Sweep::into_requests)
            .collect()
    }
}
