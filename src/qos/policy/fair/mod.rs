//! Shares device time by weight, above the floors that reservations set.
//!
//! Three parts do that. The share `tree` says whose turn it is, the keeper of `slices` says for how
//! long, and `accounting` says who pays for what. A request goes through these steps:
//!
//! 1. It joins its class's `queue`. The class then stands in the tree, which orders siblings by the
//!    cost that they have received over their weight.
//! 2. When no slice is running, one starts. It goes to a class that is behind its reservation
//!    (`reserved`), or else to the class that is furthest behind in the tree.
//! 3. The owner of the slice is served, and is charged an estimate for each request.
//! 4. When the owner's queue runs empty, it may be about to ask again (`expectation`). The slots
//!    that it will need are then kept for it, and other classes get the rest. On a disk, which has
//!    one slot, that is nothing: the device is held idle at the owner's cost.
//! 5. The completion corrects the estimate. Requests that went out of turn, such as a write to the
//!    log, are charged only then.
//! 6. The slice ends when its time is up, its reservation is met, or its owner stays away.

mod accounting;
mod expectation;
mod queue;
mod reserved;
mod slices;
mod targets;
mod tree;

use accounting::{Accounts, Standing};
use expectation::Expectation;
use queue::ClassQueue;
use reserved::Reserved;
use slices::{Slice, SliceKeeper};
use tree::ShareTree;

use super::floors::Spared;
use super::{Choice, Classes, Policy, Served, VolumeWide};
use crate::config::ClassId;
use crate::qos::{Action, Direction, Load, Promise, Queued};
use crate::runtime::{MILLISECOND, Nanos};

/// A class spends its credit in one go, and an impatient class would wait for all of that. So a class
/// that arrives while an impatient one is at work keeps only this much.
const CREDIT_BESIDE_IMPATIENT: Nanos = 20 * MILLISECOND;

#[derive(Default)]
struct ClassState {
    queue: ClassQueue,
    expectation: Expectation,
    is_listed_as_away: bool,
    /// Where its last chosen request ends.
    head: u64,
    last_direction: Option<Direction>,
}

pub struct Fair {
    classes: Vec<ClassState>,
    tree: ShareTree,
    /// The classes with empty queues that may be back soon.
    away: Vec<ClassId>,
    slices: SliceKeeper,
    accounts: Accounts,
    reserved: Reserved,
    spared: Spared,
}

impl Fair {
    pub fn new(volume: &VolumeWide) -> Self {
        Self {
            classes: Vec::new(),
            tree: ShareTree::default(),
            away: Vec::new(),
            slices: SliceKeeper::default(),
            accounts: Accounts::default(),
            reserved: Reserved::new(volume),
            spared: Spared::default(),
        }
    }

    /// Unless classes `may_exceed` their reservations, only those are served.
    pub fn choose(&mut self, now: Nanos, load: &Load<'_>, may_exceed: bool) -> Choice {
        // A later choice is better informed. Only a merge in the elevator cannot wait for room.
        if load.is_contended && !load.has_room() && load.elevator.len() == 0 {
            return Choice::Nothing;
        }
        self.forget_the_absent(now);
        if !self.slices.current().is_some_and(|slice| {
            (may_exceed || slice.promise.is_some()) && self.goes_on(now, &slice, load)
        }) {
            let next = self.next_owner(now, load, may_exceed);
            self.slices.hand_to(next);
        }
        match self.slices.current() {
            None => Choice::Nothing,
            Some(Slice { owner, .. }) if self.classes[owner.index()].queue.is_empty() => {
                self.serve_beside(now, owner, load, may_exceed)
            }
            Some(Slice { owner, .. }) => self.serve(now, owner, load),
        }
    }

    /// Is a class with queued requests well behind its reservation?
    pub fn misses_a_reservation(&self, now: Nanos) -> bool {
        let waits = |id: ClassId| !self.classes[id.index()].queue.is_empty();
        self.reserved
            .is_any_well_behind(now, |promise| self.beneficiary(promise).is_some_and(waits))
    }

    fn arrive(&mut self, now: Nanos, id: ClassId) {
        self.classes[id.index()].expectation.arrive(now);
        if (self.slices.current()).is_some_and(|slice| slice.is_hurried && slice.owner != id) {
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

    /// The class that would be served for `promise`: the one furthest behind under the promise's
    /// class, if that one reads or writes in a direction that the promise covers.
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

    /// Does the owner of `slice` keep the device?
    fn goes_on(&self, now: Nanos, slice: &Slice, load: &Load<'_>) -> bool {
        let owner = &self.classes[slice.owner.index()];
        (!owner.queue.is_empty() || owner.expectation.is_present(now))
            && (self.slices).has_time_left(now, owner.queue.impatient(), load)
            && (slice.promise).is_none_or(|promise| self.reserved.wants_more(now, promise))
    }

    /// The class for the next slice, and the promise that it is served for, if any.
    fn next_owner(
        &mut self,
        now: Nanos,
        load: &Load<'_>,
        may_exceed: bool,
    ) -> Option<(ClassId, Option<Promise>)> {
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
        Some((owner, for_a_promise.map(|(promise, _)| promise)))
    }

    /// Serves the next request of `id` if the device can use it now.
    fn serve(&mut self, now: Nanos, id: ClassId, load: &Load<'_>) -> Choice {
        let class = &mut self.classes[id.index()];
        debug_assert_eq!(self.tree.contains(id), !class.queue.is_empty());
        let Some((position, queued)) = class.queue.peek(now, load) else {
            return Choice::Nothing;
        };
        let action = queued.request.action;
        let has_room = load.has_room() && load.outstanding() < self.slices.depth(now, id, load);
        let goes_at_once = action.is_leave() && !load.is_contended;
        if !(has_room || goes_at_once || load.elevator.would_merge(&queued)) {
            return Choice::Nothing;
        }
        if let Some(obstacle) = self.slices.obstacle(now, &queued, load) {
            return obstacle;
        }

        let slice = self.slices.owned_by(id);
        let head = match slice.is_some_and(|slice| slice.used > 0) {
            true => class.head,
            false => load.model.head(),
        };
        let effort = load.effort(&queued, head);
        class.queue.take(now, position, effort.time);
        class.expectation.start();
        if !action.is_leave() {
            class.head = queued.request.end();
            class.last_direction = action.direction();
        }
        if class.queue.is_empty() {
            self.tree.remove(id);
        }
        self.slices.note_chosen(now, &queued, effort.time, load);
        let reserver = slice.and_then(|slice| Some(slice.promise?.class));
        (self.accounts).charge_in_advance(&mut self.tree, id, load.cost.of(effort), reserver);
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
        debug_assert!(guest != owner && !self.classes[guest.index()].queue.is_empty());
        let ahead = self
            .away
            .iter()
            .filter(|id| **id == owner || self.tree.precedes(**id, guest));
        let (mut kept, mut first_expiry) = (0, None);
        for id in ahead {
            let class = &self.classes[id.index()];
            kept += match self.slices.expects_commit(now, *id) {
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
        // An open commit may have nothing on the device, and so no completion to ask again after.
        let until = first_expiry.unwrap_or(now + load.long_slice());
        Choice::HoldFor {
            class: owner,
            until,
        }
    }

    fn charge_for(&mut self, served: &Served<'_>) {
        let (id, slice) = (served.class, self.slices.owned_by(served.class));
        let is_committing = self.slices.is_committing(id);
        let standing = Standing {
            has_device: is_committing || slice.is_some(),
            is_hurried: is_committing || slice.is_some_and(|slice| slice.is_hurried),
        };
        let was_reserved = (self.accounts).charge_the_rest(&mut self.tree, served, standing);
        self.spared.note(served.effort.time, was_reserved);
    }

    /// Is no class but `id` waiting or expected?
    fn is_alone(&self, id: ClassId) -> bool {
        self.away.iter().all(|other| *other == id)
            && self.tree.first(None).is_none_or(|first| first == id)
    }
}

impl Policy for Fair {
    fn configure(&mut self, _now: Nanos, classes: &Classes<'_>) {
        let config = classes.config;
        self.classes
            .resize_with(config.classes.len(), ClassState::default);
        self.tree.configure(config);
        self.reserved.configure(config);
        self.slices.configure(config);
        self.accounts.resize(config.classes.len());
        for (class, id) in self.classes.iter().zip((0..).map(ClassId)) {
            if !class.queue.is_empty() {
                self.tree.insert(id);
            }
        }
    }

    fn push(&mut self, now: Nanos, request: Queued) {
        self.arrive(now, request.class);
        self.classes[request.class.index()].queue.push(request);
        self.slices.note_queued(now, &request);
        self.tree.insert(request.class);
    }

    fn pop(&mut self, now: Nanos, load: &Load<'_>) -> Choice {
        self.choose(now, load, true)
    }

    fn bypassed(&mut self, now: Nanos, queued: &Queued) {
        let (id, request) = (queued.class, &queued.request);
        // The log's writes are no calls of their own, and say nothing of when the next one comes.
        if request.action == Action::Read {
            self.arrive(now, id);
            self.classes[id.index()].expectation.start();
            self.note_away(id);
        } else if request.action.direction().is_some() {
            self.classes[id.index()].last_direction = Some(Direction::Write);
            self.reserved.serve(now, self.tree.lineage(id), request);
        }
    }

    fn served(&mut self, now: Nanos, served: &Served<'_>, load: &Load<'_>) {
        let id = served.class;
        self.charge_for(served);
        self.slices.note_served(now, served);
        if served.was_chosen() || (served.action == Action::Read && !served.is_checkpoint()) {
            let expectation = &mut self.classes[id.index()].expectation;
            expectation.finish(now, served.parts.len(), load.anticipation());
            self.note_away(id);
        }
        // Time that no other class wanted is no debt.
        if served.is_out_of_turn() && !load.is_contended {
            self.forget_the_absent(now);
            if self.is_alone(id) {
                self.tree.choose(id);
            }
        }
    }

    fn debt(&self, class: ClassId) -> Nanos {
        self.tree.debt(class)
    }

    fn drain(&mut self) -> Vec<Queued> {
        let mut requests = Vec::new();
        for (class, id) in self.classes.iter_mut().zip((0..).map(ClassId)) {
            requests.extend(std::mem::take(class).queue.into_requests());
            self.tree.remove(id);
        }
        self.slices.clear();
        self.accounts = Accounts::default();
        self.accounts.resize(self.classes.len());
        self.away.clear();
        requests
    }
}
