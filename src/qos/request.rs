//! What goes into a scheduler, and what comes out.

use super::{Direction, Tag};
use crate::config::ClassId;
use crate::runtime::Nanos;

/// Merging stops at this size. The scheduler never splits, so callers keep requests within it too.
pub const MAX_TRANSFER_BYTES: u64 = 1 << 20;

/// Chosen by the caller, and unique among its unfinished requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub u64);

/// What a request asks of the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Read,
    Write,
    Flush,
    Discard,
    /// No I/O: it is dispatched when the policy would serve its class, and completed at once.
    Turn,
}

/// One request to one device. A flush and a turn have no offset or length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub id: RequestId,
    pub tag: Tag,
    pub kind: Kind,
    pub offset: u64,
    pub len: u64,
}

/// Neighbouring requests of one class and kind, to be sent to the device as one.
#[derive(Debug)]
pub struct Dispatch {
    pub class: ClassId,
    pub kind: Kind,
    pub offset: u64,
    pub len: u64,
    /// In the order of their offsets, with no gap.
    pub parts: Vec<Part>,
    pub(super) ticket: usize,
}

#[derive(Clone, Copy, Debug)]
pub struct Part {
    pub request: Request,
    /// How long it was held back while other classes had the device.
    pub share_wait: Nanos,
}

#[derive(Debug)]
pub enum Next {
    Dispatch(Dispatch),
    /// Ask again at this time, which is in the future, or sooner after a submission or completion.
    At(Nanos),
    /// Ask again after a submission or completion.
    Nothing,
}

impl Kind {
    pub fn direction(self) -> Option<Direction> {
        match self {
            Self::Read => Some(Direction::Read),
            Self::Write => Some(Direction::Write),
            Self::Flush | Self::Discard | Self::Turn => None,
        }
    }
}

impl Request {
    pub fn end(&self) -> u64 {
        self.offset + self.len
    }
}
