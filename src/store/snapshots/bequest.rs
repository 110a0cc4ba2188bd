//! What one commit leaves to snapshots. It is decided only within the commit, since a snapshot can
//! come or go while the commit waits.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::catalog::Catalog;
use crate::config::ClassId;
use crate::store::error::Result;
use crate::store::journal::Index;
use crate::store::layout::era::Era;
use crate::store::layout::extent::{CHECKSUM_BYTES, Extent};
use crate::store::layout::key;
use crate::store::layout::object::{ObjectId, ObjectRecord};
use crate::store::layout::past::{self, Lifetime};
use crate::store::layout::record::{Change, Record};
use crate::store::layout::weight::{counted_for_past_extent, past_entry_bytes};

/// More than an object's record and its listing take in the past.
pub const PAST_RECORD_BYTES: usize = 228;
/// More than an extent without its checksums, with its listing and its sum, takes in the log.
const PAST_EXTENT_BYTES: usize = 130;
/// More than the clock takes in the log.
const CLOCK_BYTES: usize = 64;

/// When the extents that a commit takes away have ceased to be their file's.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Ending {
    /// At the commit. New extents are born then too.
    #[default]
    Now,
    /// When their replacement was written to the cache, or their file lost its last name.
    In(Era),
    /// They have not: their content is at a new place, and snapshots will find it there.
    Moved,
}

#[derive(Default)]
pub struct Bequest {
    pub ending: Ending,
    /// The commit was prepared for this era, and must not be made in another.
    pub only_in: Option<Era>,
    /// The one object whose extents change.
    pub object: ObjectId,
    pub lost: Vec<Extent>,
    /// An extent that waits for its era.
    pub unborn: Option<Box<Extent>>,
    /// The blocks in the past that the commit frees.
    pub swept_blocks: u64,
    items: Vec<ItemChange>,
}

/// An item of a table that is put or deleted, of an object that some snapshot has or had.
struct ItemChange {
    key: Bytes,
    /// With its era, if a snapshot may have it.
    old: Option<(Bytes, Era)>,
    is_put: bool,
}

impl Bequest {
    /// Finds the items that `record` replaces. Nobody else may change them until the commit.
    pub async fn look_up_items(
        &mut self,
        catalog: &Catalog,
        index: &Index,
        class: ClassId,
        record: &Record,
    ) -> Result<()> {
        let changes = record
            .changes()
            .into_iter()
            .filter_map(|change| match change {
                Change::Put { key, .. } => Some((key, true)),
                Change::Delete { key } => Some((key, false)),
                _ => None,
            });
        self.items.clear();
        for (key, is_put) in changes.collect::<BTreeMap<_, _>>() {
            let (object, table, _) = key::split(&key).expect("a record has only whole keys");
            if !key::is_table(table) || object > catalog.clock().last_object {
                continue;
            }
            let old = match catalog.oldest_with(object) {
                Some(oldest) => old_item(index, class, &key, oldest).await?,
                // A birth that it may have from earlier is as good as a new one.
                None if is_put => continue,
                None => None,
            };
            self.items.push(ItemChange { key, old, is_put });
        }
        Ok(())
    }

    /// No less than [`Self::settle`] adds to a record.
    pub fn most_bytes(&self) -> usize {
        let of_extent = |extent: &Extent| {
            PAST_EXTENT_BYTES
                + extent
                    .span()
                    .map_or(0, |_| extent.len() as usize * CHECKSUM_BYTES)
        };
        let of_item = |ItemChange { key, old, .. }: &ItemChange| {
            let value_bytes = old.as_ref().map_or(0, |(value, _)| value.len());
            2 * past_entry_bytes(key.len(), 0) + value_bytes
        };
        let extents = self.lost.iter().chain(self.unborn.as_deref());
        CLOCK_BYTES
            + extents
                .map(of_extent)
                .chain(self.items.iter().map(of_item))
                .sum::<usize>()
    }

    /// What the volume would have to count more after the commit, as things stand: bytes of items,
    /// and blocks that both a snapshot and a new extent take.
    pub fn growth(&self, catalog: &Catalog) -> (u64, u64) {
        let died = self.died(catalog.era());
        let is_held = |born| died.is_some_and(|died| catalog.lifetime(born, died).is_some());
        let items = self.items.iter().filter_map(|ItemChange { key, old, .. }| {
            let (value, _) = old.as_ref().filter(|(_, born)| is_held(*born))?;
            Some(past_entry_bytes(key.len(), value.len()) as u64)
        });
        let extents = || (self.lost.iter()).filter(|it| it.data.is_some() && is_held(it.born));
        let bytes = extents().map(|extent| counted_for_past_extent(extent.len()));
        let doubled = (extents())
            .filter_map(|extent| extent.clipped(&self.unborn.as_ref()?.blocks))
            .map(|extent| extent.len());
        (items.chain(bytes).sum(), doubled.sum())
    }

    /// The blocks that the commit would free for good, as things stand.
    pub fn freed_blocks(&self, catalog: &Catalog) -> u64 {
        let died = self.died(catalog.era()).filter(|_| self.unborn.is_none());
        let is_freed = |it: &&Extent| {
            died.is_some_and(|died| it.data.is_none() || catalog.lifetime(it.born, died).is_none())
        };
        self.lost
            .iter()
            .filter(is_freed)
            .map(Extent::len)
            .fold(0, u64::saturating_add)
    }

    /// Frees each thing that is lost, or moves it into the past. Gives the blocks that it has moved.
    /// `unlinked_in` is the era since which [the object](Self::object) has had no name, if so.
    pub fn settle(self, catalog: &Catalog, record: &mut Record, unlinked_in: Option<Era>) -> u64 {
        let (era, mut held_blocks) = (catalog.era(), 0);
        let died = (self.died(era)).map(|died| died.min(unlinked_in.unwrap_or(era)));
        for extent in &self.lost {
            let lifetime = died.and_then(|died| catalog.lifetime(extent.born, died));
            match (extent.span(), lifetime) {
                (None, _) => record.count(0, -(extent.len() as i64)),
                (Some(span), None) if span.is_empty() => {}
                (Some(span), None) => record.mark_free(&span),
                (Some(_), Some(lifetime)) => {
                    let key = key::extent(self.object, extent.blocks.end);
                    hold(record, &key, &extent.encode(), lifetime);
                    catalog.book_held(record, lifetime, extent.len());
                    held_blocks += extent.len();
                }
            }
        }
        if held_blocks + self.swept_blocks > 0 {
            catalog.book_total(record, held_blocks, self.swept_blocks);
        }
        if let Some(extent) = self.unborn {
            let key = key::extent(self.object, extent.blocks.end);
            record.put(&key, &extent.born_in(era).encode());
        }
        for ItemChange { key, old, is_put } in self.items {
            if let Some(((value, born), died)) = old.zip(died)
                && let Some(lifetime) = catalog.lifetime(born, died)
            {
                hold(record, &key, &value, lifetime);
            }
            match is_put {
                true => record.put(&past::birth_key(&key), &era.encode()),
                false => record.delete(&past::birth_key(&key)),
            }
        }
        held_blocks
    }

    /// Keeps the record that `object` had until the era `died`, if a snapshot has it.
    pub fn settle_record(
        catalog: &Catalog,
        record: &mut Record,
        object: ObjectId,
        (old, died): (ObjectRecord, Era),
    ) {
        if let Some(lifetime) = catalog.lifetime(old.born, died) {
            hold(record, &key::record(object), &old.encode(), lifetime);
        }
    }

    fn died(&self, era: Era) -> Option<Era> {
        match self.ending {
            Ending::Now => Some(era),
            Ending::In(died) => Some(died),
            Ending::Moved => None,
        }
    }
}

/// The item with its era. One that has no birth is as old as its object, and so as `oldest`.
async fn old_item(
    index: &Index,
    class: ClassId,
    key: &[u8],
    oldest: Era,
) -> Result<Option<(Bytes, Era)>> {
    let Some(value) = index.get(class, key).await? else {
        return Ok(None);
    };
    let birth = index.get(class, &past::birth_key(key)).await?;
    let born = birth.map_or(Ok(oldest), |mut birth| Era::decode(&mut birth))?;
    Ok(Some((value, born)))
}

fn hold(record: &mut Record, key: &[u8], value: &[u8], lifetime: Lifetime) {
    record.put(&past::past_key(key, lifetime), value);
    record.put(&past::listing_key(key, lifetime), &[]);
}
