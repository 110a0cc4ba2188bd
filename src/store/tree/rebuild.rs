//! Makes the next version of a tree in one pass from left to right.
//!
//! Subtrees without edits are kept by pointer. The entries of the others run through one queue a
//! level and are packed into new nodes, which splits and merges nodes without a case for either.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;

use super::Tree;
use super::search::{NodeRead, Search};
use crate::qos::Tag;
use crate::store::error::Result;
use crate::store::layout::node::{CAPACITY_BYTES, Entry, Node, NodePointer, entry_bytes};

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

#[derive(Default)]
struct Level {
    entries: VecDeque<Entry>,
    bytes: usize,
}

/// Packs sorted entries into a tree.
pub struct Builder<'a, S> {
    tree: &'a Tree,
    sink: &'a mut S,
    levels: Vec<Level>,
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
        None => builder.merge_leaf(Vec::new(), &edits).await?,
    }
    while let Some(subtree) = to_pass.pop() {
        if subtree.edits.is_empty() && builder.close_levels_up_to(subtree.level).await? {
            let entry = (subtree.lowest_key, subtree.pointer.encode().into());
            builder.push(usize::from(subtree.level) + 1, entry).await?;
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

    pub async fn append(&mut self, item: Entry) -> Result<()> {
        self.sink.resize_item(&item.0, entry_bytes(&item) as i64);
        self.push(0, item).await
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
            self.merge_leaf(
                (0..node.len()).map(|index| node.entry(index)).collect(),
                edits,
            )
            .await?;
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

    async fn merge_leaf(&mut self, old: Vec<Entry>, edits: &[Replacement<'_>]) -> Result<()> {
        let mut old = old.into_iter().peekable();
        for (key, value) in edits {
            while let Some(entry) = old.next_if(|(old_key, _)| old_key < *key) {
                self.push(0, entry).await?;
            }
            if let Some(replaced) = old.next_if(|(old_key, _)| old_key == *key) {
                self.sink.resize_item(key, -(entry_bytes(&replaced) as i64));
            }
            if let Some(value) = value {
                self.append(((*key).clone(), (*value).clone())).await?;
            }
        }
        for entry in old {
            self.push(0, entry).await?;
        }
        Ok(())
    }

    async fn push(&mut self, mut level: usize, mut entry: Entry) -> Result<()> {
        loop {
            if self.levels.len() <= level {
                self.levels.resize_with(level + 1, Level::default);
            }
            let queue = &mut self.levels[level];
            queue.bytes += entry_bytes(&entry);
            queue.entries.push_back(entry);
            // Enough for two nodes stays behind, so that the last ones of a run can be evened out.
            if queue.bytes < FILL_BYTES + 2 * MIN_FILL_BYTES {
                return Ok(());
            }
            entry = self.pack(level, FILL_BYTES).await?;
            level += 1;
        }
    }

    /// Makes a node of about `wanted_bytes` from the front of a queue, and gives its parent's entry.
    async fn pack(&mut self, level: usize, wanted_bytes: usize) -> Result<Entry> {
        let queue = &mut self.levels[level];
        let (mut entries, mut bytes) = (Vec::new(), 0);
        while let Some(entry) = queue.entries.pop_front_if(|entry| {
            bytes < wanted_bytes && bytes + entry_bytes(entry) <= CAPACITY_BYTES
        }) {
            bytes += entry_bytes(&entry);
            entries.push(entry);
        }
        queue.bytes -= bytes;
        let encoded = Node::encode(level as u8, &entries);
        let pointer = self.sink.store(encoded.clone()).await?;
        self.tree.remember(
            self.sink.tag().class,
            &pointer,
            Arc::new(Node::decode(encoded)?),
        );
        Ok((
            Bytes::copy_from_slice(&entries[0].0),
            pointer.encode().into(),
        ))
    }

    async fn close(&mut self, level: usize) -> Result<()> {
        while let bytes @ 1.. = self.levels[level].bytes {
            // Only at the end of the tree is there no even part. Appends fill the short node there.
            let wanted_bytes = even_part(bytes).unwrap_or(FILL_BYTES);
            let entry = self.pack(level, wanted_bytes).await?;
            self.push(level + 1, entry).await?;
        }
        Ok(())
    }

    /// Empties the queues that come before a kept subtree. False if one would make underfull nodes.
    async fn close_levels_up_to(&mut self, top: u8) -> Result<bool> {
        for level in 0..=usize::from(top) {
            match self.levels.get(level).map_or(0, |queue| queue.bytes) {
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
            let queued: usize = self.levels.iter().map(|queue| queue.entries.len()).sum();
            if let (1.., 1, Some((_, pointer))) =
                (level, queued, self.levels[level].entries.front())
            {
                return Ok(Some(NodePointer::decode(&mut &pointer[..])?));
            }
            self.close(level).await?;
            level += 1;
        }
        Ok(None)
    }
}
