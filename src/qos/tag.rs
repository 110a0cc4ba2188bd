//! What the scheduler is told about a request, besides its place and size.

use crate::config::{ClassId, FileRate};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Direction {
    Read,
    Write,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// A caller waits for it. It takes its turn in its class's queue.
    Awaited,
    /// Read-ahead or write-back. It takes its turn in its class's queue.
    Background,
    /// Other classes may depend on it (the log, a tree node): it goes at once, as debt.
    Immediate,
    /// Checkpoint I/O: booked as debt and never behind a class's queue, but in no hurry,
    /// so it is let in piece by piece between other requests.
    Checkpoint,
}

/// The file that a request belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stream {
    pub file: u64,
    /// The file's own rate in the request's direction.
    pub rate: Option<FileRate>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag {
    pub class: ClassId,
    pub urgency: Urgency,
    pub stream: Option<Stream>,
}

impl Tag {
    pub fn new(class: ClassId, urgency: Urgency) -> Self {
        Self {
            class,
            urgency,
            stream: None,
        }
    }
}
