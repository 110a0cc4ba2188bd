//! What comes out of a scheduler.

use super::learn::Launch;
use super::{Action, Part, Request};
use crate::config::ClassId;
use crate::runtime::Nanos;

/// A scheduler's answer when it is asked for work.
#[derive(Debug)]
pub enum Next {
    Dispatch(Dispatch),
    /// Requests for a flush that need no I/O of their own, since a finished flush has covered them.
    Flushed(Vec<Request>),
    /// Ask again at this time, which is in the future, or sooner after a submission or completion.
    At(Nanos),
    /// Ask again after a submission or completion.
    Nothing,
}

/// Neighbouring requests of one class and action, to be sent to the device as one.
#[derive(Debug)]
pub struct Dispatch {
    pub class: ClassId,
    pub action: Action,
    pub offset: u64,
    pub len: u64,
    /// In the order of their offsets, with no gap. A flush that the scheduler starts has none.
    pub parts: Vec<Part>,
    pub(super) launch: Launch,
}
