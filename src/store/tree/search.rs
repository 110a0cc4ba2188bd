//! Reads a tree, from the cache and from the devices.
//!
//! A search takes no lock that another class needs, so its reads can wait in its class's queue like
//! reads of data. Searches of one class that lack the same node share one read. Each class reads
//! for itself, and so never waits for another's turn.
//!
//! While a read waits, a checkpoint may free the node, and its blocks may be used again. The search
//! then fails, and its caller starts again from the new root.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::{Tree, cache_key};
use crate::qos::{Tag, Urgency};
use crate::runtime::{count_look_ups, give_way};
use crate::store::error::{Error, Result};
use crate::store::layout::address::spans_of;
use crate::store::layout::key::Key;
use crate::store::layout::node::{Entry, Node, NodePointer, node_checksum};
use crate::store::pool::Pending;

/// The extents of about 200 MiB, and less than a seek's time on a hard disk.
const PREFETCHED_LEAVES: usize = 16;
/// Passing this many entries, with what callers do to each, takes as long as a look-up.
pub const ENTRIES_PER_LOOK_UP: usize = 2;

#[derive(Clone, Copy)]
pub struct Search<'a> {
    tree: &'a Tree,
    tag: Tag,
    /// The tree's count of freed nodes when the search began.
    freed_nodes: u64,
}

/// A node that is in memory or on its way.
pub enum NodeRead {
    Cached(Arc<Node>),
    Reading(Vec<Pending<Bytes>>),
}

/// A node as its parent knows it.
pub struct Child {
    pub lowest_key: Bytes,
    pub pointer: NodePointer,
}

impl<'a> Search<'a> {
    /// For a root that is the newest at this moment, or later.
    pub fn new(tree: &'a Tree, tag: Tag) -> Self {
        Self {
            tree,
            tag,
            freed_nodes: tree.freed_nodes(),
        }
    }

    pub async fn get(self, root: Option<NodePointer>, key: &[u8]) -> Result<Option<Bytes>> {
        let Some(root) = root else { return Ok(None) };
        let (leaf, _) = self.leaf_for(&root, key).await?;
        Ok(leaf.search(key).ok().map(|index| leaf.value(index)))
    }

    /// The first `limit` entries within `keys`.
    pub async fn scan(
        self,
        root: Option<NodePointer>,
        keys: &Range<Key>,
        limit: usize,
    ) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        let Some(root) = root else { return Ok(entries) };
        let mut resume: Option<Bytes> = None;
        loop {
            let from = resume.as_deref().unwrap_or(&keys.start);
            let (leaf, next) = self.leaf_for(&root, from).await?;
            let first = leaf.search(from).unwrap_or_else(|index| index);
            let within = (first..leaf.len()).take_while(|index| leaf.key(*index) < &keys.end[..]);
            let known = entries.len();
            entries.extend(within.take(limit - known).map(|index| leaf.entry(index)));
            count_look_ups((entries.len() - known) / ENTRIES_PER_LOOK_UP);
            resume = next.filter(|next| entries.len() < limit && next[..] < keys.end[..]);
            if resume.is_none() {
                return Ok(entries);
            }
            give_way(self.tag.class.0).await;
        }
    }

    /// Caches the first leaves within `keys`, for a caller that will pass through them all. They
    /// mostly lie side by side, and read one at a time each would cost a seek there and one back.
    pub async fn prefetch(self, root: &NodePointer, keys: &Range<Key>) -> Result<()> {
        let mut branch = self.node(root, None).await?;
        while branch.level() > 1 {
            let child = branch.child(branch.child_for(&keys.start));
            branch = self.node(&child, Some(branch.level() - 1)).await?;
        }
        if branch.level() == 0 {
            return Ok(());
        }
        let within = branch.child_for(&keys.start)..=branch.child_for(&keys.end);
        let leaves = within
            .take(PREFETCHED_LEAVES)
            .map(|index| branch.child(index));
        let is_lacking = |leaf: &NodePointer| self.tree.cached(leaf).is_none();
        let Some(first_lacking) = leaves.clone().take(2).find(is_lacking) else {
            return Ok(());
        };
        let _sole_reader = self.become_sole_reader(&first_lacking).await;
        let fetches: Vec<_> = leaves.map(|leaf| (self.fetch(&leaf), leaf)).collect();
        for (fetch, leaf) in fetches {
            self.finish_fetch(&leaf, Some(0), fetch).await?;
        }
        Ok(())
    }

    /// Calls `visit` for every node, and reads no leaf but a root.
    pub async fn visit_nodes(
        self,
        root: Option<NodePointer>,
        mut visit: impl FnMut(Child),
    ) -> Result<()> {
        let Some(pointer) = root else { return Ok(()) };
        let root = self.node(&pointer, None).await?;
        visit(Child {
            lowest_key: root.entry(0).0,
            pointer,
        });
        let mut branches = vec![(pointer, root.level())];
        let mut seen = BTreeSet::new();
        while let Some((pointer, level @ 1..)) = branches.pop() {
            // Shared branches would make the walk take time without bound.
            if !seen.insert(pointer.copies[0][0]) {
                return Err(Error::damaged("a tree node has two parents"));
            }
            let branch = self.node(&pointer, Some(level)).await?;
            for index in 0..branch.len() {
                visit(Child {
                    lowest_key: branch.entry(index).0,
                    pointer: branch.child(index),
                });
                if level > 1 {
                    branches.push((branch.child(index), level - 1));
                }
            }
        }
        Ok(())
    }

    pub async fn node(self, pointer: &NodePointer, level: Option<u8>) -> Result<Arc<Node>> {
        if let Some(node) = self.tree.cached(pointer) {
            return at_level(node, pointer, level);
        }
        // Boxed, to keep the future of every look-up small.
        Box::pin(async move {
            let _sole_reader = self.become_sole_reader(pointer).await;
            self.finish_fetch(pointer, level, self.fetch(pointer)).await
        })
        .await
    }

    pub fn fetch(self, pointer: &NodePointer) -> NodeRead {
        let start = || NodeRead::Reading(self.start_copy(pointer, 0));
        (self.tree.cached(pointer)).map_or_else(start, NodeRead::Cached)
    }

    pub async fn finish_fetch(
        self,
        pointer: &NodePointer,
        level: Option<u8>,
        fetch: NodeRead,
    ) -> Result<Arc<Node>> {
        let node = match fetch {
            NodeRead::Cached(node) => node,
            NodeRead::Reading(reads) => {
                let node = Arc::new(match self.finish_copy(pointer, 0, reads).await {
                    Ok(node) => node,
                    Err(error) => Box::pin(self.fall_back(pointer, error)).await?,
                });
                self.tree.remember(self.tag.class, pointer, node.clone());
                node
            }
        };
        at_level(node, pointer, level)
    }

    /// Reads one copy from the device, whatever the cache holds.
    pub async fn read_copy(self, pointer: &NodePointer, copy: usize) -> Result<Node> {
        self.finish_copy(pointer, copy, self.start_copy(pointer, copy))
            .await
    }

    /// The leaf that `key` belongs in, and the lowest key of the next leaf.
    async fn leaf_for(self, root: &NodePointer, key: &[u8]) -> Result<(Arc<Node>, Option<Bytes>)> {
        let mut node = self.node(root, None).await?;
        let mut next = None;
        while node.level() > 0 {
            let index = node.child_for(key);
            let child = self
                .node(&node.child(index), Some(node.level() - 1))
                .await?;
            let parent = std::mem::replace(&mut node, child);
            if index + 1 < parent.len() {
                next = Some((parent, index + 1));
            }
        }
        Ok((node, next.map(|(parent, index)| parent.entry(index).0)))
    }

    /// Waits while another search of the class reads the node. That one waits in the class's queue,
    /// so a search that must not wait there reads for itself.
    async fn become_sole_reader(self, pointer: &NodePointer) -> Option<impl Send> {
        let read = (self.tag.class, cache_key(pointer));
        match self.tag.urgency {
            Urgency::Awaited => Some(self.tree.reads.lock(read).await),
            _ => None,
        }
    }

    /// Wrong bytes prove damage only if no node has been freed since the search began.
    fn can_prove_damage(self) -> bool {
        self.tree.freed_nodes() == self.freed_nodes
    }

    async fn fall_back(self, pointer: &NodePointer, first_error: Error) -> Result<Node> {
        let is_damaged = self.can_prove_damage();
        let node = self.read_copy(pointer, 1).await.map_err(|_| {
            Error::damaged(format!(
                "neither copy of the tree node at {} can be read",
                pointer.copies[0][0]
            ))
        })?;
        if is_damaged {
            log::warn!(
                "{first_error}; using the node's second copy, which the next checkpoint restores it from"
            );
            self.tree.rewrite_later(node.key(0));
        }
        Ok(node)
    }

    fn start_copy(self, pointer: &NodePointer, copy: usize) -> Vec<Pending<Bytes>> {
        spans_of(pointer.copies[copy])
            .iter()
            .map(|span| self.tree.pool.read(self.tag, span))
            .collect()
    }

    async fn finish_copy(
        self,
        pointer: &NodePointer,
        copy: usize,
        reads: Vec<Pending<Bytes>>,
    ) -> Result<Node> {
        let mut parts = Vec::new();
        for mut read in reads {
            parts.push(read.finish().await?);
        }
        let bytes = if parts.len() == 1 {
            parts.remove(0)
        } else {
            parts.concat().into()
        };
        if node_checksum(&bytes) != pointer.checksum {
            if self.can_prove_damage() {
                self.tree.pool.note_wrong_checksum(pointer.copies[copy][0]);
            }
            return Err(Error::damaged(format!(
                "a copy of the tree node at {} fails its checksum",
                pointer.copies[copy][0]
            )));
        }
        Node::decode(bytes)
    }
}

/// Levels fall on the way down, so no damage can make a loop.
fn at_level(node: Arc<Node>, pointer: &NodePointer, level: Option<u8>) -> Result<Arc<Node>> {
    if level.is_some_and(|level| level != node.level()) {
        return Err(Error::damaged(format!(
            "the tree node at {} is at the wrong level",
            pointer.copies[0][0]
        )));
    }
    Ok(node)
}
