//! Recognises the commits of a class, which reach a policy only as separate requests.
//!
//! A commit is a turn, then an immediate write to the log, then a flush unless that write went
//! through the device's cache.

use crate::qos::{Kind, Part, Urgency};
use crate::runtime::{MILLISECOND, Nanos};

/// For this long after a commit, its class is expected to make another.
const COMMIT_MEMORY: Nanos = 250 * MILLISECOND;

#[derive(Default)]
pub struct Commits {
    /// When the class asked for its last turn, until the commit that followed is durable.
    began: Option<Nanos>,
    /// Has it written to the log since that turn? An earlier flush does not end the commit.
    has_logged: bool,
    expected_until: Nanos,
}

impl Commits {
    pub fn note_turn(&mut self, asked_at: Nanos) {
        (self.began, self.has_logged) = (Some(asked_at), false);
    }

    pub fn note_log_write(&mut self) {
        self.has_logged = true;
    }

    /// Notes a request that makes data durable, and gives the time until which another is expected.
    pub fn expect_another(&mut self, now: Nanos) -> Nanos {
        self.expected_until = now + COMMIT_MEMORY;
        self.expected_until
    }

    pub fn are_expected(&self, now: Nanos) -> bool {
        now < self.expected_until
    }

    /// If the completion of `part` ends a caller's wait, gives the time at which that wait began.
    /// A whole commit is one wait.
    pub fn end_wait(&mut self, part: &Part) -> Option<Nanos> {
        let request = &part.request;
        match (request.kind, request.tag.urgency) {
            (_, Urgency::Immediate) if request.makes_durable() => {
                self.began.take_if(|_| self.has_logged)
            }
            (Kind::Turn, _) | (_, Urgency::Background | Urgency::Checkpoint) => None,
            (Kind::Write, Urgency::Immediate) => None,
            _ => Some(part.arrived),
        }
    }
}
