//! A node of a B+tree, and the pointer to one.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};
use twox_hash::XxHash3_64;

use super::address::{Address, Span, spans_of};
use super::key::{MAX_ITEM_VALUE_BYTES, MAX_KEY_BYTES};
use crate::device::{AlignedBuffer, BLOCK_BYTES};
use crate::store::error::{Error, Result};

pub const NODE_BLOCKS: usize = 4;
pub const NODE_BYTES: usize = NODE_BLOCKS * BLOCK_BYTES;
pub const COPIES: usize = 2;
const HEADER_BYTES: usize = 3;
pub const LENGTHS_BYTES: usize = 4;
pub const MAX_ENTRY_BYTES: usize = LENGTHS_BYTES + MAX_KEY_BYTES + MAX_ITEM_VALUE_BYTES;
/// The room for entries in a node.
pub const CAPACITY_BYTES: usize = NODE_BYTES - HEADER_BYTES;
const POINTER_BYTES: usize = (COPIES * NODE_BLOCKS + 1) * 8;
const MAX_LEVEL: u8 = 16;

/// A key and its value. In a branch, a child's lowest key and the pointer to the child.
pub type Entry = (Bytes, Bytes);

pub fn entry_bytes(key: &[u8], value: &[u8]) -> usize {
    LENGTHS_BYTES + key.len() + value.len()
}

/// The key and the value of the entry that `packed` starts with.
fn first_entry(mut packed: &[u8]) -> (&[u8], &[u8]) {
    let key_len = usize::from(packed.get_u16_le());
    let value_len = usize::from(packed.get_u16_le());
    packed[..key_len + value_len].split_at(key_len)
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NodePointer {
    /// Each block has its own address, so that a checkpoint fits however scattered the free space is.
    pub copies: [[Address; NODE_BLOCKS]; COPIES],
    pub checksum: u64,
}

impl NodePointer {
    pub fn spans(&self) -> Vec<Span> {
        spans_of(self.copies.as_flattened().iter().copied())
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(POINTER_BYTES);
        for address in self.copies.as_flattened() {
            bytes.put_u64_le(address.0);
        }
        bytes.put_u64_le(self.checksum);
        bytes
    }

    pub fn decode(bytes: &mut impl Buf) -> Result<Self> {
        let mut pointer = Self::default();
        for address in pointer.copies.as_flattened_mut() {
            *address = Address(bytes.try_get_u64_le()?);
        }
        pointer.checksum = bytes.try_get_u64_le()?;
        Ok(pointer)
    }
}

pub fn node_checksum(bytes: &[u8]) -> u64 {
    XxHash3_64::oneshot(bytes)
}

pub struct Node {
    bytes: Bytes,
    /// Where each entry starts.
    offsets: Box<[u16]>,
}

impl Node {
    pub fn decode(bytes: Bytes) -> Result<Self> {
        let mut rest = &bytes[..];
        let (level, count) = (rest.try_get_u8()?, rest.try_get_u16_le()?);
        if bytes.len() != NODE_BYTES || level > MAX_LEVEL || count == 0 {
            return Err(Error::damaged("a tree node has an impossible header"));
        }
        let mut offsets = Vec::with_capacity(count.into());
        let mut previous: &[u8] = &[];
        for _ in 0..count {
            offsets.push((NODE_BYTES - rest.len()) as u16);
            let key_len = usize::from(rest.try_get_u16_le()?);
            let value_len = usize::from(rest.try_get_u16_le()?);
            let value_fits = if level == 0 {
                value_len <= MAX_ITEM_VALUE_BYTES
            } else {
                value_len == POINTER_BYTES
            };
            if key_len > MAX_KEY_BYTES || !value_fits || key_len + value_len > rest.len() {
                return Err(Error::damaged(
                    "a tree node has an entry of an impossible length",
                ));
            }
            if &rest[..key_len] <= previous {
                return Err(Error::damaged("a tree node's keys are out of order"));
            }
            previous = &rest[..key_len];
            rest = &rest[key_len + value_len..];
        }
        Ok(Self {
            offsets: offsets.into(),
            bytes,
        })
    }

    /// Leaves are at level 0.
    pub fn level(&self) -> u8 {
        self.bytes[0]
    }

    pub fn len(&self) -> usize {
        self.offsets.len()
    }

    pub fn key(&self, index: usize) -> &[u8] {
        self.entry_at(self.offsets[index]).0
    }

    pub fn value(&self, index: usize) -> Bytes {
        self.bytes.slice_ref(self.entry_at(self.offsets[index]).1)
    }

    pub fn entry(&self, index: usize) -> Entry {
        (self.bytes.slice_ref(self.key(index)), self.value(index))
    }

    pub fn child(&self, index: usize) -> NodePointer {
        let mut value = self.entry_at(self.offsets[index]).1;
        NodePointer::decode(&mut value).expect("a branch's values were checked to be pointers")
    }

    /// The index of `key`, or where it would go.
    pub fn search(&self, key: &[u8]) -> std::result::Result<usize, usize> {
        self.offsets
            .binary_search_by(|offset| self.entry_at(*offset).0.cmp(key))
    }

    /// The child of a branch that `key` belongs under.
    pub fn child_for(&self, key: &[u8]) -> usize {
        self.search(key)
            .unwrap_or_else(|after| after.saturating_sub(1))
    }

    fn entry_at(&self, offset: u16) -> (&[u8], &[u8]) {
        first_entry(&self.bytes[offset.into()..])
    }

    /// The entries with these indices, as they lie in the node.
    fn packed(&self, indices: Range<usize>) -> &[u8] {
        let Some((first, last)) = (indices.clone().next()).zip(indices.clone().next_back()) else {
            return &[];
        };
        let (key, value) = self.entry_at(self.offsets[last]);
        let end = usize::from(self.offsets[last]) + entry_bytes(key, value);
        &self.bytes[self.offsets[first].into()..end]
    }
}

/// Sorted entries on their way into new nodes. They lie as they will in a node, so that the
/// unchanged ones of an old node, which are most, move in one piece.
#[derive(Default)]
pub struct EntryQueue(Vec<u8>);

impl EntryQueue {
    pub fn bytes(&self) -> usize {
        self.0.len()
    }

    /// The value of the one entry, if there is exactly one.
    pub fn only_value(&self) -> Option<&[u8]> {
        let (key, value) = (!self.0.is_empty()).then(|| first_entry(&self.0))?;
        (entry_bytes(key, value) == self.bytes()).then_some(value)
    }

    pub fn push(&mut self, key: &[u8], value: &[u8]) {
        self.0.put_u16_le(key.len() as u16);
        self.0.put_u16_le(value.len() as u16);
        self.0.put_slice(key);
        self.0.put_slice(value);
    }

    pub fn push_from(&mut self, node: &Node, indices: Range<usize>) {
        self.0.put_slice(node.packed(indices));
    }

    /// Encodes a node with about `wanted_bytes` of entries from the front.
    pub fn take_node(&mut self, level: u8, wanted_bytes: usize) -> Bytes {
        let (mut count, mut bytes) = (0, 0);
        while bytes < wanted_bytes.min(self.bytes()) {
            let (key, value) = first_entry(&self.0[bytes..]);
            if bytes + entry_bytes(key, value) > CAPACITY_BYTES {
                break;
            }
            (count, bytes) = (count + 1, bytes + entry_bytes(key, value));
        }
        let mut buffer = AlignedBuffer::zeroed(NODE_BYTES);
        let mut rest = &mut buffer[..];
        rest.put_u8(level);
        rest.put_u16_le(count);
        rest.put_slice(self.0.drain(..bytes).as_slice());
        buffer.freeze()
    }
}

#[cfg(test)]
impl Node {
    /// `entries` fit in [`CAPACITY_BYTES`].
    pub fn encode(level: u8, entries: &[Entry]) -> Bytes {
        let mut queue = EntryQueue::default();
        (entries.iter()).for_each(|(key, value)| queue.push(key, value));
        queue.take_node(level, CAPACITY_BYTES)
    }
}
