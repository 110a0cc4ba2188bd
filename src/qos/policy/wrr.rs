//! The weighted round robin of Q-EBOFS over a FIFO queue for each class. It never waits: a class
//! with an empty queue loses its place. Deficits carry fractions of a request from round to round.

use std::collections::VecDeque;

use super::{Choice, Classes, Policy, Served};
use crate::config::ClassId;
use crate::qos::{ActiveWeights, Load, Queued};
use crate::runtime::Nanos;

#[derive(Default)]
struct ClassState {
    /// In this round.
    weight: f64,
    queue: VecDeque<Queued>,
    /// The cost that it may still cause in this round; below zero, its debt.
    credit: f64,
}

#[derive(Default)]
pub struct WeightedRoundRobin {
    classes: Vec<ClassState>,
    /// A class is active while it has requests.
    weights: ActiveWeights,
    /// The classes with requests that are still to be served in this round, and in the next.
    this_round: VecDeque<ClassId>,
    next_round: VecDeque<ClassId>,
}

impl WeightedRoundRobin {
    /// A round gives the lightest class one request, and the others more by their weights. If all
    /// are in debt, it gives as much as brings the first of them out.
    fn start_round(&mut self, load: &Load<'_>) {
        std::mem::swap(&mut self.this_round, &mut self.next_round);
        for id in &self.this_round {
            self.classes[id.index()].weight = self.weights.of(*id);
        }
        let members = || self.this_round.iter().map(|id| &self.classes[id.index()]);
        let first_cost =
            |class: &ClassState| class.queue.front().map_or(0, |first| load.cost_of(first));
        let request = members().map(first_cost).max().unwrap_or(0).max(1) as f64;
        let lightest = members().map(|class| class.weight).fold(f64::MAX, f64::min);
        let to_solvency = members().map(|class| (1.0 - class.credit) / class.weight);
        let per_weight = (request / lightest).max(to_solvency.fold(f64::MAX, f64::min));
        for id in &self.this_round {
            let class = &mut self.classes[id.index()];
            class.credit += class.weight * per_weight;
        }
    }
}

impl Policy for WeightedRoundRobin {
    fn configure(&mut self, _now: Nanos, classes: &Classes<'_>) {
        self.weights.configure(classes.config);
        (self.classes).resize_with(classes.config.classes.len(), ClassState::default);
        for id in classes.config.vacant_ids() {
            self.classes[id.index()].credit = 0.0;
        }
    }

    fn push(&mut self, _now: Nanos, request: Queued) {
        let queue = &mut self.classes[request.class.index()].queue;
        if queue.is_empty() {
            self.next_round.push_back(request.class);
            self.weights.set_active(request.class, true);
        }
        match request.request.action.is_leave() {
            true => queue.push_front(request),
            false => queue.push_back(request),
        }
    }

    fn pop(&mut self, _now: Nanos, load: &Load<'_>) -> Choice {
        loop {
            if self.this_round.is_empty() {
                self.start_round(load);
            }
            let Some(&id) = self.this_round.front() else {
                return Choice::Nothing;
            };
            let class = &mut self.classes[id.index()];
            let is_solvent = class.credit > 0.0;
            let Some(request) = class.queue.pop_front_if(|_| is_solvent) else {
                self.next_round.extend(self.this_round.pop_front());
                continue;
            };
            class.credit -= load.cost_of(&request) as f64;
            if class.queue.is_empty() {
                class.credit = class.credit.min(0.0);
                self.this_round.pop_front();
                self.weights.set_active(id, false);
            }
            return Choice::Serve(request);
        }
    }

    fn served(&mut self, _now: Nanos, served: &Served<'_>, _load: &Load<'_>) {
        // Time that no other class wanted is no debt, or a class would be shut out for having been alone.
        let mut waiting = self.this_round.iter().chain(&self.next_round);
        if served.is_out_of_turn() && waiting.any(|id| *id != served.class) {
            self.classes[served.class.index()].credit -= served.cost as f64;
        }
    }

    fn drain(&mut self) -> Vec<Queued> {
        self.classes
            .drain(..)
            .flat_map(|class| class.queue)
            .collect()
    }
}
