//! What the scheduler is told about a request, besides its place and size.

use super::{Flow, Stream};
use crate::config::ClassId;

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
    /// Other classes may depend on it (the log, a read under a shared lock): it goes at once, as debt.
    Immediate,
    /// Checkpoint I/O: booked as debt and never behind a class's queue, but in no hurry,
    /// so it is let in piece by piece between other requests.
    Checkpoint,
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

    /// For a write: the flow whose dirty data it carries.
    pub fn flow(&self) -> Flow {
        Flow::new(self.class, self.stream.and_then(|stream| stream.rate))
    }
}
