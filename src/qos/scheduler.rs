//! One device's queues, from submission to completion.
//!
//! 1. [`Scheduler::submit`] gives an ordinary request to the policy. Immediate requests and
//!    checkpoint I/O are *out of turn*: each kind has a queue of its own that passes the policy by.
//!    A flush for ordinary writes waits among the [`Flushes`]; those writes have had their turn.
//! 2. [`Scheduler::next`] gives out immediate requests first, whatever the device has to do already.
//!    Then come a flush and a burst of checkpoint I/O, if they are due.
//! 3. Otherwise the policy chooses requests until the elevator is full. The elevator's next bundle
//!    goes out if the device has room, as far as the [`DeviceModel`] has learned.
//! 4. [`Scheduler::complete`] has the model measure the dispatch, and tells the policy its cost. The
//!    cost of a flush goes to the classes whose data it wrote.
//!
//! Time that a class used out of turn is its *debt*. The policy counts it against the class's share,
//! but can only hold back requests that pass through it. So a class that [owes](Scheduler::owes)
//! submits a *turn*, a request without I/O, and waits until the policy chooses that.

use super::barrier::Barriers;
use super::checkpoint::CheckpointQueue;
use super::cost::{self, Cost};
use super::elevator::{Bundle, Elevator};
use super::flushes::Flushes;
use super::immediate::ImmediateQueue;
use super::learn::DeviceModel;
use super::{Action, Choice, Classes, Dispatch, Load, Next, Policy, Queued, Request, Served};
use super::{Scheduling, Urgency, policy};
use crate::config::{ClassId, Config, PolicyKind};
use crate::runtime::{MILLISECOND, Nanos, SECOND};

/// A device counts as contended for this long after it has passed from one class to another.
const CONTENTION_MEMORY: Nanos = 2 * SECOND;
/// How many immediate reads a class that has the device to itself may have in flight.
const MOST_IMMEDIATE_READS: usize = 32;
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
    immediate: ImmediateQueue,
    checkpoints: CheckpointQueue,
    barriers: Barriers,
    flushes: Flushes,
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
            immediate: ImmediateQueue::default(),
            checkpoints: CheckpointQueue::default(),
            barriers: Barriers::default(),
            flushes: Flushes::default(),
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
        if !request.is_housekeeping() {
            self.checkpoints.note_active(class, now + CONTENTION_MEMORY);
            if (self.last_submitter.replace(class)).is_some_and(|last| last != class) {
                self.contended_until = now + CONTENTION_MEMORY;
            }
        }
        if request.is_impatient() {
            self.model.note_impatience(now);
        }
        self.flushes.note_submitted(class, &request);
        self.end_hold(now);

        let queued = Queued {
            request,
            class,
            arrived: now,
        };
        if request.action == Action::Flush && !request.is_out_of_turn() {
            self.flushes.ask(queued);
        } else if !request.is_out_of_turn() {
            self.undecided += 1;
            self.policy.push(now, queued);
        } else if request.tag.urgency == Urgency::Immediate {
            self.policy.bypassed(now, &queued);
            self.immediate.push(queued);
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
        self.model.rest(now);
        if let Some(requests) = self.flushes.take_covered() {
            return Next::Flushed(requests);
        }
        match self.next_bundle(now) {
            Ok(bundle) => Next::Dispatch(self.dispatch(now, bundle)),
            Err(Some(due)) => Next::At(due.max(now + 1)),
            Err(None) => Next::Nothing,
        }
    }

    /// Ends a dispatch, failed or not, and tells `book` which classes have had how much device time.
    pub fn complete(
        &mut self,
        now: Nanos,
        dispatch: &Dispatch,
        mut book: impl FnMut(ClassId, Nanos),
    ) {
        self.end_hold(now);
        let measured = self.model.finish(now, &dispatch.launch);
        self.flushes.finish(dispatch.action);
        let served = Served::of(dispatch, &measured, self.cost);
        let class = &mut self.classes[dispatch.class.index()];
        if served.is_out_of_turn() {
            class.debt += served.effort.time;
        }
        book(
            dispatch.class,
            measured.own.whole + std::mem::take(&mut class.held_time),
        );

        let (policy, load) = self.policy_and_load(now);
        policy.served(now, &served, &load);
        for portion in &measured.portions {
            let served = Served::of_time(portion.class, portion.time, portion.prepaid, load.cost);
            policy.served(now, &served, &load);
            book(portion.class, portion.time);
        }
        let anticipation = load.anticipation();

        match dispatch.parts.first().map(|first| &first.request) {
            Some(first) if first.is_checkpoint() => self.checkpoints.in_flight -= 1,
            Some(_) => self.checkpoints.wanted_until = now + anticipation,
            None => {}
        }
        if dispatch.action == Action::Read && served.is_out_of_turn() && !served.is_checkpoint() {
            self.immediate.finish_read(dispatch.class);
        }
        for part in &dispatch.parts {
            self.flushes.note_completed(dispatch.class, &part.request);
            if let Some(flush) = self.barriers.completed(part.request.id) {
                self.submit(now, flush);
            }
        }
    }

    /// Adds to the debt of `class` one request that the scheduler has not seen.
    pub fn charge(&mut self, now: Nanos, class: ClassId, time: Nanos, bytes: u64) {
        let Some(state) = self.classes.get_mut(class.index()) else {
            return;
        };
        state.debt += time;
        // If the device was kept idle for this class, it has not been idle.
        if let Some((_, since)) = self.held.as_mut().filter(|(held, _)| *held == class) {
            *since = now.min(*since + time);
        }
        self.end_hold(now);
        let served = Served::unseen(class, time, bytes, self.cost);
        let (policy, load) = self.policy_and_load(now);
        policy.served(now, &served, &load);
    }

    /// Has `class` had immediate or checkpoint I/O that it must pay for by waiting for a turn?
    pub fn owes(&self, class: ClassId) -> bool {
        (self.classes.get(class.index())).is_some_and(|class| class.debt > TRIFLING_DEBT)
    }

    /// Has `class` had no more than its share, so that another could take its place in the policy?
    pub fn is_settled(&self, class: ClassId) -> bool {
        class.index() >= self.classes.len() || self.policy.debt(class) <= TRIFLING_DEBT
    }

    /// Keeps every queued request.
    pub fn reconfigure(&mut self, now: Nanos, config: &Config) {
        let count = config.classes.len().max(self.classes.len());
        self.classes.resize(count, ClassState::default());
        for id in config.vacant_ids() {
            self.classes[id.index()] = ClassState::default();
        }
        self.checkpoints.configure(config, count);
        self.flushes.resize(count);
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
        self.undecided + self.elevator.len() + self.model.in_flight() == 0
            && self.immediate.is_empty()
            && self.flushes.is_empty()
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
        let is_contended = now < self.contended_until;
        let read_depth = match is_contended {
            true => self.model.slots(),
            false => MOST_IMMEDIATE_READS,
        };
        if let Some(bundle) = self.immediate.take(read_depth) {
            return Ok(bundle);
        }
        let flush_due = match self.flushes.due() {
            Some((due, class)) if due <= now => return Ok(Bundle::flush(class)),
            later => later.map(|(due, _)| due),
        };
        let has_room = self.model.has_room(is_contended, 0, 0);
        // Even a class that is alone would wait behind a deep queue of checkpoint I/O.
        let takes_checkpoint = has_room && self.checkpoints.in_flight < self.model.short_depth();
        let checkpoint_due = self.checkpoints.due().filter(|_| takes_checkpoint);
        if checkpoint_due.is_some_and(|due| due <= now) {
            return self.checkpoint_burst(now).ok_or(flush_due);
        }
        let refusal = match self.fill_elevator(now) {
            Choice::Serve(leave) => {
                self.checkpoints.wanted_until = now + self.policy_and_load(now).1.anticipation();
                return Ok(Bundle::of(leave));
            }
            refusal => refusal,
        };
        if has_room && let Some(bundle) = self.elevator.take(self.model.head()) {
            return Ok(bundle);
        }
        let is_idle = self.model.in_flight() == 0;
        let policy_due = match refusal {
            Choice::EmptyCache => return self.flush_to_empty_cache().ok_or(flush_due),
            Choice::HoldFor { class, until } => {
                self.held = is_idle.then_some((class, now));
                Some(until)
            }
            Choice::WaitUntil(due) => Some(due),
            Choice::Serve(_) | Choice::Nothing => None,
        };
        // A checkpoint need not rest while nobody else uses the device.
        let is_unused = is_idle && self.held.is_none() && checkpoint_due.is_some();
        let quiet_at = is_unused.then_some(self.checkpoints.wanted_until);
        if quiet_at.is_some_and(|quiet_at| quiet_at <= now) {
            return self.checkpoint_step(now).ok_or(flush_due);
        }
        let dues = [policy_due, checkpoint_due, flush_due, quiet_at];
        Err(dues.into_iter().flatten().min())
    }

    /// `None` while requests are under way that the flush has to wait for.
    fn flush_to_empty_cache(&self) -> Option<Bundle> {
        let is_ready = self.elevator.len() == 0 && self.flushes.would_empty_cache();
        is_ready.then(|| Bundle::flush(self.last_submitter.unwrap_or(ClassId::MAINTENANCE)))
    }

    /// The checkpoint's next request, unless a class that comes back would find too much in the cache.
    fn checkpoint_step(&mut self, now: Nanos) -> Option<Bundle> {
        let is_wanted = now < self.checkpoints.wanted_until + CONTENTION_MEMORY;
        let burst = self.burst_length(now);
        match is_wanted && self.model.cache().time() >= burst {
            true => self.flush_to_empty_cache(),
            false => self.checkpoints.take(),
        }
    }

    fn checkpoint_burst(&mut self, now: Nanos) -> Option<Bundle> {
        let bundle = self.checkpoints.take()?;
        let time = self.model.estimate(bundle.errand(), self.model.head());
        let burst = self.burst_length(now);
        self.checkpoints.spend(now, bundle.class, time, burst);
        Some(bundle)
    }

    fn burst_length(&mut self, now: Nanos) -> Nanos {
        3 * self.policy_and_load(now).1.short_slice() / 2
    }

    /// Ends with the policy's refusal, or with a turn or a commit, which have no need of the elevator.
    fn fill_elevator(&mut self, now: Nanos) -> Choice {
        let mut head = self.model.head();
        while self.undecided > 0 && self.elevator.has_room() {
            let (policy, load) = self.policy_and_load(now);
            let choice = policy.pop(now, &load);
            let Choice::Serve(queued) = choice else {
                return choice;
            };
            let estimate = load.model.time_to_complete(queued.errand(), head);
            self.undecided -= 1;
            self.classes[queued.class.index()].debt = 0;
            if queued.request.action.is_leave() {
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
        if class.dispatch_number != self.dispatches
            && let Some(first) = bundle.parts.first_mut()
        {
            first.share_wait = now.saturating_sub(first.arrived.max(class.dispatched_at));
        }
        self.dispatches += 1;
        (class.dispatched_at, class.dispatch_number) = (now, self.dispatches);
        let launch = self.model.start(now, bundle.errand(), class.head);
        self.flushes.start(bundle.action);
        if bundle.action.direction().is_some() {
            class.head = bundle.offset + bundle.len;
        }
        Dispatch {
            class: bundle.class,
            action: bundle.action,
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
        let served = Served::of_time(class, time, 0, self.cost);
        let (policy, load) = self.policy_and_load(now);
        policy.served(now, &served, &load);
    }
}
