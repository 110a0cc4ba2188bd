//! Making, opening and closing a volume.

use std::sync::Arc;

use uuid::Uuid;

use super::access::FirstWrites;
use super::assemble::{Assembly, Lagging, assemble};
use super::background::Triggers;
use super::checkpoint::Checkpoints;
use super::index::Index;
use super::items::stored_profile;
use super::layout::BLOCK;
use super::layout::address::{DeviceId, MAX_DEVICE_BLOCKS, MAX_DEVICES};
use super::layout::superblock::{
    MAX_LABEL_BYTES, MAX_LOG_BLOCKS, MIN_LOG_BLOCKS, Member, Superblock,
};
use super::log::Log;
use super::log::replay::replay;
use super::memory::{CACHED_ITEM_NODES, CACHED_SPACE_NODES};
use super::object::ObjectTable;
use super::placement::Preferences;
use super::pool::{Disk, Pool};
use super::space::Space;
use super::superblocks::{self, TAG};
use super::tree::Tree;
use super::{Attributes, Error, Format, Intent, Result, Store, Volume};
use crate::config::{ClassId, Tier};
use crate::device::Device;
use crate::dispatch::Dispatcher;
use crate::governor::Governor;
use crate::runtime::Runtime;
use crate::throttle::Pass;

pub(super) const MIN_DEVICE_BYTES: u64 = 16 << 20;

#[derive(Clone, Default)]
pub struct OpenOptions {
    pub read_only: bool,
    pub discard: bool,
    /// With `read_only`: open the volume even if its log is damaged, without the changes from there
    /// on, or if the start of a device is overwritten.
    pub salvage_log: bool,
}

pub(super) fn start_dispatcher(
    governor: &Governor,
    device: Arc<dyn Device>,
) -> Result<Arc<Dispatcher>> {
    let name = device.name().to_owned();
    let started = governor.start_dispatcher(device);
    started.map_err(|error| Error::Device(format!("{name}: cannot start its I/O: {error}")))
}

pub(super) fn new_uuid(runtime: &Runtime) -> Uuid {
    if runtime.is_simulated() {
        Uuid::from_u64_pair(runtime.random(), runtime.random())
    } else {
        Uuid::new_v4()
    }
}

/// The blocks of `device` that a volume can use.
pub(super) fn usable_blocks(device: &dyn Device, min_bytes: u64) -> Result<u64> {
    let (name, size_bytes) = (device.name(), device.size_bytes());
    if size_bytes < min_bytes {
        let needed = min_bytes >> 20;
        return Err(Error::Unusable(format!(
            "{name} has only {size_bytes} bytes; use a device of {needed} MiB or more"
        )));
    }
    Ok((size_bytes / BLOCK).min(MAX_DEVICE_BLOCKS))
}

fn first_superblock(
    format: Format,
    runtime: &Runtime,
    devices: &[(Arc<dyn Device>, Tier)],
    label: &str,
) -> Result<Superblock> {
    if label.len() > MAX_LABEL_BYTES || label.contains(char::is_control) {
        return Err(Error::Unusable(format!(
            "a label has at most {MAX_LABEL_BYTES} bytes and no control characters"
        )));
    }
    if !(1..=MAX_DEVICES).contains(&devices.len()) {
        return Err(Error::Unusable(format!(
            "a volume has from 1 to {MAX_DEVICES} devices, not {}",
            devices.len()
        )));
    }
    let member = |(index, (device, tier)): (usize, &(Arc<dyn Device>, Tier))| {
        let blocks = usable_blocks(&**device, MIN_DEVICE_BYTES)?;
        Ok(Member {
            id: DeviceId(index as u16),
            uuid: new_uuid(runtime),
            blocks,
            tier: *tier,
            joined: 0,
            far_place: None,
        }
        .with_far_place(format))
    };
    let members = devices
        .iter()
        .enumerate()
        .map(member)
        .collect::<Result<Vec<_>>>()?;
    let smallest = members
        .iter()
        .map(|member| member.blocks)
        .min()
        .unwrap_or_default();
    Ok(Superblock {
        format,
        volume: new_uuid(runtime),
        label: label.to_owned(),
        salt: new_uuid(runtime).as_u64_pair().1,
        log_blocks: (smallest / 32).clamp(MIN_LOG_BLOCKS, MAX_LOG_BLOCKS),
        log_device: Preferences::new(&members)
            .for_log()
            .next()
            .unwrap_or_default(),
        members,
        ..Superblock::default()
    })
}

impl Store {
    /// Says what [`Store::format`] would refuse, and writes nothing.
    pub fn check_format(
        runtime: &Runtime,
        devices: &[(Arc<dyn Device>, Tier)],
        label: &str,
    ) -> Result<()> {
        first_superblock(Format::NEWEST, runtime, devices, label).map(drop)
    }

    /// Makes a volume whose only object is the root, with the attributes `root`.
    /// Devices that may have held one have to be [erased](super::erase) first.
    pub async fn format(
        runtime: &Runtime,
        devices: Vec<(Arc<dyn Device>, Tier)>,
        label: &str,
        root: Attributes,
    ) -> Result<()> {
        Self::format_as(Format::NEWEST, runtime, devices, label, root).await
    }

    pub async fn format_as(
        format: Format,
        runtime: &Runtime,
        devices: Vec<(Arc<dyn Device>, Tier)>,
        label: &str,
        root: Attributes,
    ) -> Result<()> {
        let superblock = first_superblock(format, runtime, &devices, label)?;
        let devices = devices.into_iter().map(|(device, _)| device).collect();
        let store = Self::start(
            Governor::plain(runtime),
            devices,
            OpenOptions::default(),
            Some(superblock),
        )
        .await?;
        let create_root = async {
            let pass = Pass::default();
            let mut transaction = store.begin(&pass, Intent::Grow).await?;
            transaction.create(root);
            transaction.commit().await
        };
        // The checkpoint of closing writes the first superblocks, so a volume never lacks its root.
        create_root.await.and(store.close().await)
    }

    pub async fn open_under(
        governor: Arc<Governor>,
        devices: Vec<Arc<dyn Device>>,
        options: OpenOptions,
    ) -> Result<Self> {
        Self::start(governor, devices, options, None).await
    }

    /// Lifts the limits, and has whoever wants one of the devices wait for it.
    pub fn prepare_to_close(&self) {
        self.governor.lift_limits();
        for disk in self.pool.disks().values() {
            disk.dispatcher.device().announce_closing();
        }
    }

    /// Lifts the limits, makes everything durable and stops all I/O.
    pub async fn close(&self) -> Result<()> {
        self.refuse_new_changes();
        self.governor.lift_limits();
        let result = match self.health.writable() {
            Ok(()) => self.reclaim(ClassId::MAINTENANCE).await,
            Err(error) if self.health.failure().is_some() => Err(error),
            Err(_) => Ok(()),
        };
        self.health.stop("it is closed");
        let _no_checkpoint = self.checkpoints.superblock.lock().await;
        for disk in self.pool.disks().values() {
            disk.dispatcher.stop().await;
        }
        // Lets go of the devices, however long handles to the store live on.
        self.pool.change(|disks| disks.clear());
        self.first_writes.lock().take();
        result
    }

    async fn start(
        governor: Arc<Governor>,
        devices: Vec<Arc<dyn Device>>,
        options: OpenOptions,
        new: Option<Superblock>,
    ) -> Result<Self> {
        let mut dispatchers = Vec::new();
        let started = async {
            for device in devices {
                dispatchers.push(start_dispatcher(&governor, device)?);
            }
            let is_new = new.is_some();
            let mut assembly = match new {
                Some(superblock) => blank_assembly(superblock, &dispatchers),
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
        started
    }

    async fn recover(
        governor: Arc<Governor>,
        assembly: Assembly,
        is_new: bool,
        options: OpenOptions,
    ) -> Result<Self> {
        let Assembly {
            mut superblock,
            disks,
            lagging,
            ..
        } = assembly;
        let pool = Arc::new(Pool::new(disks));
        let triggers = Triggers::default();
        let tree = |cached_nodes| Tree::new(pool.clone(), cached_nodes, triggers.changed.clone());
        let index = Index::new(tree(CACHED_ITEM_NODES), superblock.items, superblock.totals);
        let space = Space::new(tree(CACHED_SPACE_NODES), superblock.space);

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
        if let Some(warning) = governor.start(stored_profile(&index).await)? {
            log::warn!("{warning}");
        }
        let torn = replayed.torn;
        let mut first_writes = (!is_new).then_some(FirstWrites { torn, lagging });
        if let Some(writes) = first_writes.take_if(|_| !options.read_only) {
            writes.make(&pool, &mut superblock).await?;
        }

        let runtime = governor.runtime().clone();
        let last_object = index.view().totals.last_object;
        let store = Self(Arc::new(Volume {
            runtime: runtime.clone(),
            governor,
            format: superblock.format,
            log: Log::new(&superblock, replayed.head, runtime.random()),
            log_was_damaged: replayed.is_damaged,
            checkpoints: Checkpoints::new(superblock),
            objects: ObjectTable::new(last_object),
            health: Default::default(),
            first_writes: first_writes.into(),
            budget: Default::default(),
            write_back: Default::default(),
            read_ahead: Default::default(),
            reaper: Default::default(),
            tiers: Default::default(),
            members: Default::default(),
            options,
            pool,
            index,
            space,
            triggers,
        }));
        if let Err(error) = store.tiers.ledger.load(&store.index).await {
            log::warn!("the classes' use of the fast tier is unknown: {error}");
        }
        let volume = Arc::downgrade(&store.0);
        store.governor.after_each_change(move || {
            if let Some(store) = volume.upgrade().map(Self) {
                store.review_tiers();
                store.fit_node_cache();
            }
        });
        store.count_granted_blocks();
        store.review_tiers();
        store.fit_node_cache();
        if store.options.read_only {
            store.health.turn_read_only();
            if is_damaged {
                let why = "it is damaged; unmount it, and run `qosfs fsck --repair`";
                store.health.stop(why);
            }
            return Ok(store);
        }
        if replayed.is_damaged {
            store.abandon_log().await?;
        }
        store.start_background();
        store.resume_chores();
        Ok(store)
    }

    async fn abandon_log(&self) -> Result<()> {
        let mut superblock = self.checkpoints.superblock.lock().await;
        self.log.skip_ring(&self.pool).await;
        self.write_checkpoint(&mut superblock, self.freeze()).await
    }
}

fn blank_assembly(superblock: Superblock, dispatchers: &[Arc<Dispatcher>]) -> Assembly {
    let disks = superblock.members.iter().zip(dispatchers);
    let disks = disks
        .map(|(member, dispatcher)| Disk {
            member: *member,
            dispatcher: dispatcher.clone(),
        })
        .collect();
    Assembly {
        superblock,
        disks,
        lagging: Vec::new(),
        spare: Vec::new(),
    }
}

/// Makes the devices safe to change.
pub(super) async fn claim(
    pool: &Pool,
    superblock: &mut Superblock,
    lagging: Lagging,
) -> Result<()> {
    catch_up(pool, superblock, lagging).await?;
    outdate_images(pool, superblock).await
}

/// Makes it safe to write to the space that `superblock` has free.
pub(super) async fn catch_up(pool: &Pool, superblock: &Superblock, lagging: Lagging) -> Result<()> {
    // A killed daemon may have left what was just read in a device's volatile cache.
    pool.flush(TAG, |_| true).await?;
    // The space of the generation before is about to be reused, so no copy may still name it.
    for (copy, disk) in lagging {
        superblocks::write_copies(&disk, TAG, superblock, &[copy])
            .finish()
            .await?;
    }
    Ok(())
}

/// Writes a generation after which an image that was copied earlier is known to be stale.
pub(super) async fn outdate_images(pool: &Pool, superblock: &mut Superblock) -> Result<()> {
    superblock.generation += 1;
    superblocks::write(pool, TAG, superblock).await
}
