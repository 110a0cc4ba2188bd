//! What a completion costs whom.
//!
//! A class is charged an estimate when its request is chosen, or it could fill a deep queue before
//! the first completion. The completion corrects that, and for a write so does the flush that stores
//! it. Some seeks are charged to nobody, which spreads their cost over all classes by weight.

use super::tree::ShareTree;
use crate::config::ClassId;
use crate::qos::{Served, Urgency};
use crate::runtime::{MILLISECOND, Nanos};

/// A class earns one part of free seeks for this many parts of streaming.
const STREAMING_PER_FREE_SEEK: Nanos = 3;
const MOST_FREE_SEEKS: Nanos = 200 * MILLISECOND;

/// How a class stands towards the device when one of its requests completes.
#[derive(Clone, Copy)]
pub struct Standing {
    /// Does it own the slice, or have a commit open?
    pub has_device: bool,
    /// Does it have the device for impatient requests?
    pub is_hurried: bool,
}

#[derive(Default)]
pub struct Accounts {
    bills: Vec<Bill>,
    switches: Switches,
}

impl Accounts {
    pub fn resize(&mut self, classes: usize) {
        self.bills.resize_with(classes, Bill::default);
    }

    /// Charges the expected `cost` of a request that was chosen, for the reservation of `reserver` if any.
    pub fn charge_in_advance(
        &mut self,
        tree: &mut ShareTree,
        class: ClassId,
        cost: Nanos,
        reserver: Option<ClassId>,
    ) {
        let bill = &mut self.bills[class.index()];
        bill.advance += cost;
        bill.advanced_requests += 1;
        bill.reserver = reserver;
        tree.charge(class, cost as i64, reserver);
    }

    /// Charges the rest of what the device took, and tells whether that was for a reservation.
    pub fn charge_the_rest(
        &mut self,
        tree: &mut ShareTree,
        served: &Served<'_>,
        standing: Standing,
    ) -> bool {
        let bill = &mut self.bills[served.class.index()];
        let reserver = bill.reserver.filter(|_| !served.is_checkpoint());
        tree.charge(served.class, bill.remainder(served), reserver);
        if let Some(payer) = self.switches.observe(served, standing) {
            tree.charge(
                payer,
                served.switch_cost as i64,
                self.bills[payer.index()].reserver,
            );
        }
        reserver.is_some()
    }
}

/// What one class has paid in advance, and the seeks that it need not pay for.
#[derive(Default)]
struct Bill {
    /// The cost charged for its chosen requests that have not completed, and their number.
    advance: Nanos,
    advanced_requests: u64,
    free_seeks: Nanos,
    /// The class for whose reservation it was chosen last.
    reserver: Option<ClassId>,
}

impl Bill {
    /// What is left to charge for `served`, apart from its switch. That is negative if the estimate
    /// was too high.
    fn remainder(&mut self, served: &Served<'_>) -> i64 {
        let cost = (served.cost - served.switch_cost - self.waive_seek(served)) as i64
            - served.refund as i64;
        if !served.was_chosen() {
            return cost;
        }
        // Requests that an earlier policy chose complete here too, with no advance.
        let requests = (served.parts.len() as u64).min(self.advanced_requests);
        let advance = self.advance * requests / self.advanced_requests.max(1);
        self.advance -= advance;
        self.advanced_requests -= requests;
        debug_assert!(self.advanced_requests > 0 || self.advance == 0);
        cost - advance as i64
    }

    /// How often read-ahead and write-back change from one file to another follows from the memory
    /// that each file gets, and not from anything that the class does. So those seeks are spread by
    /// weight, within a bound, and many streams get as many bytes as one.
    fn waive_seek(&mut self, served: &Served<'_>) -> Nanos {
        let Some(first) = served.parts.first().map(|part| &part.request) else {
            return 0;
        };
        if first.tag.urgency == Urgency::Background {
            let streaming = served.cost - served.switch_cost - served.seek_cost;
            self.free_seeks =
                MOST_FREE_SEEKS.min(self.free_seeks + streaming / STREAMING_PER_FREE_SEEK);
        } else if first.is_impatient() || first.is_out_of_turn() {
            return 0;
        }
        let waived = self.free_seeks.min(served.seek_cost);
        self.free_seeks -= waived;
        waived
    }
}

/// Says who pays for a switch: the seek from one class's place on the device to another's.
///
/// Between classes that stream, nobody does, so that equal workloads get bytes in the ratio of their
/// weights. Slices that are cut short for an impatient class mean many more switches, which must not
/// come out of that class's share. A class that breaks in out of turn pays for the way back too.
#[derive(Default)]
struct Switches {
    /// The class of the last transfer, if that one went out of turn.
    intruder: Option<ClassId>,
    /// Whether the last transfer belonged to a class that slices are cut short for.
    follows_impatient: bool,
}

impl Switches {
    /// Notes a completion, and gives the class that pays for the switch before it, if any does.
    fn observe(&mut self, served: &Served<'_>, standing: Standing) -> Option<ClassId> {
        served.action.direction()?;
        let breaks_in = served.is_out_of_turn() && !standing.has_device;
        // A checkpoint writes elsewhere on the device, whoever it is booked to.
        let intrudes = breaks_in || served.is_checkpoint();
        let is_impatient = served.parts.iter().any(|part| part.request.is_impatient())
            || (served.is_out_of_turn() && !intrudes && standing.is_hurried);
        let pays_itself = breaks_in || (self.follows_impatient && !is_impatient);
        let payer = self.intruder.or(pays_itself.then_some(served.class));

        self.intruder = intrudes.then_some(served.class);
        self.follows_impatient = is_impatient;
        payer.filter(|_| served.switch_cost > 0)
    }
}
