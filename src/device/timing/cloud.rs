//! A network volume. It works on any number of commands at once, but each draws on one allowance,
//! which accrues with time. Writes are durable when they end, so a flush takes no time.

use super::mechanism::{Command, Ends, Mechanism, Ticket};
use crate::runtime::{MICROSECOND, MILLISECOND, Nanos, SECOND};

const ROUND_TRIP: Nanos = 700 * MICROSECOND;
/// 500 MB/s.
const NETWORK_NANOS_PER_BYTE: Nanos = 2;
/// The cap of 3,000 requests a second.
const LEAST_DRAW: Nanos = SECOND / 3_000;
/// The cap of 125 MB/s.
const DRAW_PER_BYTE: Nanos = 8;
/// The most allowance that an idle volume saves up.
const BURST: Nanos = 50 * MILLISECOND;

#[derive(Default)]
pub struct Cloud {
    /// When the allowance will be back at a whole burst.
    refilled_at: Nanos,
}

impl Mechanism for Cloud {
    fn accept(&mut self, now: Nanos, ticket: Ticket, command: Command, ends: &mut Ends) {
        let end = match command {
            Command::Read { len, .. } | Command::Write { len, .. } => {
                self.refilled_at = self.refilled_at.max(now) + LEAST_DRAW.max(len * DRAW_PER_BYTE);
                let allowed_at = self.refilled_at.saturating_sub(BURST).max(now);
                allowed_at + ROUND_TRIP + len * NETWORK_NANOS_PER_BYTE
            }
            Command::Flush => now,
        };
        ends.insert((end, ticket));
    }
}
