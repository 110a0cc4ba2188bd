//! What a policy has to do, and what it is told. A library user's policy sees the same.

use crate::config::{ClassId, Config};
use crate::qos::cost::Effort;
use crate::qos::{Kind, Load, Part, Queued};
use crate::runtime::Nanos;

/// Decides in which order the requests for one device are served.
///
/// Times are nanoseconds on a clock that never goes back. A policy must not block.
///
/// A policy is at fault if it panics, serves a request that it does not hold, or holds the device
/// for a class that does not exist; or if for 5 s it leaves requests waiting at an idle device and
/// names no time within the next hour. It is then dropped, and every call on the volume gives an
/// error that says why. Closing the volume still writes out all that was accepted.
pub trait Policy: Send {
    /// Called before any request, and at each reload. A class keeps its id, and never goes away.
    fn configure(&mut self, _now: Nanos, _classes: &Classes<'_>) {}

    /// Takes a request to hold until [`Policy::pop`] gives it back.
    fn push(&mut self, now: Nanos, request: Queued);

    /// Called while the policy holds requests and the elevator has room, after every submission and
    /// completion, and at the time that the last answer named.
    fn pop(&mut self, now: Nanos, load: &Load<'_>) -> Choice;

    /// Tells of a request that goes to the device at once, because other classes may depend on it.
    fn bypassed(&mut self, _now: Nanos, _request: &Queued) {}

    /// Tells what a class has used, whether or not this policy chose the requests.
    fn served(&mut self, _now: Nanos, _served: &Served<'_>, _load: &Load<'_>) {}

    /// Gives up every request that it holds, because the policy is being replaced.
    fn drain(&mut self) -> Vec<Queued>;
}

/// A policy's answer.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Choice {
    Serve(Queued),
    /// Nothing may be served before this time.
    WaitUntil(Nanos),
    /// Keep the device free for a request that `class` is expected to make, at that class's cost.
    HoldFor {
        class: ClassId,
        until: Nanos,
    },
    /// Nothing may be served before the next submission or completion.
    Nothing,
}

/// The classes of the class file.
pub struct Classes<'a> {
    pub(in crate::qos) config: &'a Config,
}

impl Classes<'_> {
    /// Each class's id, name and weight.
    pub fn iter(&self) -> impl Iterator<Item = (ClassId, &str, u32)> {
        let classes = self.config.classes_by_id();
        classes.map(|(id, class)| (id, class.name.as_str(), class.weight))
    }
}

/// One completed dispatch, or a time for which the device was held free for a class.
pub struct Served<'a> {
    pub(in crate::qos) class: ClassId,
    pub(in crate::qos) kind: Kind,
    pub(in crate::qos) parts: &'a [Part],
    pub(in crate::qos) cost: Nanos,
    /// The part of the cost that came from following another class on the device.
    pub(in crate::qos) switch_cost: Nanos,
    /// The part that came from a seek within the class's own work.
    pub(in crate::qos) seek_cost: Nanos,
    pub(in crate::qos) effort: Effort,
    /// How long it would have taken with the device to itself.
    pub(in crate::qos) response_time: Nanos,
}

impl Served<'_> {
    pub fn class(&self) -> ClassId {
        self.class
    }

    /// By the cost function in force, in the unit of [`Load::cost_of`].
    pub fn cost(&self) -> Nanos {
        self.cost
    }

    /// Did it reach the device without passing through [`Policy::pop`]?
    pub fn is_out_of_turn(&self) -> bool {
        self.parts
            .first()
            .is_some_and(|part| part.request.is_out_of_turn())
    }

    /// False also for time that the device was held free, in which no request was served.
    pub(super) fn was_chosen(&self) -> bool {
        !self.parts.is_empty() && !self.is_out_of_turn()
    }

    pub(super) fn is_checkpoint(&self) -> bool {
        (self.parts.first()).is_some_and(|part| part.request.is_checkpoint())
    }
}
