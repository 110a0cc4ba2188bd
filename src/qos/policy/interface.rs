//! What a policy has to do, and what it is told. A library user's policy sees the same.

use crate::config::{ClassId, Config, Role};
use crate::qos::cost::{Cost, Effort};
use crate::qos::learn::Measured;
use crate::qos::{Action, Dispatch, Load, Part, Queued};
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

    /// By how much cost `class` is ahead of its siblings. Only a mount asks, of a built-in policy.
    #[doc(hidden)]
    fn debt(&self, _class: ClassId) -> Nanos {
        0
    }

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
    /// Flush the device's cache, and then ask again. Only the built-in policies can see that cache.
    #[doc(hidden)]
    EmptyCache,
}

/// The classes of the class file.
pub struct Classes<'a> {
    pub(in crate::qos) config: &'a Config,
}

impl Classes<'_> {
    /// Each class's id, name and weight.
    pub fn iter(&self) -> impl Iterator<Item = (ClassId, &str, u32)> {
        let classes = (self.config.classes_by_id()).filter(|(_, class)| class.role != Role::Slot);
        classes.map(|(id, class)| (id, class.name.as_str(), class.weight))
    }
}

/// One completed dispatch, or other time of the device that a class has to pay for: the device was
/// held free for it, or stored data that the class had left in its cache.
pub struct Served<'a> {
    pub(in crate::qos) class: ClassId,
    pub(in crate::qos) action: Action,
    pub(in crate::qos) parts: &'a [Part],
    pub(in crate::qos) cost: Nanos,
    /// What the class was charged too much for data that it left in the cache.
    pub(in crate::qos) refund: Nanos,
    /// The part of the cost that came from following another class on the device.
    pub(in crate::qos) switch_cost: Nanos,
    /// The part that came from a seek within the class's own work.
    pub(in crate::qos) seek_cost: Nanos,
    pub(in crate::qos) effort: Effort,
    /// How long it would have taken with the device to itself.
    pub(in crate::qos) response_time: Nanos,
}

impl<'a> Served<'a> {
    pub(in crate::qos) fn of(dispatch: &'a Dispatch, measured: &Measured, cost: &dyn Cost) -> Self {
        let Measured { own, cached, .. } = measured;
        let effort = Effort {
            requests: match dispatch.action.is_leave() {
                true => 0,
                false => dispatch.parts.len() as u64,
            },
            bytes: dispatch.action.direction().map_or(0, |_| dispatch.len),
            time: own.whole + cached.whole,
        };
        Self {
            class: dispatch.class,
            action: dispatch.action,
            parts: &dispatch.parts,
            cost: cost.of(effort),
            refund: 0,
            switch_cost: cost.of(Effort::of_time(own.switch + cached.switch)),
            seek_cost: cost.of(Effort::of_time(own.seek + cached.seek)),
            effort,
            response_time: measured.response_time + cached.whole,
        }
    }

    /// Device `time` that belongs to no request, of which the class has paid `prepaid` already.
    pub(in crate::qos) fn of_time(
        class: ClassId,
        time: Nanos,
        prepaid: Nanos,
        cost: &dyn Cost,
    ) -> Self {
        let effort = Effort::of_time(time.saturating_sub(prepaid));
        Self {
            class,
            action: Action::Turn,
            parts: &[],
            cost: cost.of(effort),
            refund: cost.of(Effort::of_time(prepaid.saturating_sub(time))),
            switch_cost: 0,
            seek_cost: 0,
            effort,
            response_time: 0,
        }
    }

    /// A request that reached the device without the scheduler.
    pub(in crate::qos) fn unseen(class: ClassId, time: Nanos, bytes: u64, cost: &dyn Cost) -> Self {
        let requests = 1;
        let effort = Effort {
            requests,
            bytes,
            time,
        };
        Self {
            cost: cost.of(effort),
            effort,
            ..Self::of_time(class, time, 0, cost)
        }
    }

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

    /// False also for time that belongs to no request.
    pub(super) fn was_chosen(&self) -> bool {
        !self.parts.is_empty() && !self.is_out_of_turn()
    }

    pub(in crate::qos) fn is_checkpoint(&self) -> bool {
        (self.parts.first()).is_some_and(|part| part.request.is_checkpoint())
    }
}
