//! What nested weights come to, for rules that give each class one number.

use crate::config::{ClassId, Config, DEFAULT_WEIGHT};

/// The class itself, then its parent, and so on up.
pub fn lineage(config: &Config, class: ClassId) -> impl Iterator<Item = ClassId> {
    std::iter::successors(Some(class), |class| config.class(*class).parent)
}

#[derive(Clone, Copy)]
struct Node {
    parent: Option<ClassId>,
    weight: u64,
    /// The weight of its own calls among its children.
    own_weight: u64,
    is_active: bool,
    /// The weights of its own calls and of its children, as far as those are active.
    active_below: u64,
}

/// For a class that the configuration does not have yet.
const UNKNOWN: Node = Node {
    parent: None,
    weight: DEFAULT_WEIGHT as u64,
    own_weight: DEFAULT_WEIGHT as u64,
    is_active: false,
    active_below: 0,
};

/// The weights of the classes that are active, whatever its user means by that. Active children
/// divide their parent's weight, so neither idle children nor many change what a parent gets.
#[derive(Default)]
pub struct ActiveWeights {
    nodes: Vec<Node>,
    total: u64,
}

impl ActiveWeights {
    /// The classes that are active stay so.
    pub fn configure(&mut self, config: &Config) {
        self.rebuild(config.classes.iter().map(|class| Node {
            parent: class.parent,
            weight: class.weight.into(),
            own_weight: class.own_weight().into(),
            ..UNKNOWN
        }));
    }

    /// For what classes share equally. Each weighs 1, and automatic children divide their parent's.
    pub fn configure_as_equals(&mut self, config: &Config) {
        self.rebuild(config.classes_by_id().map(|(id, _)| Node {
            parent: Some(config.family(id)).filter(|family| *family != id),
            weight: 1,
            own_weight: 1,
            ..UNKNOWN
        }));
    }

    pub fn set_active(&mut self, class: ClassId, is_active: bool) {
        if self.node(class).is_active == is_active {
            return;
        } else if self.nodes.len() <= class.index() {
            self.nodes.resize(class.index() + 1, UNKNOWN);
        }
        self.nodes[class.index()].is_active = is_active;
        let changed = |sum: u64, by: u64| if is_active { sum + by } else { sum - by };
        let (mut next, mut weight) = (Some(class), self.node(class).own_weight);
        while let Some(id) = next {
            let node = &mut self.nodes[id.index()];
            let before = node.active_below;
            node.active_below = changed(before, weight);
            if before > 0 && node.active_below > 0 {
                return;
            }
            (next, weight) = (node.parent, node.weight);
        }
        self.total = changed(self.total, weight);
    }

    /// The sum of the weights of the active classes.
    pub fn total(&self) -> f64 {
        self.total as f64
    }

    /// The weight that `class` has, or would have if it were active.
    pub fn of(&self, class: ClassId) -> f64 {
        let node = self.node(class);
        part_of(node.own_weight, node.is_active, node) * self.with_children(class)
    }

    /// The weight that `class` and its children have together.
    pub fn with_children(&self, class: ClassId) -> f64 {
        let (mut node, mut part) = (self.node(class), 1.0);
        while let Some(parent) = node.parent.map(|id| self.node(id)) {
            part *= part_of(node.weight, node.active_below > 0, parent);
            node = parent;
        }
        part * node.weight as f64
    }

    fn node(&self, class: ClassId) -> &Node {
        self.nodes.get(class.index()).unwrap_or(&UNKNOWN)
    }

    fn rebuild(&mut self, nodes: impl Iterator<Item = Node>) {
        let before = std::mem::replace(&mut self.nodes, nodes.collect());
        self.total = 0;
        for (id, node) in (0..).map(ClassId).zip(before) {
            self.set_active(id, node.is_active);
        }
    }
}

/// The part of what `parent` gets that goes to a `weight` below it.
fn part_of(weight: u64, is_active: bool, parent: &Node) -> f64 {
    weight as f64 / (parent.active_below + if is_active { 0 } else { weight }) as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_active_children_divide_their_parents_weight() {
        let text =
            "class.p.weight = 800\nclass.a.parent = 'p'\nclass.b = { parent = 'p', weight = 300 }";
        let config = Config::parse(text).unwrap();
        let [p, a, b] = ["p", "a", "b"].map(|name| config.class_named(name).unwrap());
        let mut weights = ActiveWeights::default();
        weights.set_active(a, true);
        weights.configure(&config);
        assert_eq!(
            (weights.of(a), weights.of(b), weights.total()),
            (800.0, 600.0, 800.0)
        );
        for class in [b, p, ClassId::DEFAULT] {
            weights.set_active(class, true);
        }
        assert_eq!([p, a, b].map(|id| weights.of(id)), [160.0, 160.0, 480.0]);
        assert_eq!(weights.total(), 900.0);
        for class in [a, b, p] {
            weights.set_active(class, false);
        }
        assert_eq!(weights.total(), 100.0);
    }
}
