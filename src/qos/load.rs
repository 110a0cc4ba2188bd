//! What a policy may know of its device when it chooses.

use super::Queued;
use super::cost::{Cost, Effort};
use super::elevator::Elevator;
use super::learn::DeviceModel;
use crate::runtime::{MICROSECOND, MILLISECOND, Nanos};

/// The state of a device, and what has been learned about it.
pub struct Load<'a> {
    pub(super) now: Nanos,
    pub(super) model: &'a DeviceModel,
    pub(super) elevator: &'a Elevator,
    pub(super) cost: &'static dyn Cost,
    /// Has more than one class used the device of late?
    pub(super) is_contended: bool,
}

impl Load<'_> {
    /// How many requests have been chosen and have not completed. Merged ones count as one.
    pub fn outstanding(&self) -> usize {
        self.model.occupied() + self.elevator.len()
    }

    /// Would one more request go straight to the device, and not wait in the elevator?
    pub fn has_room(&self) -> bool {
        let waiting = self.elevator;
        (self.model).has_room(self.is_contended, waiting.len(), waiting.estimate())
    }

    /// The expected cost of a request, by the cost function in force.
    pub fn cost_of(&self, queued: &Queued) -> Nanos {
        self.cost.of(self.effort(queued, self.model.head()))
    }

    /// What a request is expected to use if it starts with the head at `head`.
    pub(super) fn effort(&self, queued: &Queued, head: u64) -> Effort {
        let request = &queued.request;
        Effort {
            requests: u64::from(!request.action.is_leave()),
            bytes: request.bytes(),
            time: self.model.estimate(queued.errand(), head),
        }
    }

    /// Does the device serve one request at a time, so that their order decides its speed?
    pub(super) fn is_serial(&self) -> bool {
        self.model.slots() == 1
    }

    /// How long to stay with one stream or class while an impatient request waits.
    pub(super) fn short_slice(&self) -> Nanos {
        // Only requests that overlap can show whether the device has more than one slot.
        let most = if self.model.has_measured_slots() {
            20
        } else {
            50
        } * MILLISECOND;
        (2 * self.model.longest_request()).clamp(MILLISECOND, most)
    }

    /// How long to stay while nobody is in a hurry: enough that seeks take under a tenth of the time.
    pub(super) fn long_slice(&self) -> Nanos {
        (5 * self.short_slice()).min(100 * MILLISECOND)
    }

    /// How long to wait for a class's next request: no longer than giving the device away would
    /// keep that request waiting.
    pub(super) fn anticipation(&self) -> Nanos {
        (self.model.longest_request()).clamp(200 * MICROSECOND, 8 * MILLISECOND)
    }
}
