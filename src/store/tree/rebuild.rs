//! Makes the next version of a tree in one pass from left to right.
//!
//! Subtrees without edits are kept by pointer. The entries of the others run through one queue a
//! level and are packed into new nodes, which splits and merges nodes without a case for either.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use super::Tree;
use super::search::{NodeRead, Search};
use crate::qos::Tag;
use crate::store::error::Result;
use crate::store::layout::node::{CAPACITY_BYTES, EntryQueue, Node, NodePointer, entry_bytes};

/// New values by key; `None` deletes.
pub type Edits = BTreeMap<Bytes, Option<Bytes>>;

/// Room is left in a node, so that the next small edit does not split it.
const FILL_BYTES: usize = CAPACITY_BYTES * 7 / 8;
/// Entries that would leave a node emptier than this take in their right neighbour. The space that
/// is held back for the tree counts on it.
const MIN_FILL_BYTES: usize = CAPACITY_BYTES * 2 / 3;

/// Where new nodes go.
pub trait NodeSink {
    /// The tag for the next read.
    fn tag(&self) -> Tag;
    fn store(&mut self, node: Bytes) -> impl Future<Output = Result<NodePointer>> + Send;
    /// The new tree does not use this node of the old one.
    fn retire(&mut self, pointer: &NodePointer);
    /// An item was added to the tree, or with a negative size taken from it.
    fn resize_item(&mut self, key: &[u8], added_bytes: i64);
}

type Replacement<'a> = (&'a Bytes, Option<&'a Bytes>);

/// A subtree of the old tree that is still to be passed.
struct Subtree<'a> {
    lowest_key: Bytes,
    pointer: NodePointer,
    level: u8,
    edits: &'a [Replacement<'a>],
    fetch: Option<NodeRead>,
}

/// Packs sorted entries into a tree.
pub struct Builder<'a, S> {
    tree: &'a Tree,
    sink: &'a mut S,
    levels: Vec<EntryQueue>,
}

/// The root of the tree that is `root` with `edits`.
pub async fn rebuild(
    tree: &Tree,
    root: Option<NodePointer>,
    edits: &Edits,
    sink: &mut impl NodeSink,
) -> Result<Option<NodePointer>> {
    // Putting a value again is what makes its path be written anew.
    let mut unchanged = Edits::new();
    let to_rewrite = std::mem::take(&mut *tree.to_rewrite.lock());
    for key in to_rewrite
        .into_iter()
        .filter(|key| !edits.contains_key(key))
    {
        let value = Search::new(tree, sink.tag()).get(root, &key).await?;
        unchanged.insert(key, value.map(|value| Bytes::copy_from_slice(&value)));
    }
    let mut edits: Vec<Replacement> = edits
        .iter()
        .chain(&unchanged)
        .map(|(key, value)| (key, value.as_ref()))
        .collect();
    edits.sort_by_key(|(key, _)| *key);
    if edits.is_empty() {
        return Ok(root);
    }

    let mut builder = Builder::new(tree, sink);
    let mut to_pass = Vec::new();
    match root {
        Some(pointer) => {
            let node = builder.search().node(&pointer, None).await?;
            let (lowest_key, level) = (node.entry(0).0, node.level());
            to_pass.push(Subtree {
                lowest_key,
                pointer,
                level,
                edits: &edits,
                fetch: Some(NodeRead::Cached(node)),
            });
        }
        None => {
            for (key, value) in edits
                .iter()
                .filter_map(|(key, value)| Some((key, (*value)?)))
            {
                builder.append(key, value).await?;
            }
        }
    }
    while let Some(subtree) = to_pass.pop() {
        if subtree.edits.is_empty() && builder.close_levels_up_to(subtree.level).await? {
            let level = usize::from(subtree.level) + 1;
            (builder.queue(level)).push(&subtree.lowest_key, &subtree.pointer.encode());
            builder.pack_surplus(level).await?;
        } else {
            to_pass.extend(builder.open(subtree).await?.into_iter().rev());
        }
    }
    builder.finish().await
}

/// What each of the fewest nodes that hold `bytes` gets, unless they would be underfull.
fn even_part(bytes: usize) -> Option<usize> {
    Some(bytes.div_ceil(bytes.div_ceil(CAPACITY_BYTES))).filter(|part| *part >= MIN_FILL_BYTES)
}

impl<'tree, S: NodeSink> Builder<'tree, S> {
    pub fn new(tree: &'tree Tree, sink: &'tree mut S) -> Self {
        Self {
            tree,
            sink,
            levels: Vec::new(),
        }
    }

    pub async fn append(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.sink.resize_item(key, entry_bytes(key, value) as i64);
        self.queue(0).push(key, value);
        self.pack_surplus(0).await
    }

    fn queue(&mut self, level: usize) -> &mut EntryQueue {
        if self.levels.len() <= level {
            self.levels.resize_with(level + 1, EntryQueue::default);
        }
        &mut self.levels[level]
    }

    fn search(&self) -> Search<'tree> {
        Search::new(self.tree, self.sink.tag())
    }

    /// Takes a node apart: a leaf into the lowest queue, a branch into its subtrees.
    async fn open<'a>(&mut self, subtree: Subtree<'a>) -> Result<Vec<Subtree<'a>>> {
        let Subtree {
            pointer,
            level,
            mut edits,
            fetch,
            ..
        } = subtree;
        let search = self.search();
        let fetch = fetch.unwrap_or_else(|| search.fetch(&pointer));
        let node = search.finish_fetch(&pointer, Some(level), fetch).await?;
        self.sink.retire(&pointer);
        if level == 0 {
            self.merge_leaf(&node, edits).await?;
            return Ok(Vec::new());
        }
        let children = (0..node.len()).map(|index| {
            let is_last = index + 1 == node.len();
            let own = edits.partition_point(|(key, _)| is_last || &key[..] < node.key(index + 1));
            let own = edits
                .split_off(..own)
                .expect("a partition point is within the slice");
            let pointer = node.child(index);
            // All at once, so that the elevator can sort the reads.
            let fetch = (!own.is_empty()).then(|| self.search().fetch(&pointer));
            Subtree {
                lowest_key: node.entry(index).0,
                pointer,
                level: level - 1,
                edits: own,
                fetch,
            }
        });
        Ok(children.collect())
    }

    async fn merge_leaf(&mut self, old: &Node, edits: &[Replacement<'_>]) -> Result<()> {
        let mut next = 0;
        for (key, value) in edits {
            let found = old.search(key);
            let (Ok(index) | Err(index)) = found;
            self.queue(0).push_from(old, next..index);
            next = index + usize::from(found.is_ok());
            if found.is_ok() {
                let replaced_bytes = entry_bytes(key, &old.value(index));
                self.sink.resize_item(key, -(replaced_bytes as i64));
            }
            if let Some(value) = value {
                self.append(key, value).await?;
            }
        }
        self.queue(0).push_from(old, next..old.len());
        self.pack_surplus(0).await
    }

    /// Makes full nodes of what the queues from `lowest` up have too much.
    async fn pack_surplus(&mut self, lowest: usize) -> Result<()> {
        // Enough for two nodes stays behind, so that the last ones of a run can be evened out.
        let has_surplus = |queue: &EntryQueue| queue.bytes() >= FILL_BYTES + 2 * MIN_FILL_BYTES;
        while let Some(above) = self.levels[lowest..].iter().position(has_surplus) {
            self.pack(lowest + above, FILL_BYTES).await?;
        }
        Ok(())
    }

    /// Makes a node of about `wanted_bytes` from the front of a queue, and queues its parent's entry.
    async fn pack(&mut self, level: usize, wanted_bytes: usize) -> Result<()> {
        let encoded = self.levels[level].take_node(level as u8, wanted_bytes);
        let node = Arc::new(Node::decode(encoded.clone())?);
        let pointer = self.sink.store(encoded).await?;
        self.queue(level + 1).push(node.key(0), &pointer.encode());
        self.tree.remember(self.sink.tag().class, &pointer, node);
        Ok(())
    }

    async fn close(&mut self, level: usize) -> Result<()> {
        while let bytes @ 1.. = self.levels[level].bytes() {
            // Only at the end of the tree is there no even part. Appends fill the short node there.
            let wanted_bytes = even_part(bytes).unwrap_or(FILL_BYTES);
            self.pack(level, wanted_bytes).await?;
            self.pack_surplus(level + 1).await?;
        }
        Ok(())
    }

    /// Empties the queues that come before a kept subtree. False if one would make underfull nodes.
    async fn close_levels_up_to(&mut self, top: u8) -> Result<bool> {
        for level in 0..=usize::from(top) {
            match self.levels.get(level).map_or(0, EntryQueue::bytes) {
                0 => {}
                bytes if even_part(bytes).is_none() => return Ok(false),
                _ => self.close(level).await?,
            }
        }
        Ok(true)
    }

    pub async fn finish(mut self) -> Result<Option<NodePointer>> {
        let mut level = 0;
        while level < self.levels.len() {
            let is_top = self.levels[level + 1..].iter().all(|it| it.bytes() == 0);
            if let (1.., true, Some(pointer)) = (level, is_top, self.levels[level].only_value()) {
                return Ok(Some(NodePointer::decode(&mut &pointer[..])?));
            }
            self.close(level).await?;
            level += 1;
        }
        Ok(None)
    }
}
