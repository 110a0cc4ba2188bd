//! Arithmetic on the amounts per second of limits and reservations.

use super::Direction;
use crate::config::Rates;
use crate::runtime::{Nanos, SECOND};

/// The calls that one pair of rates counts: those in one direction, or with `None` all.
pub type Scope = Option<Direction>;

pub const SCOPES: [Scope; 3] = [Some(Direction::Read), Some(Direction::Write), None];

/// The bytes and the operations per second that `rates` sets for `scope`.
pub fn in_scope(rates: &Rates, scope: Scope) -> [Option<u64>; 2] {
    match scope {
        Some(Direction::Read) => [rates.read_bytes, rates.read_operations],
        Some(Direction::Write) => [rates.write_bytes, rates.write_operations],
        None => [rates.bytes, rates.operations],
    }
}

/// How long `amount` takes at `per_second`.
pub fn span(amount: u64, per_second: u64) -> Nanos {
    (amount as f64 * SECOND as f64 / per_second.max(1) as f64) as Nanos
}
