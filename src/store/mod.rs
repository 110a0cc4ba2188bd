//! Objects on raw devices: their data, their attributes and their tables of small items.
//!
//! [`Store`] only hands calls to its parts. Each part owns its state, and calls only those below it:
//!
//! | Part | Job |
//! |---|---|
//! | `check`, `upgrade` | Verify, repair, roll back and upgrade a volume. |
//! | `maintenance` | Background jobs, taking snapshots, changes of devices, turning read-only, closing. |
//! | `data` | The data path: reads, writes, truncation, `fallocate` and syncs. |
//! | `transaction`, `handle` | A caller's changes to items, and what keeps its objects alive. |
//! | `room` | Waits for space. |
//! | `write_back`, `reaper`, `sweeper` | Take dirty data to the devices, and free dead objects and deleted snapshots. |
//! | `extents`, `draft` | The map from blocks to addresses, and the commit of any change. |
//! | `tiers`, `objects`, `accounts` | Where data belongs, objects in memory, and the space of each class. |
//! | `snapshots`, `budget` | What commits leave to snapshots and how those are read, and the counts of space. |
//! | `journal` | The items, with the log and the checkpoints that make them durable. |
//! | `space`, `memory` | The allocator, and the shares of the cache. |
//! | `tree`, `superblocks` | The structures on the devices. |
//! | `pool`, `layout` | I/O by address, and the bytes of the format. |
//!
//! `core` builds the parts up to the journal, and `services` those from there up to `transaction`.

mod accounts;
mod blocks;
mod budget;
mod check;
mod core;
mod data;
mod draft;
mod env;
mod error;
mod extents;
mod fair_cache;
mod handle;
mod health;
mod journal;
pub mod layout;
mod maintenance;
mod memory;
mod objects;
mod pool;
mod reaper;
mod report;
mod room;
mod services;
mod snapshots;
mod space;
mod superblocks;
mod sweeper;
#[cfg(test)]
mod tests;
mod tiers;
mod transaction;
mod tree;
mod upgrade;
mod volume;
mod write_back;

pub use self::accounts::Names as OwnerNames;
pub use self::budget::Intent;
pub use self::check::{
    Cursor, Meter, Problem, Progress, Repair, Survey, Watcher, examine, repair, roll_back,
};
pub use self::core::OpenOptions;
pub use self::data::{Payload, ReadAhead};
pub use self::error::{Error, Result};
pub use self::handle::{Hold, Object};
pub use self::layout::key::{MAX_ITEM_VALUE_BYTES, Table};
pub use self::layout::object::{Attributes, MAX_OBJECT_BYTES, ObjectId, Timestamp};
pub use self::layout::past::beside;
pub use self::layout::version::Format;
pub use self::maintenance::SnapshotInfo;
pub use self::superblocks::{Identity, Search, erase_device as erase, identify, remains};
pub use self::transaction::Transaction;
pub use self::upgrade::{Upgraded, upgrade};
pub use self::volume::Store;
