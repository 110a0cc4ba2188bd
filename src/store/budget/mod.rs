//! Space is set aside when a change is accepted, so that nothing accepted fails for lack of it.
//!
//! Two questions are asked of a change, since nothing is overwritten in place:
//!
//! 1. May the volume hold more? The [`Ceiling`] counts each block that a file has, written or not,
//!    with all the metadata that it can ever need. An overwrite adds nothing, and is not asked.
//! 2. Are there free blocks to write to now? If the [`Headroom`] has none, the change waits until
//!    earlier overwrites have given theirs back. The first answer sees to it that they will.
//!
//! A yes to the first question is a *grant*, and to the second an *earmark*. This module keeps the
//! counts. The waiting is done by [`Room`](super::room::Room), which has dirty data written and
//! deletes finished, and so stands above those.

mod ceiling;
mod headroom;
mod tally;

use std::sync::Arc;

use self::ceiling::Ceiling;
pub use self::ceiling::{Intent, blocks_worth_items};
use self::headroom::Headroom;
pub use self::headroom::{blocks_for_new_items, less_their_extents};
pub use self::tally::{Portion, Tally};
use super::journal::Journal;
use super::space::Space;

pub struct Budget {
    pub ceiling: Ceiling,
    pub headroom: Headroom,
}

impl Budget {
    pub fn new(space: &Arc<Space>, journal: &Journal) -> Arc<Self> {
        Arc::new(Self {
            ceiling: Ceiling::new(space, journal),
            headroom: Headroom::new(space, journal),
        })
    }
}
