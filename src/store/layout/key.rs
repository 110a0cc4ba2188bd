//! Keys of the item tree: an object, one of its tables, and a key within the table.

use std::ops::Range;

use super::object::{ClassKey, ObjectId};

/// The sorted tables of small items that each object has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Table {
    Names = 1,
    Listing = 2,
    Xattrs = 3,
    Symlink = 4,
}

pub const RECORD: u8 = 0;
pub const EXTENTS: u8 = 5;
pub const CHORES: u8 = 6;
pub const SETTINGS: u8 = 7;
pub const FAST_USE: u8 = 8;
pub const FAST_OBJECTS: u8 = 9;
pub const SNAPSHOTS: u8 = 10;
pub const USAGE: u8 = 11;
pub const HELD: u8 = 12;

/// Holds the items that belong to no object.
pub const VOLUME: ObjectId = ObjectId(0);
pub const PREFIX_BYTES: usize = 9;
const MAX_ITEM_KEY_BYTES: usize = 260;
pub const MAX_ITEM_VALUE_BYTES: usize = 4096;
/// With room for what a snapshot's listing puts before an item's key.
pub const MAX_KEY_BYTES: usize = PREFIX_BYTES + MAX_ITEM_KEY_BYTES + 18;

pub type Key = Vec<u8>;

pub fn item(object: ObjectId, table: u8, key: &[u8]) -> Key {
    [&object.0.to_be_bytes()[..], &[table], key].concat()
}

pub fn record(object: ObjectId) -> Key {
    item(object, RECORD, &[])
}

/// Keyed by where it ends, so that a forward scan from a block finds the extent around it.
pub fn extent(object: ObjectId, end_block: u64) -> Key {
    item(object, EXTENTS, &end_block.to_be_bytes())
}

/// Present while an object has to be deleted or trimmed, so that a crash does not leak it.
pub fn chore(object: ObjectId) -> Key {
    item(VOLUME, CHORES, &object.0.to_be_bytes())
}

/// Holds the sum of the fast blocks of `class`'s objects, while it is not 0.
pub fn fast_use(class: ClassKey) -> Key {
    item(VOLUME, FAST_USE, &class.0.to_be_bytes())
}

/// Present while the object has fast blocks, so that its class can find what to evict.
pub fn fast_object(class: ClassKey, object: ObjectId) -> Key {
    item(
        VOLUME,
        FAST_OBJECTS,
        [class.0, object.0].map(u64::to_be_bytes).as_flattened(),
    )
}

pub fn object_of_fast(key: &[u8]) -> Option<ObjectId> {
    Some(ObjectId(u64::from_be_bytes(*key.last_chunk()?)))
}

/// The keys of a table from `from` on.
pub fn table_from(object: ObjectId, table: u8, from: &[u8]) -> Range<Key> {
    item(object, table, from)..item(object, table + 1, &[])
}

/// The object, the table and the key within it.
pub fn split(key: &[u8]) -> Option<(ObjectId, u8, &[u8])> {
    let (object, rest) = key.split_first_chunk()?;
    let (table, rest) = rest.split_first()?;
    Some((ObjectId(u64::from_be_bytes(*object)), *table, rest))
}

/// Whether it is the key of an extent that a file has now.
pub fn is_extent(key: &[u8]) -> bool {
    matches!(split(key), Some((object, EXTENTS, _)) if object < ObjectId::SNAPSHOTS)
}

/// Whether `number` is that of a [`Table`].
pub fn is_table(number: u8) -> bool {
    (Table::Names as u8..=Table::Symlink as u8).contains(&number)
}

/// Whether an object can have an item with this key.
pub fn is_possible(key: &[u8]) -> bool {
    let is_object = |object| (ObjectId::ROOT..ObjectId::SNAPSHOTS).contains(&object);
    split(key).is_some_and(|(object, table, rest)| match table {
        RECORD => is_object(object) && rest.is_empty(),
        _ => is_object(object) && table <= EXTENTS && rest.len() <= MAX_ITEM_KEY_BYTES,
    })
}

/// The number that is the whole key within a table: an extent's end, or a chore's object.
pub fn number(key: &[u8]) -> Option<u64> {
    Some(u64::from_be_bytes(split(key)?.2.try_into().ok()?))
}

pub fn all_keys() -> Range<Key> {
    Key::new()..vec![u8::MAX; MAX_KEY_BYTES + 1]
}

/// The lowest key above `key`.
pub fn key_after(key: &[u8]) -> Key {
    [key, &[0]].concat()
}
