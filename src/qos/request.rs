//! What goes into a scheduler.

use super::{Direction, Tag, Urgency};
use crate::config::ClassId;
use crate::runtime::Nanos;

/// Merging stops at this size. The scheduler never splits, so callers keep requests within it too.
pub const MAX_TRANSFER_BYTES: u64 = 1 << 20;

/// Up to this size, a request's latency is mostly the time that it waits.
const SMALL_BYTES: u64 = 64 << 10;

/// Chosen by the caller, and unique among its unfinished requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub u64);

/// The reads or the writes of one file.
pub(super) type StreamId = (Option<u64>, Option<Direction>);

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
    /// For a write: must it be durable when it completes?
    pub through: bool,
}

/// A request that waits for the device.
#[derive(Clone, Copy, Debug)]
pub struct Queued {
    pub(super) request: Request,
    /// The request's class, or `default` if the scheduler has not heard of that one yet.
    pub(super) class: ClassId,
    pub(crate) arrived: Nanos,
}

/// One request among those that reach the device as one.
#[derive(Clone, Copy, Debug)]
pub struct Part {
    pub request: Request,
    /// How long it was held back while other classes had the device.
    pub share_wait: Nanos,
    pub(crate) arrived: Nanos,
}

impl Kind {
    /// `None` for the kinds that move no data.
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

    /// The bytes that it moves, which for a discard are none.
    pub(super) fn bytes(&self) -> u64 {
        self.kind.direction().map_or(0, |_| self.len)
    }

    /// Requests that belong to no file count as one stream. A file's flush goes with its writes.
    pub(super) fn stream_id(&self) -> StreamId {
        let file = self.tag.stream.map(|stream| stream.file);
        match self.kind {
            Kind::Flush if file.is_some() => (file, Some(Direction::Write)),
            kind => (file, kind.direction()),
        }
    }

    /// Its file if that has a rate, and for how long this request keeps that rate.
    pub(super) fn rated_stream(&self) -> Option<(StreamId, Nanos)> {
        let span = self.tag.stream?.span(self.len)?;
        let id @ (_, direction) = self.stream_id();
        direction.map(|_| (id, span))
    }

    /// Does it reach the device without its policy's leave?
    pub(super) fn is_out_of_turn(&self) -> bool {
        self.kind != Kind::Turn
            && matches!(self.tag.urgency, Urgency::Immediate | Urgency::Checkpoint)
    }

    pub(super) fn is_checkpoint(&self) -> bool {
        self.is_out_of_turn() && self.tag.urgency == Urgency::Checkpoint
    }

    /// The volume's own I/O, which is no reason to keep the device's queue short.
    pub(super) fn is_housekeeping(&self) -> bool {
        self.is_checkpoint() || (self.tag.class == ClassId::MAINTENANCE && self.is_out_of_turn())
    }

    /// A commit ends with a flush, or with a write through the cache where the device has that.
    pub(super) fn makes_durable(&self) -> bool {
        self.kind == Kind::Flush || self.through
    }

    /// Does its caller feel every millisecond that it waits?
    pub(super) fn is_impatient(&self) -> bool {
        self.kind == Kind::Turn || (self.tag.urgency == Urgency::Awaited && self.len <= SMALL_BYTES)
    }
}

impl Queued {
    pub fn class(&self) -> ClassId {
        self.class
    }

    pub fn kind(&self) -> Kind {
        self.request.kind
    }

    /// The bytes that it reads or writes.
    pub fn bytes(&self) -> u64 {
        self.request.bytes()
    }

    /// When it was submitted, in nanoseconds on the scheduler's clock.
    pub fn arrived(&self) -> Nanos {
        self.arrived
    }
}
