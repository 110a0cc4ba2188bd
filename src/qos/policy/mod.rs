//! The ways to choose among classes.

mod bucket;
pub(super) mod checked;
mod fair;
mod fifo;
mod floors;
pub(super) mod htb;
pub(super) mod obis;
mod reward;
mod sweep;
mod wrr;

use super::cost::Effort;
use super::{Kind, Load, Part, Queued, Shared};
use crate::config::{ClassId, Config, CostKind, PolicyKind};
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
    pub(super) config: &'a Config,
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
    pub(super) class: ClassId,
    pub(super) kind: Kind,
    pub(super) parts: &'a [Part],
    pub(super) cost: Nanos,
    /// The part of the cost that came from following another class on the device.
    pub(super) switch_cost: Nanos,
    /// The part that came from a seek within the class's own work.
    pub(super) seek_cost: Nanos,
    pub(super) effort: Effort,
    /// How long it would have taken with the device to itself.
    pub(super) response_time: Nanos,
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
}

pub(super) fn built_in(kind: PolicyKind, shared: &Shared) -> Box<dyn Policy> {
    match kind {
        PolicyKind::Fair => Box::new(fair::Fair::new(shared)),
        PolicyKind::Htb => Box::new(htb::Htb::new(shared)),
        PolicyKind::Obis => Box::new(obis::Obis::new(shared)),
        PolicyKind::Reward => Box::new(reward::Reward::new(shared)),
        PolicyKind::Wrr => Box::<wrr::WeightedRoundRobin>::default(),
        PolicyKind::Fifo => Box::<fifo::Fifo>::default(),
    }
}

pub(super) fn cost_kind(config: &Config) -> CostKind {
    config
        .scheduler
        .cost
        .unwrap_or(match config.scheduler.policy {
            PolicyKind::Fair | PolicyKind::Htb | PolicyKind::Obis | PolicyKind::Reward => {
                CostKind::Time
            }
            PolicyKind::Wrr | PolicyKind::Fifo => CostKind::Bytes,
        })
}
