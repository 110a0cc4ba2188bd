//! What is left of a tree, under the changes of the log and of a repair that is not written yet.

use std::collections::VecDeque;
use std::ops::{Bound, Range};
use std::sync::Arc;

use bytes::Bytes;
use rangemap::RangeSet;

use super::TAG;
use super::nodes::Which;
use crate::store::Result;
use crate::store::core::Core;
use crate::store::layout::key::{Key, key_after};
use crate::store::layout::node::Entry;
use crate::store::tree::rebuild::Edits;
use crate::store::tree::search::Search;

/// A look at a small table should not copy out a whole node.
const FIRST_BATCH: usize = 2;
const LARGEST_BATCH: usize = 512;

pub struct Items {
    pub core: Arc<Core>,
    pub which: Which,
    /// These keys read as if the tree had none of them.
    pub lost: RangeSet<Key>,
    pub edits: Edits,
}

impl Items {
    pub async fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        match self.edits.get(key) {
            Some(edit) => Ok(edit.clone()),
            None if self.lost.contains(&key.to_vec()) => Ok(None),
            None => {
                let search = Search::new(self.which.tree(&self.core), TAG);
                search.get(self.which.root(&self.core), key).await
            }
        }
    }

    pub fn put(&mut self, key: &[u8], value: &[u8]) {
        self.edits.insert(
            Bytes::copy_from_slice(key),
            Some(Bytes::copy_from_slice(value)),
        );
    }

    pub fn delete(&mut self, key: &[u8]) {
        self.edits.insert(Bytes::copy_from_slice(key), None);
    }

    /// Some items from the start of `keys`, and the key below which those are all.
    async fn batch(&self, keys: &Range<Key>, limit: usize) -> Result<(VecDeque<Entry>, Key)> {
        let (mut stored, mut end) = (Vec::new(), keys.end.clone());
        if let Some(readable) = self.lost.gaps(keys).next() {
            let (tree, root) = (self.which.tree(&self.core), self.which.root(&self.core));
            stored = Search::new(tree, TAG).scan(root, &readable, limit).await?;
            end = stored
                .get(limit - 1)
                .map_or(readable.end, |(last, _)| key_after(last));
        }
        let edits = self
            .edits
            .range::<[u8], _>((Bound::Included(&keys.start[..]), Bound::Excluded(&end[..])));
        let edits: Vec<_> = edits
            .take(limit)
            .map(|(key, value)| (key.clone(), value.clone()))
            .collect();
        if let Some((last, _)) = edits.get(limit - 1) {
            end = key_after(last);
            stored.retain(|(key, _)| key <= last);
        }
        if edits.is_empty() {
            return Ok((stored.into(), end));
        }
        let mut merged: Edits = stored
            .into_iter()
            .map(|(key, value)| (key, Some(value)))
            .collect();
        merged.extend(edits);
        Ok((
            merged
                .into_iter()
                .filter_map(|(key, value)| Some((key, value?)))
                .collect(),
            end,
        ))
    }
}

/// Goes through items in order. It may miss an edit that is made ahead of it meanwhile.
pub struct Cursor {
    unread: Range<Key>,
    read: VecDeque<Entry>,
    batch: usize,
}

impl Cursor {
    pub(super) fn over(keys: Range<Key>) -> Self {
        Self {
            unread: keys,
            read: VecDeque::new(),
            batch: FIRST_BATCH,
        }
    }

    pub(super) async fn next_in(&mut self, items: &Items) -> Result<Option<Entry>> {
        while self.read.is_empty() && !self.unread.is_empty() {
            (self.read, self.unread.start) = items.batch(&self.unread, self.batch).await?;
            self.batch = LARGEST_BATCH.min(4 * self.batch);
        }
        Ok(self.read.pop_front())
    }
}
