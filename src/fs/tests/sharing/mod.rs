//! What applications see of their classes, through the whole stack on a model device in virtual time.
//!
//! A test makes a [`rig::Rig`], starts processes that each do some [`work::Work`], and watches what
//! they count for themselves in a [`tally::Tally`]. With `--nocapture` the tests print their figures.

mod archive;
mod children;
mod classes;
mod neighbours;
mod pools;
mod random_calls;
mod random_neighbours;
mod reservations;
mod rig;
mod snapshots;
mod tables;
mod tally;
mod work;
mod workloads;
