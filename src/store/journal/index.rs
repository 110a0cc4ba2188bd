//! The items as they are now: the open epoch, over the one being checkpointed, over the tree.
//!
//! Every look-up of a call or a job passes through here, so this is where its class pays. The nodes
//! that it lacks are read in the class's queue, and a long run of look-ups gives way to other work.

use std::ops::{Bound, Range};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::{RwLock, RwLockReadGuard};

use super::epoch::Epoch;
use crate::config::ClassId;
use crate::qos::{Tag, Urgency};
use crate::runtime::{count_look_ups, give_way};
use crate::store::error::Result;
use crate::store::layout::address::{Address, Span};
use crate::store::layout::key::Key;
use crate::store::layout::node::{Entry, NodePointer};
use crate::store::layout::record::Change;
use crate::store::layout::superblock::Totals;
use crate::store::tree::Tree;
use crate::store::tree::search::{ENTRIES_PER_LOOK_UP, Search};

/// A scan that has to pass more deleted keys than this is long work, and gives way first.
const FEW_DELETED_KEYS: usize = 1024;

pub struct Index {
    pub tree: Arc<Tree>,
    view: RwLock<View>,
}

pub struct View {
    pub open: Epoch,
    pub frozen: Option<Arc<Epoch>>,
    pub root: Option<NodePointer>,
    pub totals: Totals,
}

impl View {
    /// The newest first.
    pub fn epochs(&self) -> impl Iterator<Item = &Epoch> {
        std::iter::once(&self.open).chain(self.frozen.as_deref())
    }

    /// The first `limit` items within `keys`, given those of the tree there. `None` if more than
    /// `most_deleted` deleted keys lie among them.
    fn overlay(
        &self,
        stored: &[Entry],
        keys: (Bound<&[u8]>, Bound<&[u8]>),
        limit: usize,
        most_deleted: usize,
    ) -> Option<Vec<Entry>> {
        let mut layers: Vec<_> = self
            .epochs()
            .map(|epoch| epoch.edits.range::<[u8], _>(keys).peekable())
            .collect();
        let (stored_count, mut stored) = (stored.len(), stored.iter().peekable());
        let (mut entries, mut deleted) = (Vec::new(), 0);
        while entries.len() < limit && deleted <= most_deleted {
            let edited = layers.iter_mut().filter_map(|layer| Some(layer.peek()?.0));
            let Some(key) = edited.chain(stored.peek().map(|(key, _)| key)).min() else {
                break;
            };
            let mut value = stored
                .next_if(|entry| entry.0 == key)
                .map(|(_, value)| value);
            for layer in layers.iter_mut().rev() {
                if let Some((_, edit)) = layer.next_if(|edit| edit.0 == key) {
                    value = edit.as_ref();
                }
            }
            match value {
                Some(value) => entries.push((key.clone(), value.clone())),
                None => deleted += 1,
            }
        }
        // The search has counted the stored ones.
        count_look_ups(
            (entries.len() + deleted).saturating_sub(stored_count) / ENTRIES_PER_LOOK_UP,
        );
        (deleted <= most_deleted).then_some(entries)
    }
}

// A checkpoint may free a node while a reader is on its way to it. The read then fails its checksum,
// so each look-up starts again if the root has moved, and no reader can hold a checkpoint up.
impl Index {
    pub fn new(tree: Arc<Tree>, root: Option<NodePointer>, totals: Totals) -> Self {
        Self {
            tree,
            view: RwLock::new(View {
                open: Epoch::default(),
                frozen: None,
                root,
                totals,
            }),
        }
    }

    pub fn view(&self) -> RwLockReadGuard<'_, View> {
        self.view.read()
    }

    pub fn get(&self, class: ClassId, key: &[u8]) -> impl Future<Output = Result<Option<Bytes>>> {
        self.get_with(in_turn(class), key)
    }

    /// As [`Self::get`], with `tag` on the reads of nodes.
    pub async fn get_with(&self, tag: Tag, key: &[u8]) -> Result<Option<Bytes>> {
        loop {
            give_way(tag.class.0).await;
            let search = Search::new(&self.tree, tag);
            let root = {
                let view = self.view();
                if let Some(value) = view.epochs().find_map(|epoch| epoch.edits.get(key)) {
                    return Ok(value.clone());
                }
                view.root
            };
            let found = search.get(root, key).await;
            if found.is_ok() || self.view().root == root {
                return found;
            }
        }
    }

    /// The first `limit` items within `keys`, all as of one moment.
    pub fn scan(
        &self,
        class: ClassId,
        keys: &Range<Key>,
        limit: usize,
    ) -> impl Future<Output = Result<Vec<Entry>>> {
        self.scan_with(in_turn(class), keys, limit)
    }

    /// As [`Self::scan`], with `tag` on the reads of nodes.
    pub async fn scan_with(&self, tag: Tag, keys: &Range<Key>, limit: usize) -> Result<Vec<Entry>> {
        let [entries] = self.scan_together(tag, [keys], limit).await?;
        Ok(entries)
    }

    /// The first `limit` items within each of `ranges`, all as of the same moment.
    pub async fn scan_together<const N: usize>(
        &self,
        tag: Tag,
        ranges: [&Range<Key>; N],
        limit: usize,
    ) -> Result<[Vec<Entry>; N]> {
        let (mut wanted, mut most_deleted) = (limit.max(1), FEW_DELETED_KEYS);
        'again: loop {
            give_way(tag.class.0).await;
            let (search, root) = (Search::new(&self.tree, tag), self.view().root);
            let mut found = [const { Vec::new() }; N];
            for index in 0..N {
                found[index] = match search.scan(root, ranges[index], wanted).await {
                    Err(_) if self.view().root != root => continue 'again,
                    stored => stored?,
                };
            }
            let view = self.view();
            if view.root != root {
                continue;
            }
            for (stored, keys) in found.iter_mut().zip(ranges) {
                let cut_at = stored.last().filter(|_| stored.len() == wanted);
                let end = cut_at.map_or(Bound::Excluded(&keys.end[..]), |(last, _)| {
                    Bound::Included(&last[..])
                });
                let within = (Bound::Included(&keys.start[..]), end);
                match view.overlay(stored, within, limit, most_deleted) {
                    Some(entries) if entries.len() == limit || cut_at.is_none() => {
                        *stored = entries;
                        continue;
                    }
                    Some(_) => wanted = wanted.saturating_mul(4),
                    None => most_deleted = usize::MAX,
                }
                continue 'again;
            }
            return Ok(found);
        }
    }

    /// Prepares for scans that go through `keys` bit by bit. Those report any error.
    pub async fn prefetch(&self, class: ClassId, keys: &Range<Key>) {
        let (search, root) = (Search::new(&self.tree, in_turn(class)), self.view().root);
        if let Some(root) = root {
            drop(search.prefetch(&root, keys).await);
        }
    }

    /// The blocks of `span` that are only in the log so far, in order.
    pub fn unwritten(&self, span: &Span) -> Vec<(Address, Bytes)> {
        let view = self.view();
        let found = view
            .epochs()
            .flat_map(|epoch| epoch.unwritten.range(span.clone()));
        let mut blocks: Vec<_> = found
            .map(|(address, block)| (*address, block.data.clone()))
            .collect();
        blocks.sort_by_key(|(address, _)| *address);
        blocks
    }

    pub fn apply(&self, class: ClassId, changes: Vec<Change>, encoded_bytes: usize) {
        let view = &mut *self.view.write();
        view.open
            .apply(class, changes, encoded_bytes, &mut view.totals);
    }

    /// Ends the open epoch, for a checkpoint to write.
    pub fn freeze(&self) -> (Arc<Epoch>, Totals) {
        let view = &mut *self.view.write();
        debug_assert!(view.frozen.is_none(), "two checkpoints are under way");
        let epoch = Arc::new(std::mem::take(&mut view.open));
        view.frozen = Some(epoch.clone());
        (epoch, view.totals)
    }

    /// Puts the tree that has the frozen epoch in its place.
    pub fn install(&self, root: Option<NodePointer>) {
        let view = &mut *self.view.write();
        debug_assert!(view.frozen.is_some(), "no checkpoint is under way");
        (view.root, view.frozen) = (root, None);
    }
}

pub fn in_turn(class: ClassId) -> Tag {
    Tag::new(class, Urgency::Awaited)
}
