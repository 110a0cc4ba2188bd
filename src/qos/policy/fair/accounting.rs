//! What a completion costs whom.

use super::{Class, Fair};
use crate::config::ClassId;
use crate::qos::{Kind, Load, Served, Urgency};
use crate::runtime::{MILLISECOND, Nanos};

/// A class earns one part of free seeks for this many parts of streaming.
const STREAMING_PER_FREE_SEEK: Nanos = 3;
const MOST_FREE_SEEKS: Nanos = 200 * MILLISECOND;

impl Class {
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

impl Fair {
    /// Corrects what was charged in advance to what the device took.
    pub(super) fn account_for(&mut self, now: Nanos, served: &Served<'_>, load: &Load<'_>) {
        let id = served.class;
        let switch_payer = self.switch_payer(served).filter(|_| served.switch_cost > 0);
        let urgency = served.parts.first().map(|part| part.request.tag.urgency);
        let was_chosen = urgency.is_some() && !served.is_out_of_turn();
        let class = &mut self.classes[id.index()];
        let mut cost = (served.cost - served.switch_cost - class.waive_seek(served)) as i64;
        if was_chosen {
            let requests = (served.parts.len() as u64).min(class.advanced_requests);
            let advance = class.advance * requests / class.advanced_requests.max(1);
            class.advance -= advance;
            class.advanced_requests -= requests;
            cost -= advance as i64;
        }
        let is_checkpoint = (served.parts.first()).is_some_and(|part| part.request.is_checkpoint());
        if urgency.is_some() && !is_checkpoint {
            class
                .expectation
                .finish(now, served.parts.len(), load.anticipation());
        }
        let reserver = class.reserver.filter(|_| !is_checkpoint);
        self.tree.charge(id, cost, reserver);
        self.spared.note(served.effort.time, reserver.is_some());
        if let Some(payer) = switch_payer {
            let reserver = self.classes[payer.index()].reserver;
            self.tree.charge(payer, served.switch_cost as i64, reserver);
        }

        let slice = self
            .slice
            .as_mut()
            .filter(|slice| slice.owner == id && !is_checkpoint);
        if served.kind.direction().is_some() {
            self.intruder = (served.is_out_of_turn() && slice.is_none()).then_some(id);
            self.follows_impatient = slice
                .as_ref()
                .is_some_and(|slice| served.is_out_of_turn() && slice.is_hurried)
                || served.parts.iter().any(|part| part.request.is_impatient());
        }
        if let Some(slice) = slice {
            slice.used += if was_chosen { 0 } else { served.effort.time };
        }
        if let Some(slice) = self.slice.filter(|slice| {
            slice.is_committing
                && served.is_out_of_turn()
                && !is_checkpoint
                && served.kind != Kind::Read
        }) {
            let expectation = &mut self.classes[slice.owner.index()].expectation;
            expectation.wait_longer(now, served.parts[0].arrived, load.anticipation());
        }
        self.observe_latency(now, served);
        self.note_away(id);
    }

    /// Who pays for the seek from one class's place on the device to another's, and how much.
    ///
    /// Between classes that stream, nobody does: that spreads it by weight, so that equal workloads
    /// get bytes in the ratio of their weights. Slices that are cut short for an impatient class
    /// mean many more seeks, which must not come out of that class's share. A class that breaks in
    /// out of turn pays for the way back too.
    fn switch_payer(&self, served: &Served<'_>) -> Option<ClassId> {
        let owns_device = self.slice.is_some_and(|slice| slice.owner == served.class);
        let breaks_in = served.is_out_of_turn() && !owns_device;
        let is_impatient = served.parts.iter().any(|part| part.request.is_impatient());
        let pays_itself = breaks_in || (self.follows_impatient && !is_impatient);
        self.intruder.or(pays_itself.then_some(served.class))
    }

    fn observe_latency(&mut self, now: Nanos, served: &Served<'_>) {
        let class = &mut self.classes[served.class.index()];
        for part in served.parts {
            let began = match (served.kind, part.request.tag.urgency) {
                (_, Urgency::Immediate) if part.request.makes_durable() => {
                    class.commit_began.take_if(|_| class.has_logged)
                }
                (Kind::Turn, _) | (_, Urgency::Background | Urgency::Checkpoint) => None,
                (Kind::Write, Urgency::Immediate) => None,
                _ => Some(part.arrived),
            };
            if let Some(began) = began {
                self.targets
                    .observe(now, served.class, now.saturating_sub(began));
            }
        }
    }
}
