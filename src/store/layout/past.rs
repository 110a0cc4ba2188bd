//! What a volume keeps for its snapshots.
//!
//! Each snapshot ends an [`Era`], and has that era's number. Everything stored knows the era that it
//! was born in. If it is replaced while a snapshot has it, it moves to a key in the *past*, which
//! names its [`Lifetime`], and is *listed* under that lifetime for the day when those snapshots are gone.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};

use super::era::{Era, SLOT_BITS};
use super::key::{self, HELD, Key, SETTINGS, SNAPSHOTS, VOLUME};
use super::object::{ObjectId, Timestamp, decode_time};
use crate::store::error::{Error, Result};

/// Set in the object id of a key in the past.
const PAST_BIT: u64 = 1 << 63;
/// What a key in the past has after the item's own key: a zero, and the lifetime.
pub const PAST_SUFFIX_BYTES: usize = 1 + LIFETIME_BYTES;
/// What a listing has before the item's own key.
pub const LISTING_PREFIX_BYTES: usize = key::PREFIX_BYTES + LIFETIME_BYTES + 1;
const LIFETIME_BYTES: usize = 8;
const SUM: u8 = 0;
const LISTING: u8 = 1;
/// The eras of the items in table `t` are in table `t + BIRTHS`.
const BIRTHS: u8 = 16;

const OBJECT_BITS: u32 = 44;
/// Objects from here on would get no inode numbers in a snapshot.
pub const MAX_OBJECTS: u64 = 1 << OBJECT_BITS;

/// The numbers of the first and the last snapshot that can have something.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lifetime {
    pub last: Era,
    pub first: Era,
}

/// What the volume knows of its snapshots as a whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Clock {
    pub era: Era,
    /// No snapshot has ever had a later object.
    pub last_object: ObjectId,
    /// Of the extents in the past.
    pub held_blocks: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// Its instant has passed, and data that was dirty then is still being written.
    Begun,
    Ready,
    /// What only it had is still being freed.
    Deleted,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SnapshotRecord {
    pub stage: Stage,
    /// It has no later object.
    pub last_object: ObjectId,
    pub created: Timestamp,
    pub name: Bytes,
}

/// An item of the table `HELD`.
pub enum Held<'a> {
    /// A part of the blocks that have this lifetime.
    Sum,
    /// Stands for the item that had this key.
    Listing(&'a [u8]),
}

impl Lifetime {
    pub fn contains(self, snapshot: Era) -> bool {
        (self.first..=self.last).contains(&snapshot)
    }

    fn encode(self) -> [u8; LIFETIME_BYTES] {
        (u64::from(self.last.0) << 32 | u64::from(self.first.0)).to_be_bytes()
    }

    fn decode(bytes: [u8; LIFETIME_BYTES]) -> Option<Self> {
        let both = u64::from_be_bytes(bytes);
        let (last, first) = (Era((both >> 32) as u32), Era(both as u32));
        (first <= last && last < Era::LAST).then_some(Self { last, first })
    }
}

/// The id by which callers know `object` in the snapshot that has `slot`.
pub fn seen_in(slot: u32, object: ObjectId) -> ObjectId {
    ObjectId(ObjectId::SNAPSHOTS.0 | u64::from(slot) << OBJECT_BITS | (object.0 % MAX_OBJECTS))
}

/// The reverse of [`seen_in`]. `None` for an object of the present.
pub fn slot_and_object(id: ObjectId) -> Option<(u32, ObjectId)> {
    let bits = id.0.checked_sub(ObjectId::SNAPSHOTS.0)?;
    let slot = bits >> OBJECT_BITS;
    (slot >> SLOT_BITS == 0).then_some((slot as u32, ObjectId(bits % MAX_OBJECTS)))
}

/// The id of `object` in the snapshot that has `other`, or in the present if `other` is there.
pub fn beside(other: ObjectId, object: ObjectId) -> ObjectId {
    slot_and_object(other).map_or(object, |(slot, _)| seen_in(slot, object))
}

pub fn is_past(object: ObjectId) -> bool {
    object.0 & PAST_BIT != 0
}

/// All keys in the past.
pub fn all_past() -> Range<Key> {
    key::record(ObjectId(PAST_BIT))..key::all_keys().end
}

/// The keys of all earlier versions of `key` start with this and a zero.
pub fn past_prefix(key: &[u8]) -> Key {
    let mut past = key.to_vec();
    past[0] |= PAST_BIT.to_be_bytes()[0];
    past
}

/// No key of a table is another one followed by a zero, so these sort as the items' own keys do.
pub fn past_key(key: &[u8], lifetime: Lifetime) -> Key {
    [&past_prefix(key)[..], &[0], &lifetime.encode()].concat()
}

/// The reverse of [`past_key`].
pub fn split_past(key: &[u8]) -> Result<(Key, Lifetime)> {
    let split = || {
        let (rest, lifetime) = key.split_last_chunk()?;
        let mut own = rest.strip_suffix(&[0])?.to_vec();
        key::split(&own).filter(|(object, ..)| is_past(*object))?;
        own[0] ^= PAST_BIT.to_be_bytes()[0];
        Some((own, Lifetime::decode(*lifetime)?))
    };
    split().ok_or_else(|| Error::damaged("the key of a snapshot's item is malformed"))
}

/// Holds the era of an item that is younger than its object. Records and extents have their own.
pub fn birth_key(key: &[u8]) -> Key {
    let mut birth = key.to_vec();
    birth[key::PREFIX_BYTES - 1] += BIRTHS;
    birth
}

/// The reverse of [`birth_key`]. `None` for any other key.
pub fn item_of_birth(key: &[u8]) -> Option<Key> {
    let (object, table, rest) = key::split(key)?;
    let table = table.checked_sub(BIRTHS).filter(|it| key::is_table(*it))?;
    Some(key::item(object, table, rest))
}

/// The sums and the listings of `lifetime` follow this key.
pub fn held_from(lifetime: Lifetime) -> Key {
    key::item(VOLUME, HELD, &lifetime.encode())
}

/// Each `tally` has an item of its own, so that adding to a sum never has to read it.
pub fn sum_key(lifetime: Lifetime, tally: u64) -> Key {
    [&held_from(lifetime)[..], &[SUM], &tally.to_be_bytes()].concat()
}

pub fn listing_key(key: &[u8], lifetime: Lifetime) -> Key {
    [&held_from(lifetime)[..], &[LISTING], key].concat()
}

pub fn split_held(key: &[u8]) -> Result<(Lifetime, Held<'_>)> {
    let split = || {
        let (lifetime, rest) = key::split(key)?.2.split_first_chunk()?;
        let held = match rest.split_first()? {
            (&SUM, tally) if tally.len() == size_of::<u64>() => Held::Sum,
            (&LISTING, own) if key::is_possible(own) => Held::Listing(own),
            _ => return None,
        };
        Some((Lifetime::decode(*lifetime)?, held))
    };
    split().ok_or_else(|| Error::damaged("the list of what snapshots hold is malformed"))
}

impl Clock {
    pub fn key() -> Key {
        key::item(VOLUME, SETTINGS, b"snapshots")
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = self.era.encode().to_vec();
        bytes.put_u64_le(self.last_object.0);
        bytes.put_u64_le(self.held_blocks);
        bytes
    }

    pub fn decode(mut bytes: &[u8]) -> Result<Self> {
        Ok(Self {
            era: Era::decode(&mut bytes)?,
            last_object: ObjectId(bytes.try_get_u64_le()?),
            held_blocks: bytes.try_get_u64_le()?,
        })
    }
}

impl SnapshotRecord {
    pub fn key(number: Era) -> Key {
        key::item(VOLUME, SNAPSHOTS, &u64::from(number.0).to_be_bytes())
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![self.stage as u8];
        bytes.put_u64_le(self.last_object.0);
        bytes.put_i64_le(self.created.seconds);
        bytes.put_u32_le(self.created.nanos);
        bytes.put_slice(&self.name);
        bytes
    }

    /// With the snapshot's number.
    pub fn decode(key: &[u8], mut value: &[u8]) -> Result<(Era, Self)> {
        let stages = [Stage::Begun, Stage::Ready, Stage::Deleted];
        let stage = stages.get(usize::from(value.try_get_u8()?));
        let number = key::number(key).filter(|number| *number < Era::LAST.0.into());
        let (Some(&stage), Some(number)) = (stage, number) else {
            return Err(Error::damaged("the record of a snapshot is malformed"));
        };
        let record = Self {
            stage,
            last_object: ObjectId(value.try_get_u64_le()?),
            created: decode_time(&mut value)?,
            name: Bytes::copy_from_slice(value),
        };
        Ok((Era(number as u32), record))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_sort_by_their_items_keys_and_then_by_when_they_ended() {
        let version = |name: &[u8], last| {
            let (own, (last, first)) = (key::item(ObjectId(7), 1, name), (Era(last), Era(1)));
            let past = past_key(&own, Lifetime { last, first });
            assert_eq!(split_past(&past).unwrap(), (own, Lifetime { last, first }));
            past
        };
        let latest = Era::LAST.0 - 1;
        let versions = [(&b"a"[..], 1), (b"a", 256), (b"a", latest), (b"a\x01", 1)];
        assert!(versions.map(|(name, last)| version(name, last)).is_sorted());
    }

    #[test]
    fn the_ids_in_snapshots_are_distinct_and_below_those_of_pseudo_files() {
        let (slot, object) = (Era::LAST.slot(), ObjectId(MAX_OBJECTS - 1));
        assert!(seen_in(slot, object) < ObjectId::FIRST_RESERVED);
        assert_eq!(slot_and_object(seen_in(slot, object)), Some((slot, object)));
        assert_eq!(slot_and_object(object), None);
        assert_eq!(slot_and_object(ObjectId::FIRST_RESERVED), None);
    }
}
