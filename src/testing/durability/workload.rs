//! The tasks that use a volume until it crashes, and note what they were promised.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use fastrand::Rng;
use parking_lot::Mutex;

use super::album::Album;
use super::history::{History, Mark};
use super::scenario::{MIB, Scenario, class_name, one_of};
use crate::backend::{self, Backend, Error, Kind, OnTarget};
use crate::config::{ClassId, Member, Tier};
use crate::device::Power;
use crate::fs::{FileSystem, OpenFile};
use crate::runtime::{MILLISECOND, SECOND};
use crate::store::{self, Format};
use crate::testing::model::{Operation, Scope, Subject, Target, agree};
use crate::testing::overrides;
use crate::testing::volume::resolve;
use crate::throttle::Pass;

/// More extents than one transaction removes.
const SCATTERED_BLOCKS: u64 = 300;

pub struct Workload {
    pub fs: FileSystem,
    pub scenario: Scenario,
    pub histories: Mutex<Vec<History>>,
    pub album: Mutex<Album>,
    pub power: Power,
    /// Whether the devices have been told to fail now and then.
    pub has_faults: AtomicBool,
}

/// The volume has failed, as it was made to.
pub struct Stopped;

impl Workload {
    /// # Panics
    /// If there is no reason for `error`.
    pub fn excuse(&self, error: impl std::fmt::Display) -> Stopped {
        assert!(
            self.power.is_cut() || self.has_faults.load(Relaxed),
            "{error}"
        );
        Stopped
    }

    pub fn marks(&self) -> Vec<Mark> {
        self.histories.lock().iter().map(History::mark).collect()
    }

    /// Any sync covers every name. `covers` is asked for each worker's files.
    pub fn acknowledge(&self, marks: &[Mark], covers: impl Fn(usize, usize) -> bool) {
        for (worker, history) in self.histories.lock().iter_mut().enumerate() {
            history.acknowledge(&marks[worker], |inode| covers(worker, inode));
        }
    }

    pub async fn work(self: Arc<Self>, worker: usize, mut rng: Rng) -> Result<(), Stopped> {
        let store = self.fs.store();
        let class = store
            .governor()
            .config()
            .class_named(&class_name(worker))
            .unwrap();
        let class = store.governor().child_for(class, &Member::User(0), None);
        let mut subject = Subject::new(self.fs.clone(), Pass::of(class));
        for _ in 0..self.scenario.episodes {
            for operation in self.episode(worker, &mut rng) {
                if self.power.is_cut() {
                    return Err(Stopped);
                }
                let mark = self.histories.lock()[worker].mark();
                self.observe(worker, &mark);
                let performed = self.perform(worker, &mut subject, &operation).await;
                self.observe(worker, &mark);
                performed?;
            }
            // The longer pauses let write-back, the log, checkpoints and defragmenting come unasked.
            let most = one_of(
                &mut rng,
                [
                    0,
                    0,
                    0,
                    0,
                    MILLISECOND,
                    50 * MILLISECOND,
                    SECOND,
                    6 * SECOND,
                    15 * SECOND,
                ],
            );
            store.runtime().sleep(rng.u64(..=most)).await;
            futures_lite::future::yield_now().await;
        }
        Ok(())
    }

    /// For the snapshots whose instant has come since the worker was at `mark`.
    pub fn observe(&self, worker: usize, mark: &Mark) {
        let (era, history) = (self.fs.store().era(), &self.histories.lock()[worker]);
        self.album.lock().observe(era, worker, history, mark);
    }

    /// One operation of any kind, or a run of them as programs make it.
    fn episode(&self, worker: usize, rng: &mut Rng) -> Vec<Operation> {
        let history = &mut self.histories.lock()[worker];
        let (directory, max_bytes) = (history.directory.clone(), self.scenario.max_bytes);
        let at = |name: &str| format!("{directory}/{name}");
        let file = |name: &str| Target::Path(at(name));
        let create = |name| Operation::Create {
            path: at(name),
            kind: Kind::File,
        };
        let truncate = |name, size| Operation::Truncate {
            of: file(name),
            size,
        };
        let mut seeds = rng.fork();
        let mut write = |to, offset, len: u64| Operation::Write {
            to,
            offset,
            len: len as usize,
            seed: seeds.u64(..),
        };
        let len = rng.u64(1..max_bytes);
        match rng.u32(..40) {
            0..3 => vec![
                create("draft"),
                write(file("draft"), 0, len),
                Operation::Rename {
                    from: at("draft"),
                    to: at("document"),
                    target: OnTarget::Replace,
                    whiteout: false,
                },
            ],
            3..9 => {
                let size = history
                    .model
                    .contents(&file("journal"))
                    .map_or(0, |data| data.len());
                let mut operations = vec![
                    create("journal"),
                    write(file("journal"), size as u64, len / 4 + 1),
                ];
                operations.extend(rng.bool().then(|| Operation::Sync {
                    of: file("journal"),
                }));
                operations
            }
            9 => vec![
                Operation::OpenUnnamed { handle: 0 },
                write(Target::Handle(0), 0, len),
                Operation::Unlink { path: at("linked") },
                Operation::Link {
                    of: Target::Handle(0),
                    path: at("linked"),
                },
            ],
            10 | 11 if self.scenario.has_large_files && worker == 1 => {
                let appends =
                    (0..rng.u64(8..12)).map(|index| write(file("large"), index * MIB, MIB));
                [create("large"), truncate("large", 0)]
                    .into_iter()
                    .chain(appends)
                    .collect()
            }
            12 if self.scenario.has_large_files && worker == 1 => {
                let blocks =
                    (0..SCATTERED_BLOCKS).map(|index| write(file("sparse"), index * 8192, 4096));
                let end = [
                    truncate("sparse", len % 20_000),
                    truncate("sparse", 3 * MIB),
                ];
                [create("sparse")]
                    .into_iter()
                    .chain(blocks)
                    .chain(end)
                    .collect()
            }
            13 => {
                let sync = || Operation::Sync { of: file("table") };
                let mut operations = vec![create("table"), write(file("table"), 0, 64 << 10)];
                for page in (1..16).step_by(3) {
                    operations.extend([sync(), write(file("table"), page * 4096, 4096)]);
                }
                operations
            }
            _ => vec![Operation::random(
                rng,
                &history.model,
                &Scope {
                    directory,
                    max_bytes,
                },
            )],
        }
    }

    async fn perform(
        &self,
        worker: usize,
        subject: &mut Subject,
        operation: &Operation,
    ) -> Result<(), Stopped> {
        let marks = matches!(operation, Operation::Sync { .. }).then(|| self.marks());
        let found = match Box::pin(subject.apply(operation)).await {
            Err(Error::Storage(refusal @ (store::Error::NoSpace | store::Error::OverQuota))) => {
                return self.note_refusal(worker, subject, operation, refusal).await;
            }
            Err(Error::Storage(error)) => {
                self.histories.lock()[worker].record_doubtful(operation);
                return Err(self.excuse(format!("{operation:?}: {error}")));
            }
            found => found,
        };
        let expected = self.histories.lock()[worker].record(operation);
        let length = |answer: backend::Result<Vec<u8>>| answer.map(|bytes| bytes.len());
        assert!(
            agree(&expected, &found),
            "{operation:?} gave {:?} for {:?}",
            length(found),
            length(expected)
        );
        if let (Operation::Sync { of }, Some(marks), Ok(_)) = (operation, marks, found) {
            let synced = self.histories.lock()[worker].model.inode(of).unwrap();
            self.acknowledge(&marks, |owner, inode| (owner, inode) == (worker, synced));
        }
        Ok(())
    }

    /// What is refused for lack of space changes nothing, except that `fallocate` may get part of the way.
    async fn note_refusal(
        &self,
        worker: usize,
        subject: &mut Subject,
        operation: &Operation,
        refusal: store::Error,
    ) -> Result<(), Stopped> {
        let may_be_held = matches!(refusal, store::Error::NoSpace) && self.fs.store().era() > 0;
        match operation {
            Operation::Sync { .. } => panic!("a sync needs no space"),
            Operation::Unlink { .. }
            | Operation::RemoveDirectory { .. }
            | Operation::Truncate { size: 0, .. } => {
                assert!(may_be_held, "{operation:?} needs no space");
                Ok(())
            }
            Operation::Allocate { of, .. } => {
                let read = Operation::Read {
                    from: of.clone(),
                    offset: 0,
                    len: usize::MAX,
                };
                let found = Box::pin(subject.apply(&read)).await;
                let history = &mut self.histories.lock()[worker];
                match found {
                    Ok(found) => history.record_partial(operation, of, found),
                    Err(error) => {
                        history.record_doubtful(operation);
                        return Err(self.excuse(error));
                    }
                }
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// Reads, syncs, moves and reassigns the workers' files behind their backs, until it is dropped.
    pub async fn meddle(self: Arc<Self>, mut rng: Rng) -> Stopped {
        loop {
            let most = one_of(&mut rng, [10 * MILLISECOND, SECOND, 5 * SECOND]);
            self.fs.store().runtime().sleep(rng.u64(..most)).await;
            match self.meddle_once(&mut rng).await {
                Ok(()) | Err(Error::NotFound | Error::Storage(store::Error::NoSpace)) => {}
                Err(error) => return self.excuse(error),
            }
        }
    }

    async fn meddle_once(&self, rng: &mut Rng) -> backend::Result<()> {
        let (fs, store, marks) = (&self.fs, self.fs.store(), self.marks());
        let mut pass = Pass::of(one_of(rng, [ClassId::default(), ClassId::MAINTENANCE]));
        let directory = self.histories.lock()[rng.usize(..marks.len())]
            .directory
            .clone();
        let directory = resolve(fs, &pass, &directory).await?;
        let mut entries = fs.list(&pass, &directory, 0..u64::MAX, usize::MAX).await?;
        entries.retain(|entry| entry.kind == Kind::File);
        let file = fs
            .inode(&pass, rng.choice(entries).ok_or(Error::NotFound)?.id)
            .await?;
        match rng.u32(..17) {
            0 => {
                store.sync_all(&pass).await?;
                self.acknowledge(&marks, |_, _| true);
            }
            1 => {
                fs.sync(&pass, &directory).await?;
                self.acknowledge(&marks, |_, _| false);
            }
            2 => fs.sync(&pass, &file).await?,
            3..7 => store.checkpoint().await?,
            7 => {
                let (governor, classes) = (
                    store.governor(),
                    self.scenario.classes(store.format_version(), rng),
                );
                let reloaded = governor.reconfigure(Arc::new(classes));
                reloaded.expect("the scenario reserves nothing");
                let class = class_name(rng.usize(..marks.len()));
                let keys = one_of(rng, ["weight=7", "limit=2MB/s", "limit=none", "tier=fast"]);
                let span = rng.u64(..100) * MILLISECOND;
                overrides::set(governor, &class, keys, Some(span)).unwrap();
            }
            16 if store.format_version() > Format::One => {
                let class = class_name(rng.usize(..marks.len()));
                let class = store.governor().config().target(&class).unwrap();
                fs.assign(directory.id(), &class, None, &|_| true).await?;
            }
            8..12 => {
                pass.tier = one_of(rng, [None, Some(Tier::Fast), Some(Tier::Slow)]);
                store.rewrite(&pass, &file, 0, u64::MAX).await?;
            }
            _ => {
                let (file, mut offset) = (OpenFile::new(file), 0);
                while !fs
                    .read(&pass, &file, offset, MIB as usize)
                    .await?
                    .is_empty()
                {
                    offset += MIB;
                }
            }
        }
        Ok(())
    }
}
