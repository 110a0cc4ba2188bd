//! The classes of a readout as the tree that their parents make.

use std::collections::BTreeMap;

use super::readout::{ClassReadout, Readout};

/// Of a longer list of siblings, an outline shows half this many.
const MOST_SIBLINGS: usize = 20;

/// One line of an outline of the tree.
pub struct Line<'a> {
    /// Indented by its depth.
    pub label: String,
    /// One class, or the siblings that have no lines of their own.
    pub classes: Vec<&'a str>,
}

impl Readout {
    /// The class itself, then its parent, and so on up.
    pub(crate) fn lineage(&self, name: &str) -> impl Iterator<Item = (&str, &ClassReadout)> {
        let parent =
            |(_, class): &(_, &ClassReadout)| self.classes.get_key_value(class.parent.as_ref()?);
        std::iter::successors(self.classes.get_key_value(name), parent)
            .take(self.classes.len())
            .map(|(name, class)| (name.as_str(), class))
    }

    /// For each class, what `add` makes of the class and of all that are below it.
    pub(crate) fn with_children<T: Default>(
        &self,
        add: impl Fn(&mut T, &str, &ClassReadout),
    ) -> BTreeMap<&str, T> {
        let mut sums = BTreeMap::new();
        for (name, class) in &self.classes {
            for (above, _) in self.lineage(name) {
                add(sums.entry(above).or_default(), name, class);
            }
        }
        sums
    }

    /// Parents before their children. Unless it is `complete`, it folds a long list of siblings into
    /// the first few in the order of `first`, and one line for the rest.
    pub(crate) fn outline<'a>(
        &'a self,
        complete: bool,
        first: impl Fn(&mut Vec<&'a str>),
    ) -> Vec<Line<'a>> {
        let mut children: BTreeMap<Option<&str>, Vec<&str>> = BTreeMap::new();
        for name in self.classes.keys() {
            let parent = self.lineage(name).nth(1).map(|(parent, _)| parent);
            children.entry(parent).or_default().push(name);
        }
        let mut lines_below = |parent: Option<&'a str>, depth: usize| {
            let (mut shown, mut folded) =
                (children.remove(&parent).unwrap_or_default(), Vec::new());
            if !complete && shown.len() > MOST_SIBLINGS {
                first(&mut shown);
                folded = shown.split_off(MOST_SIBLINGS / 2);
            }
            let line = |label: &str, classes| {
                let label = format!("{}{label}", "  ".repeat(depth));
                (Line { label, classes }, depth)
            };
            let rest =
                (!folded.is_empty()).then(|| line(&format!("({} more)", folded.len()), folded));
            let own = shown.into_iter().map(|name| line(name, vec![name]));
            own.chain(rest).rev().collect::<Vec<_>>()
        };
        let (mut lines, mut unvisited) = (Vec::new(), lines_below(None, 0));
        while let Some((line, depth)) = unvisited.pop() {
            if let [class] = line.classes[..] {
                unvisited.extend(lines_below(Some(class), depth + 1));
            }
            lines.push(line);
        }
        lines
    }
}

/// Puts `items` in an order that has the highest by each of two measures near the front: the busiest
/// class and the most delayed one both have to be seen.
pub fn interleave<T>(items: &mut Vec<T>, measures: impl Fn(&T) -> [f64; 2]) {
    let values: Vec<_> = items.iter().map(measures).collect();
    let mut places = vec![usize::MAX; items.len()];
    for measure in [0, 1] {
        let value = |item: &usize| values[*item][measure];
        let mut order: Vec<_> = (0..items.len()).filter(|item| value(item) > 0.0).collect();
        order.sort_by(|a, b| value(b).total_cmp(&value(a)));
        for (rank, item) in order.into_iter().enumerate() {
            places[item] = places[item].min(2 * rank + measure);
        }
    }
    let mut placed: Vec<_> = places.into_iter().zip(items.drain(..)).collect();
    placed.sort_by_key(|(place, _)| *place);
    items.extend(placed.into_iter().map(|(_, item)| item));
}
