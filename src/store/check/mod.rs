//! Finding damage and mending it: a [`Survey`] of a volume that is not in use, and a scrub of one
//! that is.

mod copies;
mod data;
mod examine;
mod items;
mod nodes;
mod objects;
mod past;
mod repair;
mod rollback;
mod scrub;
mod space;
mod survey;
#[cfg(test)]
mod tests;
mod usage;
mod used_blocks;

pub use self::examine::examine;
pub use self::items::Cursor;
pub use self::repair::repair;
pub use self::rollback::roll_back;
pub use self::scrub::{Scrub, Scrubbed};
pub use self::survey::Survey;
use super::core::Core;
use super::layout::BLOCK;
use super::{Error, ObjectId, Result};
use crate::config::ClassId;
use crate::qos::{Tag, Urgency};

const TAG: Tag = Tag {
    class: ClassId::MAINTENANCE,
    urgency: Urgency::Background,
    stream: None,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub object: Option<ObjectId>,
    pub what: String,
    pub repair: Repair,
}

/// What a repair can do about a problem.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Repair {
    /// Nothing is lost.
    Whole,
    /// The volume goes on without what was damaged.
    WithLoss,
    /// Data has one copy. It stays unreadable, so that nobody takes anything else for it.
    Impossible,
}

impl Problem {
    pub fn new(
        object: impl Into<Option<ObjectId>>,
        repair: Repair,
        what: impl Into<String>,
    ) -> Self {
        Self {
            object: object.into(),
            what: what.into(),
            repair,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub stage: &'static str,
    pub done: u64,
    /// An estimate, which `done` never exceeds.
    pub total: u64,
}

/// Hears of progress, and says whether to go on.
pub type Watcher<'a> = &'a (dyn Fn(Progress) -> bool + Sync);

pub struct Meter<'a> {
    watcher: Watcher<'a>,
    progress: Progress,
}

impl<'a> Meter<'a> {
    pub fn new(watcher: Watcher<'a>, stage: &'static str, total: u64) -> Self {
        let progress = Progress {
            stage,
            done: 0,
            total,
        };
        Self { watcher, progress }
    }

    pub fn advance(&mut self, amount: u64) -> Result<()> {
        self.progress.done = self
            .progress
            .total
            .min(self.progress.done.saturating_add(amount));
        (self.watcher)(self.progress)
            .then_some(())
            .ok_or_else(|| Error::Unusable("it was interrupted; run it again".into()))
    }
}

/// Counts the bytes of all the nodes and data.
fn checksum_meter<'a>(core: &Core, watcher: Watcher<'a>) -> Meter<'a> {
    let blocks = core.space.blocks();
    Meter::new(
        watcher,
        "checksums",
        blocks.total.saturating_sub(blocks.free) * BLOCK,
    )
}
