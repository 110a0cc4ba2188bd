//! Notes which parts of files may be scattered, and says when each is due to be written anew.
//!
//! 1. A file is judged in *regions* of 8 MiB. A small overwrite earns its region *credit*, and so
//!    does a scan that finds the region scattered.
//! 2. A region with as much credit as it has blocks spends it, and joins the backlog. So the
//!    credits bound the extra writes.
//! 3. The backlog of a file is due once the file has gone unwritten for a while, since it would be
//!    scattered again at once. A file that is never left alone gets its turn too, only later.
//!
//! All of this is in memory. What an unmount forgets, the next scan finds again.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use event_listener::Event;
use parking_lot::Mutex;

use super::fragments::seeks_among;
use crate::config::ClassId;
use crate::runtime::{Nanos, SECOND};
use crate::store::blocks::cut_at;
use crate::store::env::Env;
use crate::store::fair_cache::FairCache;
use crate::store::layout::BLOCK;
use crate::store::layout::extent::{Extent, MAX_DATA_BLOCKS};
use crate::store::objects::Resident;
use crate::store::{ObjectId, Result};

const REGION_BLOCKS: u64 = 2048;
/// With this many in a region, a hard disk scans it at about two thirds of its rate.
pub const TOLERATED_SEEKS: u64 = 3;
const CREDIT_PER_OVERWRITTEN_BLOCK: u64 = 8;
/// More than one, since read-ahead sees a file's first region only in part.
const CREDIT_PER_SCANNED_BLOCK: u64 = 2;
const QUIET: Nanos = 10 * SECOND;
const LONGEST_DELAY: Nanos = 600 * SECOND;
/// Of those with credit, and again of those in the backlog: 128 GiB of files.
const MOST_REGIONS: usize = 16_384;
const MOST_FILES_IN_BACKLOG: usize = 1024;

pub struct Scatter {
    env: Arc<Env>,
    notes: Mutex<Notes>,
    /// Told when a file joins the backlog.
    changed: Event,
}

struct Notes {
    /// By object and by the region's number.
    credits: FairCache<(ObjectId, u64), u64>,
    backlog: BTreeMap<ObjectId, Backlog>,
    regions_in_backlog: usize,
}

struct Backlog {
    regions: BTreeSet<u64>,
    since: Nanos,
    last_write: Nanos,
    /// The regions take their turns from here on, so that a hot start cannot starve the end.
    next_region: u64,
}

impl Backlog {
    fn due(&self) -> Nanos {
        (self.last_write + QUIET).min(self.since + LONGEST_DELAY)
    }
}

impl Scatter {
    pub fn new(env: &Arc<Env>) -> Arc<Self> {
        let notes = Notes {
            credits: FairCache::new(MOST_REGIONS),
            backlog: BTreeMap::new(),
            regions_in_backlog: 0,
        };
        let scatter = Arc::new(Self {
            env: env.clone(),
            notes: Mutex::new(notes),
            changed: Event::new(),
        });
        let weak = Arc::downgrade(&scatter);
        (env.governor)
            .after_each_change(move || weak.upgrade().iter().for_each(|it| it.configure()));
        scatter.configure();
        scatter
    }

    /// For a write that starts before the end of the object.
    pub(super) fn note_overwrite(&self, class: ClassId, object: &Resident, blocks: &Range<u64>) {
        if blocks.end - blocks.start < MAX_DATA_BLOCKS {
            self.earn(class, object, blocks, CREDIT_PER_OVERWRITTEN_BLOCK);
        }
        if let Some(backlog) = self.notes.lock().backlog.get_mut(&object.id) {
            backlog.last_write = self.env.runtime.now();
        }
    }

    /// For `blocks` that are read ahead of a sequential reader, from `extents`.
    pub(super) fn note_scan(
        &self,
        class: ClassId,
        object: &Resident,
        blocks: &Range<u64>,
        extents: &[Extent],
    ) {
        let tolerated = TOLERATED_SEEKS * (blocks.end - blocks.start);
        if !object.is_in_snapshot() && seeks_among(extents) * REGION_BLOCKS > tolerated {
            self.earn(class, object, blocks, CREDIT_PER_SCANNED_BLOCK);
        }
    }

    /// Waits until a region is due, and gives its object and its blocks. It sets no timer while the
    /// backlog is empty, and fails once the volume takes no more changes. Only one task may ask.
    pub async fn next_due(&self) -> Result<(ObjectId, Range<u64>)> {
        let Env {
            health, runtime, ..
        } = &*self.env;
        loop {
            let has_any = || !self.notes.lock().backlog.is_empty();
            health.wait_until(&self.changed, has_any).await?;
            health.writable()?;
            let next = self.notes.lock().take_due(runtime.now());
            match next {
                Ok((id, region)) => {
                    return Ok((id, region * REGION_BLOCKS..(region + 1) * REGION_BLOCKS));
                }
                // No file that joins meanwhile is due before this.
                Err(due) => health.while_writable(runtime.sleep_until(due)).await?,
            }
        }
    }

    fn configure(&self) {
        let (config, mut notes) = (self.env.governor.config(), self.notes.lock());
        notes.credits.configure(&config);
        if config.volume.defrag {
            notes.credits.resize(MOST_REGIONS);
        } else {
            notes.credits.resize(0);
            notes.backlog.clear();
            notes.regions_in_backlog = 0;
        }
    }

    fn earn(&self, class: ClassId, object: &Resident, blocks: &Range<u64>, per_block: u64) {
        let end_block = object.state.lock().size.div_ceil(BLOCK);
        let notes = &mut *self.notes.lock();
        for part in cut_at(blocks.clone(), REGION_BLOCKS) {
            let region = part.start / REGION_BLOCKS;
            let key = (object.id, region);
            if notes.credits.get(&key).is_none() {
                notes.credits.insert(class, key, 0);
            }
            // There is none while the class file has `defrag = false`.
            let Some(credit) = notes.credits.get(&key) else {
                return;
            };
            *credit += (part.end - part.start) * per_block;
            let price = REGION_BLOCKS.min(end_block.saturating_sub(region * REGION_BLOCKS));
            if *credit >= price && notes.add(object.id, region, self.env.runtime.now()) {
                notes.credits.remove(&key);
                self.changed.notify(1);
            }
        }
    }
}

impl Notes {
    /// False if the backlog is full.
    fn add(&mut self, id: ObjectId, region: u64, now: Nanos) -> bool {
        let has_room = self.regions_in_backlog < MOST_REGIONS
            && (self.backlog.len() < MOST_FILES_IN_BACKLOG || self.backlog.contains_key(&id));
        if has_room {
            let backlog = self.backlog.entry(id).or_insert_with(|| Backlog {
                regions: BTreeSet::new(),
                since: now,
                last_write: now,
                next_region: 0,
            });
            self.regions_in_backlog += usize::from(backlog.regions.insert(region));
        }
        has_room
    }

    /// Gives the time at which to ask again if nothing is due.
    fn take_due(&mut self, now: Nanos) -> std::result::Result<(ObjectId, u64), Nanos> {
        let first = (self.backlog.iter_mut()).min_by_key(|(_, backlog)| backlog.due());
        let (&id, backlog) = first.ok_or(now)?;
        if backlog.due() > now {
            return Err(backlog.due());
        }
        let Some(&region) = backlog.regions.range(backlog.next_region..).next() else {
            // The file has had one pass. What has joined behind it waits as if it were new.
            (backlog.since, backlog.next_region) = (now, 0);
            return Err(now);
        };
        backlog.regions.remove(&region);
        backlog.next_region = region + 1;
        self.regions_in_backlog -= 1;
        if backlog.regions.is_empty() {
            self.backlog.remove(&id);
        }
        Ok((id, region))
    }
}
