//! The classes as a tree in which siblings are ordered by virtual time: cost received over weight.
//!
//! The class that is furthest behind is found by going down from the root, always to the child with
//! the least time. Each node has a clock, the time of the child that it chose last. A child behind
//! the clock has credit, and one ahead of it has debt. Credit is bounded, so a long rest is not
//! remembered. Debt ends only when it is paid, or when the debtor is chosen for want of another class.

use crate::config::{ClassId, Config};
use crate::runtime::{MILLISECOND, Nanos};

/// How much service a class may save up while it is away or cannot use its share.
const MOST_CREDIT: Nanos = 200 * MILLISECOND;
const ROOT: usize = 0;

type VirtualTime = i128;

/// Each class has two nodes: one for all that is under it, and in that, one for its own requests.
/// The second is used only while the class has children.
#[derive(Clone, Default)]
struct Node {
    parent: usize,
    depth: usize,
    /// The virtual time of one nanosecond of cost.
    stride: i64,
    time: VirtualTime,
    /// The time of the child that was chosen last.
    clock: VirtualTime,
    /// The children that have queued requests under them, as a binary heap by time.
    ready: Vec<(VirtualTime, usize)>,
    /// Where it is in its parent's heap.
    place: Option<usize>,
    has_children: bool,
}

#[derive(Default)]
pub struct ShareTree {
    nodes: Vec<Node>,
}

fn group_node(class: ClassId) -> usize {
    1 + 2 * class.index()
}

fn class_of(node: usize) -> ClassId {
    ClassId((node as u32 - 1) / 2)
}

impl ShareTree {
    /// Keeps who is ahead of whom. Afterwards no class is ready.
    pub fn configure(&mut self, config: &Config) {
        self.nodes
            .resize(1 + 2 * config.classes.len(), Node::default());
        for node in &mut self.nodes {
            (node.place, node.has_children) = (None, false);
            node.ready.clear();
        }
        for (id, class) in config.classes_by_id() {
            let (group, parent) = (group_node(id), class.parent.map_or(ROOT, group_node));
            let depth = config.lineage(id).count();
            self.nodes[parent].has_children = true;
            self.attach(group, parent, depth, class.weight);
            self.attach(group + 1, group, depth + 1, class.own_weight());
        }
        for id in config.vacant_ids() {
            self.nodes[group_node(id)].time = self.nodes[ROOT].clock;
        }
    }

    fn attach(&mut self, index: usize, parent: usize, depth: usize, weight: u32) {
        let stride = (1 << 30) / i64::from(weight.max(1));
        let clock = self.nodes[parent].clock;
        let node = &mut self.nodes[index];
        if (node.parent, node.stride) != (parent, stride) {
            node.time = clock;
        }
        (node.parent, node.depth, node.stride) = (parent, depth, stride);
    }

    fn leaf(&self, class: ClassId) -> usize {
        let group = group_node(class);
        group + usize::from(self.nodes[group].has_children)
    }

    pub fn contains(&self, class: ClassId) -> bool {
        self.nodes[self.leaf(class)].place.is_some()
    }

    /// Says that `class` has queued requests.
    pub fn insert(&mut self, class: ClassId) {
        let mut index = self.leaf(class);
        while index != ROOT && self.nodes[index].place.is_none() {
            self.advance(index, 0, None);
            let Node { parent, time, .. } = self.nodes[index];
            self.nodes[parent].ready.push((time, index));
            self.sift(parent, self.nodes[parent].ready.len() - 1);
            index = parent;
        }
    }

    /// Takes from `class`, which has nothing queued, what it has saved up beyond `most`.
    pub fn cut_credit(&mut self, class: ClassId, most: Nanos) {
        let mut index = self.leaf(class);
        while index != ROOT && self.nodes[index].place.is_none() {
            self.nodes[index].time = self.time_within_credit(index, most);
            index = self.nodes[index].parent;
        }
    }

    /// Says that `class` has no queued requests.
    pub fn remove(&mut self, class: ClassId) {
        let mut index = self.leaf(class);
        while self.nodes[index].ready.is_empty()
            && let Some(place) = self.nodes[index].place.take()
        {
            index = self.nodes[index].parent;
            self.nodes[index].ready.swap_remove(place);
            if place < self.nodes[index].ready.len() {
                self.sift(index, place);
            }
        }
    }

    /// The class with queued requests that is furthest behind, in all the tree or `under` a class.
    pub fn first(&self, under: Option<ClassId>) -> Option<ClassId> {
        let mut index = under.map_or(ROOT, group_node);
        while let Some((_, child)) = self.nodes[index].ready.first() {
            debug_assert_eq!(self.nodes[*child].place, Some(0));
            index = *child;
        }
        self.nodes[index].place.map(|_| class_of(index))
    }

    /// Is `class` further behind than `other`, where their branches part?
    pub fn precedes(&self, class: ClassId, other: ClassId) -> bool {
        let (mut a, mut b) = (&self.nodes[self.leaf(class)], &self.nodes[self.leaf(other)]);
        while a.parent != b.parent {
            if a.depth >= b.depth {
                a = &self.nodes[a.parent];
            } else {
                b = &self.nodes[b.parent];
            }
        }
        a.time < b.time
    }

    /// How much its siblings have to receive before they have caught up with `class`.
    pub fn debt(&self, class: ClassId) -> Nanos {
        let node = &self.nodes[group_node(class)];
        let ahead = node.time - self.nodes[node.parent].clock;
        Nanos::try_from(ahead / VirtualTime::from(node.stride)).unwrap_or(0)
    }

    /// The class itself, then its parent, and so on up.
    pub fn lineage(&self, class: ClassId) -> impl Iterator<Item = ClassId> {
        let parent = |index: &usize| Some(self.nodes[*index].parent).filter(|up| *up != ROOT);
        std::iter::successors(Some(group_node(class)), parent).map(class_of)
    }

    /// Says that `class` was chosen for being furthest behind, which is where newcomers then start.
    pub fn choose(&mut self, class: ClassId) {
        let mut index = self.leaf(class);
        while index != ROOT {
            let Node { parent, time, .. } = self.nodes[index];
            self.nodes[parent].clock = self.nodes[parent].clock.max(time);
            index = parent;
        }
    }

    /// Adds to what `class` has received, or with a negative `cost` corrects it.
    ///
    /// Service for the sake of the reservation of `reserver` counts towards that class's share, but
    /// leaves it no lasting debt, and costs the classes above it nothing.
    pub fn charge(&mut self, class: ClassId, cost: i64, reserver: Option<ClassId>) {
        let mut index = self.leaf(class);
        while index != ROOT {
            let is_last = reserver.map(group_node) == Some(index);
            self.advance(index, cost, is_last.then_some(MOST_CREDIT));
            index = if is_last {
                ROOT
            } else {
                self.nodes[index].parent
            };
        }
    }

    /// A node's time, moved up so that it has saved no more than `most`.
    fn time_within_credit(&self, index: usize, most: Nanos) -> VirtualTime {
        let node = &self.nodes[index];
        let credit = VirtualTime::from(most) * VirtualTime::from(node.stride);
        node.time.max(self.nodes[node.parent].clock - credit)
    }

    fn advance(&mut self, index: usize, cost: i64, most_debt: Option<Nanos>) {
        let Node {
            parent,
            stride,
            time,
            place,
            ..
        } = self.nodes[index];
        let scaled = |cost: i64| VirtualTime::from(cost) * VirtualTime::from(stride);
        let clock = self.nodes[parent].clock;
        let latest = most_debt.map_or(VirtualTime::MAX, |most| {
            time.max(clock + scaled(most as i64))
        });
        let time = (self.time_within_credit(index, MOST_CREDIT) + scaled(cost)).min(latest);
        self.nodes[index].time = time;
        if let Some(place) = place {
            self.nodes[parent].ready[place].0 = time;
            self.sift(parent, place);
        }
    }

    /// Moves the entry at `place` in the heap of `parent` up or down to where it belongs.
    fn sift(&mut self, parent: usize, mut place: usize) {
        let mut heap = std::mem::take(&mut self.nodes[parent].ready);
        let entry = heap[place];
        debug_assert_eq!(self.nodes[entry.1].parent, parent);
        loop {
            let (above, left) = (place.saturating_sub(1) / 2, 2 * place + 1);
            let is_right_less = left + 1 < heap.len() && heap[left + 1].0 < heap[left].0;
            let below = left + usize::from(is_right_less);
            let next = if place > 0 && entry.0 < heap[above].0 {
                above
            } else if below < heap.len() && heap[below].0 < entry.0 {
                below
            } else {
                break;
            };
            heap[place] = heap[next];
            self.nodes[heap[place].1].place = Some(place);
            place = next;
        }
        heap[place] = entry;
        self.nodes[entry.1].place = Some(place);
        self.nodes[parent].ready = heap;
    }
}
