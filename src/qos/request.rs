//! What goes into a scheduler.

use super::{Direction, Tag, Urgency};
use crate::config::ClassId;
use crate::runtime::{Nanos, SECOND};

/// Merging stops at this size. The scheduler never splits, so callers keep requests within it too.
pub const MAX_TRANSFER_BYTES: u64 = 1 << 20;

/// Up to this size, a request's latency is mostly the time that it waits.
const SMALL_BYTES: u64 = 64 << 10;
/// For this long after an impatient request, another is expected, and the device is kept ready for it.
pub(super) const IMPATIENCE_MEMORY: Nanos = 2 * SECOND;

/// Chosen by the caller, and unique among its unfinished requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub u64);

/// The reads or the writes of one file.
pub(super) type StreamId = (Option<u64>, Option<Direction>);

/// What a request asks of the device, as a library user's policy sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Read,
    Write,
    Flush,
    Discard,
    /// No I/O: its caller only waits until the policy would serve its class.
    Turn,
}

/// What a request asks of the device. [`Kind`] is the part of it that is public, and cannot grow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Read,
    Write,
    /// A write that is durable when it completes.
    WriteThrough,
    Flush,
    Discard,
    /// No I/O: it is dispatched when the policy would serve its class, and completed at once.
    Turn,
    /// No I/O of its own. It is dispatched like a turn, and is then *open*: its caller writes the
    /// log with immediate requests, and completes the commit when they have ended.
    Commit,
}

/// One request to one device. A flush, a turn and a commit have no offset or length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub id: RequestId,
    pub tag: Tag,
    pub action: Action,
    pub offset: u64,
    pub len: u64,
}

/// A request that waits for the device.
#[derive(Clone, Copy, Debug)]
pub struct Queued {
    pub(super) request: Request,
    /// The request's class, or `default` if the scheduler has not heard of that one yet.
    pub(super) class: ClassId,
    pub(crate) arrived: Nanos,
}

/// What a request asks of the device, and for whom.
#[derive(Clone, Copy)]
pub struct Errand {
    pub class: ClassId,
    pub action: Action,
    pub offset: u64,
    pub len: u64,
}

/// One request among those that reach the device as one.
#[derive(Clone, Copy, Debug)]
pub struct Part {
    pub request: Request,
    /// How long it was held back while other classes had the device.
    pub share_wait: Nanos,
    pub(crate) arrived: Nanos,
}

impl Action {
    /// `None` for those that move no data.
    pub fn direction(self) -> Option<Direction> {
        match self {
            Self::Read => Some(Direction::Read),
            Self::Write | Self::WriteThrough => Some(Direction::Write),
            Self::Flush | Self::Discard | Self::Turn | Self::Commit => None,
        }
    }

    /// Does it only ask for the policy's leave, and so never reach the device?
    pub fn is_leave(self) -> bool {
        matches!(self, Self::Turn | Self::Commit)
    }
}

impl Request {
    pub fn end(&self) -> u64 {
        self.offset + self.len
    }

    /// The bytes that it moves, which for a discard are none.
    pub(super) fn bytes(&self) -> u64 {
        self.action.direction().map_or(0, |_| self.len)
    }

    /// Requests that belong to no file count as one stream.
    pub(super) fn stream_id(&self) -> StreamId {
        let file = self.tag.stream.map(|stream| stream.file);
        (file, self.action.direction())
    }

    /// Its file if that has a rate, and for how long this request keeps that rate.
    pub(super) fn rated_stream(&self) -> Option<(StreamId, Nanos)> {
        let span = self.tag.stream?.span(self.len)?;
        self.action.direction().map(|_| (self.stream_id(), span))
    }

    /// Does it reach the device without its policy's leave?
    pub(super) fn is_out_of_turn(&self) -> bool {
        !self.action.is_leave()
            && matches!(self.tag.urgency, Urgency::Immediate | Urgency::Checkpoint)
    }

    pub(super) fn is_checkpoint(&self) -> bool {
        self.is_out_of_turn() && self.tag.urgency == Urgency::Checkpoint
    }

    /// The volume's own I/O, which is no reason to keep the device's queue short.
    pub(super) fn is_housekeeping(&self) -> bool {
        self.is_checkpoint() || (self.tag.class == ClassId::MAINTENANCE && self.is_out_of_turn())
    }

    /// Does its time in the scheduler count against its class's latency target? The log's writes
    /// count as part of a commit.
    pub(super) fn is_timed(&self) -> bool {
        match self.tag.urgency {
            Urgency::Awaited => self.action != Action::Turn,
            Urgency::Immediate => self.action == Action::Read,
            Urgency::Background | Urgency::Checkpoint => false,
        }
    }

    /// Does its caller feel every millisecond that it waits?
    pub(super) fn is_impatient(&self) -> bool {
        self.action.is_leave() || (self.tag.urgency == Urgency::Awaited && self.len <= SMALL_BYTES)
    }
}

impl Queued {
    pub(super) fn errand(&self) -> Errand {
        Errand {
            class: self.class,
            action: self.request.action,
            offset: self.request.offset,
            len: self.request.len,
        }
    }

    pub fn class(&self) -> ClassId {
        self.class
    }

    pub fn kind(&self) -> Kind {
        match self.request.action {
            Action::Read => Kind::Read,
            Action::Write | Action::WriteThrough => Kind::Write,
            Action::Flush => Kind::Flush,
            Action::Discard => Kind::Discard,
            Action::Turn | Action::Commit => Kind::Turn,
        }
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
