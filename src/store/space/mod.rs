//! The allocator: gives out blocks, and takes them back.
//!
//! The life of a block:
//!
//! 1. It is **free** while the free-space tree does not list it and it is not held.
//! 2. [`Space::allocate`] gives it out. From then on it is **held**: in use, though only memory
//!    knows that. After a crash, the log says which blocks to hold again.
//! 3. The next checkpoint **lists** it in the free-space tree, and it needs holding no more. That
//!    tree cannot list its own nodes, so their blocks stay held.
//! 4. When nothing points to it any more, it is **released**, by [`Released::release`]. The last
//!    durable checkpoint may still point to it, so it is not given out yet.
//! 5. A checkpoint without it becomes durable. That tells the reads under way, through [`Reuse`],
//!    and then calls [`Space::finish_checkpoint`], which makes the block free again.

mod free;
pub mod map;
mod released;
mod reuse;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use rangemap::RangeSet;

use self::free::{FreeSpace, Taken};
pub use self::free::{Purpose, Wanted};
use self::map::SpaceMap;
pub use self::released::{Released, Unused};
use self::reuse::Reuse;
pub use self::reuse::{Period, Watch};
use super::error::{Error, Result};
use super::layout::address::{Address, DeviceId, Span};
use super::layout::group::{Group, Summary};
use super::layout::node::NodePointer;
use super::layout::superblock::{Member, Superblock};
use super::tree::Tree;
use crate::config::ClassId;
use crate::qos::{Tag, Urgency};
use crate::runtime::give_way;

pub struct Space {
    pub tree: Tree,
    pub reuse: Arc<Reuse>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    root: Option<NodePointer>,
    /// Counts checkpoints, so that a map read before one is not used after it.
    version: u64,
    devices: BTreeMap<DeviceId, FreeSpace>,
    /// The device that is being emptied takes nothing new.
    draining: Option<DeviceId>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Blocks {
    pub total: u64,
    pub free: u64,
}

/// What a durable checkpoint did to the space.
pub struct Checkpointed {
    /// Of the new free-space tree.
    pub root: Option<NodePointer>,
    /// Held blocks that are either listed in that tree or released.
    pub unheld: RangeSet<Address>,
    pub released: Released,
    pub summaries: BTreeMap<Group, Summary>,
}

/// Each costs a read, so on a large device only this many groups are sampled, evenly spread.
const SAMPLED_GROUPS: usize = 128;

impl Space {
    /// Has no devices until [`Space::load`].
    pub fn new(tree: Tree, root: Option<NodePointer>) -> Self {
        Self {
            tree,
            reuse: Arc::default(),
            state: Mutex::new(State {
                root,
                ..State::default()
            }),
        }
    }

    /// Reads the summaries. `in_use` are the blocks that the replayed log has taken.
    pub async fn load(&self, superblock: &Superblock, in_use: RangeSet<Address>) -> Result<()> {
        let map = self.map(Tag::new(ClassId::MAINTENANCE, Urgency::Immediate));
        let summaries = map.summaries().await?;
        let mut held = in_use;
        held.extend(map.own_blocks().await?);
        let devices = superblock.members.iter().map(|member| {
            let span = member.data_span(superblock.log_blocks);
            let mut space = FreeSpace::new(span, &summaries, &held);
            space.set_far_copy(member.far_copy());
            (member.id, space)
        });
        self.state.lock().devices = devices.collect();
        Ok(())
    }

    /// For a repair, which then loads the blocks that it found in use, and writes a new tree.
    pub fn forget_map(&self) {
        self.state.lock().root = None;
    }

    pub fn map(&self, tag: Tag) -> SpaceMap<'_> {
        SpaceMap {
            tree: &self.tree,
            root: self.state.lock().root,
            tag,
        }
    }

    /// Over the devices that take new data.
    pub fn blocks(&self) -> Blocks {
        let state = self.state.lock();
        let taking = state
            .devices
            .iter()
            .filter(|(device, _)| state.draining != Some(**device));
        taking.fold(Blocks::default(), |sum, (_, space)| Blocks {
            total: sum.total + space.total_blocks(),
            free: sum.free + space.free_blocks(),
        })
    }

    pub fn blocks_on(&self, device: DeviceId) -> Blocks {
        let blocks = |space: &FreeSpace| Blocks {
            total: space.total_blocks(),
            free: space.free_blocks(),
        };
        self.state
            .lock()
            .devices
            .get(&device)
            .map(blocks)
            .unwrap_or_default()
    }

    /// False only if no device has a free run of `blocks`.
    pub fn may_have_run(&self, blocks: u64) -> bool {
        let state = self.state.lock();
        (state.devices.values()).any(|space| space.groups_with_room(blocks).next().is_some())
    }

    /// The answer holds only while nothing is allocated and no checkpoint runs.
    pub async fn is_free(&self, tag: Tag, block: Address) -> Result<bool> {
        let group = Group::of(block);
        let used = self.map(tag).used_in(group).await?;
        let state = self.state.lock();
        let space = state.devices.get(&block.device());
        Ok(space.is_some_and(|space| space.free_in(group, &used).contains(&block)))
    }

    /// Consecutive blocks, up to as many as are asked for, on the first of `devices` that has any.
    pub async fn allocate(
        &self,
        class: ClassId,
        devices: &[DeviceId],
        wanted: Wanted,
    ) -> Result<Span> {
        debug_assert!(wanted.blocks > 0 && wanted.blocks <= wanted.all_blocks);
        let urgency = match wanted.purpose {
            Purpose::Bulk(_) | Purpose::Small(_) => {
                give_way(class.0).await;
                Urgency::Awaited
            }
            // Every class needs the checkpoint to end, so it waits in no class's queue.
            Purpose::FirstCopy | Purpose::SecondCopy => Urgency::Checkpoint,
        };
        loop {
            let (group, root, version) = {
                let mut state = self.state.lock();
                match state.take(devices, wanted) {
                    Taken::Blocks(span) => return Ok(span),
                    Taken::NeedsMap(group) => (group, state.root, state.version),
                    Taken::Full => return Err(Error::NoSpace),
                }
            };
            let map = SpaceMap {
                tree: &self.tree,
                root,
                tag: Tag::new(class, urgency),
            };
            let used = map.used_in(group).await;
            let mut state = self.state.lock();
            if state.version == version
                && let Some(space) = state.devices.get_mut(&group.span().start.device())
            {
                space.load(group, &used?);
            }
        }
    }

    /// Free runs from all over `device`, among them some of `min_blocks` if it has any. They stay
    /// free only while nothing is allocated.
    pub async fn sample_free(
        &self,
        device: DeviceId,
        min_blocks: u64,
    ) -> Result<RangeSet<Address>> {
        let map = self.map(Tag::new(ClassId::MAINTENANCE, Urgency::Immediate));
        let with_room = |space: &FreeSpace| Vec::from_iter(space.groups_with_room(min_blocks));
        let groups = self
            .state
            .lock()
            .devices
            .get(&device)
            .map(with_room)
            .unwrap_or_default();
        let mut free = RangeSet::new();
        for &group in groups
            .iter()
            .step_by(groups.len().div_ceil(SAMPLED_GROUPS).max(1))
        {
            let used = map.used_in(group).await?;
            free.extend(self.state.lock().devices[&device].free_in(group, &used));
        }
        Ok(free)
    }

    pub fn finish_checkpoint(&self, done: &Checkpointed) {
        let mut state = self.state.lock();
        state.root = done.root;
        state.version += 1;
        for space in state.devices.values_mut() {
            space.finish_checkpoint(&done.unheld, &done.released, &done.summaries);
        }
    }

    /// Adds a device, or the blocks by which it has grown.
    pub fn extend(&self, member: &Member, log_blocks: u64) {
        let (mut state, span) = (self.state.lock(), member.data_span(log_blocks));
        let empty = || FreeSpace::new(span.clone(), &BTreeMap::new(), &RangeSet::new());
        let space = state.devices.entry(member.id).or_insert_with(empty);
        space.grow(span.end);
        space.set_far_copy(member.far_copy());
    }

    pub fn set_draining(&self, device: Option<DeviceId>) {
        self.state.lock().draining = device;
    }

    pub fn remove(&self, device: DeviceId) {
        self.state.lock().devices.remove(&device);
    }
}

impl State {
    fn take(&mut self, devices: &[DeviceId], wanted: Wanted) -> Taken {
        for device in devices
            .iter()
            .filter(|device| self.draining != Some(**device))
        {
            match self.devices.get_mut(device).map(|space| space.take(wanted)) {
                None | Some(Taken::Full) => {}
                Some(taken) => return taken,
            }
        }
        Taken::Full
    }
}
