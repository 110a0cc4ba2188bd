//! Drives schedulers with synthetic processes on model devices, in virtual time.

use std::collections::BTreeMap;

use crate::config::{ClassId, Config, FileRate};
use crate::device::{Command, Model, Timing};
use crate::qos::{
    Action, Dispatch, Next, Request, RequestId, Scheduler, Scheduling, Stream, Tag, Urgency,
};
use crate::runtime::{MICROSECOND, Nanos, SECOND};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
const DEVICE_BYTES: u64 = 8 << 30;
const FILE_BYTES: u64 = 128 * MIB;
/// From a completion on the device to the scheduler hearing of it.
const RETURN_TRIP: Nanos = 50 * MICROSECOND;

/// What one process does, again and again.
#[derive(Clone, Copy)]
pub struct Job {
    pub action: Action,
    pub urgency: Urgency,
    pub len: u64,
    pub is_sequential: bool,
    /// How many requests it keeps under way.
    pub window: usize,
    pub think: Nanos,
    pub rate: Option<FileRate>,
    /// The part of its requests that go to the second device.
    pub hit_ratio: f64,
    /// Whether its commits write through the cache, with no flush.
    pub through: bool,
}

impl Job {
    pub const READ_AHEAD: Self = Self {
        action: Action::Read,
        urgency: Urgency::Background,
        len: MIB,
        is_sequential: true,
        window: 8,
        think: 100 * MICROSECOND,
        rate: None,
        hit_ratio: 0.0,
        through: false,
    };
    pub const WRITE_BACK: Self = Self {
        action: Action::Write,
        ..Self::READ_AHEAD
    };
    pub const LONE: Self = Self {
        urgency: Urgency::Awaited,
        len: 4 * KIB,
        is_sequential: false,
        window: 1,
        ..Self::READ_AHEAD
    };
    pub const RANDOM: Self = Self {
        len: 512 * KIB,
        ..Self::LONE
    };
    /// A commit, and in it a barrier with one small write.
    pub const COMMIT: Self = Self {
        action: Action::Commit,
        urgency: Urgency::Immediate,
        is_sequential: true,
        ..Self::LONE
    };
    /// A commit, and in it one small write through the cache, as on a block device.
    pub const COMMIT_THROUGH: Self = Self {
        through: true,
        ..Self::COMMIT
    };
}

pub enum Disk {
    Modelled(Timing<Dispatch>),
    /// Channels that each take `latency` over any request.
    Remote {
        latency: Nanos,
        free_at: Vec<Nanos>,
    },
}

impl From<Model> for Disk {
    fn from(model: Model) -> Self {
        Self::Modelled(Timing::new(model, DEVICE_BYTES))
    }
}

impl Disk {
    pub fn remote(channels: usize, latency: Nanos) -> Self {
        Self::Remote {
            latency,
            free_at: vec![0; channels],
        }
    }

    /// Gives `dispatch` back with its end, if that is known at once.
    fn start(&mut self, now: Nanos, dispatch: Dispatch) -> Option<(Nanos, Dispatch)> {
        let Dispatch { offset, len, .. } = dispatch;
        let through = dispatch.action == Action::WriteThrough;
        let command = match dispatch.action {
            Action::Turn | Action::Commit => return Some((now, dispatch)),
            Action::Read => Command::Read { offset, len },
            Action::Write | Action::WriteThrough => Command::Write {
                offset,
                len,
                through,
            },
            _ => Command::Flush,
        };
        match self {
            Self::Modelled(timing) => {
                timing.submit(now, command, dispatch);
                None
            }
            Self::Remote { latency, free_at } => {
                let channel = free_at.iter_mut().min().unwrap();
                *channel = now.max(*channel) + *latency;
                Some((*channel, dispatch))
            }
        }
    }

    /// The next dispatch that the model has ended by `now`, and when the scheduler hears of it.
    fn advance(&mut self, now: Nanos) -> Option<(Nanos, Dispatch)> {
        let Self::Modelled(timing) = self else {
            return None;
        };
        let (end, dispatch) = timing.advance(now)?;
        Some((end + RETURN_TRIP, dispatch))
    }

    fn next_due(&self) -> Option<Nanos> {
        match self {
            Self::Modelled(timing) => timing.next_due(),
            Self::Remote { .. } => None,
        }
    }
}

struct Process {
    class: ClassId,
    job: Job,
    position: u64,
    is_stopped: bool,
    seen: Seen,
}

/// What processes saw during the last [`Rig::run`].
#[derive(Clone, Default)]
pub struct Seen {
    seconds: f64,
    bytes: u64,
    latencies: Vec<Nanos>,
}

impl Seen {
    pub fn megabytes_per_second(&self) -> f64 {
        self.bytes as f64 / 1e6 / self.seconds
    }

    pub fn per_second(&self) -> f64 {
        self.latencies.len() as f64 / self.seconds
    }

    pub fn latency(&self, quantile: f64) -> Nanos {
        let mut sorted = self.latencies.clone();
        sorted.sort_unstable();
        sorted[((sorted.len() - 1) as f64 * quantile) as usize]
    }
}

enum Event {
    Issue(usize),
    Complete(usize, Box<Dispatch>),
}

pub struct Rig {
    config: Config,
    pub now: Nanos,
    /// Each with the time at which its scheduler wants to be asked again.
    devices: Vec<(Scheduler, Disk, Nanos)>,
    processes: Vec<Process>,
    events: BTreeMap<(Nanos, u64), Event>,
    /// The process of each request that one waits for, and when its call began.
    awaited: BTreeMap<RequestId, (usize, Nanos)>,
    /// The open commits, by the request that ends each.
    commits: BTreeMap<RequestId, Dispatch>,
    last_number: u64,
    random: fastrand::Rng,
    pub device_time: BTreeMap<ClassId, Nanos>,
    pub share_wait: BTreeMap<ClassId, Nanos>,
}

impl Rig {
    pub fn new(disk: impl Into<Disk>, class_file: &str) -> Self {
        Self::pool(vec![disk.into()], class_file, &Scheduling::default())
    }

    pub fn pool(disks: Vec<Disk>, class_file: &str, scheduling: &Scheduling) -> Self {
        let config = Config::parse(class_file).unwrap();
        let device = |disk| (Scheduler::new(&config, scheduling), disk, Nanos::MAX);
        Self {
            devices: disks.into_iter().map(device).collect(),
            config,
            now: 0,
            processes: Vec::new(),
            events: BTreeMap::new(),
            awaited: BTreeMap::new(),
            commits: BTreeMap::new(),
            last_number: 0,
            random: fastrand::Rng::with_seed(7),
            device_time: BTreeMap::new(),
            share_wait: BTreeMap::new(),
        }
    }

    pub fn class(&self, name: &str) -> ClassId {
        self.config.class_named(name).unwrap()
    }

    pub fn scheduler(&mut self) -> &mut Scheduler {
        &mut self.devices[0].0
    }

    pub fn reload(&mut self, class_file: &str) {
        self.config = Config::parse(class_file)
            .unwrap()
            .succeeding(&self.config, |_, _| None);
        for (scheduler, ..) in &mut self.devices {
            scheduler.reconfigure(self.now, &self.config);
        }
    }

    /// Starts `count` processes, each with a file of its own, and gives the number of the last.
    pub fn start(&mut self, class: &str, count: usize, job: Job) -> usize {
        for _ in 0..count {
            for _ in 0..job.window {
                self.at(self.now, Event::Issue(self.processes.len()));
            }
            self.processes.push(Process {
                class: self.class(class),
                job,
                position: 0,
                is_stopped: false,
                seen: Seen::default(),
            });
        }
        self.processes.len() - 1
    }

    pub fn job(&mut self, process: usize) -> &mut Job {
        &mut self.processes[process].job
    }

    pub fn stop(&mut self, class: &str) {
        let class = self.class(class);
        for process in &mut self.processes {
            process.is_stopped |= process.class == class;
        }
    }

    /// Runs for 2 seconds to warm up, and then for `seconds` to count.
    pub fn measure(&mut self, seconds: u64) -> &mut Self {
        self.run(2 * SECOND).run(seconds * SECOND)
    }

    pub fn run(&mut self, span: Nanos) -> &mut Self {
        for process in &mut self.processes {
            process.seen = Seen {
                seconds: span as f64 / SECOND as f64,
                ..Seen::default()
            };
        }
        self.device_time.clear();
        self.share_wait.clear();
        let end = self.now + span;
        while self.now < end {
            let mut is_changed = vec![false; self.devices.len()];
            while let Some(entry) = self
                .events
                .first_entry()
                .filter(|entry| entry.key().0 <= self.now)
            {
                let device = match entry.remove() {
                    Event::Issue(process) => self.issue(process),
                    Event::Complete(device, dispatch) => self.complete(device, *dispatch),
                };
                is_changed[device] = true;
            }
            for (device, is_changed) in is_changed.into_iter().enumerate() {
                if is_changed || self.devices[device].2 <= self.now {
                    self.drive(device);
                }
                while let Some((heard, dispatch)) = self.devices[device].1.advance(self.now) {
                    self.at(heard, Event::Complete(device, Box::new(dispatch)));
                }
            }
            let next_event = self.events.keys().next().map(|(time, _)| *time);
            self.now = self
                .devices
                .iter()
                .flat_map(|(_, disk, asked_again)| {
                    disk.next_due().into_iter().chain([*asked_again])
                })
                .chain(next_event)
                .fold(end, Nanos::min);
        }
        self
    }

    pub fn seen_by(&self, process: usize) -> &Seen {
        &self.processes[process].seen
    }

    pub fn seen(&self, class: &str) -> Seen {
        let mut total = Seen::default();
        for process in self
            .processes
            .iter()
            .filter(|process| process.class == self.class(class))
        {
            total.seconds = process.seen.seconds;
            total.bytes += process.seen.bytes;
            total.latencies.extend(&process.seen.latencies);
        }
        total
    }

    /// In MB/s.
    pub fn rate(&self, class: &str) -> f64 {
        self.seen(class).megabytes_per_second()
    }

    pub fn total_rate(&self) -> f64 {
        self.processes
            .iter()
            .map(|process| process.seen.megabytes_per_second())
            .sum()
    }

    /// In percent of all bytes.
    pub fn share(&self, class: &str) -> f64 {
        100.0 * self.rate(class) / self.total_rate()
    }

    fn at(&mut self, time: Nanos, event: Event) {
        self.last_number += 1;
        self.events.insert((time, self.last_number), event);
    }

    fn request(&mut self, index: usize, action: Action) -> Request {
        let Process {
            class,
            job,
            position,
            ..
        } = &mut self.processes[index];
        let urgency = match action {
            Action::Commit => Urgency::Awaited,
            _ => job.urgency,
        };
        let len = action.direction().map_or(0, |_| job.len);
        if !job.is_sequential {
            *position = self.random.u64(..FILE_BYTES / job.len) * job.len;
        }
        let offset = (index as u64 * FILE_BYTES + *position % FILE_BYTES) % DEVICE_BYTES;
        *position += len;
        self.last_number += 1;
        let stream = Some(Stream {
            file: index as u64,
            rate: job.rate,
        });
        Request {
            id: RequestId(self.last_number),
            tag: Tag {
                stream,
                ..Tag::new(*class, urgency)
            },
            action,
            offset: if len == 0 { 0 } else { offset },
            len,
        }
    }

    /// Gives the device that it used.
    fn issue(&mut self, index: usize) -> usize {
        let Process {
            job, is_stopped, ..
        } = self.processes[index];
        let device = usize::from(self.random.f64() < job.hit_ratio);
        if !is_stopped {
            let request = self.request(index, job.action);
            self.awaited.insert(request.id, (index, self.now));
            self.devices[device].0.submit(self.now, request);
        }
        device
    }

    fn complete(&mut self, device: usize, dispatch: Dispatch) -> usize {
        match dispatch.action {
            Action::Commit => self.write_log(device, dispatch),
            _ => self.finish(device, &dispatch),
        }
        device
    }

    fn finish(&mut self, device: usize, dispatch: &Dispatch) {
        let book = |class, time| *self.device_time.entry(class).or_default() += time;
        self.devices[device].0.complete(self.now, dispatch, book);
        for part in &dispatch.parts {
            *self.share_wait.entry(dispatch.class).or_default() += part.share_wait;
            if let Some(commit) = self.commits.remove(&part.request.id) {
                self.finish(device, &commit);
            }
            let Some((index, began)) = self.awaited.remove(&part.request.id) else {
                continue;
            };
            let Process { job, seen, .. } = &mut self.processes[index];
            seen.bytes += job.len;
            seen.latencies.push(self.now - began);
            let next = self.now + job.think;
            self.at(next, Event::Issue(index));
        }
    }

    fn write_log(&mut self, device: usize, commit: Dispatch) {
        let (index, _) = self.awaited[&commit.parts[0].request.id];
        let (write, flush) = match self.processes[index].job.through {
            true => (self.request(index, Action::WriteThrough), None),
            false => (
                self.request(index, Action::Write),
                Some(self.request(index, Action::Flush)),
            ),
        };
        self.commits.insert(flush.unwrap_or(write).id, commit);
        let scheduler = &mut self.devices[device].0;
        match flush {
            Some(flush) => scheduler.submit_barrier(self.now, &[write], flush),
            None => scheduler.submit(self.now, write),
        }
    }

    fn drive(&mut self, device: usize) {
        self.devices[device].2 = loop {
            let (scheduler, disk, _) = &mut self.devices[device];
            match scheduler.next(self.now) {
                Next::Dispatch(dispatch) => {
                    if let Some((end, dispatch)) = disk.start(self.now, dispatch) {
                        self.at(end, Event::Complete(device, Box::new(dispatch)));
                    }
                }
                Next::Flushed(_) => unreachable!("no job asks for a flush in its turn"),
                Next::At(due) => break due,
                Next::Nothing => break Nanos::MAX,
            }
        };
    }
}
