//! What an open volume does by itself or for its administrator: the background jobs, snapshots, changes of its
//! devices, turning read-only and writable again, and closing.

mod chores;
mod defragmenter;
mod drain;
mod members;
mod mover;
mod past_mover;
mod snapshotter;

use std::sync::Arc;

use self::chores::Chores;
use self::defragmenter::Defragmenter;
use self::members::Members;
use self::mover::Mover;
use self::past_mover::PastMover;
pub use self::snapshotter::SnapshotInfo;
use self::snapshotter::Snapshotter;
use super::core::Core;
use super::data::DataPath;
use super::error::Result;
use super::reaper::Reaper;
use super::room::Room;
use super::services::Services;
use super::sweeper::Sweeper;
use crate::config::ClassId;

pub struct Maintenance {
    core: Arc<Core>,
    room: Arc<Room>,
    mover: Arc<Mover>,
    defragmenter: Arc<Defragmenter>,
    chores: Arc<Chores>,
    reaper: Arc<Reaper>,
    sweeper: Arc<Sweeper>,
    pub members: Arc<Members>,
    pub snapshotter: Arc<Snapshotter>,
}

impl Maintenance {
    /// On a volume that was opened read-only, the jobs start only once it is made writable.
    pub async fn start(services: &Services, data: &DataPath) -> Result<Arc<Self>> {
        let past_mover = PastMover::new(services);
        let maintenance = Self {
            core: services.core.clone(),
            room: services.room.clone(),
            mover: Mover::new(services, &data.rewriter, &past_mover),
            defragmenter: Defragmenter::new(services, data),
            chores: Chores::new(services, &data.writer),
            reaper: services.reaper.clone(),
            sweeper: services.sweeper.clone(),
            members: Members::new(services, &data.rewriter, &past_mover),
            snapshotter: Snapshotter::new(services),
        };
        let Core {
            env,
            journal,
            log_was_damaged,
            ..
        } = &*services.core;
        if !env.health.is_read_only() {
            if *log_was_damaged {
                let mut superblock = journal.checkpoints.lock().await;
                journal.log.skip_ring().await;
                journal
                    .checkpoints
                    .take_without_log(&mut superblock)
                    .await?;
            }
            maintenance.start_jobs();
        }
        Ok(Arc::new(maintenance))
    }

    /// Makes everything durable. Nothing is written afterwards, until [`Self::make_writable`].
    pub async fn make_read_only(&self) -> Result<()> {
        let Core { env, journal, .. } = &*self.core;
        if env.health.is_read_only() {
            return Ok(());
        }
        journal.refuse_new_changes();
        let _no_change_of_devices = self.members.lock().await;
        let drained = self.room.reclaim(ClassId::MAINTENANCE).await;
        let _no_checkpoint = journal.checkpoints.lock().await;
        let _no_log_write = journal.log.writer().await;
        env.health.turn_read_only();
        drained
    }

    /// The devices must be open for writing.
    pub async fn make_writable(&self) -> Result<()> {
        let Core { env, journal, .. } = &*self.core;
        let mut superblock = journal.checkpoints.lock().await;
        env.health.running()?;
        let first_writes = self.core.take_first_writes();
        let is_first_time = first_writes.is_some();
        if let Some(writes) = first_writes {
            let made = writes.make(&env.pool, &mut superblock).await;
            made.inspect_err(|error| env.health.stop(&error.to_string()))?;
        }
        env.health.turn_writable();
        if is_first_time {
            self.start_jobs();
        }
        Ok(())
    }

    /// Lifts the limits, and has whoever wants one of the devices wait for it.
    pub fn prepare_to_close(&self) {
        self.core.env.governor.lift_limits();
        for disk in self.core.env.pool.disks().values() {
            disk.dispatcher.device().announce_closing();
        }
    }

    /// Lifts the limits, makes everything durable and stops all I/O.
    pub async fn close(&self) -> Result<()> {
        let Core { env, journal, .. } = &*self.core;
        journal.refuse_new_changes();
        env.governor.lift_limits();
        let result = match env.health.writable() {
            Ok(()) => self.room.reclaim(ClassId::MAINTENANCE).await,
            Err(error) if env.health.failure().is_some() => Err(error),
            Err(_) => Ok(()),
        };
        self.core.shut_down().await;
        result
    }

    fn start_jobs(&self) {
        let journal = &self.core.journal;
        self.run_whenever_writable(&self.mover, |mover| async move { mover.run().await });
        self.run_whenever_writable(&self.defragmenter, |job| async move { job.run().await });
        self.run_whenever_writable(journal, |journal| async move {
            journal.write_log_unasked().await
        });
        self.run_whenever_writable(journal, |journal| async move {
            journal.checkpoint_unasked().await
        });
        let parts = (
            self.sweeper.clone(),
            self.reaper.clone(),
            self.chores.clone(),
        );
        self.run_whenever_writable(&Arc::new(parts), |parts| async move {
            let (sweeper, reaper, chores) = &*parts;
            sweeper.sweep_all().await?;
            // Deletes and truncations may have stopped for lack of the room that the snapshots took.
            reaper.unpark();
            chores.resume();
            Ok(())
        });
        self.chores.resume();
    }

    /// `job` ends when the volume turns read-only, and starts again when that is undone.
    fn run_whenever_writable<Part, Job>(&self, part: &Arc<Part>, job: fn(Arc<Part>) -> Job)
    where
        Part: Send + Sync + 'static,
        Job: Future<Output = Result<()>> + Send + 'static,
    {
        let (env, part) = (self.core.env.clone(), part.clone());
        let run = async move {
            while env.health.until_writable().await.is_ok() {
                drop(job(part.clone()).await);
            }
        };
        self.core.env.runtime.spawn(run).detach();
    }
}
