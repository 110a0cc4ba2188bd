//! Turns extents into as few reads as will do, in the order of their addresses. No I/O happens here.
//!
//! A file that is updated at random keeps its old pages in long runs with short gaps, and has the new
//! ones elsewhere. Read in the file's order, each new page would cost a seek there and one back.

use rangemap::RangeSet;

use crate::store::blocks::cut_at;
use crate::store::layout::address::{Address, Span, blocks_in};
use crate::store::layout::extent::{Extent, MAX_DATA_BLOCKS};

/// 64 KiB. Reading past this much costs a disk or a network volume no more than another request.
const LONGEST_GAP_BLOCKS: u64 = 16;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Gaps {
    /// Short ones are read too. They never come to more than the blocks that are wanted.
    ReadThrough,
    /// For a second try, since a bad sector in a gap fails the whole read.
    Skip,
}

/// One read.
#[derive(Debug, PartialEq)]
pub(super) struct Leg {
    pub span: Span,
    /// What the read gives for these is never used: they may be free, and be written meanwhile.
    gaps: Vec<Span>,
    /// After the last of the object's blocks that the read is for.
    pub end_block: u64,
}

impl Leg {
    /// The runs between its gaps.
    pub fn parts(&self) -> impl Iterator<Item = Span> {
        let starts = std::iter::once(self.span.start).chain(self.gaps.iter().map(|gap| gap.end));
        let ends = (self.gaps.iter().map(|gap| gap.start)).chain([self.span.end]);
        starts.zip(ends).map(|(start, end)| start..end)
    }

    pub fn end_of_part_at(&self, address: Address) -> Option<Address> {
        let next_gap = (self.gaps).get(self.gaps.partition_point(|gap| gap.end <= address));
        let end = next_gap.map_or(self.span.end, |gap| gap.start);
        (self.span.start..end).contains(&address).then_some(end)
    }
}

/// The reads for what `covered` lacks of `extents`.
pub(super) fn plan(extents: &[Extent], covered: &RangeSet<Address>, gaps: Gaps) -> Vec<Leg> {
    let mut pieces = Vec::with_capacity(extents.len());
    for extent in extents {
        add_pieces(extent, covered, &mut pieces);
    }
    pieces.sort_unstable_by_key(|piece| piece.span.start);
    let mut spare_blocks = match gaps {
        Gaps::ReadThrough => pieces.iter().map(|piece| blocks_in(&piece.span)).sum(),
        Gaps::Skip => 0,
    };
    pieces.dedup_by(|next, leg| {
        let gap = leg.span.end..next.span.start;
        let joins = gap.start <= gap.end
            && leg.span.start.device() == next.span.start.device()
            && blocks_in(&gap) <= LONGEST_GAP_BLOCKS.min(spare_blocks)
            && next.span.end - leg.span.start <= MAX_DATA_BLOCKS;
        if joins {
            spare_blocks -= blocks_in(&gap);
            leg.gaps.extend((!gap.is_empty()).then_some(gap));
            (leg.span.end, leg.end_block) = (next.span.end, leg.end_block.max(next.end_block));
        }
        joins
    });
    pieces
}

/// No piece crosses a multiple of 1 MiB in the object, so an aligned read of it needs no copy.
fn add_pieces(extent: &Extent, covered: &RangeSet<Address>, pieces: &mut Vec<Leg>) {
    let Some(whole) = extent.span() else { return };
    let address_of = |block: u64| whole.start + (block - extent.blocks.start);
    for unit in cut_at(extent.blocks.clone(), MAX_DATA_BLOCKS) {
        let span = address_of(unit.start)..address_of(unit.end);
        pieces.extend(covered.gaps(&span).map(|span| Leg {
            span,
            gaps: Vec::new(),
            end_block: unit.end,
        }));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Format;
    use crate::store::blocks::bytes_in;

    /// An object whose blocks lie in these runs, each an address and a length.
    fn planned(runs: &[(u64, u64)], gaps: Gaps) -> Vec<Leg> {
        let mut extents: Vec<Extent> = Vec::new();
        for &(address, len) in runs {
            let first = extents.last().map_or(0, |last| last.blocks.end);
            let data = [vec![0; bytes_in(len)].into()];
            extents.push(Extent::holding(Format::Two, first, Address(address), &data));
        }
        plan(&extents, &RangeSet::new(), gaps)
    }

    fn spans(legs: &[Leg]) -> Vec<(u64, u64)> {
        let numbers = |leg: &Leg| (leg.span.start.0, leg.span.end.0);
        legs.iter().map(numbers).collect()
    }

    const UPDATED: [(u64, u64); 5] = [(100, 6), (900, 2), (108, 6), (902, 2), (116, 6)];

    #[test]
    fn old_pages_and_new_ones_take_one_read_each() {
        let legs = planned(&UPDATED, Gaps::ReadThrough);
        assert_eq!(spans(&legs), [(100, 122), (900, 904)]);
        let ends = [105, 106, 107, 108, 121, 122].map(|at| legs[0].end_of_part_at(Address(at)));
        let expected = [Some(106), None, None, Some(114), Some(122), None];
        assert_eq!(ends, expected.map(|end| end.map(Address)));
    }

    #[test]
    fn a_second_try_reads_only_what_is_wanted() {
        let legs = planned(&UPDATED, Gaps::Skip);
        assert_eq!(
            spans(&legs),
            [(100, 106), (108, 114), (116, 122), (900, 904)]
        );
    }

    #[test]
    fn gaps_at_most_double_what_is_read() {
        let sparse: Vec<_> = (0..64).map(|index| (index * 9, 1)).collect();
        let legs = planned(&sparse, Gaps::ReadThrough);
        assert_eq!(
            legs.iter().map(|leg| blocks_in(&leg.span)).sum::<u64>(),
            128
        );
    }
}
