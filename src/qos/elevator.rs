//! The last few milliseconds before the device.
//!
//! A request that the policy has chosen joins a bundle that it adjoins on the device, or starts a new
//! one. Bundles leave in one upward sweep over the device's addresses, which keeps seeks short. That
//! changes the policy's order, so the elevator holds little, and a bundle can be passed over only
//! [`MOST_PASSES`] times.

use std::collections::VecDeque;

use super::{Action, Errand, MAX_TRANSFER_BYTES, Part, Queued};
use crate::config::ClassId;
use crate::runtime::{MILLISECOND, Nanos};

/// Holding more device time than this would undo the policy's choices.
const WINDOW: Nanos = 3 * MILLISECOND;
const MOST_BUNDLES: usize = 16;
/// Stays well below the kernel's limit on the pieces of one vectored call.
const MOST_PARTS: usize = 64;
/// A bundle that has been passed over this often goes next, wherever it is.
const MOST_PASSES: u32 = 16;

/// Requests of one class and kind that follow each other on the device.
pub struct Bundle {
    pub class: ClassId,
    pub action: Action,
    pub offset: u64,
    pub len: u64,
    pub parts: Vec<Part>,
    /// The device time that its parts are expected to take.
    estimate: Nanos,
    /// How often a younger bundle has left before it.
    passes: u32,
}

impl Bundle {
    pub fn of(queued: Queued) -> Self {
        Self {
            class: queued.class,
            action: queued.request.action,
            offset: queued.request.offset,
            len: queued.request.len,
            parts: vec![part(queued)],
            estimate: 0,
            passes: 0,
        }
    }

    /// A flush that belongs to no request.
    pub fn flush(class: ClassId) -> Self {
        Self {
            class,
            action: Action::Flush,
            offset: 0,
            len: 0,
            parts: Vec::new(),
            estimate: 0,
            passes: 0,
        }
    }

    /// The first request of `queue`, with those that follow it there and on the device.
    pub fn from_front(queue: &mut VecDeque<Queued>) -> Option<Self> {
        let mut bundle = Self::of(queue.pop_front()?);
        while queue.pop_front_if(|next| bundle.merge(*next)).is_some() {}
        Some(bundle)
    }

    pub fn errand(&self) -> Errand {
        Errand {
            class: self.class,
            action: self.action,
            offset: self.offset,
            len: self.len,
        }
    }

    /// Do its parts cover its range, in order and with no gap?
    pub fn is_contiguous(&self) -> bool {
        let mut requests = self.parts.iter().map(|part| &part.request);
        let end = requests.try_fold(self.offset, |end, next| {
            (next.offset == end).then(|| next.end())
        });
        end == Some(self.offset + self.len)
    }

    /// Where `queued` would go among the parts, if it can join them.
    fn place_for(&self, queued: &Queued) -> Option<usize> {
        let request = &queued.request;
        let fits = queued.class == self.class
            && request.action == self.action
            && request.action.direction().is_some()
            && request.is_out_of_turn() == self.parts[0].request.is_out_of_turn()
            && self.len + request.len <= MAX_TRANSFER_BYTES
            && self.parts.len() < MOST_PARTS;
        if fits && request.offset == self.offset + self.len {
            Some(self.parts.len())
        } else {
            (fits && request.end() == self.offset).then_some(0)
        }
    }

    /// Gives false if `queued` cannot join.
    pub fn merge(&mut self, queued: Queued) -> bool {
        let Some(place) = self.place_for(&queued) else {
            return false;
        };
        self.parts.insert(place, part(queued));
        self.offset = self.offset.min(queued.request.offset);
        self.len += queued.request.len;
        true
    }
}

fn part(queued: Queued) -> Part {
    Part {
        request: queued.request,
        share_wait: 0,
        arrived: queued.arrived,
    }
}

#[derive(Default)]
pub struct Elevator {
    /// Oldest first.
    bundles: Vec<Bundle>,
    estimate: Nanos,
}

impl Elevator {
    pub fn len(&self) -> usize {
        self.bundles.len()
    }

    /// The device time of all that it holds.
    pub fn estimate(&self) -> Nanos {
        self.estimate
    }

    pub fn has_room(&self) -> bool {
        self.estimate < WINDOW && self.bundles.len() < MOST_BUNDLES
    }

    pub fn would_merge(&self, queued: &Queued) -> bool {
        self.bundles
            .iter()
            .any(|bundle| bundle.place_for(queued).is_some())
    }

    pub fn insert(&mut self, queued: Queued, estimate: Nanos) {
        let merged = self
            .bundles
            .iter_mut()
            .position(|bundle| bundle.merge(queued));
        let index = merged.unwrap_or_else(|| {
            self.bundles.push(Bundle::of(queued));
            self.bundles.len() - 1
        });
        self.bundles[index].estimate += estimate;
        self.estimate += estimate;
    }

    /// The nearest bundle at or after `head`; after the last, the sweep starts again from the lowest.
    pub fn take(&mut self, head: u64) -> Option<Bundle> {
        let index = if self.bundles.first()?.passes >= MOST_PASSES {
            0
        } else {
            (0..self.bundles.len())
                .min_by_key(|index| self.bundles[*index].offset.wrapping_sub(head))?
        };
        for passed in &mut self.bundles[..index] {
            passed.passes += 1;
        }
        let bundle = self.bundles.remove(index);
        self.estimate -= bundle.estimate;
        debug_assert!(!self.bundles.is_empty() || self.estimate == 0);
        Some(bundle)
    }
}
