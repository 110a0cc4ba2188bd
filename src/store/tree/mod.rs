//! Copy-on-write B+trees. A written node never changes, so readers need no lock; only a
//! checkpoint makes new ones, in [`rebuild`].

pub mod rebuild;

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use event_listener::Event;
use parking_lot::Mutex;

use super::error::{Error, Result};
use super::fair_cache::FairCache;
use super::layout::address::{Address, spans_of};
use super::layout::key::Key;
use super::layout::node::{Entry, Node, NodePointer, node_checksum};
use super::pool::{Pending, Pool};
use crate::config::ClassId;
use crate::qos::Tag;

/// The extents of about 200 MiB, and less than a seek's time on a hard disk.
const PREFETCHED_LEAVES: usize = 16;

/// With the checksum in it, a key cannot name what an address held before.
type CacheKey = (Address, u64);

fn cache_key(pointer: &NodePointer) -> CacheKey {
    (pointer.copies[0][0], pointer.checksum)
}

/// Reads the nodes of one tree, whichever root they hang from.
pub struct Tree {
    pool: Arc<Pool>,
    cache: Mutex<FairCache<CacheKey, Arc<Node>>>,
    /// The lowest keys of nodes that the next checkpoint writes anew, to heal or to move them.
    to_rewrite: Mutex<BTreeSet<Bytes>>,
    changed: Arc<Event>,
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

impl Tree {
    /// `changed` is told when the tree comes to need a checkpoint.
    pub fn new(pool: Arc<Pool>, cached_nodes: usize, changed: Arc<Event>) -> Self {
        Self {
            pool,
            cache: Mutex::new(FairCache::new(cached_nodes)),
            to_rewrite: Mutex::default(),
            changed,
        }
    }

    pub async fn get(
        &self,
        tag: Tag,
        root: Option<NodePointer>,
        key: &[u8],
    ) -> Result<Option<Bytes>> {
        let Some(root) = root else { return Ok(None) };
        let (leaf, _) = self.leaf_for(tag, &root, key).await?;
        Ok(leaf.search(key).ok().map(|index| leaf.value(index)))
    }

    /// The first `limit` entries within `keys`.
    pub async fn scan(
        &self,
        tag: Tag,
        root: Option<NodePointer>,
        keys: &Range<Key>,
        limit: usize,
    ) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        let Some(root) = root else { return Ok(entries) };
        let mut resume: Option<Bytes> = None;
        loop {
            let from = resume.as_deref().unwrap_or(&keys.start);
            let (leaf, next) = self.leaf_for(tag, &root, from).await?;
            let first = leaf.search(from).unwrap_or_else(|index| index);
            let within = (first..leaf.len()).take_while(|index| leaf.key(*index) < &keys.end[..]);
            entries.extend(
                within
                    .take(limit - entries.len())
                    .map(|index| leaf.entry(index)),
            );
            resume = next.filter(|next| entries.len() < limit && next[..] < keys.end[..]);
            if resume.is_none() {
                return Ok(entries);
            }
        }
    }

    /// Caches the first leaves within `keys`, for a caller that will pass through them all. They
    /// mostly lie side by side, and read one at a time each would cost a seek there and one back.
    pub async fn prefetch(&self, tag: Tag, root: &NodePointer, keys: &Range<Key>) -> Result<()> {
        let mut branch = self.node(tag, root, None).await?;
        while branch.level() > 1 {
            let child = branch.child(branch.child_for(&keys.start));
            branch = self.node(tag, &child, Some(branch.level() - 1)).await?;
        }
        if branch.level() == 0 {
            return Ok(());
        }
        let within = branch.child_for(&keys.start)..=branch.child_for(&keys.end);
        let leaves = within
            .take(PREFETCHED_LEAVES)
            .map(|index| branch.child(index));
        let is_cached = |leaf| self.cache.lock().get(&cache_key(&leaf)).is_some();
        if leaves.clone().take(2).all(is_cached) {
            return Ok(());
        }
        let fetches: Vec<_> = leaves.map(|leaf| (self.fetch(tag, &leaf), leaf)).collect();
        for (fetch, leaf) in fetches {
            self.finish_fetch(tag, &leaf, Some(0), fetch).await?;
        }
        Ok(())
    }

    /// Calls `visit` for every node, and reads no leaf but a root.
    pub async fn visit_nodes(
        &self,
        tag: Tag,
        root: Option<NodePointer>,
        mut visit: impl FnMut(Child),
    ) -> Result<()> {
        let Some(pointer) = root else { return Ok(()) };
        let root = self.node(tag, &pointer, None).await?;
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
            let branch = self.node(tag, &pointer, Some(level)).await?;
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

    /// The leaf that `key` belongs in, and the lowest key of the next leaf.
    async fn leaf_for(
        &self,
        tag: Tag,
        root: &NodePointer,
        key: &[u8],
    ) -> Result<(Arc<Node>, Option<Bytes>)> {
        let mut node = self.node(tag, root, None).await?;
        let mut next = None;
        while node.level() > 0 {
            let index = node.child_for(key);
            let child = self
                .node(tag, &node.child(index), Some(node.level() - 1))
                .await?;
            let parent = std::mem::replace(&mut node, child);
            if index + 1 < parent.len() {
                next = Some((parent, index + 1));
            }
        }
        Ok((node, next.map(|(parent, index)| parent.entry(index).0)))
    }

    pub async fn node(
        &self,
        tag: Tag,
        pointer: &NodePointer,
        level: Option<u8>,
    ) -> Result<Arc<Node>> {
        self.finish_fetch(tag, pointer, level, self.fetch(tag, pointer))
            .await
    }

    pub fn fetch(&self, tag: Tag, pointer: &NodePointer) -> NodeRead {
        let cached = self.cache.lock().get(&cache_key(pointer)).cloned();
        cached.map_or_else(
            || NodeRead::Reading(self.start_copy(tag, pointer, 0)),
            NodeRead::Cached,
        )
    }

    pub async fn finish_fetch(
        &self,
        tag: Tag,
        pointer: &NodePointer,
        level: Option<u8>,
        fetch: NodeRead,
    ) -> Result<Arc<Node>> {
        let node = match fetch {
            NodeRead::Cached(node) => node,
            NodeRead::Reading(reads) => {
                let node = Arc::new(match self.finish_copy(pointer, 0, reads).await {
                    Ok(node) => node,
                    Err(error) => Box::pin(self.fall_back(tag, pointer, error)).await?,
                });
                self.remember(tag.class, pointer, node.clone());
                node
            }
        };
        // Levels fall on the way down, so no damage can make a loop.
        if level.is_some_and(|level| level != node.level()) {
            return Err(Error::damaged(format!(
                "the tree node at {} is at the wrong level",
                pointer.copies[0][0]
            )));
        }
        Ok(node)
    }

    /// Reads one copy from the device, whatever the cache holds.
    pub async fn read_copy(&self, tag: Tag, pointer: &NodePointer, copy: usize) -> Result<Node> {
        self.finish_copy(pointer, copy, self.start_copy(tag, pointer, copy))
            .await
    }

    async fn fall_back(&self, tag: Tag, pointer: &NodePointer, first_error: Error) -> Result<Node> {
        let node = self.read_copy(tag, pointer, 1).await.map_err(|_| {
            Error::damaged(format!(
                "neither copy of the tree node at {} can be read",
                pointer.copies[0][0]
            ))
        })?;
        log::warn!(
            "{first_error}; using the node's second copy, which the next checkpoint restores it from"
        );
        self.rewrite_later(node.key(0));
        Ok(node)
    }

    fn start_copy(&self, tag: Tag, pointer: &NodePointer, copy: usize) -> Vec<Pending<Bytes>> {
        spans_of(pointer.copies[copy])
            .iter()
            .map(|span| self.pool.read(tag, span))
            .collect()
    }

    pub fn remember(&self, class: ClassId, pointer: &NodePointer, node: Arc<Node>) {
        self.cache.lock().insert(class, cache_key(pointer), node);
    }

    pub fn resize_cache(&self, nodes: usize) {
        self.cache.lock().resize(nodes);
    }

    pub fn forget(&self, pointer: &NodePointer) {
        self.cache.lock().remove(&cache_key(pointer));
    }

    /// Has the next checkpoint write anew every node on the way to `key`.
    pub fn rewrite_later(&self, key: &[u8]) {
        self.to_rewrite.lock().insert(Bytes::copy_from_slice(key));
        self.changed.notify(usize::MAX);
    }

    pub fn wants_rewrite(&self) -> bool {
        !self.to_rewrite.lock().is_empty()
    }

    async fn finish_copy(
        &self,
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
            self.pool.note_wrong_checksum(pointer.copies[copy][0]);
            return Err(Error::damaged(format!(
                "a copy of the tree node at {} fails its checksum",
                pointer.copies[copy][0]
            )));
        }
        Node::decode(bytes)
    }
}
