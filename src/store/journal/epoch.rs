//! Everything that changes between two checkpoints.

use std::collections::BTreeMap;

use bytes::Bytes;
use rangemap::RangeSet;

use crate::config::ClassId;
use crate::store::layout::address::{Address, Span, blocks_in};
use crate::store::layout::key;
use crate::store::layout::node::entry_bytes;
use crate::store::layout::past::is_past;
use crate::store::layout::record::Change;
use crate::store::layout::superblock::Totals;
use crate::store::layout::weight::counted_bytes;
use crate::store::space::{Released, Unused};
use crate::store::tree::rebuild::Edits;

/// About what an entry takes in the maps below, besides its bytes.
const OVERHEAD_BYTES: u64 = 112;
/// A discard of less costs the device more than it gains.
pub const MIN_DISCARD_BLOCKS: u64 = 16;

/// A block of data that rode in the log.
#[derive(Clone)]
pub struct CarriedBlock {
    pub data: Bytes,
    /// Pays for writing it to its place.
    pub class: ClassId,
}

/// A released block is not given out again within its epoch, so `used` applies first, then `released`.
#[derive(Default)]
pub struct Epoch {
    pub edits: Edits,
    pub used: RangeSet<Address>,
    pub released: Released,
    /// Who released each span that is worth a discard by itself, by the span's start.
    releasers: BTreeMap<Address, ClassId>,
    /// Data that is only in the log so far. It stays when it is released, for readers on their way
    /// to it.
    pub unwritten: BTreeMap<Address, CarriedBlock>,
    /// A bound on how much the tree grows.
    pub put_bytes: u64,
    /// The part of that which is not counted with blocks, and how many such items were deleted.
    pub item_put_bytes: u64,
    pub item_deletes: u64,
    pub memory_bytes: u64,
    /// Who caused the memory use.
    pub memory_by_class: BTreeMap<ClassId, u64>,
}

impl Epoch {
    /// Applies the changes that were decoded from `encoded_bytes` of records.
    pub fn apply(
        &mut self,
        class: ClassId,
        changes: Vec<Change>,
        encoded_bytes: usize,
        totals: &mut Totals,
    ) {
        // An edit of a key that has one already takes no new entry. Counting it would only bring
        // the checkpoint forward, which in a large tree writes a node for each key.
        let (mut entries, keys_before) = (0, self.edits.len());
        for change in changes {
            entries += usize::from(matches!(
                change,
                Change::Use(_) | Change::Free(_) | Change::Block { .. }
            ));
            match change {
                Change::Put { key, value } => {
                    if let Some((object, ..)) = key::split(&key).filter(|it| !is_past(it.0)) {
                        totals.last_object = totals.last_object.max(object.0);
                    }
                    self.edit(key, Some(value));
                }
                Change::Delete { key } => self.edit(key, None),
                Change::Use(span) => self.used.insert(span),
                Change::Free(span) => {
                    if blocks_in(&span) >= MIN_DISCARD_BLOCKS {
                        self.releasers.insert(span.start, class);
                    }
                    self.released.release(Unused::Data(span));
                }
                Change::Block { address, data } => {
                    self.unwritten.insert(address, CarriedBlock { data, class });
                }
                Change::Count {
                    objects,
                    promised_blocks,
                } => {
                    totals.objects = totals.objects.saturating_add_signed(objects);
                    totals.promised_blocks = totals
                        .promised_blocks
                        .saturating_add_signed(promised_blocks);
                }
            }
        }
        entries += self.edits.len() - keys_before;
        let memory_bytes = encoded_bytes as u64 + entries as u64 * OVERHEAD_BYTES;
        self.memory_bytes += memory_bytes;
        *self.memory_by_class.entry(class).or_default() += memory_bytes;
    }

    pub fn is_empty(&self) -> bool {
        self.memory_bytes == 0
    }

    /// The blocks of `unwritten` that a file still has.
    pub fn blocks_to_write(&self) -> impl Iterator<Item = (Address, CarriedBlock)> {
        let blocks = (self.unwritten.iter()).map(|(address, block)| (*address, block.clone()));
        blocks.filter(|(address, _)| !self.released.spans().contains(address))
    }

    /// Cuts `span` wherever another class released the next long extent, and gives each piece with
    /// the class that pays for its discard. That is `maintenance` if there is no long extent.
    pub fn payers_of_discard(&self, span: &Span) -> Vec<(Span, ClassId)> {
        let mut releasers = self.releasers.range(span.clone());
        let first = releasers.next();
        let mut payer = first.map_or(ClassId::MAINTENANCE, |(_, class)| *class);
        let (mut pieces, mut start) = (Vec::new(), span.start);
        for (&address, &class) in releasers {
            if class != payer {
                pieces.push((start..address, payer));
                (start, payer) = (address, class);
            }
        }
        pieces.push((start..span.end, payer));
        pieces
    }

    /// Each class's part in the changes to the trees, by which it pays for their new nodes.
    pub fn payers_of_nodes(&self) -> BTreeMap<ClassId, u64> {
        let mut parts = self.memory_by_class.clone();
        for block in self.unwritten.values() {
            (parts.entry(block.class)).and_modify(|bytes| *bytes -= block.data.len() as u64);
        }
        parts
    }

    fn edit(&mut self, key: Bytes, value: Option<Bytes>) {
        let sizes = |value: &Option<Bytes>| {
            let bytes = value.as_ref().map(|value| entry_bytes(&key, value));
            bytes.map_or((0, 0), |bytes| (bytes as u64, counted_bytes(&key, bytes)))
        };
        self.item_deletes += u64::from(value.is_none() && !key::is_extent(&key));
        let added = sizes(&value);
        let replaced = sizes(&self.edits.insert(key.clone(), value).flatten());
        self.put_bytes = self.put_bytes + added.0 - replaced.0;
        self.item_put_bytes = self.item_put_bytes + added.1 - replaced.1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_class_pays_for_discarding_its_own_piece_of_a_freed_span() {
        let span = |start, end| Address(start)..Address(end);
        let (modest, lavish, mut epoch) = (ClassId(2), ClassId(3), Epoch::default());
        for (class, start, end) in [(modest, 0, 16), (lavish, 16, 500), (lavish, 500, 900)] {
            let changes = vec![Change::Free(span(start, end))];
            epoch.apply(class, changes, 0, &mut Totals::default());
        }
        assert_eq!(
            epoch.payers_of_discard(&span(0, 900)),
            [(span(0, 16), modest), (span(16, 900), lavish)]
        );
    }
}
