//! Shares device time by weight, above the floors that reservations set.
//!
//! The class that is furthest behind owns the device for a slice. While its queue is empty and it is
//! expected back, the slots that it needs are kept for it and the others get the rest: on a disk,
//! which has one slot, that is nothing.

mod accounting;
mod expectation;
mod queue;
mod reserved;
mod targets;
mod tree;

use expectation::Expectation;
use queue::ClassQueue;
use reserved::Reserved;
use targets::Targets;
use tree::ShareTree;

use super::floors::Spared;
use super::{Choice, Classes, Policy, Served};
use crate::config::ClassId;
use crate::qos::{Direction, Kind, Load, Promise, Queued, Shared};
use crate::runtime::{MILLISECOND, Nanos};

/// For this long after a commit, its class is expected to make another.
const COMMIT_MEMORY: Nanos = 250 * MILLISECOND;
/// Credit is spent in one go. This much is left to a class that finds an impatient one at work.
const CREDIT_BESIDE_IMPATIENT: Nanos = 20 * MILLISECOND;

#[derive(Default)]
struct Class {
    queue: ClassQueue,
    expectation: Expectation,
    is_listed_as_away: bool,
    /// Where its last chosen request ends.
    head: u64,
    last_direction: Option<Direction>,
    /// The cost charged in advance for its chosen requests that have not completed, and their number.
    advance: Nanos,
    advanced_requests: u64,
    free_seeks: Nanos,
    /// The class for whose reservation it was chosen last.
    reserver: Option<ClassId>,
    /// When it asked for its last turn. That commit ends when a write to the log is durable.
    commit_began: Option<Nanos>,
    has_logged: bool,
    commits_until: Nanos,
}

#[derive(Clone, Copy)]
struct Slice {
    owner: ClassId,
    /// What it is served for, if not for its weight.
    promise: Option<Promise>,
    began: Nanos,
    /// The device time of its requests so far.
    used: Nanos,
    /// Has it served an impatient request?
    is_hurried: bool,
    /// Has it given a turn? The immediate requests that follow one are not parted from it.
    is_committing: bool,
}

pub struct Fair {
    classes: Vec<Class>,
    tree: ShareTree,
    /// The classes with empty queues that may be back soon.
    away: Vec<ClassId>,
    slice: Option<Slice>,
    reserved: Reserved,
    spared: Spared,
    targets: Targets,
    impatient: usize,
    commits_until: Nanos,
    /// The class of the last transfer, if that one went out of turn.
    intruder: Option<ClassId>,
    /// Whether the last transfer belonged to a class that slices are cut short for.
    follows_impatient: bool,
}

impl Fair {
    pub fn new(shared: &Shared) -> Self {
        Self {
            classes: Vec::new(),
            tree: ShareTree::default(),
            away: Vec::new(),
            slice: None,
            reserved: Reserved::new(shared),
            spared: Spared::default(),
            targets: Targets::default(),
            impatient: 0,
            commits_until: 0,
            intruder: None,
            follows_impatient: false,
        }
    }

    /// Unless classes `may_exceed` their reservations, only those are served.
    pub fn choose(&mut self, now: Nanos, load: &Load<'_>, may_exceed: bool) -> Choice {
        // The later the choice, the better: only a turn or a merge cannot wait for room.
        if load.is_contended && !load.has_room() && load.elevator.len() == 0 {
            return Choice::Nothing;
        }
        self.forget_the_absent(now);
        if !self.slice.is_some_and(|slice| {
            (may_exceed || slice.promise.is_some()) && self.goes_on(now, &slice, load)
        }) {
            self.slice = self.start_slice(now, load, may_exceed);
        }
        match self.slice {
            None => Choice::Nothing,
            Some(Slice { owner, .. }) if self.classes[owner.index()].queue.is_empty() => {
                self.serve_beside(now, owner, load, may_exceed)
            }
            Some(Slice { owner, .. }) => self.serve(now, owner, load),
        }
    }

    pub fn misses_a_reservation(&self, now: Nanos) -> bool {
        let waits = |id: ClassId| !self.classes[id.index()].queue.is_empty();
        self.reserved
            .is_any_well_behind(now, |promise| self.beneficiary(promise).is_some_and(waits))
    }

    fn arrive(&mut self, now: Nanos, id: ClassId) {
        self.classes[id.index()].expectation.arrive(now);
        if (self.slice).is_some_and(|slice| slice.is_hurried && slice.owner != id) {
            self.tree.cut_credit(id, CREDIT_BESIDE_IMPATIENT);
        }
    }

    fn note_away(&mut self, id: ClassId) {
        let class = &mut self.classes[id.index()];
        if class.queue.is_empty() && !std::mem::replace(&mut class.is_listed_as_away, true) {
            self.away.push(id);
        }
    }

    fn forget_the_absent(&mut self, now: Nanos) {
        self.away.retain(|id| {
            let class = &mut self.classes[id.index()];
            class.is_listed_as_away = class.queue.is_empty() && class.expectation.is_present(now);
            class.is_listed_as_away
        });
    }

    /// The class furthest behind, of those that have requests or are expected back.
    fn furthest_behind(&self, under: Option<ClassId>) -> Option<ClassId> {
        let is_under =
            |id: &ClassId| under.is_none_or(|top| self.tree.lineage(*id).any(|up| up == top));
        let away = self.away.iter().copied().filter(is_under);
        (self.tree.first(under).into_iter().chain(away)).reduce(|best, other| {
            if self.tree.precedes(other, best) {
                other
            } else {
                best
            }
        })
    }

    fn beneficiary(&self, promise: &Promise) -> Option<ClassId> {
        let id = self.furthest_behind(Some(promise.class))?;
        let class = &self.classes[id.index()];
        let wants =
            |direction| class.queue.has(direction) || class.last_direction == Some(direction);
        let directions = [Direction::Read, Direction::Write];
        directions
            .into_iter()
            .any(|way| promise.covers(way) && wants(way))
            .then_some(id)
    }

    fn goes_on(&self, now: Nanos, slice: &Slice, load: &Load<'_>) -> bool {
        let owner = &self.classes[slice.owner.index()];
        // Requests side by side cost each other nothing, except that a flush waits for them all.
        let needs_slices = load.is_serial() || now < self.commits_until;
        // A commit may be waiting for another class's write to the log, which it shares.
        let is_present =
            owner.expectation.is_present(now) || (slice.is_committing && load.outstanding() > 0);
        if !needs_slices || (owner.queue.is_empty() && !is_present) {
            return false;
        }
        if slice.is_committing && owner.queue.is_empty() && slice.used < 2 * load.long_slice() {
            return true;
        }
        let is_hurried = slice.is_hurried || self.impatient > owner.queue.impatient();
        // A class that misses its target gets short slices too, or it would owe the others long ones.
        let length = match self.targets.scale(now, None) {
            Some(scale) => (load.short_slice() as f64 * scale) as Nanos,
            None if is_hurried => load.short_slice(),
            None => load.long_slice(),
        };
        let used = if load.is_serial() {
            slice.used
        } else {
            now - slice.began
        };
        used < length
            && slice
                .promise
                .is_none_or(|promise| self.reserved.wants_more(now, promise))
    }

    fn start_slice(&mut self, now: Nanos, load: &Load<'_>, may_exceed: bool) -> Option<Slice> {
        let for_a_promise = match may_exceed && self.spared.is_owed(load.long_slice()) {
            true => None,
            false => self
                .reserved
                .choose(now, |promise| self.beneficiary(promise)),
        };
        let owner = for_a_promise
            .map(|(_, owner)| owner)
            .or_else(|| self.furthest_behind(None).filter(|_| may_exceed))?;
        if for_a_promise.is_none() {
            self.tree.choose(owner);
        }
        Some(Slice {
            owner,
            promise: for_a_promise.map(|(promise, _)| promise),
            began: now,
            used: 0,
            is_hurried: false,
            is_committing: false,
        })
    }

    /// Serves the next request of `id` if the device can use it now.
    fn serve(&mut self, now: Nanos, id: ClassId, load: &Load<'_>) -> Choice {
        let class = &mut self.classes[id.index()];
        let Some((position, queued)) = class.queue.peek(now, load) else {
            return Choice::Nothing;
        };
        let is_turn = queued.kind() == Kind::Turn;
        let depth = (self.targets.scale(now, Some(id))).map_or(usize::MAX, |scale| {
            (load.model.slots() as f64 * scale).ceil() as usize
        });
        let has_room = load.has_room() && load.outstanding() < depth;
        let goes_at_once = is_turn && !load.is_contended;
        if !(has_room || goes_at_once || load.elevator.would_merge(&queued)) {
            return Choice::Nothing;
        }

        let slice = self.slice.as_mut().filter(|slice| slice.owner == id);
        let follows_own = slice.as_ref().is_some_and(|slice| slice.used > 0);
        let effort = load.effort(
            &queued,
            if follows_own {
                class.head
            } else {
                load.model.head()
            },
        );
        let cost = load.cost.of(effort);
        class.reserver = slice.as_ref().and_then(|slice| Some(slice.promise?.class));
        if let Some(slice) = slice {
            slice.used += effort.time;
            slice.is_hurried |= queued.request.is_impatient();
            slice.is_committing |= is_turn;
        }
        class.queue.take(now, position, effort.time);
        class.expectation.start();
        class.advance += cost;
        class.advanced_requests += 1;
        if is_turn {
            (class.commit_began, class.has_logged) = (Some(queued.arrived), false);
        } else {
            class.head = queued.request.end();
            class.last_direction = queued.kind().direction();
        }
        self.impatient -= usize::from(queued.request.is_impatient());
        if class.queue.is_empty() {
            self.tree.remove(id);
        }
        self.tree.charge(id, cost as i64, class.reserver);
        self.reserved
            .serve(now, self.tree.lineage(id), &queued.request);
        self.note_away(id);
        Choice::Serve(queued)
    }

    /// Gives another class the slots that the owner, whose queue is empty, is not expected to need.
    fn serve_beside(
        &mut self,
        now: Nanos,
        owner: ClassId,
        load: &Load<'_>,
        may_exceed: bool,
    ) -> Choice {
        let Some(guest) = self.tree.first(None).filter(|_| may_exceed) else {
            return Choice::Nothing;
        };
        let ahead = self
            .away
            .iter()
            .filter(|id| **id == owner || self.tree.precedes(**id, guest));
        let (mut kept, mut first_expiry) = (0, None);
        for class in ahead.map(|id| &self.classes[id.index()]) {
            kept += match now < class.commits_until {
                true => load.model.slots(),
                false => class.expectation.slots_expected(now),
            };
            first_expiry = first_expiry
                .into_iter()
                .chain(class.expectation.expected_until(now))
                .min();
        }
        if load.outstanding() + kept < load.model.slots() {
            self.tree.choose(guest);
            return self.serve(now, guest, load);
        }
        first_expiry.map_or(Choice::Nothing, |until| Choice::HoldFor {
            class: owner,
            until,
        })
    }
}

impl Policy for Fair {
    fn configure(&mut self, _now: Nanos, classes: &Classes<'_>) {
        let config = classes.config;
        self.classes
            .resize_with(config.classes.len(), Class::default);
        self.tree.configure(config);
        self.reserved.configure(config);
        self.targets.configure(config);
        for (class, id) in self.classes.iter().zip((0..).map(ClassId)) {
            if !class.queue.is_empty() {
                self.tree.insert(id);
            }
        }
    }

    fn push(&mut self, now: Nanos, request: Queued) {
        self.arrive(now, request.class);
        self.classes[request.class.index()].queue.push(request);
        self.impatient += usize::from(request.request.is_impatient());
        self.tree.insert(request.class);
    }

    fn pop(&mut self, now: Nanos, load: &Load<'_>) -> Choice {
        self.choose(now, load, true)
    }

    fn bypassed(&mut self, now: Nanos, request: &Queued) {
        self.arrive(now, request.class);
        let class = &mut self.classes[request.class.index()];
        class.expectation.start();
        if request.request.makes_durable() {
            class.commits_until = now + COMMIT_MEMORY;
            self.commits_until = class.commits_until;
        }
        if request.kind() == Kind::Write {
            (class.last_direction, class.has_logged) = (Some(Direction::Write), true);
            self.reserved
                .serve(now, self.tree.lineage(request.class), &request.request);
        }
        self.note_away(request.class);
    }

    fn served(&mut self, now: Nanos, served: &Served<'_>, load: &Load<'_>) {
        self.account_for(now, served, load);
    }

    fn drain(&mut self) -> Vec<Queued> {
        let mut requests = Vec::new();
        for (class, id) in self.classes.iter_mut().zip((0..).map(ClassId)) {
            requests.extend(std::mem::take(class).queue.into_requests());
            self.tree.remove(id);
        }
        (self.slice, self.impatient) = (None, 0);
        self.away.clear();
        requests
    }
}
