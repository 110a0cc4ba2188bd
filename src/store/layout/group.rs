//! The items of the space tree: which blocks of each group are used, and pages that sum groups up.

use bytes::{Buf, BufMut};
use rangemap::RangeSet;

use super::address::{Address, Span, blocks_in, spans_of};
use super::key::Key;
use crate::store::error::{Error, Result};

pub const GROUP_BLOCKS: u64 = 32_768;
const BITMAP_BYTES: usize = GROUP_BLOCKS as usize / 8;
const RUN_BYTES: usize = 4;
pub const GROUPS_PER_PAGE: u64 = 1024;
pub const SUMMARIES: u8 = 0;
pub const MAPS: u8 = 1;

/// 128 MiB of one device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Group(pub u64);

impl Group {
    pub fn of(address: Address) -> Self {
        Self(address.0 / GROUP_BLOCKS)
    }

    pub fn covering(span: &Span) -> impl Iterator<Item = Self> + use<> {
        (span.start.0 / GROUP_BLOCKS..span.end.0.div_ceil(GROUP_BLOCKS)).map(Self)
    }

    pub fn span(self) -> Span {
        Address(self.0.saturating_mul(GROUP_BLOCKS)).span(GROUP_BLOCKS)
    }

    pub fn key(self) -> Key {
        [&[MAPS], &self.0.to_be_bytes()[..]].concat()
    }

    /// Runs where they are shorter than a bitmap.
    pub fn encode(self, used: &RangeSet<Address>) -> Vec<u8> {
        let base = self.span().start;
        let mut bytes = Vec::new();
        if used.len() * RUN_BYTES < BITMAP_BYTES {
            for run in used.iter() {
                bytes.put_u16_le((run.start - base) as u16);
                bytes.put_u16_le(blocks_in(run) as u16);
            }
        } else {
            bytes.resize(BITMAP_BYTES, 0);
            for bit in used.iter().flat_map(|run| run.start - base..run.end - base) {
                bytes[bit as usize / 8] |= 1 << (bit % 8);
            }
        }
        bytes
    }

    /// The used blocks. A group with no item has none.
    pub fn decode(self, mut bytes: &[u8]) -> Result<RangeSet<Address>> {
        let Span { start: base, end } = self.span();
        if bytes.len() == BITMAP_BYTES {
            let bits =
                (0..GROUP_BLOCKS).filter(|bit| bytes[*bit as usize / 8] & (1 << (bit % 8)) != 0);
            return Ok(spans_of(bits.map(|bit| base + bit))
                .into_iter()
                .filter(|run| !run.is_empty())
                .collect());
        }
        let mut used = RangeSet::new();
        while !bytes.is_empty() {
            let run = (base + bytes.try_get_u16_le()?.into()).span(bytes.try_get_u16_le()?.into());
            if run.is_empty() || run.end > end {
                return Err(Error::damaged(
                    "a run of used blocks lies outside its group",
                ));
            }
            used.insert(run);
        }
        Ok(used)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Summary {
    pub used_blocks: u16,
    pub longest_free_run: u16,
}

impl Summary {
    pub const UNUSED: Self = Self {
        used_blocks: 0,
        longest_free_run: GROUP_BLOCKS as u16,
    };

    pub fn of(group: Group, used: &RangeSet<Address>) -> Self {
        Self {
            used_blocks: used.iter().map(blocks_in).sum::<u64>() as u16,
            longest_free_run: used
                .gaps(&group.span())
                .map(|gap| blocks_in(&gap))
                .max()
                .unwrap_or(0) as u16,
        }
    }
}

pub fn page_key(page: u64) -> Key {
    [&[SUMMARIES], &page.to_be_bytes()[..]].concat()
}

/// The page or group that a key of the space tree names.
pub fn number(key: &[u8]) -> Option<u64> {
    Some(u64::from_be_bytes(key.get(1..)?.try_into().ok()?))
}

/// Leaves out the unused groups at the end.
pub fn encode_page(summaries: &[Summary]) -> Vec<u8> {
    let kept = summaries
        .iter()
        .rposition(|summary| summary.used_blocks > 0)
        .map_or(0, |last| last + 1);
    let fields = summaries[..kept]
        .iter()
        .flat_map(|summary| [summary.used_blocks, summary.longest_free_run]);
    fields.flat_map(u16::to_le_bytes).collect()
}

pub fn decode_page(mut bytes: &[u8]) -> Result<Vec<Summary>> {
    let mut summaries = Vec::new();
    while !bytes.is_empty() {
        summaries.push(Summary {
            used_blocks: bytes.try_get_u16_le()?,
            longest_free_run: bytes.try_get_u16_le()?,
        });
    }
    summaries.resize(GROUPS_PER_PAGE as usize, Summary::UNUSED);
    Ok(summaries)
}
