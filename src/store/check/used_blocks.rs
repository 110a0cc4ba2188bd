//! Which blocks something points to. A group that is partly used takes 4 KiB, and others next to
//! nothing.

use std::collections::BTreeMap;

use rangemap::RangeSet;

use crate::store::layout::address::{Address, Span, overlap};
use crate::store::layout::group::{GROUP_BLOCKS, Group};

const WORD_BITS: u64 = u64::BITS as u64;
const WORDS: usize = (GROUP_BLOCKS / WORD_BITS) as usize;

#[derive(Default)]
pub struct UsedBlocks(BTreeMap<Group, Used>);

enum Used {
    Some { bits: Box<[u64; WORDS]>, count: u64 },
    All,
}

/// The words that `span` touches in `group`, each with a mask of the span's bits.
fn words_of(group: Group, span: &Span) -> impl Iterator<Item = (usize, u64)> + use<> {
    let (base, span) = (group.span().start, overlap(&group.span(), span));
    let (start, end) = (span.start - base, span.end - base);
    (start / WORD_BITS..end.div_ceil(WORD_BITS)).map(move |word| {
        let from = |bit: u64| u64::MAX.unbounded_shl(bit.saturating_sub(word * WORD_BITS) as u32);
        (word as usize, from(start) & !from(end))
    })
}

impl UsedBlocks {
    pub fn overlaps(&self, span: &Span) -> bool {
        Group::covering(span).any(|group| match self.0.get(&group) {
            None => false,
            Some(Used::Some { bits, .. }) => {
                words_of(group, span).any(|(word, mask)| bits[word] & mask != 0)
            }
            Some(Used::All) => true,
        })
    }

    pub fn insert(&mut self, span: &Span) {
        for group in Group::covering(span) {
            let unused = || Used::Some {
                bits: Box::new([0; WORDS]),
                count: 0,
            };
            let marks = self.0.entry(group).or_insert_with(unused);
            let Used::Some { bits, count } = marks else {
                continue;
            };
            for (word, mask) in words_of(group, span) {
                *count += u64::from((mask & !bits[word]).count_ones());
                bits[word] |= mask;
            }
            if *count == GROUP_BLOCKS {
                *marks = Used::All;
            }
        }
    }

    pub fn groups(&self) -> impl Iterator<Item = Group> {
        self.0.keys().copied()
    }

    pub fn within(&self, group: Group) -> RangeSet<Address> {
        let bits = match self.0.get(&group) {
            None => return RangeSet::new(),
            Some(Used::Some { bits, .. }) => bits,
            Some(Used::All) => return RangeSet::from([group.span()]),
        };
        let mut runs = RangeSet::new();
        for (word, mut bits) in (0..).zip(bits.iter().copied()) {
            while bits != 0 {
                let first = bits.trailing_zeros();
                let len = (bits >> first).trailing_ones();
                runs.insert(
                    (group.span().start + (word * WORD_BITS + u64::from(first))).span(len.into()),
                );
                bits &= u64::MAX.unbounded_shl(first + len);
            }
        }
        runs
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn used_blocks_agree_with_a_set_of_ranges() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut used, mut expected) = (UsedBlocks::default(), RangeSet::new());
        for step in 0..600 {
            let span = match step {
                400 => Address(GROUP_BLOCKS - 3).span(GROUP_BLOCKS + 9),
                _ => Address(rng.u64(..3 * GROUP_BLOCKS)).span(rng.u64(1..150)),
            };
            assert_eq!(used.overlaps(&span), expected.overlaps(&span));
            used.insert(&span);
            expected.insert(span);
        }
        assert!(matches!(used.0[&Group(1)], Used::All));
        let found: RangeSet<_> = used.groups().flat_map(|group| used.within(group)).collect();
        assert_eq!(found, expected);
    }
}
