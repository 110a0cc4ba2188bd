//! What snapshots need of every commit, and how they are read. [`past`](super::layout::past) has
//! the terms.
//!
//! A snapshot has no tree of its own, and no block has two items that point to it.
//!
//! 1. Taking a snapshot only ends the era, in the [`Catalog`].
//! 2. A commit that replaces something asks the catalog whether a snapshot has it. If so, its
//!    [`Bequest`] moves it into the past, where otherwise it would be dropped and its blocks freed.
//! 3. A [`View`] shows what is in the present and no younger than the snapshot, and what is in the
//!    past and was alive then.
//! 4. When no snapshot of a lifetime is left, the [sweeper](super::sweeper) frees what is listed
//!    under it.

mod bequest;
mod catalog;
mod view;

pub use self::bequest::{Bequest, Ending, PAST_RECORD_BYTES};
pub use self::catalog::Catalog;
pub use self::view::View;
