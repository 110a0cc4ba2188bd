//! Shares device time by weight, above the floors that reservations set.
//!
//! A request goes through these steps:
//!
//! 1. It joins its class's `queue`. The class then stands in the share `tree`, which orders siblings
//!    by the cost that they have received over their weight.
//! 2. When no `slice` is running, one starts. It goes to a class that is behind its reservation
//!    (`reserved`), or else to the class that is furthest behind in the tree.
//! 3. The owner of the slice is served, and is charged an estimate for each request.
//! 4. When the owner's queue runs empty, it may be about to ask again (`expectation`). The slots
//!    that it will need are then kept for it, and other classes get the rest. On a disk, which has
//!    one slot, that is nothing: the device is held idle at the owner's cost.
//! 5. The completion corrects the estimate (`accounting`). Requests that went out of turn, such as
//!    a write to the log, are charged only then.
//! 6. The slice ends when its time is up, its reservation is met, or its owner stays away.
//!
//! A slice is long enough to pay for the seek that starts it, and shorter while an *impatient*
//! request waits: a small read, or the turn that starts one of a class's `commits`. It shrinks
//! further while a class misses its latency target (`targets`). A device that serves requests side
//! by side has no seeks to pay for, so there each request is a slice, unless a class commits.

mod accounting;
mod commits;
mod expectation;
mod queue;
mod reserved;
mod slice;
mod targets;
mod tree;

use accounting::{Bill, Switches};
use commits::Commits;
use expectation::Expectation;
use queue::ClassQueue;
use reserved::Reserved;
use slice::Slice;
use targets::Targets;
use tree::ShareTree;

use super::floors::Spared;
use super::{Choice, Classes, Policy, Served, VolumeWide};
use crate::config::ClassId;
use crate::qos::{Direction, Kind, Load, Promise, Queued};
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
    /// The class for whose reservation it was chosen last.
    reserver: Option<ClassId>,
    bill: Bill,
    commits: Commits,
}

pub struct Fair {
    classes: Vec<ClassState>,
    tree: ShareTree,
    /// The classes with empty queues that may be back soon.
    away: Vec<ClassId>,
    slice: Option<Slice>,
    reserved: Reserved,
    spared: Spared,
    targets: Targets,
    switches: Switches,
    /// How many impatient requests are queued, in all classes.
    impatient: usize,
    /// Until when any class is expected to commit again.
    commits_until: Nanos,
}

impl Fair {
    pub fn new(volume: &VolumeWide) -> Self {
        Self {
            classes: Vec::new(),
            tree: ShareTree::default(),
            away: Vec::new(),
            slice: None,
            reserved: Reserved::new(volume),
            spared: Spared::default(),
            targets: Targets::default(),
            switches: Switches::default(),
            impatient: 0,
            commits_until: 0,
        }
    }

    /// Unless classes `may_exceed` their reservations, only those are served.
    pub fn choose(&mut self, now: Nanos, load: &Load<'_>, may_exceed: bool) -> Choice {
        // A later choice is better informed. Only a merge in the elevator cannot wait for room.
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

    /// Is a class with queued requests well behind its reservation?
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
        debug_assert!(self.impatient >= owner.queue.impatient());
        let is_hurried = slice.is_hurried || self.impatient > owner.queue.impatient();
        // A class that misses its target gets short slices too, or it would owe the others long ones.
        let length = match self.targets.scale(now, None) {
            Some(scale) => (load.short_slice() as f64 * scale) as Nanos,
            None if is_hurried => load.short_slice(),
            None => load.long_slice(),
        };
        slice.elapsed(now, load) < length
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
        let promise = for_a_promise.map(|(promise, _)| promise);
        Some(Slice::new(now, owner, promise))
    }

    /// Serves the next request of `id` if the device can use it now.
    fn serve(&mut self, now: Nanos, id: ClassId, load: &Load<'_>) -> Choice {
        let class = &mut self.classes[id.index()];
        debug_assert_eq!(self.tree.contains(id), !class.queue.is_empty());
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
            slice.spend(&queued.request, effort.time);
        }
        class.queue.take(now, position, effort.time);
        class.expectation.start();
        class.bill.note_advance(cost);
        if is_turn {
            class.commits.note_turn(queued.arrived);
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
        debug_assert!(guest != owner && !self.classes[guest.index()].queue.is_empty());
        let ahead = self
            .away
            .iter()
            .filter(|id| **id == owner || self.tree.precedes(**id, guest));
        let (mut kept, mut first_expiry) = (0, None);
        for class in ahead.map(|id| &self.classes[id.index()]) {
            kept += match class.commits.are_expected(now) {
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

    /// Corrects what was charged in advance to what the device took.
    fn charge_for(&mut self, served: &Served<'_>) {
        let id = served.class;
        let class = &mut self.classes[id.index()];
        let reserver = class.reserver.filter(|_| !served.is_checkpoint());
        self.tree.charge(id, class.bill.remainder(served), reserver);
        self.spared.note(served.effort.time, reserver.is_some());
        let own_slice = self.slice.as_mut().filter(|slice| slice.owner == id);
        if let Some(payer) = self.switches.observe(served, own_slice.as_deref()) {
            let reserver = self.classes[payer.index()].reserver;
            self.tree.charge(payer, served.switch_cost as i64, reserver);
        }
        // A chosen request has been counted already. Idle time and immediate requests have not.
        if let Some(slice) = own_slice.filter(|_| !served.was_chosen() && !served.is_checkpoint()) {
            slice.used += served.effort.time;
        }
    }

    /// Starts the wait for the next request of the class that was served.
    fn expect_next(&mut self, now: Nanos, served: &Served<'_>, load: &Load<'_>) {
        let expectation = &mut self.classes[served.class.index()].expectation;
        expectation.finish(now, served.parts.len(), load.anticipation());
        // The owner's commit may have been waiting for this write to the log, whichever class made it.
        if let Some(slice) = self.slice
            && slice.is_committing
            && served.is_out_of_turn()
            && served.kind != Kind::Read
        {
            let expectation = &mut self.classes[slice.owner.index()].expectation;
            expectation.wait_longer(now, served.parts[0].arrived, load.anticipation());
        }
    }
}

impl Policy for Fair {
    fn configure(&mut self, _now: Nanos, classes: &Classes<'_>) {
        let config = classes.config;
        self.classes
            .resize_with(config.classes.len(), ClassState::default);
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
            self.commits_until = class.commits.expect_another(now);
        }
        if request.kind() == Kind::Write {
            class.last_direction = Some(Direction::Write);
            class.commits.note_log_write();
            self.reserved
                .serve(now, self.tree.lineage(request.class), &request.request);
        }
        self.note_away(request.class);
    }

    fn served(&mut self, now: Nanos, served: &Served<'_>, load: &Load<'_>) {
        self.charge_for(served);
        if !served.parts.is_empty() && !served.is_checkpoint() {
            self.expect_next(now, served, load);
        }
        for part in served.parts {
            if let Some(began) = self.classes[served.class.index()].commits.end_wait(part) {
                (self.targets).observe(now, served.class, now.saturating_sub(began));
            }
        }
        self.note_away(served.class);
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
