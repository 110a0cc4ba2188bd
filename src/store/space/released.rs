//! The one way by which a block that was in use becomes free.

use rangemap::RangeSet;

use crate::store::layout::address::{Address, Span, blocks_in};
use crate::store::layout::node::NodePointer;

/// Something stored that the volume no longer points to.
pub enum Unused<'a> {
    /// File data that a commit has overwritten, cut off or deleted.
    Data(Span),
    /// Both copies of a tree node that a checkpoint has replaced.
    Node(&'a NodePointer),
}

/// The blocks that come free with one checkpoint. The allocator takes them back in no other form,
/// and only [`Released::release`] adds to them.
#[derive(Clone, Default)]
pub struct Released {
    spans: RangeSet<Address>,
    blocks: u64,
}

impl Released {
    pub fn release(&mut self, unused: Unused<'_>) {
        match unused {
            Unused::Data(span) => self.add(span),
            Unused::Node(pointer) => pointer.spans().into_iter().for_each(|span| self.add(span)),
        }
    }

    pub fn spans(&self) -> &RangeSet<Address> {
        &self.spans
    }

    pub fn blocks(&self) -> u64 {
        self.blocks
    }

    fn add(&mut self, span: Span) {
        if !span.is_empty() {
            self.blocks += blocks_in(&span);
            self.spans.insert(span);
        }
    }
}
