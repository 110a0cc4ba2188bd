//! A mounted volume on model devices, and the processes that use it.

use std::iter::{repeat, repeat_n};
use std::sync::Arc;

use super::tally::{Seen, Tally};
use super::work::{LARGE_FILE_BYTES, Process, Work, ZEROS, new_directory, new_file};
use crate::backend::*;
use crate::config::{Config, Member, Tier};
use crate::device::{Device, Model, SimulatedDevice};
use crate::fs::*;
use crate::governor::{Governor, Ruling};
use crate::runtime::{Runtime, SECOND};
use crate::stats::Readout;
use crate::store::{self, OpenOptions, Payload, Store};
use crate::throttle::Pass;

pub const DEVICE_BYTES: u64 = 8 << 30;
/// Enough for a reader that only has to be sequential.
pub const FILE_BYTES: u64 = 32 << 20;

pub struct Rig {
    pub runtime: Runtime,
    pub fs: FileSystem,
    pub root: Inode,
}

/// The cache has 64 MiB, unless the class file gives a size.
pub fn classes(class_file: &str) -> Config {
    let cache = if class_file.contains("cache.size") {
        ""
    } else {
        "cache.size = '64MiB'"
    };
    Config::parse(format!("{cache}\n{class_file}")).unwrap()
}

/// A class file with the classes `low` and `high`, whose weights come to 100.
pub fn low_and_high(high: u32) -> String {
    let low = 100 - high;
    format!("cache.size = '128MiB'\nclass.low.weight = {low}\nclass.high.weight = {high}\n")
}

impl Rig {
    pub fn new(model: Model, class_file: &str) -> Self {
        Self::pool(&[model], classes(class_file)).unwrap()
    }

    pub fn pool(models: &[Model], config: Config) -> store::Result<Self> {
        let device = |&model| SimulatedDevice::modelled(model, DEVICE_BYTES);
        Self::format(models.iter().map(device).collect(), config)
    }

    pub fn tiered(fast: Model, slow: Model, class_file: &str) -> Self {
        let devices = [fast, slow].map(|model| SimulatedDevice::modelled(model, DEVICE_BYTES));
        Self::format_tiers(devices.into(), 1, classes(class_file)).unwrap()
    }

    pub fn format(devices: Vec<Arc<SimulatedDevice>>, config: Config) -> store::Result<Self> {
        Self::format_tiers(devices, 0, config)
    }

    /// The first `fast_count` devices are the fast tier.
    fn format_tiers(
        devices: Vec<Arc<SimulatedDevice>>,
        fast_count: usize,
        config: Config,
    ) -> store::Result<Self> {
        let runtime = Runtime::simulated(0);
        let root = root_attributes(Owner::default(), runtime.wall_clock().into());
        let tiers = repeat_n(Tier::Fast, fast_count).chain(repeat(Tier::Slow));
        let members = devices.iter().map(|device| device.clone() as _).zip(tiers);
        runtime.block_on(Store::format(&runtime, members.collect(), "", root))?;
        runtime.shut_down();
        Self::mount(devices, config, 1)
    }

    pub fn mount(
        devices: Vec<Arc<SimulatedDevice>>,
        config: Config,
        seed: u64,
    ) -> store::Result<Self> {
        let runtime = Runtime::simulated(seed);
        let governor = Governor::new(&runtime, Arc::new(config));
        let devices = devices.into_iter().map(|device| device as Arc<dyn Device>);
        let store = runtime.block_on(Store::open(
            governor,
            devices.collect(),
            OpenOptions::default(),
        ))?;
        let fs = FileSystem::new(store, Atime::Never);
        let root = runtime
            .block_on(fs.inode(&Pass::default(), InodeId::ROOT))
            .unwrap();
        Ok(Self { runtime, fs, root })
    }

    /// `PARENT/7` is the automatic child of the user 7.
    pub fn pass(&self, class: &str) -> Pass {
        let governor = self.fs.store().governor();
        let named = |name| governor.config().class_named(name).unwrap();
        Pass::of(match class.split_once('/') {
            Some((parent, uid)) => {
                governor.child_for(named(parent), &Member::User(uid.parse().unwrap()), None)
            }
            None => named(class),
        })
    }

    pub fn reload(&self, class_file: &str) -> Ruling {
        (self.fs.store().governor()).reconfigure(Arc::new(classes(class_file)))
    }

    pub fn readout(&self) -> Readout {
        self.fs.store().readout()
    }

    /// A file of `len` zeros, which a simulated device keeps in no memory.
    pub fn file(&self, len: u64) -> Inode {
        let (fs, pass) = (&self.fs, &Pass::default());
        self.runtime.block_on(async {
            let inode = fs
                .create_unnamed(pass, &self.root, &new_file())
                .await
                .unwrap();
            let file = OpenFile::new(inode.clone());
            for offset in (0..len).step_by(ZEROS.len()) {
                fs.write(pass, &file, Payload::new(offset, &ZEROS))
                    .await
                    .unwrap();
            }
            fs.sync(pass, &inode).await.unwrap();
            inode
        })
    }

    pub fn directory(&self, name: &str) -> Inode {
        let (pass, new) = (Pass::default(), new_directory());
        let made = self.fs.create(&pass, &self.root, name.as_bytes(), &new);
        self.runtime.block_on(made).unwrap()
    }

    /// What each of `count` processes needs for `work`. Make them all before any process starts.
    pub fn inputs(&self, work: Work, count: usize) -> Vec<Inode> {
        let input = |_| match work {
            Work::Write | Work::Append | Work::Commit | Work::Dump => self.file(0),
            Work::Unpack => self.directory(&self.runtime.random().to_string()),
            _ => self.file(LARGE_FILE_BYTES),
        };
        (0..count).map(input).collect()
    }

    pub fn rated(&self, inode: Inode, name: &[u8], rate: &str) -> Inode {
        let (pass, how) = (Pass::default(), SetXattr::default());
        let set = self.fs.set_xattr(&pass, &inode, name, rate.as_bytes(), how);
        self.runtime.block_on(set).unwrap();
        inode
    }

    /// Starts `program` as a process of `class`. A call that fails ends the test.
    pub fn spawn<Running>(
        &self,
        class: &str,
        tally: &Tally,
        program: impl FnOnce(Process) -> Running,
    ) where
        Running: Eventually<()> + 'static,
    {
        let running = program(Process {
            fs: self.fs.clone(),
            pass: self.pass(class),
            root: self.root.clone(),
            tally: tally.clone(),
        });
        self.runtime
            .spawn(async { running.await.unwrap() })
            .detach();
    }

    /// Starts a process on each input.
    pub fn start(&self, class: &str, work: Work, inputs: impl IntoIterator<Item = Inode>) -> Tally {
        let tally = Tally::default();
        for inode in inputs {
            self.spawn(class, &tally, |process| process.run(work, inode));
        }
        tally
    }

    /// Starts groups of processes at one moment, each given by its class, its work and its size.
    pub fn start_together<const N: usize>(&self, groups: [(&str, Work, usize); N]) -> [Tally; N] {
        groups
            .map(|(class, work, count)| (class, work, self.inputs(work, count)))
            .map(|(class, work, inputs)| self.start(class, work, inputs))
    }

    pub fn writers(&self, class: &str, count: usize) -> Tally {
        self.start(class, Work::Append, self.inputs(Work::Append, count))
    }

    pub fn wait(&self, seconds: u64) {
        self.runtime.block_on(self.runtime.sleep(seconds * SECOND));
    }

    /// Counts over one window of `seconds`, after a second's warm-up.
    pub fn watch<const N: usize>(&self, tallies: [&Tally; N], seconds: u64) -> [Seen; N] {
        let window = |seconds| {
            self.wait(seconds);
            tallies.map(|tally| tally.take(self.runtime.now(), seconds * SECOND))
        };
        window(1);
        window(seconds)
    }

    /// As [`Self::watch`], in MB/s.
    pub fn rates<const N: usize>(&self, tallies: [&Tally; N], seconds: u64) -> [f64; N] {
        self.watch(tallies, seconds).map(|seen| seen.rate())
    }

    /// Runs processes of `high` alone, and then beside those that `start_neighbours` starts.
    pub fn contest(
        &self,
        work: Work,
        count: usize,
        start_neighbours: impl FnOnce() -> Tally,
    ) -> Contest {
        let high = self.start("high", work, self.inputs(work, count));
        let [solo] = self.watch([&high], 2);
        let low = start_neighbours();
        self.wait(1);
        let [high, low] = self.watch([&high, &low], 8);
        Contest {
            kept_percent: high.percent_of(&solo),
            high,
            low,
        }
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.runtime.shut_down();
    }
}

pub struct Contest {
    /// Of the steps that `high` makes alone.
    pub kept_percent: f64,
    pub high: Seen,
    pub low: Seen,
}

impl std::fmt::Display for Contest {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        let Self {
            kept_percent,
            high,
            low,
        } = self;
        write!(
            formatter,
            "{kept_percent:.0}% of solo ({high}); low has {low}"
        )
    }
}
