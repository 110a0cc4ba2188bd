//! The lower half of an open volume: its devices, its allocator and its journal.
//!
//! Opening it recovers the volume from a crash, and starts no background job. A check, a repair and
//! an upgrade need no more than this. A [`Store`](super::Store) builds the other parts on top of
//! it.

use std::ops::Range;
use std::sync::Arc;

use event_listener::Event;
use parking_lot::Mutex;

use super::env::Env;
use super::error::{Error, Result};
use super::health::Health;
use super::journal::replay::replay;
use super::journal::{Checkpoints, Index, Journal, Log, Tail};
use super::layout::BLOCK;
use super::layout::address::Span;
use super::layout::key::{self, Key, SETTINGS, VOLUME};
use super::layout::superblock::Superblock;
use super::layout::version::Format;
use super::memory::{CACHED_ITEM_NODES, CACHED_SPACE_NODES, Memory};
use super::pool::{Pool, start_dispatcher};
use super::space::Space;
use super::superblocks::{Assembly, FirstWrites, assemble};
use super::tree::Tree;
use crate::config::ClassId;
use crate::device::{Device, Profile};
use crate::governor::Governor;
use crate::qos::{Tag, Urgency};

#[derive(Clone, Default)]
pub struct OpenOptions {
    pub read_only: bool,
    pub discard: bool,
    /// With `read_only`: open the volume even if its log is damaged, without the changes from there
    /// on, or if the start of a device is overwritten.
    pub salvage_log: bool,
}

pub struct Core {
    pub env: Arc<Env>,
    pub space: Arc<Space>,
    pub memory: Arc<Memory>,
    pub journal: Arc<Journal>,
    /// Only a volume that is new, or that was opened to be checked, gets this far with such a log.
    pub log_was_damaged: bool,
    /// Put off for as long as a volume that was opened read-only stays so.
    first_writes: Mutex<Option<FirstWrites>>,
}

impl Core {
    /// With the superblock of a `new` volume, whatever the devices hold is ignored.
    pub async fn open(
        governor: Arc<Governor>,
        devices: Vec<Arc<dyn Device>>,
        options: &OpenOptions,
        new: Option<Superblock>,
    ) -> Result<Arc<Self>> {
        let mut dispatchers = Vec::new();
        let started = async {
            for device in devices {
                dispatchers.push(start_dispatcher(&governor, device)?);
            }
            let is_new = new.is_some();
            let mut assembly = match new {
                Some(superblock) => Assembly::blank(superblock, &dispatchers),
                None => assemble(&dispatchers, options.salvage_log).await?,
            };
            for spare in std::mem::take(&mut assembly.spare) {
                log::warn!(
                    "{} is not part of the volume, and is left alone",
                    spare.device().name()
                );
                spare.stop().await;
            }
            Self::recover(governor.clone(), assembly, is_new, options).await
        };
        let started = started.await;
        if started.is_err() {
            for dispatcher in dispatchers {
                dispatcher.stop().await;
            }
        }
        started.map(Arc::new)
    }

    /// `None` if they have been made or taken already. The caller has to make them.
    pub fn take_first_writes(&self) -> Option<FirstWrites> {
        self.first_writes.lock().take()
    }

    /// Whether `span` lies where data and nodes can.
    pub fn is_for_data(&self, span: &Span) -> bool {
        let log_blocks = self.journal.log.tail().ring.blocks;
        self.env.pool.is_for_data(span, log_blocks)
    }

    /// For each device, free ranges of bytes from all over it, of `min_bytes` or more.
    /// The volume must have been opened read-only, so that they stay free.
    pub async fn sample_free_space(
        &self,
        min_bytes: u64,
    ) -> Result<Vec<(Arc<dyn Device>, Vec<Range<u64>>)>> {
        assert!(
            self.first_writes.lock().is_some(),
            "the free space could change"
        );
        let mut samples = Vec::new();
        for (id, disk) in self.env.pool.disks().iter() {
            let free = self.space.sample_free(*id, min_bytes / BLOCK).await?;
            let ranges = free
                .into_iter()
                .map(|run| run.start.byte_offset()..run.end.byte_offset());
            let ranges = ranges.filter(|range| range.end - range.start >= min_bytes);
            samples.push((disk.dispatcher.device().clone(), ranges.collect()));
        }
        Ok(samples)
    }

    /// Ends every task and all I/O. Changes that are not durable by now are lost.
    pub async fn shut_down(&self) {
        self.env.health.stop("it is closed");
        let _no_checkpoint = self.journal.checkpoints.lock().await;
        for disk in self.env.pool.disks().values() {
            disk.dispatcher.stop().await;
        }
        // Lets go of the devices, however long handles to the store live on.
        self.env.pool.change(|disks| disks.clear());
        self.take_first_writes();
    }

    async fn recover(
        governor: Arc<Governor>,
        assembly: Assembly,
        is_new: bool,
        options: &OpenOptions,
    ) -> Result<Self> {
        let Assembly {
            mut superblock,
            disks,
            lagging,
            ..
        } = assembly;
        let pool = Arc::new(Pool::new(disks));
        let changed = Arc::<Event>::default();
        let tree = |cached_nodes| Tree::new(pool.clone(), cached_nodes, changed.clone());
        let index = Arc::new(Index::new(
            Arc::new(tree(CACHED_ITEM_NODES)),
            superblock.items,
            superblock.totals,
        ));
        let space = Arc::new(Space::new(tree(CACHED_SPACE_NODES), superblock.space));

        let replayed = replay(&pool, &superblock, &index).await?;
        if replayed.is_damaged && !is_new && !(options.read_only && options.salvage_log) {
            return Err(Error::Unusable(format!(
                "the log on {} is damaged, and changes that were synced after that point cannot be read; \
                 `qosfs fsck` names their files, and `qosfs fsck --repair` goes on without them",
                pool.disk(superblock.log_device)?.name()
            )));
        }
        let in_use = index.view().open.used.clone();
        let mut is_damaged = replayed.is_damaged;
        match space.load(&superblock, in_use).await {
            Err(error) if options.read_only => {
                log::warn!("the free space is unknown: {error}");
                is_damaged = true;
            }
            loaded => loaded?,
        }
        if superblock.format == Format::One {
            governor.refuse_space_keys(
                "which needs format 2, and the volume has format 1; run `qosfs upgrade` while it is not mounted",
            );
        }
        for warning in governor
            .start(stored_profile(&index).await)
            .map_err(|refused| Error::Unusable(refused.to_string()))?
        {
            log::warn!("{warning}");
        }
        let torn = replayed.torn;
        let mut first_writes = (!is_new).then_some(FirstWrites { torn, lagging });
        if let Some(writes) = first_writes.take_if(|_| !options.read_only) {
            writes.make(&pool, &mut superblock).await?;
        }

        let health = Health::default();
        if options.read_only {
            health.turn_read_only();
            if is_damaged {
                health.stop("it is damaged; unmount it, and run `qosfs fsck --repair`");
            }
        }
        let memory = Memory::new(&governor, &index.tree);
        memory.fit_node_cache();
        let env = Arc::new(Env {
            runtime: governor.runtime().clone(),
            governor,
            health,
            pool,
            format: superblock.format,
        });
        let tail = Tail::new(&superblock, replayed.head, env.runtime.random());
        let log = Arc::new(Log::new(env.clone(), tail));
        let checkpoints = Checkpoints::new(
            env.clone(),
            space.clone(),
            memory.clone(),
            index.clone(),
            log.clone(),
            superblock,
            options.discard,
        );
        let journal = Journal::new(env.clone(), space.clone(), index, log, checkpoints, changed);
        Ok(Self {
            env,
            space,
            memory,
            journal: Arc::new(journal),
            log_was_damaged: replayed.is_damaged,
            first_writes: first_writes.into(),
        })
    }
}

/// The key of the item that holds the measurements of the volume's devices.
pub fn profile_key() -> Key {
    key::item(VOLUME, SETTINGS, b"profile")
}

/// Damage to the profile must not keep a volume from opening.
async fn stored_profile(index: &Index) -> Option<Profile> {
    // The policy is not ready to choose before it has the profile.
    let out_of_turn = Tag::new(ClassId::MAINTENANCE, Urgency::Immediate);
    let stored = index.get_with(out_of_turn, &profile_key()).await;
    let stored =
        stored.inspect_err(|error| log::warn!("the volume's profile cannot be read: {error}"));
    Profile::from_bytes(&stored.ok()??)
}
