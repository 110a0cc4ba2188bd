//! The changes that the log holds. None depends on what the tree says, so replay reads no node.

use bytes::{Buf, BufMut, Bytes};

use super::address::{Address, Span, blocks_in};
use super::key::{MAX_ITEM_VALUE_BYTES, MAX_KEY_BYTES, PREFIX_BYTES};
use super::take;
use crate::device::BLOCK_BYTES;
use crate::store::error::{Error, Result};

const PUT: u8 = 1;
const DELETE: u8 = 2;
const USE: u8 = 3;
const FREE: u8 = 4;
const BLOCK: u8 = 5;
const COUNT: u8 = 6;
/// Room for a change of a name, with the records of its two objects.
const USUAL_RECORD_BYTES: usize = 512;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    Put {
        key: Bytes,
        value: Bytes,
    },
    Delete {
        key: Bytes,
    },
    Use(Span),
    Free(Span),
    /// A data block that rides in the log until a checkpoint writes it to its address.
    Block {
        address: Address,
        data: Bytes,
    },
    Count {
        objects: i64,
        promised_blocks: i64,
    },
}

/// The encoded changes of one transaction.
pub struct Record(Vec<u8>);

impl Default for Record {
    fn default() -> Self {
        Self(Vec::with_capacity(USUAL_RECORD_BYTES))
    }
}

impl Record {
    pub fn put(&mut self, key: &[u8], value: &[u8]) {
        assert!(
            value.len() <= MAX_ITEM_VALUE_BYTES,
            "an item's value is too long"
        );
        self.keyed(PUT, key);
        self.0.put_u16_le(value.len() as u16);
        self.0.put_slice(value);
    }

    pub fn delete(&mut self, key: &[u8]) {
        self.keyed(DELETE, key);
    }

    pub fn mark_used(&mut self, span: &Span) {
        self.pair(USE, span.start.0, blocks_in(span));
    }

    pub fn mark_free(&mut self, span: &Span) {
        self.pair(FREE, span.start.0, blocks_in(span));
    }

    pub fn carry_block(&mut self, address: Address, data: &[u8]) {
        assert_eq!(data.len(), BLOCK_BYTES);
        self.0.reserve(BLOCK_BYTES + USUAL_RECORD_BYTES);
        self.0.put_u8(BLOCK);
        self.0.put_u64_le(address.0);
        self.0.put_slice(data);
    }

    pub fn count(&mut self, objects: i64, promised_blocks: i64) {
        self.pair(COUNT, objects as u64, promised_blocks as u64);
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The changes so far.
    pub fn changes(&self) -> Vec<Change> {
        decode(Bytes::copy_from_slice(&self.0)).expect("a record that was just encoded decodes")
    }

    /// Leaves an empty record that has no memory of its own.
    pub fn take(&mut self) -> Self {
        Self(std::mem::take(&mut self.0))
    }

    pub fn into_bytes(self) -> Bytes {
        self.0.into_boxed_slice().into()
    }

    fn keyed(&mut self, kind: u8, key: &[u8]) {
        assert!(key.len() <= MAX_KEY_BYTES, "an item's key is too long");
        self.0.put_u8(kind);
        self.0.put_u16_le(key.len() as u16);
        self.0.put_slice(key);
    }

    fn pair(&mut self, kind: u8, first: u64, second: u64) {
        self.0.put_u8(kind);
        self.0.put_u64_le(first);
        self.0.put_u64_le(second);
    }
}

/// The changes of one or more records laid end to end.
pub fn decode(mut bytes: Bytes) -> Result<Vec<Change>> {
    let mut changes = Vec::new();
    while !bytes.is_empty() {
        let bytes = &mut bytes;
        changes.push(match bytes.get_u8() {
            PUT => Change::Put {
                key: take_key(bytes)?,
                value: take_sized(bytes, 0..=MAX_ITEM_VALUE_BYTES)?,
            },
            DELETE => Change::Delete {
                key: take_key(bytes)?,
            },
            USE => Change::Use(take_span(bytes)?),
            FREE => Change::Free(take_span(bytes)?),
            BLOCK => Change::Block {
                address: Address(bytes.try_get_u64_le()?),
                data: take(bytes, BLOCK_BYTES)?,
            },
            COUNT => Change::Count {
                objects: bytes.try_get_i64_le()?,
                promised_blocks: bytes.try_get_i64_le()?,
            },
            kind => {
                return Err(Error::damaged(format!(
                    "a log record has the unknown kind {kind}"
                )));
            }
        });
    }
    Ok(changes)
}

fn take_key(bytes: &mut Bytes) -> Result<Bytes> {
    take_sized(bytes, PREFIX_BYTES..=MAX_KEY_BYTES)
}

fn take_sized(bytes: &mut Bytes, allowed: std::ops::RangeInclusive<usize>) -> Result<Bytes> {
    let len = usize::from(bytes.try_get_u16_le()?);
    if !allowed.contains(&len) {
        return Err(Error::damaged(
            "a log record has an item of an impossible length",
        ));
    }
    take(bytes, len)
}

fn take_span(bytes: &mut Bytes) -> Result<Span> {
    let span = Address(bytes.try_get_u64_le()?).span(bytes.try_get_u64_le()?);
    if span.is_empty() {
        return Err(Error::damaged("a log record has an empty span"));
    }
    Ok(span)
}
