//! Moves data that only snapshots have, in the class `maintenance`: off a device that is leaving, or
//! off the fast tier. As for a file's data, the copy is durable before an extent points to it, and the
//! same commit frees the original.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use crate::config::{ClassId, Tier};
use crate::device::{AlignedBuffer, BLOCK_BYTES};
use crate::qos::{Direction, Tag, Urgency};
use crate::store::blocks::bytes_in;
use crate::store::draft::Committer;
use crate::store::env::Env;
use crate::store::journal::Index;
use crate::store::layout::BLOCK;
use crate::store::layout::address::{DeviceSet, blocks_in};
use crate::store::layout::extent::{Extent, MAX_DATA_BLOCKS};
use crate::store::layout::key::{self, EXTENTS, Key};
use crate::store::layout::past::{self, Lifetime};
use crate::store::pool::finish_all;
use crate::store::room::Room;
use crate::store::services::Services;
use crate::store::space::{Purpose, Space};
use crate::store::sweeper::Sweeper;
use crate::store::write_back::{WAVE_BLOCKS, WriteBack};
use crate::store::{Error, ObjectId, Result};
use crate::throttle::Pass;

const CLASS: ClassId = ClassId::MAINTENANCE;
const TAG: Tag = Tag {
    class: CLASS,
    urgency: Urgency::Awaited,
    stream: None,
};
const ITEMS_PER_STEP: usize = 256;

pub struct PastMover {
    env: Arc<Env>,
    space: Arc<Space>,
    index: Arc<Index>,
    committer: Arc<Committer>,
    sweeper: Arc<Sweeper>,
    write_back: Arc<WriteBack>,
    room: Arc<Room>,
}

/// An extent in the past.
struct Version {
    object: ObjectId,
    lifetime: Lifetime,
    extent: Extent,
}

impl Version {
    fn own_key(&self) -> Key {
        key::extent(self.object, self.extent.blocks.end)
    }

    fn key(&self) -> Key {
        past::past_key(&self.own_key(), self.lifetime)
    }
}

impl PastMover {
    pub fn new(services: &Services) -> Arc<Self> {
        Arc::new(Self {
            env: services.core.env.clone(),
            space: services.core.space.clone(),
            index: services.core.journal.index.clone(),
            committer: services.committer.clone(),
            sweeper: services.sweeper.clone(),
            write_back: services.write_back.clone(),
            room: services.room.clone(),
        })
    }

    /// Goes a bounded way through `keys`, which are [in the past](past::all_past), and leaves the rest
    /// there. What it finds on `devices` goes to the slow tier. Gives the bytes that it has moved.
    pub async fn step(self: &Arc<Self>, keys: &mut Range<Key>, devices: DeviceSet) -> Result<u64> {
        let items = self.index.scan(CLASS, keys, ITEMS_PER_STEP).await?;
        // A volume that is nearly full has few blocks to spare for copies.
        let most_blocks =
            (self.committer.budget.headroom.eventual_blocks() / 4).clamp(1, WAVE_BLOCKS);
        let (mut versions, mut blocks) = (Vec::new(), 0);
        if items.is_empty() {
            keys.start = keys.end.clone();
        }
        for (key, value) in items {
            if blocks >= most_blocks {
                break;
            }
            keys.start = key::key_after(&key);
            let (own, lifetime) = past::split_past(&key)?;
            if let Some((object, EXTENTS, _)) = key::split(&own)
                && let extent = Extent::decode(&own, value)?
                && extent.is_on(devices)
            {
                blocks += extent.len();
                versions.push(Version {
                    object,
                    lifetime,
                    extent,
                });
            }
        }
        if blocks > 0 {
            self.move_all(versions, blocks).await?;
        }
        Ok(blocks * BLOCK)
    }

    async fn move_all(self: &Arc<Self>, versions: Vec<Version>, blocks: u64) -> Result<()> {
        let (this, pass, bytes) = (self.clone(), &Pass::of(CLASS), blocks * BLOCK);
        (self.env.governor.pace(pass, Direction::Write, bytes)).await?;
        let charge = self.write_back.charge_cache(pass, bytes).await?;
        // Giving up half way would leak the blocks of the copies.
        let moved = async move {
            let _held = (charge, this.room.earmark(CLASS, blocks).await?);
            let _under_way = this.room.begin_move().await?;
            let _unswept = this.sweeper.lock().await;
            let mut originals = Vec::new();
            for version in versions {
                let stored = this.index.get(CLASS, &version.key()).await?;
                if stored.is_some_and(|stored| stored == version.extent.encode()) {
                    originals.push((this.read(&version).await?, version));
                }
            }
            this.env.health.vital(this.replace(originals).await)
        };
        self.env.to_the_end(moved).await
    }

    async fn read(&self, Version { object, extent, .. }: &Version) -> Result<Bytes> {
        let span = extent.span().expect("it is on a device");
        // The log first: its blocks go to the devices, never the other way.
        let in_log = self.index.unwritten(&span);
        let stored = self.env.pool.read(TAG, &span).finish().await?;
        let mut data = AlignedBuffer::recycled(stored.len());
        data.copy_from_slice(&stored);
        for (address, block) in in_log {
            data[bytes_in(address - span.start)..][..BLOCK_BYTES].copy_from_slice(&block);
        }
        let mut blocks = extent.blocks.clone().zip(data.chunks(BLOCK_BYTES));
        if blocks.any(|(block, content)| !extent.matches(block, content)) {
            return Err(Error::Unusable(format!(
                "a snapshot has damaged data of inode {}, which cannot be moved; `qosfs scrub` names the snapshot, which has to be deleted",
                object.0
            )));
        }
        Ok(data.freeze())
    }

    async fn replace(&self, originals: Vec<(Bytes, Version)>) -> Result<()> {
        let (pool, mut writes, mut devices) = (&self.env.pool, Vec::new(), BTreeSet::new());
        let mut moves = Vec::new();
        for (mut data, original) in originals {
            let (mut rest, mut copies) = (original.extent.blocks.clone(), Vec::new());
            let preferred = (pool.preferences()).for_data(original.object, rest.start, Tier::Slow);
            while !rest.is_empty() {
                let wanted = match rest.end - rest.start {
                    MAX_DATA_BLOCKS => Purpose::Bulk(CLASS).of(MAX_DATA_BLOCKS),
                    blocks => Purpose::Small(CLASS).of(blocks),
                };
                let span = self.space.allocate(CLASS, &preferred, wanted).await?;
                let part = rest.start..rest.start + blocks_in(&span);
                let piece = data.split_to(bytes_in(blocks_in(&span)));
                writes.push(pool.write(TAG, &span, vec![piece]));
                devices.insert(span.start.device());
                let copy = original.extent.clipped(&part).expect("it is a part");
                copies.push(copy.moved_to(span.start));
                rest.start = part.end;
            }
            moves.push((original, copies));
        }
        finish_all(writes).await?;
        let flush = |device| Ok(pool.disk(device)?.flush(TAG));
        finish_all(devices.into_iter().map(flush).collect::<Result<_>>()?).await?;
        for (original, copies) in moves {
            self.commit(original, copies).await?;
        }
        Ok(())
    }

    /// The last copy ends where the original does, and so takes its key.
    async fn commit(&self, original: Version, copies: Vec<Extent>) -> Result<()> {
        let mut draft = self.committer.draft(CLASS);
        (draft.record).mark_free(&original.extent.span().expect("it is on a device"));
        for extent in copies {
            draft.take_up(&extent);
            let copy = Version { extent, ..original };
            draft.record.put(&copy.key(), &copy.extent.encode());
            (draft.record).put(&past::listing_key(&copy.own_key(), copy.lifetime), &[]);
        }
        draft.commit().await
    }
}
