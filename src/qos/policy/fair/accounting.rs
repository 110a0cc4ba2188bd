//! What a completion costs whom.
//!
//! A class is charged an estimate when its request is chosen, or it could fill a deep queue before
//! the first completion. The completion corrects that. Some seeks are charged to nobody, which
//! spreads their cost over all classes by weight.

use super::slice::Slice;
use crate::config::ClassId;
use crate::qos::{Served, Urgency};
use crate::runtime::{MILLISECOND, Nanos};

/// A class earns one part of free seeks for this many parts of streaming.
const STREAMING_PER_FREE_SEEK: Nanos = 3;
const MOST_FREE_SEEKS: Nanos = 200 * MILLISECOND;

/// What one class has paid in advance, and the seeks that it need not pay for.
#[derive(Default)]
pub struct Bill {
    /// The cost charged for its chosen requests that have not completed, and their number.
    advance: Nanos,
    advanced_requests: u64,
    free_seeks: Nanos,
}

impl Bill {
    pub fn note_advance(&mut self, cost: Nanos) {
        self.advance += cost;
        self.advanced_requests += 1;
    }

    /// What is left to charge for `served`, apart from its switch. That is negative if the estimate
    /// was too high.
    pub fn remainder(&mut self, served: &Served<'_>) -> i64 {
        let cost = (served.cost - served.switch_cost - self.waive_seek(served)) as i64;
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
pub struct Switches {
    /// The class of the last transfer, if that one went out of turn.
    intruder: Option<ClassId>,
    /// Whether the last transfer belonged to a class that slices are cut short for.
    follows_impatient: bool,
}

impl Switches {
    /// Notes a completion, and gives the class that pays for the switch before it, if any does.
    /// `own_slice` is the current slice, if the served class owns that.
    pub fn observe(&mut self, served: &Served<'_>, own_slice: Option<&Slice>) -> Option<ClassId> {
        let is_out_of_turn = served.is_out_of_turn();
        let is_impatient = served.parts.iter().any(|part| part.request.is_impatient());
        let breaks_in = is_out_of_turn && own_slice.is_none();
        let pays_itself = breaks_in || (self.follows_impatient && !is_impatient);
        let payer = self.intruder.or(pays_itself.then_some(served.class));

        if served.kind.direction().is_some() {
            // A checkpoint writes elsewhere on the device, whoever it is booked to.
            let slice = own_slice.filter(|_| !served.is_checkpoint());
            self.intruder = (is_out_of_turn && slice.is_none()).then_some(served.class);
            self.follows_impatient =
                is_impatient || (is_out_of_turn && slice.is_some_and(|slice| slice.is_hurried));
        }
        payer.filter(|_| served.switch_cost > 0)
    }
}
