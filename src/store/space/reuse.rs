//! Tells readers which of their blocks may have been given out again.
//!
//! Readers do not pin what they read, since a throttled one would hold everybody's space. Nor can a
//! checksum tell them: all pages that end in their own CRC-32C have the same CRC-32C.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;
use rangemap::RangeSet;
use slab::Slab;

use crate::store::layout::address::{Address, Span, overlap};

#[derive(Default)]
pub struct Reuse {
    checkpoints: AtomicU64,
    /// Each watched span, with the blocks of it that have been let go.
    watches: Mutex<Slab<(Span, RangeSet<Address>)>>,
}

/// The time between two checkpoints, in which no block changes hands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Period(u64);

pub struct Watch {
    reuse: Arc<Reuse>,
    key: usize,
    since: Period,
}

impl Reuse {
    /// Ask before looking extents up.
    pub fn period(&self) -> Period {
        Period(self.checkpoints.load(SeqCst))
    }

    /// For the blocks of an extent that was looked up in the period `since`.
    pub fn watch(self: &Arc<Self>, span: Span, since: Period) -> Watch {
        let (mut watches, mut stale) = (self.watches.lock(), RangeSet::new());
        if self.period() != since {
            stale.insert(span.clone());
        }
        Watch {
            reuse: self.clone(),
            key: watches.insert((span, stale)),
            since,
        }
    }

    /// A checkpoint calls this before it lets go of the blocks, or of their copies in the log.
    pub fn announce(&self, freed: &RangeSet<Address>) {
        let mut watches = self.watches.lock();
        self.checkpoints.fetch_add(1, SeqCst);
        for (_, (span, stale)) in watches.iter_mut() {
            stale.extend(freed.overlapping(&*span).map(|run| overlap(run, span)));
        }
    }
}

impl Watch {
    /// The blocks of which a read that has ended may have seen other content.
    pub fn stale(&self) -> RangeSet<Address> {
        if self.reuse.period() == self.since {
            return RangeSet::new();
        }
        self.reuse.watches.lock()[self.key].1.clone()
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.reuse.watches.lock().remove(self.key);
    }
}
