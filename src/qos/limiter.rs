//! Token buckets that hold a class to its limits, and the line of calls that wait at them.
//!
//! A class has a *gate* for each scope that it limits: reads, writes, or both. A call passes the gates
//! of its class and then those of its ancestors. A class with automatic children has more gates, for
//! its own calls, since those count as one more child. At each:
//!
//! 1. It takes its tokens at once, if they are there and nobody waits.
//! 2. Otherwise it joins the line. Its rank there grows with what its child class has asked for over
//!    that child's weight, so children divide their parent's limit by weight.
//! 3. The first in line passes when the buckets have filled far enough, and leaves.
//!
//! A call that cannot wait any longer overdraws the buckets, and later calls wait for that debt.

use std::collections::BTreeMap;

use super::Direction;
use super::rates::{self, SCOPES, Scope};
use super::weights::lineage;
use crate::config::{Class, ClassId, Config};
use crate::runtime::{MILLISECOND, Nanos, SECOND};
use crate::stats::LimitKey;

const DEFAULT_BURST: Nanos = 100 * MILLISECOND;
/// A smaller bucket would overflow while the caller waits for a timer or a seek, and the class
/// would fall short of its limit.
const LEAST_BURST: Nanos = 25 * MILLISECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct GateId {
    class: ClassId,
    /// Whether it holds the class's own calls to the limits in `each`.
    is_of_each: bool,
    scope: Scope,
}

/// One gate that a call must pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Passage {
    gate: GateId,
    /// The child of the gate's class that the call comes from, or the class itself.
    from: ClassId,
    weight: u32,
}

/// The gates of all classes. `W` is how a waiter is woken.
#[derive(Default)]
pub struct Limiter<W> {
    gates: BTreeMap<GateId, Gate<W>>,
    /// For each class, the gates on the way of a read and of a write.
    passages: Vec<[Vec<Passage>; 2]>,
}

impl<W: Default> Limiter<W> {
    /// Tokens and places are kept, so no wait starts again.
    pub fn configure(&mut self, now: Nanos, config: &Config) {
        let unlimited = Class::new("", 1);
        for (id, class) in config.classes_by_id() {
            let in_each = class.each.as_ref().map_or(&unlimited, |each| &each.keys);
            for (gate, keys) in
                gates(id, false, class, SCOPES).chain(gates(id, true, in_each, SCOPES))
            {
                if is_limited(keys, gate.scope) || self.gates.contains_key(&gate) {
                    (self.gates.entry(gate).or_default()).configure(now, keys, gate.scope);
                }
            }
        }
        let is_taken =
            |id: &ClassId| (config.classes.get(id.index())).is_none_or(|it| !it.is_vacant());
        self.gates.retain(|id, gate| {
            gate.next_ranks.retain(|child, _| is_taken(child));
            is_taken(&id.class) || !gate.line.is_empty()
        });
        self.passages = (config.classes_by_id())
            .map(|(id, _)| [Direction::Read, Direction::Write].map(|way| passages(config, id, way)))
            .collect();
    }

    pub fn has_limits(&self) -> bool {
        self.passages
            .iter()
            .flatten()
            .any(|passages| !passages.is_empty())
    }

    /// The gates on the way of a call, innermost first. It waits at one at a time, so that a tight
    /// limit further in never ties up the tokens of a wider one.
    pub fn passages(&self, class: ClassId, direction: Direction) -> Vec<Passage> {
        let passages = self.passages.get(class.index());
        passages
            .map(|both| both[direction as usize].clone())
            .unwrap_or_default()
    }

    pub fn gate(&mut self, passage: Passage) -> &mut Gate<W> {
        self.gates.entry(passage.gate).or_default()
    }

    /// Whether `class` has no debt and its whole burst, as a class has that was never used.
    pub fn is_rested(&mut self, now: Nanos, class: ClassId) -> bool {
        let first = |class| GateId {
            class,
            is_of_each: false,
            scope: None,
        };
        let own = (self.gates).range_mut(first(class)..first(ClassId(class.0 + 1)));
        let mut buckets = own.flat_map(|(_, gate)| gate.buckets.iter_mut().flatten());
        buckets.all(|bucket| {
            bucket.fill(now);
            bucket.tokens >= bucket.size
        })
    }

    /// The limit that the first call at a gate waits for.
    pub fn obstacle(&mut self, passage: Passage) -> LimitKey {
        let GateId {
            class,
            is_of_each,
            scope,
        } = passage.gate;
        let ending = rates::ending(scope, self.gate(passage).lacks_operations);
        LimitKey {
            class,
            is_of_each,
            ending,
        }
    }
}

/// The gates of `class` for `scopes`, each with the `keys` that set its limits.
fn gates<const N: usize>(
    class: ClassId,
    is_of_each: bool,
    keys: &Class,
    scopes: [Scope; N],
) -> impl Iterator<Item = (GateId, &Class)> {
    let id = move |scope| GateId {
        class,
        is_of_each,
        scope,
    };
    scopes.into_iter().map(move |scope| (id(scope), keys))
}

fn is_limited(class: &Class, scope: Scope) -> bool {
    rates::in_scope(&class.limit, scope) != [None; 2]
}

fn passages(config: &Config, class: ClassId, direction: Direction) -> Vec<Passage> {
    let mut passages = Vec::new();
    let (mut from, mut weight) = (class, config.class(class).own_weight());
    for owner in lineage(config, class) {
        let (settings, scopes) = (config.class(owner), [Some(direction), None]);
        let each = settings.each.iter().filter(|_| owner == class);
        let on_the_way = (each.flat_map(|each| gates(owner, true, &each.keys, scopes)))
            .chain(gates(owner, false, settings, scopes))
            .filter(|(gate, keys)| is_limited(keys, gate.scope));
        passages.extend(on_the_way.map(|(gate, _)| Passage { gate, from, weight }));
        (from, weight) = (owner, settings.weight);
    }
    passages
}

#[derive(Clone, Copy)]
struct LimitBucket {
    per_second: f64,
    size: f64,
    /// May exceed `size`, which is applied when a call arrives: see [`LimitBucket::spill`].
    tokens: f64,
    filled_at: Nanos,
}

impl LimitBucket {
    fn fill(&mut self, now: Nanos) {
        self.tokens += now.saturating_sub(self.filled_at) as f64 * self.per_second / SECOND as f64;
        self.filled_at = now.max(self.filled_at);
    }

    /// A bucket always has room for the call at hand, however large that is.
    fn spill(&mut self, amount: f64) {
        let late = self.per_second * LEAST_BURST as f64 / SECOND as f64;
        self.tokens = self.tokens.min(self.size.max(amount + late));
    }

    fn wait_for(&self, amount: f64) -> Nanos {
        ((amount - self.tokens) / self.per_second * SECOND as f64).ceil() as Nanos
    }
}

/// A waiting call's rank, and its number among the arrivals at its gate.
pub type PlaceInLine = (u128, u64);

/// The limits of one class in one scope. Waiting calls pass in order, and those of different
/// children in the ratio of the children's weights.
#[derive(Default)]
pub struct Gate<W> {
    /// For bytes, and for operations.
    buckets: [Option<LimitBucket>; 2],
    line: BTreeMap<PlaceInLine, W>,
    /// Where in the line each child's next call goes.
    next_ranks: BTreeMap<ClassId, u128>,
    /// The rank of the last call that passed, which is where a child that was idle starts.
    passed_rank: u128,
    arrivals: u64,
    /// Whether the last call that had to wait did so for operations, and not for bytes.
    lacks_operations: bool,
}

impl<W> Gate<W> {
    fn configure(&mut self, now: Nanos, class: &Class, scope: Scope) {
        let limits = rates::in_scope(&class.limit, scope);
        let burst = match (class.burst_bytes, limits[0]) {
            (Some(bytes), Some(per_second)) => rates::span(bytes, per_second),
            _ => DEFAULT_BURST,
        };
        for (bucket, limit) in self.buckets.iter_mut().zip(limits) {
            let kept = bucket.as_mut().map(|old| {
                old.fill(now);
                old.tokens
            });
            *bucket = limit.map(|limit| {
                let per_second = limit.max(1) as f64;
                let size = per_second * burst as f64 / SECOND as f64;
                LimitBucket {
                    per_second,
                    size,
                    tokens: kept.unwrap_or(size),
                    filled_at: now,
                }
            });
        }
    }

    /// Lets a call pass at once, if nobody waits and the tokens are there.
    pub fn try_pass(&mut self, now: Nanos, passage: Passage, bytes: u64) -> bool {
        let passes = self.line.is_empty() && self.take(now, bytes).is_ok();
        if passes {
            self.passed_rank = self.rank(passage, bytes);
        }
        passes
    }

    pub fn join(&mut self, passage: Passage, bytes: u64, waiter: W) -> PlaceInLine {
        self.arrivals += 1;
        let place = (self.rank(passage, bytes), self.arrivals);
        self.line.insert(place, waiter);
        place
    }

    /// Takes the tokens for the call at `place`, which must then leave. Otherwise gives the time
    /// to try again, which is never for all but the first in the line.
    pub fn pass(&mut self, now: Nanos, place: PlaceInLine, bytes: u64) -> Result<(), Nanos> {
        debug_assert!(self.line.contains_key(&place));
        if self.line.keys().next() != Some(&place) {
            return Err(Nanos::MAX);
        }
        self.take(now, bytes)?;
        self.passed_rank = self.passed_rank.max(place.0);
        Ok(())
    }

    /// Takes the call at `place` out of the line, and gives the waiter that is then first.
    pub fn leave(&mut self, place: PlaceInLine) -> Option<&W> {
        let waiter = self.line.remove(&place);
        debug_assert!(waiter.is_some(), "a call leaves its line once");
        self.line.values().next()
    }

    fn rank(&mut self, passage: Passage, bytes: u64) -> u128 {
        let amount = if self.buckets[0].is_some() { bytes } else { 1 };
        let next = self.next_ranks.entry(passage.from).or_default();
        let rank = self.passed_rank.max(*next);
        *next = rank + (u128::from(amount) << 20) / u128::from(passage.weight);
        rank
    }

    fn take(&mut self, now: Nanos, bytes: u64) -> Result<(), Nanos> {
        let amounts = [bytes as f64, 1.0];
        let mut waits = [0; 2];
        for ((bucket, amount), wait) in self.buckets.iter_mut().zip(amounts).zip(&mut waits) {
            if let Some(bucket) = bucket {
                bucket.fill(now);
                bucket.spill(amount);
                *wait = bucket.wait_for(amount);
            }
        }
        if waits != [0; 2] {
            self.lacks_operations = waits[1] > waits[0];
            return Err(now.saturating_add(waits[0].max(waits[1])));
        }
        self.overdraw(bytes);
        Ok(())
    }

    /// Gives the time at which the debt from [`Gate::overdraw`] will be paid, if there is any.
    pub fn check_solvent(&mut self, now: Nanos) -> Result<(), Nanos> {
        let waits = self.buckets.iter_mut().flatten().map(|bucket| {
            bucket.fill(now);
            bucket.wait_for(0.0)
        });
        match waits.max() {
            None | Some(0) => Ok(()),
            Some(wait) => Err(now.saturating_add(wait)),
        }
    }

    /// The debt from [`Gate::overdraw`], in bytes and in calls.
    pub fn debt(&self) -> [u64; 2] {
        let debt = |bucket: &Option<LimitBucket>| bucket.as_ref().map_or(0, |it| -it.tokens as u64);
        self.buckets.each_ref().map(debt)
    }

    /// Takes the tokens for a call whether or not they are there; later calls wait for the debt.
    pub fn overdraw(&mut self, bytes: u64) {
        for (bucket, amount) in self.buckets.iter_mut().zip([bytes as f64, 1.0]) {
            if let Some(bucket) = bucket {
                bucket.tokens -= amount;
            }
        }
    }
}
