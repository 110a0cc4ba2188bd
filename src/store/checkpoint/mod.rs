//! Writes an epoch into the trees while work goes on, then switches the superblocks.

mod writer;

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use event_listener::Event;
use rangemap::RangeSet;

pub(super) use self::writer::Writer;
use super::epoch::Epoch;
use super::layout::address::{Address, blocks_in};
use super::layout::batch::LogPoint;
use super::layout::node::{CAPACITY_BYTES, NodePointer};
use super::layout::superblock::{Superblock, Totals};
use super::pool::finish_all;
use super::space::Settlement;
use super::tree::rebuild::{NodeSink, rebuild};
use super::{Result, Store, superblocks};
use crate::config::ClassId;
use crate::qos::{Tag, Urgency};

/// A discard of less costs the device more than it gains.
const MIN_DISCARD_BLOCKS: u64 = 16;

pub(super) struct Checkpoints {
    /// The last durable one. Its lock is held for the whole of a checkpoint.
    pub superblock: tokio::sync::Mutex<Superblock>,
    /// Two of its counts, for those who cannot wait for that lock.
    pub nodes: AtomicU64,
    pub item_bytes: AtomicU64,
    /// Told when there is new room for commits.
    pub progress: Event,
}

impl Checkpoints {
    pub fn new(superblock: Superblock) -> Self {
        Self {
            nodes: AtomicU64::new(superblock.nodes),
            item_bytes: AtomicU64::new(superblock.item_bytes),
            superblock: superblock.into(),
            progress: Event::new(),
        }
    }
}

/// An epoch that takes no more changes.
pub(super) struct Frozen {
    epoch: std::sync::Arc<Epoch>,
    totals: Totals,
    /// Where the next epoch's records start.
    end: LogPoint,
}

impl Store {
    /// Puts every transaction so far in the trees, and frees the space that they gave up.
    pub async fn checkpoint(&self) -> Result<()> {
        let store = self.clone();
        self.to_the_end(async move {
            let mut superblock = store.checkpoints.superblock.lock().await;
            store.health.writable()?;
            if !store.has_changes() {
                return Ok(());
            }
            let frozen = store.freeze();
            store
                .log
                .sync(&store.pool, &store.health, ClassId::MAINTENANCE)
                .await?;
            store
                .health
                .vital(store.write_checkpoint(&mut superblock, frozen).await)
        })
        .await
    }

    pub(super) fn has_changes(&self) -> bool {
        !self.index.view().open.is_empty()
            || self.index.tree.wants_rewrite()
            || self.space.tree.wants_rewrite()
    }

    pub(super) fn freeze(&self) -> Frozen {
        let mut tail = self.log.tail();
        let (epoch, totals) = self.index.freeze();
        self.checkpoints.progress.notify(usize::MAX);
        Frozen {
            epoch,
            totals,
            end: tail.seal(),
        }
    }

    /// The log has to be durable up to the end of `frozen`.
    pub(super) async fn write_checkpoint(
        &self,
        superblock: &mut Superblock,
        frozen: Frozen,
    ) -> Result<()> {
        let epoch = &*frozen.epoch;
        let mut writer = Writer::new(self, &epoch.memory_by_class);
        for (address, data) in epoch.blocks_to_write() {
            writer.write_block(address, &data).await?;
        }
        let items = rebuild(
            &self.index.tree,
            superblock.items,
            &epoch.edits,
            &mut writer,
        )
        .await?;
        let item_nodes = writer.take_nodes();
        let used = with_nodes(&epoch.used, &item_nodes.stored);
        let freed = with_nodes(&epoch.freed, &item_nodes.retired);

        let (edits, summaries) = self.space.map(writer.tag()).edits(&used, &freed).await?;
        let space = rebuild(&self.space.tree, superblock.space, &edits, &mut writer).await?;
        let space_nodes = writer.take_nodes();
        let tag = writer.tag();
        writer.finish().await?;
        self.pool.flush(tag, |_| true).await?;

        let nodes = superblock.nodes + (item_nodes.stored.len() + space_nodes.stored.len()) as u64;
        let nodes =
            nodes.saturating_sub((item_nodes.retired.len() + space_nodes.retired.len()) as u64);
        let counted_bytes = (superblock.item_bytes).saturating_add_signed(item_nodes.item_bytes);
        // Format 1 leaves this count too high, and the size of the tree then limits the excess.
        let item_bytes = counted_bytes.min(nodes.saturating_mul(CAPACITY_BYTES as u64));
        let next = Superblock {
            generation: superblock.generation + 1,
            log_start: frozen.end,
            items,
            space,
            nodes,
            item_bytes,
            totals: frozen.totals,
            ..superblock.clone()
        };
        // A crash up to here leaves the old trees and their log whole: nothing of them was reused.
        superblocks::write(&self.pool, tag, &next).await?;
        *superblock = next;

        self.space.reuse.announce(&epoch.freed);
        self.correct_item_bytes(counted_bytes - item_bytes);
        self.checkpoints.item_bytes.store(item_bytes, SeqCst);
        self.index.install(items);
        self.fit_node_cache();
        self.checkpoints.nodes.store(superblock.nodes, SeqCst);
        self.log.tail().start = frozen.end.position;
        self.checkpoints.progress.notify(usize::MAX);
        item_nodes
            .retired
            .iter()
            .for_each(|pointer| self.index.tree.forget(pointer));
        if self.options.discard {
            self.discard(&freed).await;
        }
        let settled = with_nodes(&used, &space_nodes.retired);
        self.space.settle(&Settlement {
            root: space,
            settled,
            freed: with_nodes(&freed, &space_nodes.retired),
            summaries,
        });
        space_nodes
            .retired
            .iter()
            .for_each(|pointer| self.space.tree.forget(pointer));
        Ok(())
    }

    /// Before the blocks can be given out again, or it could take new data with it.
    async fn discard(&self, freed: &RangeSet<Address>) {
        let tag = Tag::new(ClassId::MAINTENANCE, Urgency::Checkpoint);
        let spans = freed
            .iter()
            .filter(|span| blocks_in(span) >= MIN_DISCARD_BLOCKS);
        if let Err(error) =
            finish_all(spans.map(|span| self.pool.discard(tag, span)).collect()).await
        {
            log::warn!("{error}");
        }
    }
}

fn with_nodes(blocks: &RangeSet<Address>, nodes: &[NodePointer]) -> RangeSet<Address> {
    let mut blocks = blocks.clone();
    blocks.extend(
        nodes
            .iter()
            .flat_map(NodePointer::spans)
            .filter(|span| !span.is_empty()),
    );
    blocks
}
