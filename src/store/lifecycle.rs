//! Making, opening and closing a volume.

use std::sync::Arc;

use super::budget::Budget;
use super::core::{Core, OpenOptions};
use super::draft::Committer;
use super::extents::Extents;
use super::handle::Handles;
use super::layout::superblock::Superblock;
use super::objects::Objects;
use super::reaper::Reaper;
use super::room::Room;
use super::superblocks::first_superblock;
use super::tiers::Tiers;
use super::transaction::Transactions;
use super::write_back::{Placer, WriteBack};
use super::{Attributes, Format, Intent, Result, Store, Volume};
use crate::config::{ClassId, Tier};
use crate::device::Device;
use crate::governor::Governor;
use crate::runtime::Runtime;
use crate::throttle::Pass;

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
        self.env.governor.lift_limits();
        for disk in self.env.pool.disks().values() {
            disk.dispatcher.device().announce_closing();
        }
    }

    /// Lifts the limits, makes everything durable and stops all I/O.
    pub async fn close(&self) -> Result<()> {
        self.journal.refuse_new_changes();
        self.env.governor.lift_limits();
        let result = match self.env.health.writable() {
            Ok(()) => self.room.reclaim(ClassId::MAINTENANCE).await,
            Err(error) if self.env.health.failure().is_some() => Err(error),
            Err(_) => Ok(()),
        };
        self.core.shut_down().await;
        result
    }

    async fn start(
        governor: Arc<Governor>,
        devices: Vec<Arc<dyn Device>>,
        options: OpenOptions,
        new: Option<Superblock>,
    ) -> Result<Self> {
        let core = Core::open(governor, devices, &options, new).await?;
        let budget = Budget::new(&core.space, &core.journal);
        let objects = Objects::new(&core.journal.index);
        let tiers = Tiers::load(&core).await;
        let committer = Committer::new(&core.journal, &budget, &tiers.fast_space);
        let extents = Extents::new(&core, &budget, &committer);
        let reaper = Reaper::new(&core, &budget, &committer);
        let handles = Handles::new(&core.env, &budget, &objects, &reaper);
        let write_back = WriteBack::new(
            &core,
            &objects,
            Placer::new(&core, &tiers, &committer, &extents),
        );
        let room = Room::new(&core, &budget, &reaper, &write_back);
        let transactions = Transactions::new(&core, &committer, &reaper, &handles, &room);
        let store = Self(Arc::new(Volume {
            env: core.env.clone(),
            space: core.space.clone(),
            memory: core.memory.clone(),
            journal: core.journal.clone(),
            index: core.journal.index.clone(),
            log: core.journal.log.clone(),
            checkpoints: core.journal.checkpoints.clone(),
            format: core.env.format,
            core,
            budget,
            objects,
            tiers,
            extents,
            reaper,
            handles,
            write_back,
            room,
            transactions,
            members: Default::default(),
        }));
        if options.read_only {
            return Ok(store);
        }
        if store.core.log_was_damaged {
            let mut superblock = store.checkpoints.lock().await;
            store.log.skip_ring().await;
            store.checkpoints.take_without_log(&mut superblock).await?;
        }
        store.start_background();
        store.resume_chores();
        Ok(store)
    }

    pub(super) fn start_background(&self) {
        self.run_whenever_writable(|store| async move { store.migrate().await });
        self.run_whenever_writable(|store| async move { store.journal.write_log_unasked().await });
        self.run_whenever_writable(|store| async move { store.journal.checkpoint_unasked().await });
    }

    /// `job` ends when the volume turns read-only, and starts again when that is undone.
    fn run_whenever_writable<Job>(&self, job: fn(Self) -> Job)
    where
        Job: Future<Output = Result<()>> + Send + 'static,
    {
        let store = self.clone();
        let run = async move {
            while store.env.health.until_writable().await.is_ok() {
                drop(job(store.clone()).await);
            }
        };
        self.env.runtime.spawn(run).detach();
    }
}
