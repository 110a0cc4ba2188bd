//! A checkpoint puts an epoch into the trees, while commits go on into the next one.
//!
//! 1. **Freeze.** Between two commits, the open epoch and the log's open batch end.
//! 2. **Sync the log** up to there.
//! 3. **Write**, all of it to free blocks: the data that rode in the log, a new item tree, and a
//!    new free-space tree. Then flush the devices that took any of this.
//! 4. **Switch** the superblocks to the new trees. A crash before this leaves the old trees and
//!    their log whole, since nothing of them was reused.
//! 5. **Publish.** Look-ups turn to the new tree, the log may overwrite the epoch's records, and
//!    the blocks that the epoch released, and the old nodes, become free.
//!
//! One checkpoint runs at a time. If one fails, the volume turns read-only.

mod writer;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use event_listener::Event;
use rangemap::RangeSet;

pub use self::writer::CheckpointWriter;
use self::writer::TreeChange;
use super::epoch::{Epoch, MIN_DISCARD_BLOCKS};
use super::index::Index;
use super::log::Log;
use crate::config::ClassId;
use crate::qos::{Tag, Urgency};
use crate::store::env::Env;
use crate::store::error::Result;
use crate::store::layout::address::{Address, blocks_in};
use crate::store::layout::batch::LogPoint;
use crate::store::layout::node::{CAPACITY_BYTES, NodePointer};
use crate::store::layout::superblock::{Superblock, Totals};
use crate::store::memory::Memory;
use crate::store::pool::finish_all;
use crate::store::space::{Checkpointed, Released, Space, Unused};
use crate::store::superblocks;
use crate::store::tree::rebuild::{NodeSink, rebuild};

/// The last durable superblock. While this is held, no checkpoint runs.
pub type SuperblockLock<'a> = tokio::sync::MutexGuard<'a, Superblock>;

pub struct Checkpoints {
    env: Arc<Env>,
    space: Arc<Space>,
    memory: Arc<Memory>,
    index: Arc<Index>,
    log: Arc<Log>,
    /// Whether the devices are told which blocks have come free.
    discards: bool,
    superblock: tokio::sync::Mutex<Superblock>,
    /// Two of its counts, for those who cannot wait for that lock.
    nodes: AtomicU64,
    item_bytes: AtomicU64,
    overcounted_item_bytes: AtomicU64,
    /// Told when there is new room for commits.
    pub(super) progress: Event,
}

/// An epoch that takes no more changes.
struct Frozen {
    epoch: Arc<Epoch>,
    totals: Totals,
    /// Where the next epoch's records start.
    end: LogPoint,
}

/// New trees that are durable, though no superblock may point to them yet.
struct NewTrees {
    items: Option<NodePointer>,
    item_nodes: TreeChange,
    space_nodes: TreeChange,
    /// It lacks the old nodes of the free-space tree, which are in use until the very end.
    space: Checkpointed,
    /// Pays for the superblocks on the log's device.
    tag: Tag,
}

impl Checkpoints {
    pub fn new(
        env: Arc<Env>,
        space: Arc<Space>,
        memory: Arc<Memory>,
        index: Arc<Index>,
        log: Arc<Log>,
        superblock: Superblock,
        discards: bool,
    ) -> Self {
        Self {
            env,
            space,
            memory,
            index,
            log,
            discards,
            nodes: AtomicU64::new(superblock.nodes),
            item_bytes: AtomicU64::new(superblock.item_bytes),
            overcounted_item_bytes: AtomicU64::new(0),
            superblock: superblock.into(),
            progress: Event::new(),
        }
    }

    /// Waits for the checkpoint that is under way.
    pub async fn lock(&self) -> SuperblockLock<'_> {
        self.superblock.lock().await
    }

    /// How many nodes the two trees have.
    pub fn nodes(&self) -> u64 {
        self.nodes.load(SeqCst)
    }

    /// The bytes of the tree's items other than extents. In format 1 this may be too high.
    pub fn item_bytes(&self) -> u64 {
        self.item_bytes.load(SeqCst)
    }

    /// By how much checkpoints have found [`Self::item_bytes`] too high since the volume was opened.
    pub fn overcounted_item_bytes(&self) -> u64 {
        self.overcounted_item_bytes.load(SeqCst)
    }

    pub fn has_changes(&self) -> bool {
        !self.index.view().open.is_empty()
            || self.index.tree.wants_rewrite()
            || self.space.tree.wants_rewrite()
    }

    /// Puts every commit so far in the trees, and frees the space that they gave up.
    pub async fn take(self: &Arc<Self>) -> Result<()> {
        let this = self.clone();
        let take = async move {
            let mut superblock = this.lock().await;
            this.env.health.writable()?;
            if !this.has_changes() {
                return Ok(());
            }
            let frozen = this.freeze();
            this.log.sync(ClassId::MAINTENANCE).await?;
            this.env
                .health
                .vital(this.write(&mut superblock, frozen).await)
        };
        self.env.to_the_end(take).await
    }

    /// As [`Self::take`], for a caller that has seen to the log itself and runs this to its end.
    pub async fn take_without_log(&self, superblock: &mut SuperblockLock<'_>) -> Result<()> {
        self.write(superblock, self.freeze()).await
    }

    fn freeze(&self) -> Frozen {
        let mut tail = self.log.tail();
        let (epoch, totals) = self.index.freeze();
        self.progress.notify(usize::MAX);
        Frozen {
            epoch,
            totals,
            end: tail.seal(),
        }
    }

    async fn write(&self, superblock: &mut SuperblockLock<'_>, frozen: Frozen) -> Result<()> {
        debug_assert!(frozen.end.position >= superblock.log_start.position);
        let trees = self.write_trees(superblock, &frozen.epoch).await?;
        let (items, space) = (&trees.item_nodes, &trees.space_nodes);
        let nodes = (superblock.nodes + (items.stored.len() + space.stored.len()) as u64)
            .saturating_sub((items.retired.len() + space.retired.len()) as u64);
        let counted_bytes = superblock
            .item_bytes
            .saturating_add_signed(items.item_bytes);
        // Format 1 leaves this count too high, and the size of the tree then limits the excess.
        let item_bytes = counted_bytes.min(nodes.saturating_mul(CAPACITY_BYTES as u64));
        let next = Superblock {
            generation: superblock.generation + 1,
            log_start: frozen.end,
            items: trees.items,
            space: trees.space.root,
            nodes,
            item_bytes,
            totals: frozen.totals,
            ..superblock.clone()
        };
        superblocks::write(&self.env.pool, trees.tag, &next).await?;
        **superblock = next;
        self.overcounted_item_bytes
            .fetch_add(counted_bytes - item_bytes, SeqCst);
        self.publish(superblock, &frozen.epoch, trees).await;
        Ok(())
    }

    async fn write_trees(&self, old: &Superblock, epoch: &Epoch) -> Result<NewTrees> {
        let payers = epoch.payers_of_nodes();
        let mut writer = CheckpointWriter::new(&self.env, &self.space, &payers);
        for (address, block) in epoch.blocks_to_write() {
            writer.write_block(address, &block).await?;
        }
        let items = rebuild(&self.index.tree, old.items, &epoch.edits, &mut writer).await?;
        let item_nodes = writer.take_nodes();
        let (mut used, mut released) = (epoch.used.clone(), epoch.released.clone());
        add_nodes(&mut used, &item_nodes.stored);
        release_nodes(&mut released, &item_nodes.retired);

        let map = self.space.map(writer.tag());
        let (edits, summaries) = map.edits(&used, released.spans()).await?;
        let root = rebuild(&self.space.tree, old.space, &edits, &mut writer).await?;
        let (space_nodes, tag) = (writer.take_nodes(), writer.tag());
        writer.finish().await?;
        let space = Checkpointed {
            root,
            unheld: used,
            released,
            summaries,
        };
        Ok(NewTrees {
            items,
            item_nodes,
            space_nodes,
            space,
            tag,
        })
    }

    /// The durable `superblock` points to `trees`, which have `epoch`.
    async fn publish(&self, superblock: &Superblock, epoch: &Epoch, trees: NewTrees) {
        let NewTrees {
            item_nodes,
            space_nodes,
            mut space,
            ..
        } = trees;
        // Readers hear first, since the epoch takes the blocks that rode in the log with it.
        self.space.reuse.announce(epoch.released.spans());
        self.item_bytes.store(superblock.item_bytes, SeqCst);
        self.index.install(superblock.items);
        self.memory.fit_node_cache();
        self.nodes.store(superblock.nodes, SeqCst);
        self.log.tail().start = superblock.log_start.position;
        self.progress.notify(usize::MAX);
        item_nodes
            .retired
            .iter()
            .for_each(|pointer| self.index.tree.forget(pointer));
        if self.discards {
            self.discard(space.released.spans(), epoch).await;
        }
        add_nodes(&mut space.unheld, &space_nodes.retired);
        release_nodes(&mut space.released, &space_nodes.retired);
        self.space.finish_checkpoint(&space);
        space_nodes
            .retired
            .iter()
            .for_each(|pointer| self.space.tree.forget(pointer));
    }

    /// Before the blocks can be given out again, or it could take new data with it.
    async fn discard(&self, freed: &RangeSet<Address>, epoch: &Epoch) {
        let start = |(span, class)| {
            let tag = Tag::new(class, Urgency::Checkpoint);
            self.env.pool.discard(tag, &span)
        };
        let spans = freed
            .iter()
            .filter(|span| blocks_in(span) >= MIN_DISCARD_BLOCKS)
            .flat_map(|span| epoch.payers_of_discard(span));
        if let Err(error) = finish_all(spans.map(start).collect()).await {
            log::warn!("{error}");
        }
    }
}

fn add_nodes(blocks: &mut RangeSet<Address>, nodes: &[NodePointer]) {
    let spans = nodes.iter().flat_map(NodePointer::spans);
    blocks.extend(spans.filter(|span| !span.is_empty()));
}

fn release_nodes(released: &mut Released, nodes: &[NodePointer]) {
    nodes
        .iter()
        .for_each(|pointer| released.release(Unused::Node(pointer)));
}
