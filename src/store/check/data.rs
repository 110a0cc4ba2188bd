//! Reads extents and compares them with their checksums, with enough under way to keep devices busy.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use rangemap::RangeSet;

use super::{Meter, Problem, Repair, TAG};
use crate::device::BLOCK_BYTES;
use crate::qos::Direction;
use crate::store::core::Core;
use crate::store::layout::BLOCK;
use crate::store::layout::extent::Extent;
use crate::store::pool::Pending;
use crate::store::{ObjectId, Result};
use crate::throttle::Pass;

const READS_AT_ONCE: usize = 128;
const BLOCKS_AT_ONCE: u64 = (16 << 20) / BLOCK;
const RANGES_NAMED: usize = 4;

/// Blocks by object.
pub type Damage = BTreeMap<ObjectId, RangeSet<u64>>;

#[derive(Default)]
pub struct DataCheck {
    reads: VecDeque<(ObjectId, Extent, Pending<Bytes>)>,
    blocks_under_way: u64,
    pub damage: Damage,
}

impl DataCheck {
    pub async fn add(
        &mut self,
        core: &Core,
        meter: &mut Meter<'_>,
        object: ObjectId,
        extent: Extent,
    ) -> Result<()> {
        let Some(span) = extent.span() else {
            return Ok(());
        };
        core.env
            .governor
            .pace(&Pass::of(TAG.class), Direction::Read, extent.len() * BLOCK)
            .await?;
        self.blocks_under_way += extent.len();
        self.reads
            .push_back((object, extent, core.env.pool.read(TAG, &span)));
        while self.reads.len() > READS_AT_ONCE || self.blocks_under_way > BLOCKS_AT_ONCE {
            self.finish_one(core, meter).await?;
        }
        Ok(())
    }

    pub async fn finish(&mut self, core: &Core, meter: &mut Meter<'_>) -> Result<()> {
        while !self.reads.is_empty() {
            self.finish_one(core, meter).await?;
        }
        Ok(())
    }

    async fn finish_one(&mut self, core: &Core, meter: &mut Meter<'_>) -> Result<()> {
        let (object, extent, mut read) = self.reads.pop_front().expect("a read is under way");
        self.blocks_under_way -= extent.len();
        let (whole, start) = (
            read.finish().await.ok(),
            extent.span().expect("it has data").start,
        );
        for (index, block) in extent.blocks.clone().enumerate() {
            let place = (start + index as u64).span(1);
            let content = match &whole {
                Some(whole) => Some(whole.slice(index * BLOCK_BYTES..(index + 1) * BLOCK_BYTES)),
                // One bad sector fails the whole read, and should cost only its block.
                None => core.env.pool.read(TAG, &place).finish().await.ok(),
            };
            let is_right = |content: &Bytes| extent.matches(block, content);
            let is_in_log = || {
                core.journal
                    .index
                    .unwritten(&place)
                    .iter()
                    .any(|(_, content)| is_right(content))
            };
            if !content.as_ref().is_some_and(is_right) && !is_in_log() {
                if content.is_some() {
                    core.env.pool.note_wrong_checksum(place.start);
                }
                self.damage
                    .entry(object)
                    .or_default()
                    .insert(block..block + 1);
            }
        }
        meter.advance(extent.len() * BLOCK)
    }
}

pub fn problems_of(damage: Damage) -> impl Iterator<Item = Problem> {
    damage.into_iter().map(|(object, blocks)| {
        let describe = |run: &std::ops::Range<u64>| {
            format!(
                "{} bytes at offset {}",
                (run.end - run.start) * BLOCK,
                run.start * BLOCK
            )
        };
        let mut ranges: Vec<_> = blocks.iter().take(RANGES_NAMED).map(describe).collect();
        if blocks.len() > RANGES_NAMED {
            ranges.push(format!("and more: {} ranges in all", blocks.len()));
        }
        Problem::new(
            object,
            Repair::Impossible,
            format!("damaged data: {}", ranges.join(", ")),
        )
    })
}
