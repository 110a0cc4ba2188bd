//! A volume's lives: each starts with a recovery that is checked, and ends in a crash.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;

use super::album::{Album, read_snapshots};
use super::history::History;
use super::inspect::{assert_no_leak, fill, fsck, overwrite_start, tree};
use super::machine::{Machine, Mount, Outage};
use super::photographer::photograph;
use super::scenario::{MIB, Scenario, class_name, one_of};
use super::workload::{Stopped, Workload};
use crate::backend::Kind;
use crate::config::Tier;
use crate::device::{Device, Faults, Media};
use crate::fs::Finding;
use crate::runtime::{Nanos, SECOND};
use crate::store::{Error, Format, OpenOptions};
use crate::testing::model::{Operation, Subject};
use crate::throttle::Pass;

/// When the power goes. If that moment never comes, it goes at the end.
#[derive(Clone, Copy, Debug)]
pub enum Cut {
    /// In a write of the mount, or of the deletes and the checkpoint that follow it.
    InRecovery {
        writes: u64,
    },
    /// The life is an upgrade, and no mount.
    InUpgrade {
        writes: u64,
    },
    /// The life is a rollback to any snapshot, if there is one.
    InRollback {
        writes: u64,
    },
    InWork {
        writes: u64,
    },
    /// Counts writes from the start of the [`Event`].
    InEvent {
        writes: u64,
    },
    After(Nanos),
    AtEnd,
}

/// What happens to the devices while the workers run.
#[derive(Clone, Debug)]
pub enum Event {
    Faults(Faults),
    Add(Tier),
    Remove,
    Grow,
}

#[derive(Clone, Debug)]
pub struct Life {
    pub cut: Cut,
    pub event: Option<Event>,
    pub unmounts: bool,
}

impl Life {
    pub fn random(rng: &mut Rng) -> Self {
        let chance = one_of(rng, [0.02, 0.2, 1.0]);
        let none = Faults::default();
        let event = match rng.u32(..16) {
            0 => Some(Event::Faults(Faults {
                read_error_chance: chance,
                ..none
            })),
            1 => Some(Event::Faults(Faults {
                write_error_chance: chance,
                ..none
            })),
            2 => Some(Event::Faults(Faults {
                flush_error_chance: chance,
                ..none
            })),
            3 => Some(Event::Add(one_of(rng, [Tier::Fast, Tier::Slow]))),
            4 | 5 => Some(Event::Remove),
            6 => Some(Event::Grow),
            _ => None,
        };
        let cut = match (&event, rng.u32(..11)) {
            (Some(Event::Faults(_)), _) => Cut::AtEnd,
            (Some(_), _) => Cut::InEvent {
                writes: rng.u64(..60) >> rng.u32(..3),
            },
            (None, 0 | 1) => Cut::InRecovery {
                writes: rng.u64(..20) >> rng.u32(..2),
            },
            (None, 4) => Cut::InUpgrade {
                writes: rng.u64(..40),
            },
            (None, 5) => Cut::InRollback {
                writes: rng.u64(..40),
            },
            (None, 2 | 3) => Cut::After(rng.u64(..20 * SECOND)),
            (None, _) => Cut::InWork {
                writes: rng.u64(..200) >> rng.u32(..3),
            },
        };
        Self {
            cut,
            event,
            unmounts: rng.bool(),
        }
    }
}

pub struct Simulation {
    pub scenario: Scenario,
    pub machine: Machine,
    /// Every member has been seen with a far copy of its superblock.
    has_far_copies: bool,
    histories: Vec<History>,
    pub album: Album,
    /// The snapshot of a rollback that was cut short.
    rollback_in_doubt: Option<String>,
    rng: Rng,
}

impl Simulation {
    pub fn new(scenario: Scenario, mut rng: Rng) -> Self {
        let machine = Machine::new(&scenario, &mut rng);
        machine.format_as(
            scenario.format,
            scenario.devices.iter().map(|(_, tier)| *tier),
        );
        let mount = machine.mount().unwrap();
        let mut subject = Subject::new(mount.fs.clone(), Pass::default());
        let mut history = |worker| {
            let (directory, kind) = (format!("/{}", class_name(worker)), Kind::Directory);
            let path = directory.clone();
            mount
                .run(subject.apply(&Operation::Create { path, kind }))
                .unwrap();
            History::new(directory)
        };
        let histories = (0..scenario.workers).map(&mut history).collect();
        if let Some(room_bytes) = scenario.room_bytes {
            fill(&mount, "/ballast", room_bytes);
        }
        mount.close().unwrap();
        Self {
            has_far_copies: scenario.format >= Format::Two,
            scenario,
            machine,
            histories,
            album: Album::default(),
            rollback_in_doubt: None,
            rng,
        }
    }

    /// One of the things that `outage` can leave, by `seed`.
    pub fn after(&self, outage: Outage, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self {
            scenario: self.scenario.clone(),
            machine: self.machine.after(outage, &mut rng),
            has_far_copies: self.has_far_copies,
            histories: self.histories.clone(),
            album: self.album.clone(),
            rollback_in_doubt: self.rollback_in_doubt.clone(),
            rng,
        }
    }

    /// Says whether the cut came before the end.
    pub fn live(&mut self, life: &Life) -> bool {
        let power = self.machine.power().clone();
        if let Cut::InRecovery { writes } | Cut::InUpgrade { writes } = life.cut {
            power.cut_after_writes(writes);
        }
        let outcome = match life.cut {
            Cut::InUpgrade { .. } => self.upgrade(),
            Cut::InRollback { writes } => self.roll_back(writes),
            Cut::InRecovery { .. } => self.recover().and_then(Mount::close),
            _ => self.recover().map(|mount| self.work(&mount, life)),
        };
        if let Err(error) = outcome {
            assert!(power.is_cut(), "{error}");
        }
        power.is_cut()
    }

    /// Checks what the last crash left, and that deleting it all leaves nothing.
    pub fn finish(mut self) {
        let mount = self.recover().unwrap();
        let found = tree(&mount).unwrap();
        self.histories
            .iter()
            .for_each(|history| drop(history.resumed_on(&found)));
        assert_no_leak(&self.machine, mount);
    }

    fn upgrade(&mut self) -> Result<(), Error> {
        self.machine.upgrade()?;
        self.has_far_copies = true;
        Ok(())
    }

    fn roll_back(&mut self, writes: u64) -> Result<(), Error> {
        // A rollback refuses a volume that has lost a superblock's copy, as this many devices may.
        if self.rollback_in_doubt.is_some() || self.machine.devices.len() >= 5 {
            return Ok(());
        }
        let Some(name) = self.rng.choice(self.album.certain()) else {
            return Ok(());
        };
        self.machine.power().cut_after_writes(writes);
        self.rollback_in_doubt = Some(name.clone());
        self.machine.roll_back(&name)?;
        (self.histories, self.album) = self.rolled_back(&name);
        self.rollback_in_doubt = None;
        Ok(())
    }

    fn rolled_back(&self, name: &str) -> (Vec<History>, Album) {
        let mut album = self.album.clone();
        album.remove_later_than(name);
        (album.histories(name), album)
    }

    /// The histories and the album that go on from what the devices hold.
    ///
    /// # Panics
    /// If the present ones do not allow that.
    fn resumed_on(&self, devices: Vec<Arc<dyn Device>>) -> (Vec<History>, Album) {
        let mount = Mount::read_only(devices).unwrap();
        let (found, snapshots) = (
            tree(&mount).unwrap(),
            mount.run(read_snapshots(&mount.fs)).unwrap(),
        );
        let is_as_before = || {
            self.album
                .allows(&Vec::from_iter(snapshots.keys().cloned()))
                && (self.histories.iter()).all(|history| history.try_resumed_on(&found).is_ok())
        };
        let (histories, album) = match &self.rollback_in_doubt {
            Some(name) if !is_as_before() => self.rolled_back(name),
            _ => (self.histories.clone(), self.album.clone()),
        };
        let resumed = histories.iter().map(|history| history.resumed_on(&found));
        (resumed.collect(), album.resumed_on(&snapshots))
    }

    /// Had the crash also zeroed the first MiB of every device, a repair would have lost nothing.
    fn assert_far_copies_suffice(&self) {
        let machine = overwrite_start(self.machine.media(), MIB);
        assert_eq!(fsck(machine.as_devices(), true).unwrap().remaining, []);
        self.resumed_on(machine.as_devices());
    }

    /// Looks at the volume read-only first, so that the mount starts with cold caches.
    fn recover(&mut self) -> Result<Mount, Error> {
        let devices = self.machine.members(&mut self.rng);
        // A power cut can tear a superblock only if a change reaches past its first sector, which
        // takes five members or more.
        let may_be_torn = |finding: &Finding| {
            self.machine.devices.len() >= 5 && finding.text.contains("of the superblock")
        };
        let report = fsck(devices.clone(), false).unwrap();
        let (findings, format) = (report.remaining, report.format.and_then(Format::numbered));
        assert!(findings.iter().all(may_be_torn), "{findings:?}");
        if self.has_far_copies && self.machine.in_doubt.is_none() && self.rng.u32(..4) == 0 {
            self.assert_far_copies_suffice();
        }
        let resumed = self.resumed_on(devices.clone());
        let options = OpenOptions {
            discard: self.scenario.discard,
            ..OpenOptions::default()
        };
        let classes = Arc::new(self.scenario.classes(format.unwrap(), &mut self.rng));
        let mount = Mount::new(self.rng.u64(..), devices, classes, options)?;
        // Whatever a mount has shown is durable, even if the last daemon had not flushed it.
        ((self.histories, self.album), self.rollback_in_doubt) = (resumed, None);
        self.machine.unplug_all_but_members_of(mount.store());
        Ok(mount)
    }

    fn work(&mut self, mount: &Mount, life: &Life) {
        let (runtime, power) = (mount.runtime.clone(), self.machine.power().clone());
        let workload = Arc::new(Workload {
            fs: mount.fs.clone(),
            scenario: self.scenario.clone(),
            histories: std::mem::take(&mut self.histories).into(),
            album: std::mem::take(&mut self.album).into(),
            power: power.clone(),
            has_faults: false.into(),
        });
        match life.cut {
            Cut::InWork { writes } => power.cut_after_writes(writes),
            Cut::After(span) => {
                let clock = runtime.clone();
                let cut = async move {
                    clock.sleep(span).await;
                    power.cut();
                };
                runtime.spawn(cut).detach();
            }
            _ => {}
        }
        let start = |worker| runtime.spawn(workload.clone().work(worker, self.rng.fork()));
        let workers: Vec<_> = (0..self.scenario.workers).map(start).collect();
        let meddler = runtime.spawn(workload.clone().meddle(self.rng.fork()));
        let photographer = runtime.spawn(photograph(workload.clone(), self.rng.fork()));
        mount.run(async {
            if let Some(event) = &life.event {
                runtime.sleep(self.rng.u64(..8 * SECOND)).await;
                if let Cut::InEvent { writes } = life.cut {
                    workload.power.cut_after_writes(writes);
                }
                if let Err(error) = self.bring_about(event, &workload).await {
                    workload.excuse(error);
                }
            }
            for worker in workers {
                // A worker that stops early has checked its reason.
                let (Ok(()) | Err(Stopped)) = worker.await;
            }
            meddler.cancel().await;
            photographer.cancel().await;
        });
        if let Some(Event::Faults(faults)) = &life.event {
            self.assert_failure_sticks(mount, faults);
        }
        if life.unmounts {
            let marks = workload.marks();
            match mount.run(mount.store().close()) {
                Ok(()) => workload.acknowledge(&marks, |_, _| true),
                Err(error) => drop(workload.excuse(error)),
            }
        }
        for (worker, mark) in workload.marks().iter().enumerate() {
            workload.observe(worker, mark);
        }
        self.histories = std::mem::take(&mut workload.histories.lock());
        self.album = std::mem::take(&mut workload.album.lock());
    }

    async fn bring_about(&mut self, event: &Event, workload: &Workload) -> Result<(), Error> {
        let store = workload.fs.store();
        let device = self.rng.choice(&self.machine.devices).unwrap().clone();
        match event {
            Event::Faults(faults) => {
                workload.has_faults.store(true, Relaxed);
                device.set_faults(faults.clone());
            }
            Event::Add(tier) => {
                let added = self.machine.plug_in(Media::new(self.scenario.devices[0].0));
                self.machine.in_doubt = Some(added.name().to_owned());
                store.add_device(added, *tier).await?;
                self.machine.in_doubt = None;
            }
            Event::Remove => {
                self.machine.in_doubt = Some(device.name().to_owned());
                match store.remove_device(device.name(), |_, _| true).await {
                    Err(Error::Unusable(why))
                        if why.contains("only device") || why.contains("lack") => {}
                    Err(Error::NoSpace) => {}
                    removed => removed?,
                }
                self.machine.unplug_all_but_members_of(store);
            }
            Event::Grow => {
                let size_bytes = device.size_bytes() + self.rng.u64(1..200) * MIB;
                device.alter(|media| media.grow(size_bytes));
                store.grow().await?;
            }
        }
        Ok(())
    }

    /// Once a write or flush has failed, nothing succeeds, even though the device works again.
    fn assert_failure_sticks(&self, mount: &Mount, faults: &Faults) {
        let store = mount.store();
        self.machine
            .devices
            .iter()
            .for_each(|device| device.set_faults(Faults::default()));
        mount.run(mount.runtime.sleep(60 * SECOND));
        if faults.read_error_chance == 0.0 && store.devices().iter().any(|device| device.errors > 0)
        {
            let why = store.failure().expect("the volume has turned read-only");
            assert!(why.contains("disk") && why.contains("failed"), "{why}");
            assert!(mount.run(store.sync_all(&Pass::default())).is_err());
        }
    }
}
