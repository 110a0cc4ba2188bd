//! A checkpoint's writes: gathered into long ones, a few at a time, each booked to a class that
//! caused it.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use crate::config::ClassId;
use crate::device::{AlignedBuffer, BLOCK_BYTES};
use crate::qos::{Tag, Urgency};
use crate::store::env::Env;
use crate::store::error::Result;
use crate::store::journal::epoch::CarriedBlock;
use crate::store::layout::BLOCK;
use crate::store::layout::address::{Address, DeviceId, Span, blocks_in};
use crate::store::layout::extent::MAX_DATA_BLOCKS;
use crate::store::layout::node::{COPIES, NODE_BLOCKS, NodePointer, node_checksum};
use crate::store::layout::weight::counted_bytes;
use crate::store::pool::{Pending, finish_all};
use crate::store::space::{Purpose, Space};
use crate::store::tree::rebuild::NodeSink;

const WRITES_IN_FLIGHT: usize = 32;
/// The lanes after those of the node copies.
const DATA_LANE: usize = COPIES;

/// How a tree differs from the one that it was made from.
#[derive(Default)]
pub struct TreeChange {
    pub stored: Vec<NodePointer>,
    pub retired: Vec<NodePointer>,
    /// By how much the items other than extents have grown.
    pub item_bytes: i64,
}

/// A write that is being gathered.
#[derive(Default)]
struct Lane {
    span: Span,
    pieces: Vec<Bytes>,
    /// The class whose data it is. Nodes are nobody's.
    owner: Option<ClassId>,
}

pub struct CheckpointWriter<'a> {
    env: &'a Env,
    space: &'a Space,
    payers: &'a BTreeMap<ClassId, u64>,
    devices: [Vec<DeviceId>; COPIES],
    /// One for each run of addresses that advances by itself.
    lanes: [Lane; COPIES + 1],
    /// The devices that were written to, each with the tag of its last write.
    written: BTreeMap<DeviceId, Tag>,
    in_flight: VecDeque<Pending<()>>,
    nodes: TreeChange,
}

impl<'a> CheckpointWriter<'a> {
    /// `payers` has each class's part of the cost of nodes. With none, `maintenance` pays.
    pub fn new(env: &'a Env, space: &'a Space, payers: &'a BTreeMap<ClassId, u64>) -> Self {
        let devices = env.pool.preferences().for_nodes();
        Self {
            env,
            space,
            payers,
            devices,
            lanes: Default::default(),
            written: BTreeMap::new(),
            in_flight: VecDeque::new(),
            nodes: TreeChange::default(),
        }
    }

    pub async fn write_block(&mut self, address: Address, block: &CarriedBlock) -> Result<()> {
        let mut aligned = AlignedBuffer::recycled(BLOCK_BYTES);
        aligned.copy_from_slice(&block.data);
        self.gather(
            DATA_LANE,
            Some(block.class),
            address.span(1),
            aligned.freeze(),
        )
        .await
    }

    /// The nodes stored and retired since the last call.
    pub fn take_nodes(&mut self) -> TreeChange {
        std::mem::take(&mut self.nodes)
    }

    /// Makes all the writes durable.
    pub async fn finish(mut self) -> Result<()> {
        (0..self.lanes.len()).for_each(|lane| self.submit(lane));
        finish_all(self.in_flight.into()).await?;
        let flush = |(device, tag)| Ok(self.env.pool.disk(device)?.barrier(tag, Vec::new()));
        finish_all(self.written.into_iter().map(flush).collect::<Result<_>>()?).await
    }

    async fn gather(
        &mut self,
        lane: usize,
        owner: Option<ClassId>,
        span: Span,
        bytes: Bytes,
    ) -> Result<()> {
        let gathered = &self.lanes[lane];
        let continues = gathered.owner == owner && gathered.span.end == span.start;
        if !continues || blocks_in(&gathered.span) + blocks_in(&span) > MAX_DATA_BLOCKS {
            self.submit(lane);
            (self.lanes[lane].owner, self.lanes[lane].span.start) = (owner, span.start);
        }
        self.lanes[lane].span.end = span.end;
        self.lanes[lane].pieces.push(bytes);
        while self.in_flight.len() > WRITES_IN_FLIGHT {
            self.in_flight
                .pop_front()
                .expect("some are in flight")
                .finish()
                .await?;
        }
        Ok(())
    }

    fn submit(&mut self, lane: usize) {
        let Lane {
            span,
            pieces,
            owner,
        } = std::mem::take(&mut self.lanes[lane]);
        if !pieces.is_empty() {
            let tag =
                owner.map_or_else(|| self.tag(), |class| Tag::new(class, Urgency::Checkpoint));
            self.written.insert(span.start.device(), tag);
            self.in_flight
                .push_back(self.env.pool.write(tag, &span, pieces));
        }
    }
}

impl NodeSink for CheckpointWriter<'_> {
    /// A class is drawn as often as its part of the epoch.
    fn tag(&self) -> Tag {
        let mut draw = self.env.runtime.random() % self.payers.values().sum::<u64>().max(1);
        let payer = self
            .payers
            .iter()
            .find(|(_, part)| draw.checked_sub(**part).map(|rest| draw = rest).is_none());
        Tag::new(
            payer.map_or(ClassId::MAINTENANCE, |(class, _)| *class),
            Urgency::Checkpoint,
        )
    }

    async fn store(&mut self, node: Bytes) -> Result<NodePointer> {
        let mut pointer = NodePointer {
            checksum: node_checksum(&node),
            ..NodePointer::default()
        };
        for (copy, purpose) in [Purpose::FirstCopy, Purpose::SecondCopy]
            .into_iter()
            .enumerate()
        {
            let mut rest = node.clone();
            let mut addresses = Vec::with_capacity(NODE_BLOCKS);
            while !rest.is_empty() {
                let (class, blocks) = (self.tag().class, rest.len() as u64 / BLOCK);
                let span = self
                    .space
                    .allocate(class, &self.devices[copy], purpose.of(blocks))
                    .await?;
                addresses.extend((span.start.0..span.end.0).map(Address));
                let piece = rest.split_to((blocks_in(&span) * BLOCK) as usize);
                self.gather(copy, None, span, piece).await?;
            }
            pointer.copies[copy].copy_from_slice(&addresses);
        }
        self.nodes.stored.push(pointer);
        Ok(pointer)
    }

    fn retire(&mut self, pointer: &NodePointer) {
        self.nodes.retired.push(*pointer);
    }

    fn resize_item(&mut self, key: &[u8], added_bytes: i64) {
        let counted = counted_bytes(key, added_bytes.unsigned_abs() as usize);
        self.nodes.item_bytes += added_bytes.signum() * counted as i64;
    }
}
