//! Reads both copies of every node of a tree from the devices, even while checkpoints replace it.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_lite::future::zip;
use rangemap::RangeSet;

use super::{Meter, Problem, Repair, TAG};
use crate::qos::Direction;
use crate::runtime::Task;
use crate::store::Result;
use crate::store::core::Core;
use crate::store::layout::key::{Key, all_keys};
use crate::store::layout::node::{COPIES, NODE_BYTES, Node, NodePointer};
use crate::store::tree::Tree;
use crate::store::tree::search::Search;
use crate::throttle::Pass;

/// Read together, so that a disk crosses between the first copies and the second ones once for all.
const NODES_AT_ONCE: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Which {
    Items,
    Space,
}

impl Which {
    pub fn tree(self, core: &Core) -> &Tree {
        match self {
            Self::Items => &core.journal.index.tree,
            Self::Space => &core.space.tree,
        }
    }

    pub fn root(self, core: &Core) -> Option<NodePointer> {
        match self {
            Self::Items => core.journal.index.view().root,
            Self::Space => core.space.map(TAG).root,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Items => "item tree",
            Self::Space => "free-space tree",
        }
    }
}

#[derive(Default)]
pub struct Walked {
    pub nodes: u64,
    /// The keys under nodes of which no copy is left.
    pub lost: RangeSet<Key>,
    pub problems: Vec<Problem>,
}

type Copies = [Option<Node>; COPIES];

/// A node, and what its parent says of it.
struct Visit {
    pointer: NodePointer,
    keys: Range<Key>,
    level_and_lowest_key: Option<(u8, Bytes)>,
    reading: Option<Task<Copies>>,
}

impl Visit {
    fn of_root(pointer: NodePointer) -> Self {
        Self {
            pointer,
            keys: all_keys(),
            level_and_lowest_key: None,
            reading: None,
        }
    }

    fn child(&self, branch: &Node, index: usize) -> Self {
        let start = if index == 0 {
            &self.keys.start
        } else {
            branch.key(index)
        };
        let end = if index + 1 == branch.len() {
            &self.keys.end
        } else {
            branch.key(index + 1)
        };
        Self {
            pointer: branch.child(index),
            keys: start.to_vec()..end.to_vec(),
            level_and_lowest_key: Some((branch.level() - 1, branch.entry(index).0)),
            reading: None,
        }
    }

    fn fits(&self, node: &Node) -> bool {
        let is_expected = |(level, lowest_key): &(u8, Bytes)| {
            (*level, &lowest_key[..]) == (node.level(), node.key(0))
        };
        self.level_and_lowest_key.as_ref().is_none_or(is_expected)
            && node.key(node.len() - 1) < &self.keys.end[..]
    }

    fn start_reading(&mut self, core: &Arc<Core>, which: Which) {
        let (owned, pointer) = (core.clone(), self.pointer);
        self.reading.get_or_insert_with(|| {
            core.env.runtime.spawn(async move {
                let read = |copy| Search::new(which.tree(&owned), TAG).read_copy(&pointer, copy);
                let (first, second) = zip(read(0), read(1)).await;
                [first.ok(), second.ok()]
            })
        });
    }
}

/// Tells `on_node` of every node, and has the next checkpoint heal those with one damaged copy.
pub(super) async fn walk(
    core: &Arc<Core>,
    which: Which,
    meter: &mut Meter<'_>,
    mut on_node: impl FnMut(&NodePointer),
) -> Result<Walked> {
    let mut walked = Walked::default();
    let mut root = which.root(core);
    let mut ahead: Vec<_> = root.map(Visit::of_root).into_iter().collect();
    let mut done_below = Key::new();
    while let Some(next) = ahead.last() {
        if next.reading.is_none() {
            let batch = ahead.iter_mut().rev().take(NODES_AT_ONCE);
            batch.for_each(|visit| visit.start_reading(core, which));
        }
        let mut visit = ahead.pop().expect("there is a next one");
        let copies = visit.reading.take().expect("its read was started").await;
        let copies = copies.map(|copy| copy.filter(|node| visit.fits(node)));
        if copies.iter().any(Option::is_none) && !is_still_in_tree(core, which, root, &visit).await
        {
            // Its blocks were freed and used again. The rest is under the new root.
            root = which.root(core);
            ahead = root.map(Visit::of_root).into_iter().collect();
            done_below = done_below.max(visit.keys.start);
            continue;
        }
        on_node(&visit.pointer);
        if let Some(branch) = walked
            .judge(core, which, &visit, copies)
            .filter(|node| node.level() > 0)
        {
            let children = (0..branch.len())
                .rev()
                .map(|index| visit.child(&branch, index));
            ahead.extend(children.filter(|child| child.keys.end > done_below));
        }
        let bytes = (COPIES * NODE_BYTES) as u64;
        core.env
            .governor
            .pace(&Pass::of(TAG.class), Direction::Read, bytes)
            .await?;
        meter.advance(bytes)?;
    }
    Ok(walked)
}

/// A node that is in the tree after a read was in it during the read, so its damage is real.
async fn is_still_in_tree(
    core: &Arc<Core>,
    which: Which,
    walked_root: Option<NodePointer>,
    visit: &Visit,
) -> bool {
    let mut step = which.root(core);
    if step == walked_root {
        return true;
    }
    let Some((_, key)) = &visit.level_and_lowest_key else {
        return false;
    };
    let mut level = None;
    while let Some(pointer) = step.filter(|pointer| *pointer != visit.pointer) {
        let node = Search::new(which.tree(core), crate::store::superblocks::TAG)
            .node(&pointer, level)
            .await;
        let branch = node.ok().filter(|node| node.level() > 0);
        level = branch.as_ref().map(|branch| branch.level() - 1);
        step = branch.map(|branch| branch.child(branch.child_for(key)));
    }
    step.is_some()
}

impl Walked {
    /// Notes what is wrong with the copies, and gives a good one.
    fn judge(
        &mut self,
        core: &Arc<Core>,
        which: Which,
        visit: &Visit,
        copies: Copies,
    ) -> Option<Node> {
        self.nodes += 1;
        let (tree, places) = (which.name(), visit.pointer.copies.map(|blocks| blocks[0]));
        let damaged = copies.iter().position(Option::is_none);
        let node = copies.into_iter().flatten().next();
        let problem = match (&node, damaged) {
            (Some(_), None) => return node,
            (Some(node), Some(copy)) => {
                which.tree(core).rewrite_later(node.key(0));
                let what = format!(
                    "one copy of a node of the {tree} is damaged, at {}",
                    places[copy]
                );
                Problem::new(None, Repair::Whole, what)
            }
            (None, _) => {
                self.lost.insert(visit.keys.clone());
                let repair = if which == Which::Space {
                    Repair::Whole
                } else {
                    Repair::WithLoss
                };
                let [first, second] = places;
                Problem::new(
                    None,
                    repair,
                    format!(
                        "both copies of a node of the {tree} are damaged, at {first} and {second}"
                    ),
                )
            }
        };
        if !self.problems.contains(&problem) {
            self.problems.push(problem);
        }
        node
    }
}
