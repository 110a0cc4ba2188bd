//! What every model is asked, and how it answers.

use std::collections::BTreeSet;

use crate::runtime::Nanos;

/// What a model device is asked to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Read {
        offset: u64,
        len: u64,
    },
    Write {
        offset: u64,
        len: u64,
        /// Whether the data must be on the medium when the command ends. A model with a write
        /// cache follows the write with a flush of all of it, as Linux does for a device without FUA.
        through: bool,
    },
    Flush,
}

/// Numbers the commands in the order of their arrival.
pub type Ticket = u64;

/// The ends that a mechanism has settled, earliest first.
pub type Ends = BTreeSet<(Nanos, Ticket)>;

/// The workings of one model. It adds each command to `ends` as soon as it knows when that ends.
pub trait Mechanism: Send {
    fn accept(&mut self, now: Nanos, ticket: Ticket, command: Command, ends: &mut Ends);

    /// When the mechanism next has a choice to make.
    fn next_step(&self) -> Option<Nanos> {
        None
    }

    /// Makes the choice that is due at `now`.
    fn step(&mut self, _now: Nanos, _ends: &mut Ends) {}

    fn has_write_cache(&self) -> bool {
        false
    }
}
