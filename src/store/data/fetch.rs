//! Finds where stored blocks are, reads them from the devices, and verifies them.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use rangemap::RangeSet;

use super::route::{Gaps, Leg, plan};
use crate::config::ClassId;
use crate::device::BLOCK_BYTES;
use crate::qos::{Direction, Tag, Urgency};
use crate::store::blocks::{bytes_in, gaps};
use crate::store::env::Env;
use crate::store::extents::Extents;
use crate::store::journal::Index;
use crate::store::layout::BLOCK;
use crate::store::layout::address::Address;
use crate::store::layout::extent::Extent;
use crate::store::objects::Resident;
use crate::store::pool::Pending;
use crate::store::services::Services;
use crate::store::space::{Period, Space, Watch};
use crate::store::{ObjectId, Result};
use crate::throttle::Pass;

pub(super) fn read_tag(pass: &Pass, object: &Resident, urgency: Urgency) -> Tag {
    Tag {
        class: pass.class,
        urgency,
        stream: Some(pass.stream(object.id.0, Direction::Read)),
    }
}

/// Whole blocks of an object, from the one named on.
pub(super) type Segment = (u64, Bytes);

pub(super) fn blocks_of_segment((first_block, data): &Segment) -> Range<u64> {
    *first_block..first_block + data.len() as u64 / BLOCK
}

/// Where some of an object's data was in one period.
pub(super) struct Stored {
    pub period: Period,
    pub in_log: Vec<Segment>,
    pub on_devices: Vec<Extent>,
}

/// A read of consecutive blocks, whose result several readers may wait for.
pub(super) struct Fetch {
    pub leg: Leg,
    watch: Watch,
    result: tokio::sync::Mutex<FetchState>,
}

enum FetchState {
    Reading(Pending<Bytes>),
    Done(Option<Bytes>),
}

pub(super) enum Verified {
    Whole,
    /// Some blocks were left out, since they may have been reused.
    Stale,
    Faulty(Fault),
}

/// Blocks that did not read as their extent says.
#[derive(PartialEq)]
pub(super) struct Fault {
    pub blocks: Range<u64>,
    pub address: Address,
    /// Did the device give bytes at all?
    pub was_read: bool,
}

impl Fetch {
    /// `None` if the device failed.
    async fn bytes(&self) -> Option<Bytes> {
        let mut state = self.result.lock().await;
        let bytes = match &mut *state {
            FetchState::Done(bytes) => return bytes.clone(),
            FetchState::Reading(read) => read
                .finish()
                .await
                .inspect_err(|error| log::warn!("{error}"))
                .ok(),
        };
        *state = FetchState::Done(bytes.clone());
        bytes
    }
}

pub struct Fetcher {
    env: Arc<Env>,
    space: Arc<Space>,
    index: Arc<Index>,
    extents: Arc<Extents>,
}

impl Fetcher {
    pub fn new(services: &Services) -> Arc<Self> {
        Arc::new(Self {
            env: services.core.env.clone(),
            space: services.core.space.clone(),
            index: services.core.journal.index.clone(),
            extents: services.extents.clone(),
        })
    }

    /// The stored data within the sorted ranges `wanted`.
    pub(super) async fn stored_within(
        &self,
        class: ClassId,
        object: ObjectId,
        wanted: &[Range<u64>],
    ) -> Result<Stored> {
        loop {
            let mut stored = Stored {
                period: self.space.reuse.period(),
                in_log: Vec::new(),
                on_devices: Vec::new(),
            };
            let (Some(first), Some(last)) = (wanted.first(), wanted.last()) else {
                return Ok(stored);
            };
            let blocks = first.start..last.end;
            let extents = self
                .extents
                .within(class, object, &blocks, usize::MAX)
                .await?;
            wanted
                .iter()
                .flat_map(|range| extents.iter().filter_map(|extent| extent.clipped(range)))
                .for_each(|extent| self.locate(&extent, &mut stored));
            // After a checkpoint, the log may have another file's block under the same address.
            if self.space.reuse.period() == stored.period {
                return Ok(stored);
            }
        }
    }

    fn locate(&self, extent: &Extent, stored: &mut Stored) {
        let Some(span) = extent.span() else { return };
        let in_log = self.index.unwritten(&span).into_iter();
        let in_log: Vec<Segment> = in_log
            .map(|(address, data)| (extent.blocks.start + (address - span.start), data))
            .filter(|(block, data)| extent.matches(*block, data))
            .collect();
        let rest = gaps(in_log.iter().map(blocks_of_segment), extent.blocks.clone());
        (stored.on_devices).extend(rest.iter().filter_map(|gap| extent.clipped(gap)));
        stored.in_log.extend(in_log);
    }

    /// Starts reads of the blocks of `extents` that `fetches` do not cover yet.
    pub(super) fn fetch_the_rest(
        &self,
        tag: Tag,
        stored: &Stored,
        gaps: Gaps,
        fetches: &mut Vec<Arc<Fetch>>,
    ) {
        let covered: RangeSet<_> = fetches.iter().flat_map(|fetch| fetch.leg.parts()).collect();
        let start = |leg: Leg| Fetch {
            watch: self.space.reuse.watch(leg.span.clone(), stored.period),
            result: FetchState::Reading(self.env.pool.read(tag, &leg.span)).into(),
            leg,
        };
        let legs = plan(&stored.on_devices, &covered, gaps);
        fetches.extend(legs.into_iter().map(start).map(Arc::new));
    }
}

/// Adds to `segments` what `fetches` have of `extents`.
pub(super) async fn verified_segments(
    extents: &[Extent],
    fetches: &[Arc<Fetch>],
    segments: &mut Vec<Segment>,
) -> Verified {
    let mut outcome = Verified::Whole;
    for extent in extents {
        let data = extent.data.as_ref().expect("only data extents are fetched");
        let fault = |index: u64, len: u64, was_read| {
            Verified::Faulty(Fault {
                blocks: extent.blocks.start + index..extent.blocks.start + index + len,
                address: data.address + index,
                was_read,
            })
        };
        let mut done = 0;
        while done < extent.len() {
            let address = data.address + done;
            let mut covering = fetches.iter();
            let Some((fetch, end)) =
                covering.find_map(|fetch| Some((fetch, fetch.leg.end_of_part_at(address)?)))
            else {
                return fault(done, 1, false);
            };
            let (bytes, first) = (fetch.bytes().await, fetch.leg.span.start);
            let rest = address.span((end - address).min(extent.len() - done));
            let stale = fetch.watch.stale();
            let end = match stale.overlapping(&rest).next() {
                Some(run) if run.contains(&address) => {
                    done += run.end.min(rest.end) - address;
                    outcome = Verified::Stale;
                    continue;
                }
                Some(run) => run.start,
                None => rest.end,
            };
            let Some(bytes) = bytes else {
                return fault(done, end - address, false);
            };
            let bytes = bytes.slice(bytes_in(address - first)..bytes_in(end - first));
            let mut blocks = (done..).zip(bytes.chunks(BLOCK_BYTES));
            let is_wrong =
                |(index, block): &(u64, &[u8])| !extent.matches(extent.blocks.start + index, block);
            if let Some((index, _)) = blocks.find(is_wrong) {
                return fault(index, 1, true);
            }
            segments.push((extent.blocks.start + done, bytes));
            done += end - address;
        }
    }
    outcome
}
