//! Damages a volume's structures and then makes their checksums right, so that tests reach the
//! code behind the checksums.

mod mutate;
mod tests;

use bytes::Bytes;
use fastrand::Rng;

use self::mutate::mutate;
use crate::device::{BLOCK_BYTES, Media};
use crate::store::layout::BLOCK;
use crate::store::layout::address::Address;
use crate::store::layout::batch::{self, Header};
use crate::store::layout::key::{MAX_ITEM_VALUE_BYTES, MAX_KEY_BYTES};
use crate::store::layout::node::{
    CAPACITY_BYTES, Entry, Node, NodePointer, entry_bytes, node_checksum,
};
use crate::store::layout::record::{self, Change, Record};
use crate::store::layout::ring::Ring;
use crate::store::layout::superblock::{COPY_BLOCKS, Superblock, seal};

/// Past this, a record of a carried block holds only file data.
const RECORD_HEAD_BYTES: usize = 200;

struct Forger<'a> {
    /// By device id.
    media: &'a mut [Media],
    superblock: Superblock,
    rng: &'a mut Rng,
}

/// Damages the superblock, a node of either tree, or the log.
pub fn damage(media: &mut [Media], rng: &mut Rng) {
    let (superblock, _) = Superblock::decode(&block_at(&media[0], 0)).unwrap();
    let mut forger = Forger {
        media,
        superblock,
        rng,
    };
    match forger.rng.u32(..10) {
        0 => return forger.damage_superblock(),
        1..3 => {
            forger.superblock.space = forger.superblock.space.map(|root| forger.damage_tree(root))
        }
        3..7 => {
            forger.superblock.items = forger.superblock.items.map(|root| forger.damage_tree(root))
        }
        _ => return forger.damage_log(),
    }
    forger.write_superblocks(|_| {});
}

fn block_at(media: &Media, offset: u64) -> Vec<u8> {
    let mut block = vec![0; BLOCK_BYTES];
    media.read(offset, &mut block);
    block
}

impl Forger<'_> {
    fn read(&self, addresses: impl IntoIterator<Item = Address>) -> Vec<u8> {
        let block =
            |at: Address| block_at(&self.media[usize::from(at.device().0)], at.byte_offset());
        addresses
            .into_iter()
            .map(block)
            .collect::<Vec<_>>()
            .concat()
    }

    fn write(&mut self, addresses: impl IntoIterator<Item = Address>, bytes: &[u8]) {
        for (at, block) in addresses.into_iter().zip(bytes.chunks(BLOCK_BYTES)) {
            self.media[usize::from(at.device().0)].write(at.byte_offset(), block);
        }
    }

    /// `change` sees each device's superblock in turn.
    fn write_superblocks(&mut self, mut change: impl FnMut(&mut [u8])) {
        for member in self.superblock.members.clone() {
            let mut block = self.superblock.encode(member.uuid).to_vec();
            change(&mut block);
            seal(&mut block);
            let near = COPY_BLOCKS.map(|block| Address::new(member.id, block));
            for copy in near.into_iter().chain(member.far_copy()) {
                self.write([copy], &block);
            }
        }
    }

    fn damage_superblock(&mut self) {
        let (seed, is_unanimous) = (self.rng.u64(..), self.rng.u32(..4) > 0);
        let mut rng = Rng::with_seed(seed);
        self.write_superblocks(|block| {
            if is_unanimous {
                rng.seed(seed);
            }
            mutate(without_padding(block), &mut rng);
        });
    }

    /// Damages the node or one below it, in place, and gives the pointer to it as it then is.
    fn damage_tree(&mut self, pointer: NodePointer) -> NodePointer {
        let mut bytes = self.read(pointer.copies[0]);
        let node = Node::decode(bytes.clone().into()).unwrap();
        let mut entries: Vec<_> = (0..node.len()).map(|index| node.entry(index)).collect();
        let index = self.rng.usize(..entries.len());
        if self.rng.u32(..12) == 0 {
            mutate(without_padding(&mut bytes), self.rng);
        } else {
            if node.level() > 0 && self.rng.u32(..6) > 0 {
                entries[index].1 = self.damage_tree(node.child(index)).encode().into();
            } else {
                self.damage_entry(&mut entries, index);
            }
            while entries
                .iter()
                .map(|(key, value)| entry_bytes(key, value))
                .sum::<usize>()
                > CAPACITY_BYTES
            {
                entries.pop();
            }
            bytes = Node::encode(node.level(), &entries).to_vec();
        }
        pointer
            .copies
            .into_iter()
            .for_each(|copy| self.write(copy, &bytes));
        NodePointer {
            checksum: node_checksum(&bytes),
            ..pointer
        }
    }

    fn damage_entry(&mut self, entries: &mut Vec<Entry>, index: usize) {
        let (mut key, mut value) = (entries[index].0.to_vec(), entries[index].1.to_vec());
        match self.rng.u32(..10) {
            0 => return drop(entries.remove(index)),
            1 => value = entries[self.rng.usize(..entries.len())].1.to_vec(),
            2 => value.resize(
                self.rng.usize(..=2 * value.len()).min(MAX_ITEM_VALUE_BYTES),
                0xff,
            ),
            3 => key.resize(self.rng.usize(..=2 * key.len()).min(MAX_KEY_BYTES), 0xff),
            4 => mutate(&mut key, self.rng),
            _ => mutate(&mut value, self.rng),
        }
        entries[index] = (key.into(), value.into());
        entries.sort();
    }

    /// Writes the log again, with one of its changes damaged, left out or repeated.
    fn damage_log(&mut self) {
        let Superblock {
            salt, log_start, ..
        } = self.superblock;
        let ring = Ring::of(&self.superblock);
        let blocks = |position, count| {
            ring.spans(position, count)
                .flat_map(|span| span.start.0..span.end.0)
                .map(Address)
        };
        let (mut head, mut records) = (log_start, Vec::new());
        while let Some(header) =
            Header::decode(salt, head.position, &self.read(blocks(head.position, 1)))
        {
            let batch = self.read(blocks(head.position, header.end().position - head.position));
            let body = Bytes::copy_from_slice(header.body(head.chain, &batch).unwrap());
            records.extend(record::decode(body).unwrap().iter().map(encoded));
            head = header.end();
        }
        let index = self.rng.usize(..records.len());
        match self.rng.u32(..8) {
            0 => drop(records.remove(index)),
            1 => records.push(records[index].clone()),
            _ => {
                let mut damaged = records[index].to_vec();
                let len = damaged.len().min(RECORD_HEAD_BYTES);
                mutate(&mut damaged[..len], self.rng);
                records[index] = damaged.into();
            }
        }
        let start = log_start.position;
        let old_blocks = head.position - start;
        self.write(
            blocks(start, old_blocks),
            &vec![0; (old_blocks * BLOCK) as usize],
        );
        let (batch, _) = batch::encode(salt, log_start, start, 0, &records);
        self.write(blocks(start, batch.len() as u64 / BLOCK), &batch);
    }
}

fn without_padding(bytes: &mut [u8]) -> &mut [u8] {
    let len = bytes
        .iter()
        .rposition(|byte| *byte != 0)
        .map_or(0, |last| last + 1);
    &mut bytes[..len]
}

fn encoded(change: &Change) -> Bytes {
    let mut record = Record::default();
    match change {
        Change::Put { key, value } => record.put(key, value),
        Change::Delete { key } => record.delete(key),
        Change::Use(span) => record.mark_used(span),
        Change::Free(span) => record.mark_free(span),
        Change::Block { address, data } => record.carry_block(*address, data),
        Change::Count {
            objects,
            promised_blocks,
        } => record.count(*objects, *promised_blocks),
    }
    record.into_bytes()
}
