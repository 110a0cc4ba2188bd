//! Who may put more dirty data in the cache: the watermark rule of Q-EBOFS.
//!
//! A write returns once it is in the cache, so this is where a writer meets its share.
//!
//! 1. A write passes while the cache is under the watermark, or while its [`Flow`] is within its
//!    share. Its bytes are then booked to the flow.
//! 2. Otherwise it joins the flow's line.
//! 3. Bytes are released once they are on the device, which [admits](Watermark::admit) waiters.
//!
//! The shares divide the room above the watermark by weight, so whoever filled the part below it
//! cannot keep a newcomer out. No write takes the total past the size of the cache, unless it finds
//! the cache empty.
//!
//! A flow that has nothing in the cache may make one write that is larger than its share. Such a write
//! is an *excess*. Hundreds of automatic children would fill the cache that way, so their excesses
//! together stay within their parent's share, and are admitted in the order of their arrival.

use std::cell::LazyCell;
use std::collections::{BTreeMap, VecDeque};

use super::{ActiveWeights, Flow};
use crate::config::{CacheConfig, ClassId, Config};

/// With less than this, a class's writes would reach a disk in runs too short to pay for a seek.
const LEAST_SHARE_BYTES: f64 = (8 << 20) as f64;
/// A writer with a promised rate must be able to go on for this long while others have the device.
const PROMISED_SECONDS: f64 = 0.5;

/// What one flow has in the cache, and its waiting writes with their sizes.
struct Holding<W> {
    dirty_bytes: u64,
    /// The part of those that is an excess.
    excess_bytes: u64,
    line: VecDeque<(u64, W)>,
    /// Orders the flows that are equally far within their shares: the one served longest ago goes first.
    turn: u64,
}

/// `W` is how a waiter is woken.
pub struct Watermark<W> {
    cache: CacheConfig,
    reserved_bytes_per_second: Vec<u64>,
    /// The flows that have dirty data or waiters.
    active: BTreeMap<Flow, Holding<W>>,
    /// Of their classes, by weight and as equals.
    weights: ActiveWeights,
    equals: ActiveWeights,
    active_classes: usize,
    /// For each class, the one whose share bounds its excesses, and the excesses by that class.
    families: Vec<ClassId>,
    excess_bytes: BTreeMap<ClassId, u64>,
    turns: u64,
    dirty_bytes: u64,
    waiters: usize,
}

impl<W> Watermark<W> {
    pub fn new(config: &Config) -> Self {
        let mut watermark = Self {
            cache: config.cache,
            reserved_bytes_per_second: Vec::new(),
            active: BTreeMap::new(),
            weights: ActiveWeights::default(),
            equals: ActiveWeights::default(),
            active_classes: 0,
            families: Vec::new(),
            excess_bytes: BTreeMap::new(),
            turns: 0,
            dirty_bytes: 0,
            waiters: 0,
        };
        watermark.configure(config);
        watermark
    }

    pub fn configure(&mut self, config: &Config) {
        self.cache = config.cache;
        self.weights.configure(config);
        self.equals.configure_as_equals(config);
        self.families = config
            .classes_by_id()
            .map(|(id, _)| config.family(id))
            .collect();
        self.excess_bytes.clear();
        for (flow, holding) in &self.active {
            let family = config.family(flow.class);
            *self.excess_bytes.entry(family).or_default() += holding.excess_bytes;
        }
        self.reserved_bytes_per_second = (config.classes.iter())
            .map(|class| {
                class
                    .reserve
                    .bytes
                    .max(class.reserve.write_bytes)
                    .unwrap_or(0)
            })
            .collect();
    }

    /// Books the bytes if the rule allows it and no earlier write of the flow waits.
    pub fn try_charge(&mut self, flow: Flow, bytes: u64) -> bool {
        let holding = self.holding(flow);
        let (is_first, dirty_bytes) = (holding.line.is_empty(), holding.dirty_bytes);
        let is_next = || !self.next_excesses().contains_key(&self.family(flow.class));
        let passes =
            is_first && self.allows(&flow, dirty_bytes, bytes, is_next) && self.fits(bytes);
        if passes {
            self.book(flow, bytes);
        } else {
            self.forget_if_idle(flow);
        }
        passes
    }

    pub fn dirty_bytes(&self) -> u64 {
        self.dirty_bytes
    }

    /// Whether the flow has a write in the cache that is larger than its share.
    pub fn has_excess(&self, flow: Flow) -> bool {
        (self.active.get(&flow)).is_some_and(|holding| holding.excess_bytes > 0)
    }

    pub fn join(&mut self, flow: Flow, bytes: u64, waiter: W) {
        self.holding(flow).line.push_back((bytes, waiter));
        self.waiters += 1;
    }

    pub fn is_in_line(&self, flow: Flow, is_it: impl Fn(&W) -> bool) -> bool {
        let holding = self.active.get(&flow);
        holding.is_some_and(|holding| holding.line.iter().any(|(_, waiter)| is_it(waiter)))
    }

    /// Takes a waiter out of the line. Gives false if it has been admitted already.
    pub fn leave(&mut self, flow: Flow, is_it: impl Fn(&W) -> bool) -> bool {
        let line = &mut self.holding(flow).line;
        let position = line.iter().position(|(_, waiter)| is_it(waiter));
        let left = position
            .and_then(|position| line.remove(position))
            .is_some();
        self.waiters -= usize::from(left);
        self.forget_if_idle(flow);
        left
    }

    /// Admits a waiter beyond its flow's share, if that leaves the others a quarter of the room
    /// above the watermark. Says whether the waiter is out of the line.
    pub fn overdraw(&mut self, flow: Flow, bytes: u64, is_it: impl Fn(&W) -> bool) -> bool {
        let most = self.cache.size_bytes - self.room_bytes() / 4;
        let has_room = self.dirty_bytes + bytes <= most;
        if has_room && self.leave(flow, is_it) {
            self.book(flow, bytes);
        }
        has_room
    }

    pub fn release(&mut self, flow: Flow, bytes: u64) {
        let holding = self.holding(flow);
        holding.dirty_bytes -= bytes;
        let excess_bytes = holding.excess_bytes.saturating_sub(bytes);
        self.set_excess(flow, excess_bytes);
        self.dirty_bytes -= bytes;
        self.forget_if_idle(flow);
    }

    /// Books the bytes of the next waiter that may pass. The flow that has used the least of its
    /// share goes first, which keeps the dirty data of backlogged classes steady: applications then
    /// see the rates at which the device serves their classes.
    pub fn admit(&mut self) -> Option<W> {
        if self.waiters == 0 {
            return None;
        }
        let next_excesses = LazyCell::new(|| self.next_excesses());
        let candidates = self.active.iter().filter_map(|(flow, holding)| {
            let (bytes, _) = holding.line.front()?;
            let is_next = || next_excesses[&self.family(flow.class)].1 == *flow;
            let used = holding.dirty_bytes as f64 / self.share_bytes(flow);
            (self.allows(flow, holding.dirty_bytes, *bytes, is_next)).then_some((
                used,
                holding.turn,
                *flow,
                *bytes,
            ))
        });
        let (.., flow, bytes) =
            candidates.min_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)))?;
        if !self.fits(bytes) {
            return None;
        }
        self.book(flow, bytes);
        self.waiters -= 1;
        self.holding(flow)
            .line
            .pop_front()
            .map(|(_, waiter)| waiter)
    }

    /// `is_next` says whether no sibling has waited longer for an excess.
    fn allows(
        &self,
        flow: &Flow,
        dirty_bytes: u64,
        bytes: u64,
        is_next: impl Fn() -> bool,
    ) -> bool {
        let may_exceed = || {
            self.family(flow.class) == flow.class
                || self.has_room_for_excess(flow, bytes) && is_next()
        };
        self.is_within(flow, dirty_bytes, bytes) || dirty_bytes == 0 && may_exceed()
    }

    /// By family, the turn and the flow of the child that has waited longest for an excess. Smaller
    /// writes would otherwise take the room piece by piece, and a large one never find enough.
    fn next_excesses(&self) -> BTreeMap<ClassId, (u64, Flow)> {
        let mut next = BTreeMap::new();
        for (flow, holding) in &self.active {
            let (family, own) = (self.family(flow.class), (holding.turn, *flow));
            let is_excess = |(bytes, _): &(u64, W)| !self.is_within(flow, 0, *bytes);
            if family != flow.class
                && holding.dirty_bytes == 0
                && holding.line.front().is_some_and(is_excess)
            {
                let first = next.entry(family).or_insert(own);
                *first = own.min(*first);
            }
        }
        next
    }

    fn is_within(&self, flow: &Flow, dirty_bytes: u64, bytes: u64) -> bool {
        self.dirty_bytes + bytes <= self.cache.watermark_bytes
            || (dirty_bytes + bytes) as f64 <= self.share_bytes(flow)
    }

    fn has_room_for_excess(&self, flow: &Flow, bytes: u64) -> bool {
        let family = self.family(flow.class);
        let excess_bytes = self.excess_bytes.get(&family).copied().unwrap_or(0);
        let share_bytes = || {
            let room = self.room_bytes() as f64;
            let by_weight = room * self.weights.with_children(family) / self.weights.total();
            by_weight.max(LEAST_SHARE_BYTES.min(room / self.equals.total()))
        };
        excess_bytes == 0 || (excess_bytes + bytes) as f64 <= share_bytes()
    }

    pub fn family(&self, class: ClassId) -> ClassId {
        self.families.get(class.index()).copied().unwrap_or(class)
    }

    fn set_excess(&mut self, flow: Flow, bytes: u64) {
        let before = std::mem::replace(&mut self.holding(flow).excess_bytes, bytes);
        if before != bytes {
            let of_family = self
                .excess_bytes
                .entry(self.family(flow.class))
                .or_default();
            *of_family = *of_family + bytes - before;
        }
    }

    fn fits(&self, bytes: u64) -> bool {
        self.dirty_bytes == 0 || self.dirty_bytes + bytes <= self.cache.size_bytes
    }

    /// What the shares divide.
    fn room_bytes(&self) -> u64 {
        let size = self.cache.size_bytes;
        size.saturating_sub(self.cache.watermark_bytes)
            .max(size / 8)
    }

    /// The flows of a class divide its part of the room. One that needs more, for long runs or for a
    /// promised rate, gets up to an equal part.
    pub fn share_bytes(&self, flow: &Flow) -> f64 {
        let room = self.room_bytes() as f64;
        let by_weight = room * self.weights.of(flow.class)
            / self.weights.total()
            / self.flows_of(flow.class).max(1) as f64;
        let reserved = self.reserved_bytes_per_second.get(flow.class.index());
        let promised = flow.bytes_per_second.or(reserved.copied());
        let needed = LEAST_SHARE_BYTES.max(promised.unwrap_or(0) as f64 * PROMISED_SECONDS);
        let parts = self.equals.total() + (self.active.len() - self.active_classes) as f64;
        by_weight.max(needed.min(room * self.equals.of(flow.class) / parts))
    }

    fn flows_of(&self, class: ClassId) -> usize {
        let from_first = self.active.range(Flow::new(class, None)..);
        from_first
            .take_while(|(flow, _)| flow.class == class)
            .count()
    }

    fn set_active(&mut self, class: ClassId, is_active: bool) {
        self.weights.set_active(class, is_active);
        self.equals.set_active(class, is_active);
        self.active_classes =
            self.active_classes + usize::from(is_active) - usize::from(!is_active);
    }

    fn book(&mut self, flow: Flow, bytes: u64) {
        debug_assert!(self.fits(bytes));
        if self.holding(flow).dirty_bytes == 0 && !self.is_within(&flow, 0, bytes) {
            self.set_excess(flow, bytes);
        }
        self.turns += 1;
        let turn = self.turns;
        let holding = self.holding(flow);
        (holding.dirty_bytes, holding.turn) = (holding.dirty_bytes + bytes, turn);
        self.dirty_bytes += bytes;
    }

    fn holding(&mut self, flow: Flow) -> &mut Holding<W> {
        if self.flows_of(flow.class) == 0 {
            self.set_active(flow.class, true);
        }
        self.active.entry(flow).or_insert_with(|| Holding {
            dirty_bytes: 0,
            excess_bytes: 0,
            line: VecDeque::new(),
            turn: self.turns,
        })
    }

    fn forget_if_idle(&mut self, flow: Flow) {
        let holding = self.holding(flow);
        if holding.dirty_bytes == 0 && holding.line.is_empty() {
            self.active.remove(&flow);
            debug_assert!(!self.active.is_empty() || (self.dirty_bytes == 0 && self.waiters == 0));
            if self.flows_of(flow.class) == 0 {
                self.set_active(flow.class, false);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Role;

    #[test]
    fn a_large_write_of_a_child_gets_its_turn_among_small_ones_and_excesses_stay_bounded() {
        const SMALL: u64 = 128 << 10;
        let text = "cache = { size = '8MiB', watermark = '0%' }\nclass.people.each.by = 'user'";
        let config = Config::parse(text)
            .unwrap()
            .succeeding(&Config::default(), |_, _| None);
        let slots = config
            .classes_by_id()
            .filter(|(_, class)| class.role == Role::Slot);
        let mut flows = slots.map(|(id, _)| Flow::new(id, None));
        let (mut watermark, mut written) = (Watermark::new(&config), VecDeque::new());
        // It has half of the weight, so that the cache has room beyond the children's share.
        assert!(watermark.try_charge(Flow::new(ClassId::DEFAULT, None), 1));
        let small: Vec<_> = flows.by_ref().take(200).collect();
        small
            .iter()
            .for_each(|flow| watermark.join(*flow, SMALL, *flow));
        written.extend(std::iter::from_fn(|| watermark.admit()));
        let large = flows.next().unwrap();
        watermark.join(large, 8 * SMALL, large);
        for _ in 0..400 {
            assert!(watermark.dirty_bytes() <= (4 << 20) + 1);
            let flow = written.pop_front().unwrap();
            if flow == large {
                return;
            }
            watermark.join(flow, SMALL, flow);
            watermark.release(flow, SMALL);
            written.extend(std::iter::from_fn(|| watermark.admit()));
        }
        panic!("the large write still waits");
    }
}
