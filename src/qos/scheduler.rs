//! One device's queues, from submission to completion.
//!
//! 1. [`Scheduler::submit`] gives an ordinary request to the policy. Immediate requests and
//!    checkpoint I/O are *out of turn*: each kind has a queue of its own that passes the policy by.
//! 2. [`Scheduler::next`] gives out immediate requests first, whatever the device has to do already.
//!    Then comes checkpoint I/O, if a burst of it is due.
//! 3. Otherwise the policy chooses requests until the elevator is full. The elevator's next bundle
//!    goes out if the device has room, as far as the [`DeviceModel`] has learned.
//! 4. [`Scheduler::complete`] has the model measure the dispatch, and tells the policy its cost.
//!
//! Time that a class used out of turn is its *debt*. The policy counts it against the class's share,
//! but can only hold back requests that pass through it. So a class that [owes](Scheduler::owes)
//! submits a *turn*, a request without I/O, and waits until the policy chooses that.

use std::collections::VecDeque;

use super::barrier::Barriers;
use super::checkpoint::CheckpointQueue;
use super::cost::{self, Cost, Effort};
use super::elevator::{Bundle, Elevator};
use super::learn::DeviceModel;
use super::{Choice, Classes, Dispatch, Kind, Load, Next, Policy, Queued, Request, Served};
use super::{Scheduling, Urgency, policy};
use crate::config::{ClassId, Config, PolicyKind};
use crate::runtime::{MILLISECOND, Nanos, SECOND};

/// A device counts as contended for this long after it has passed from one class to another.
const CONTENTION_MEMORY: Nanos = 2 * SECOND;
/// A smaller debt is not worth a wait; the class pays it with its next ordinary request.
const TRIFLING_DEBT: Nanos = 5 * MILLISECOND;

#[derive(Clone, Default)]
struct ClassState {
    /// Where and when its last dispatch left the head, and that dispatch's number.
    head: u64,
    dispatched_at: Nanos,
    dispatch_number: u64,
    /// The device time that it has used out of turn since the policy last chose it.
    debt: Nanos,
    /// Time for which the device was kept idle for it, and which no completion has reported yet.
    held_time: Nanos,
}

/// After any call that changes it, call [`Scheduler::next`] until it gives no dispatch.
pub struct Scheduler {
    scheduling: Scheduling,
    policy: Box<dyn Policy>,
    /// Which policy it is, while the class file decides that.
    policy_kind: Option<PolicyKind>,
    cost: &'static dyn Cost,
    immediate: VecDeque<Queued>,
    checkpoints: CheckpointQueue,
    barriers: Barriers,
    elevator: Elevator,
    model: DeviceModel,
    classes: Vec<ClassState>,

    /// How many requests the policy holds.
    undecided: usize,
    dispatches: u64,
    last_submitter: Option<ClassId>,
    contended_until: Nanos,
    /// For whom the device is being kept idle, and since when.
    held: Option<(ClassId, Nanos)>,
}

impl Scheduler {
    pub fn new(config: &Config, scheduling: &Scheduling) -> Self {
        let custom = scheduling.custom_policy();
        let mut scheduler = Self {
            scheduling: scheduling.clone(),
            policy_kind: custom.is_none().then_some(config.scheduler.policy),
            policy: custom.unwrap_or_else(|| scheduling.built_in_policy(config.scheduler.policy)),
            cost: cost::function(policy::cost_kind(config)),
            immediate: VecDeque::new(),
            checkpoints: CheckpointQueue::default(),
            barriers: Barriers::default(),
            elevator: Elevator::default(),
            model: DeviceModel::default(),
            classes: Vec::new(),

            undecided: 0,
            dispatches: 0,
            last_submitter: None,
            contended_until: 0,
            held: None,
        };
        scheduler.reconfigure(0, config);
        scheduler
    }

    pub fn submit(&mut self, now: Nanos, request: Request) {
        let is_known = request.tag.class.index() < self.classes.len();
        let class = if is_known {
            request.tag.class
        } else {
            ClassId::DEFAULT
        };
        if !request.is_housekeeping()
            && (self.last_submitter.replace(class)).is_some_and(|last| last != class)
        {
            self.contended_until = now + CONTENTION_MEMORY;
        }
        self.end_hold(now);

        let queued = Queued {
            request,
            class,
            arrived: now,
        };
        if !request.is_out_of_turn() {
            self.undecided += 1;
            self.policy.push(now, queued);
        } else if request.tag.urgency == Urgency::Immediate {
            self.policy.bypassed(now, &queued);
            self.immediate.push_back(queued);
        } else {
            self.checkpoints.push(queued);
        }
    }

    /// Submits `writes` now, and `flush` once they have all completed.
    pub fn submit_barrier(&mut self, now: Nanos, writes: &[Request], flush: Request) {
        let ready = self.barriers.hold(writes, flush);
        for request in writes.iter().copied().chain(ready) {
            self.submit(now, request);
        }
    }

    pub fn next(&mut self, now: Nanos) -> Next {
        self.end_hold(now);
        match self.next_bundle(now) {
            Ok(bundle) => Next::Dispatch(self.dispatch(now, bundle)),
            Err(Some(due)) => Next::At(due.max(now + 1)),
            Err(None) => Next::Nothing,
        }
    }

    /// Ends a dispatch, failed or not, and gives the device time to book to its class.
    pub fn complete(&mut self, now: Nanos, dispatch: &Dispatch) -> Nanos {
        self.end_hold(now);
        let measured = self.model.finish(now, &dispatch.launch);
        let effort = Effort {
            requests: if dispatch.kind == Kind::Turn {
                0
            } else {
                dispatch.parts.len() as u64
            },
            bytes: dispatch.kind.direction().map_or(0, |_| dispatch.len),
            time: measured.time,
        };
        let served = Served {
            class: dispatch.class,
            kind: dispatch.kind,
            parts: &dispatch.parts,
            cost: self.cost.of(effort),
            switch_cost: self.cost.of(Effort::of_time(measured.switch_time)),
            seek_cost: self.cost.of(Effort::of_time(measured.seek_time)),
            effort,
            response_time: measured.response_time,
        };
        let class = &mut self.classes[dispatch.class.index()];
        if served.is_out_of_turn() {
            class.debt += measured.time;
        }
        let time = measured.time + std::mem::take(&mut class.held_time);
        let (policy, load) = self.policy_and_load(now);
        policy.served(now, &served, &load);
        let anticipation = load.anticipation();
        if dispatch.parts[0].request.is_checkpoint() {
            self.checkpoints.in_flight -= 1;
        } else {
            self.checkpoints.wanted_until = now + anticipation;
        }

        for part in &dispatch.parts {
            if let Some(flush) = self.barriers.completed(part.request.id) {
                self.submit(now, flush);
            }
        }
        time
    }

    /// Has `class` had immediate or checkpoint I/O that it must pay for by waiting for a turn?
    pub fn owes(&self, class: ClassId) -> bool {
        (self.classes.get(class.index())).is_some_and(|class| class.debt > TRIFLING_DEBT)
    }

    /// Keeps every queued request.
    pub fn reconfigure(&mut self, now: Nanos, config: &Config) {
        let count = config.classes.len().max(self.classes.len());
        self.classes.resize(count, ClassState::default());
        for id in config.vacant_ids() {
            self.classes[id.index()] = ClassState::default();
        }
        self.cost = cost::function(policy::cost_kind(config));
        let wanted = config.scheduler.policy;
        if self.policy_kind.is_some_and(|kind| kind != wanted) {
            let mut successor = self.scheduling.built_in_policy(wanted);
            successor.configure(now, &Classes { config });
            self.hand_over(now, successor);
            self.policy_kind = Some(wanted);
        } else {
            self.policy.configure(now, &Classes { config });
        }
    }

    /// From now on nothing is held back for the sake of a rate, so that an unmount drains quickly.
    pub fn lift_limits(&mut self) {
        self.hand_over(0, self.scheduling.built_in_policy(PolicyKind::Fifo));
        self.policy_kind = None;
    }

    /// Is nothing queued or in flight?
    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.undecided + self.immediate.len() + self.elevator.len() + self.model.in_flight() == 0
            && self.checkpoints.due().is_none()
    }

    /// Replaces the policy. Its requests go to `successor` in the order of their arrival.
    fn hand_over(&mut self, now: Nanos, successor: Box<dyn Policy>) {
        let mut waiting = std::mem::replace(&mut self.policy, successor).drain();
        debug_assert_eq!(waiting.len(), self.undecided, "a policy lost a request");
        waiting.sort_by_key(|queued| (queued.arrived, queued.request.id));
        for queued in waiting {
            self.policy.push(now, queued);
        }
    }

    fn policy_and_load(&mut self, now: Nanos) -> (&mut dyn Policy, Load<'_>) {
        let load = Load {
            now,
            model: &self.model,
            elevator: &self.elevator,
            cost: self.cost,
            is_contended: now < self.contended_until,
        };
        (self.policy.as_mut(), load)
    }

    /// What to send now, or else when to ask again.
    fn next_bundle(&mut self, now: Nanos) -> Result<Bundle, Option<Nanos>> {
        if let Some(first) = self.immediate.pop_front() {
            let mut bundle = Bundle::of(first);
            while self
                .immediate
                .pop_front_if(|next| bundle.merge(*next))
                .is_some()
            {}
            return Ok(bundle);
        }
        let has_room = self.model.has_room(now < self.contended_until, 0, 0);
        // Even a class that is alone would wait behind a deep queue of checkpoint I/O.
        let takes_checkpoint = has_room && self.checkpoints.in_flight < self.model.short_depth();
        let checkpoint_due = self.checkpoints.due().filter(|_| takes_checkpoint);
        if checkpoint_due.is_some_and(|due| due <= now) {
            return self.checkpoint_burst(now).ok_or(None);
        }
        let refusal = match self.fill_elevator(now) {
            Choice::Serve(turn) => return Ok(Bundle::of(turn)),
            refusal => refusal,
        };
        if has_room && let Some(bundle) = self.elevator.take(self.model.head()) {
            return Ok(bundle);
        }
        let is_idle = self.model.in_flight() == 0;
        let policy_due = match refusal {
            Choice::HoldFor { class, until } => {
                self.held = is_idle.then_some((class, now));
                Some(until)
            }
            // A checkpoint need not rest while nobody else uses the device.
            _ if is_idle && checkpoint_due.is_some() => match self.checkpoints.wanted_until {
                quiet_at if quiet_at <= now => return self.checkpoints.take().ok_or(None),
                quiet_at => Some(quiet_at),
            },
            Choice::WaitUntil(due) => Some(due),
            Choice::Serve(_) | Choice::Nothing => None,
        };
        Err(policy_due.into_iter().chain(checkpoint_due).min())
    }

    fn checkpoint_burst(&mut self, now: Nanos) -> Option<Bundle> {
        let bundle = self.checkpoints.take()?;
        let time = (self.model).estimate(bundle.kind, bundle.offset, bundle.len, self.model.head());
        let burst = 2 * self.policy_and_load(now).1.short_slice();
        self.checkpoints.spend(now, time, burst);
        Some(bundle)
    }

    /// Ends with the policy's refusal, or with a turn, which has no need of the elevator.
    fn fill_elevator(&mut self, now: Nanos) -> Choice {
        let mut head = self.model.head();
        while self.undecided > 0 && self.elevator.has_room() {
            let (policy, load) = self.policy_and_load(now);
            let choice = policy.pop(now, &load);
            let Choice::Serve(queued) = choice else {
                return choice;
            };
            let estimate = load.effort(&queued, head).time;
            self.undecided -= 1;
            self.classes[queued.class.index()].debt = 0;
            if queued.request.kind == Kind::Turn {
                return choice;
            }
            head = queued.request.end();
            self.elevator.insert(queued, estimate);
        }
        Choice::Nothing
    }

    fn dispatch(&mut self, now: Nanos, mut bundle: Bundle) -> Dispatch {
        debug_assert!(bundle.is_contiguous());
        let class = &mut self.classes[bundle.class.index()];
        // It has waited for its share only if another class had the device in between.
        if class.dispatch_number != self.dispatches {
            let first = &mut bundle.parts[0];
            first.share_wait = now.saturating_sub(first.arrived.max(class.dispatched_at));
        }
        self.dispatches += 1;
        (class.dispatched_at, class.dispatch_number) = (now, self.dispatches);
        let launch = (self.model).start(now, bundle.kind, bundle.offset, bundle.len, class.head);
        if bundle.kind.direction().is_some() {
            class.head = bundle.offset + bundle.len;
        }
        Dispatch {
            class: bundle.class,
            kind: bundle.kind,
            offset: bundle.offset,
            len: bundle.len,
            parts: bundle.parts,
            launch,
        }
    }

    /// Charges the time for which the device stood idle to the class that it waited for.
    fn end_hold(&mut self, now: Nanos) {
        let Some((class, since)) = self.held.take() else {
            return;
        };
        let time = now.saturating_sub(since);
        self.classes[class.index()].held_time += time;
        let served = Served {
            class,
            kind: Kind::Turn,
            parts: &[],
            cost: self.cost.of(Effort::of_time(time)),
            switch_cost: 0,
            seek_cost: 0,
            effort: Effort::of_time(time),
            response_time: 0,
        };
        let (policy, load) = self.policy_and_load(now);
        policy.served(now, &served, &load);
    }
}
