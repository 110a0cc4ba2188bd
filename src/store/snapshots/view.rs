//! The items of one object as a snapshot has them.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use super::catalog::Catalog;
use crate::qos::Tag;
use crate::store::error::{Error, Result};
use crate::store::journal::Index;
use crate::store::layout::era::Era;
use crate::store::layout::extent::{END_BLOCK, Extent, MAX_DATA_BLOCKS};
use crate::store::layout::key::{self, EXTENTS, Key, PREFIX_BYTES, RECORD, key_after};
use crate::store::layout::node::Entry;
use crate::store::layout::object::{ObjectId, ObjectRecord};
use crate::store::layout::past::{self, Lifetime, birth_key, past_prefix};

/// Each step passes at most so many versions of one item before it jumps to the right one.
const STEP_ITEMS: Range<usize> = 4..256;
/// More than the most snapshots can have of the blocks that one extent covers.
const MOST_STEP_ITEMS: usize = 1 << 23;

pub struct View<'a> {
    catalog: &'a Catalog,
    index: &'a Index,
    id: ObjectId,
    snapshot: Era,
    /// Its id in the present.
    pub object: ObjectId,
}

/// Where a scan goes on: among the keys of the present, and among those of the past.
type Resume = (Key, Key);

impl<'a> View<'a> {
    /// `None` for an object of the present.
    pub fn of(catalog: &'a Catalog, index: &'a Index, id: ObjectId) -> Result<Option<Self>> {
        let Some((slot, object)) = past::slot_and_object(id) else {
            return Ok(None);
        };
        let snapshot = catalog.in_slot(slot).filter(|_| object != key::VOLUME);
        let (snapshot, _) = snapshot.ok_or(Error::NoSuchObject(id.0))?;
        Ok(Some(Self {
            catalog,
            index,
            id,
            snapshot,
            object,
        }))
    }

    /// Its `born` is the snapshot's number, and its parent is in the snapshot too.
    pub async fn record(&self, tag: Tag) -> Result<ObjectRecord> {
        let stored = self.get(tag, &key::record(self.object)).await?;
        let mut record = ObjectRecord::decode(&stored.ok_or(Error::NoSuchObject(self.id.0))?)?;
        record.born = self.snapshot;
        record.attributes.parent = match self.object {
            ObjectId::ROOT => ObjectId::SNAPSHOTS,
            _ => past::beside(self.id, record.attributes.parent),
        };
        Ok(record)
    }

    pub async fn get(&self, tag: Tag, key: &[u8]) -> Result<Option<Bytes>> {
        let found = self.scan(tag, key.to_vec()..key_after(key), 1).await?.pop();
        Ok(found.map(|(_, value)| value))
    }

    /// The first `limit` items within `keys`, which are of one table, with their keys of the present.
    /// It is not for extents, whose keys can change between two of its steps.
    pub async fn scan(&self, tag: Tag, keys: Range<Key>, limit: usize) -> Result<Vec<Entry>> {
        let (mut from, mut found) = (at(keys.start), Vec::new());
        while from.0 < keys.end && found.len() < limit {
            let step = (limit - found.len()).clamp(STEP_ITEMS.start, STEP_ITEMS.end);
            let (visible, resume) = self.step(tag, &from, &keys.end, step).await?;
            found.extend(visible);
            from = (from.0.max(resume.0), resume.1);
        }
        found.truncate(limit);
        Ok(found)
    }

    /// The first `limit` extents that overlap `blocks`. Preallocated ones may be left out.
    ///
    /// A commit can split or join extents between two steps. So each step starts at the first block
    /// that is still in doubt, and settles only those that no later extent can reach back to.
    pub async fn extents(
        &self,
        tag: Tag,
        blocks: &Range<u64>,
        limit: usize,
    ) -> Result<Vec<Extent>> {
        let end = key::extent(self.object, blocks.end.min(END_BLOCK) + MAX_DATA_BLOCKS);
        let (mut block, mut step) = (blocks.start, limit.clamp(STEP_ITEMS.start, STEP_ITEMS.end));
        let mut found: Vec<Extent> = Vec::new();
        while block < blocks.end && found.len() < limit {
            let from = at(key::extent(self.object, block + 1));
            let (visible, (reached, _)) = self.step(tag, &from, &end, step).await?;
            for (key, value) in visible {
                let unseen = found.last().map_or(0, |last| last.blocks.end)..u64::MAX;
                found.extend(Extent::decode(&key, value)?.clipped(&unseen));
            }
            let reached = reached.get(..end.len()).and_then(key::number).unwrap_or(0);
            let last_end = found.last().map_or(0, |last| last.blocks.end);
            match last_end.max(reached.saturating_sub(MAX_DATA_BLOCKS)) {
                _ if key::extent(self.object, reached) >= end => break,
                settled if settled > block => block = settled,
                _ if step >= MOST_STEP_ITEMS => {
                    return Err(Error::damaged("extents are out of order"));
                }
                _ => step *= 4,
            }
        }
        found.retain(|extent| extent.blocks.start < blocks.end);
        found.truncate(limit);
        Ok(found)
    }

    /// Passes up to `step` items in the present, and as many in the past. Gives all that are visible
    /// from `from` up to where the next step would go on.
    async fn step(
        &self,
        tag: Tag,
        from: &Resume,
        end: &Key,
        step: usize,
    ) -> Result<(Vec<Entry>, Resume)> {
        let mut resume = (end.clone(), [&past_prefix(end)[..], &[u8::MAX]].concat());
        let ranges = [
            &(from.0.clone()..end.clone()),
            &(birth_key(&from.0)..birth_key(end)),
            &(from.1.clone()..resume.1.clone()),
        ];
        // Together, since an item that moves between them meanwhile must be seen exactly once.
        let [present, births, earlier] = self.index.scan_together(tag, ranges, step).await?;
        // What a deleted snapshot had alone may have been swept already.
        if self.catalog.in_slot(self.snapshot.slot()).is_none() {
            return Err(Error::NoSuchObject(self.id.0));
        }
        if let Some((last, _)) = present.get(step - 1) {
            resume = resume.min(after(last));
        }
        if let Some(item) = (births.get(step - 1)).and_then(|it| past::item_of_birth(&it.0)) {
            resume = resume.min(after(&item));
        }
        if let Some((last, _)) = earlier.get(step - 1) {
            resume = resume.min(self.resume_after_version(last)?);
        }
        let visible = self.visible(present, births, earlier)?.into_iter();
        let known = visible.filter(|(key, _)| from.0[..] <= key[..] && key[..] < resume.0[..]);
        Ok((known.collect(), resume))
    }

    /// Of an item's versions, only the first that outlived the snapshot can be in it.
    fn resume_after_version(&self, version: &[u8]) -> Result<Resume> {
        let (item, lifetime) = past::split_past(version)?;
        if lifetime.last >= self.snapshot {
            return Ok(after(&item));
        }
        let (last, first) = (self.snapshot, Era::default());
        let candidate = past::past_key(&item, Lifetime { last, first });
        Ok((item, candidate))
    }

    fn visible(
        &self,
        present: Vec<Entry>,
        births: Vec<Entry>,
        earlier: Vec<Entry>,
    ) -> Result<BTreeMap<Bytes, Bytes>> {
        let (births, mut visible) = (BTreeMap::from_iter(births), BTreeMap::new());
        for (key, value) in present {
            let born = match key[PREFIX_BYTES - 1] {
                RECORD => ObjectRecord::decode(&value)?.born,
                EXTENTS => Extent::decode(&key, value.clone())?.born,
                _ => match births.get(&birth_key(&key)[..]) {
                    Some(birth) => Era::decode(&mut &birth[..])?,
                    None => Era::default(),
                },
            };
            if born <= self.snapshot {
                visible.insert(key, value);
            }
        }
        for (version, value) in earlier {
            let (key, lifetime) = past::split_past(&version)?;
            if lifetime.contains(self.snapshot) {
                visible.insert(key.into(), value);
            }
        }
        Ok(visible)
    }
}

fn at(key: Key) -> Resume {
    let past = past_prefix(&key);
    (key, past)
}

fn after(item: &[u8]) -> Resume {
    (key_after(item), [&past_prefix(item)[..], &[1]].concat())
}
