//! The kinds of work that the user can give to the victim of a scenario, or set beside it.

use clap::ValueEnum;

use super::scenario::{BenchLoad, Figure, Phase, Scenario};
use super::work::{CallPattern, FileCall, Filling, LookUp, Program, Work};
use crate::device::BLOCK_BYTES;

const LOOK_UP_FILES: u32 = 120_000;
const SOURCE_FILES: u32 = 8_000;
const EXTENTS: u64 = 100_000;
const DEPTH: usize = 1_000;

#[derive(Clone, Copy, ValueEnum)]
pub enum WorkKind {
    /// 4 sequential readers
    Readers,
    /// 3 sequential writers
    Writers,
    /// 4 processes that read 4 KiB at random
    RandomReads,
    /// 4 processes that write 4 KiB at random
    RandomWrites,
    /// 4 processes that write 4 KiB and sync
    Commits,
    /// dd conv=fsync of 64 MiB
    Dd,
    /// tar -x of 8,000 small files, then rm -rf
    Untar,
    /// tar -c from and to the volume
    Tar,
    /// 16 processes that stat cold files, among 120,000
    Stat,
    /// The same with open
    Open,
    /// The same with listxattr
    Listxattr,
    /// 2 processes that call POSIX_FADV_WILLNEED on files of 100,000 extents
    Willneed,
    /// The same with SEEK_HOLE
    SeekHole,
    /// 4 processes that open files 1,000 directories deep
    DeepOpens,
    /// A busy loop for each processor, with no I/O
    Spin,
}

#[derive(Clone)]
pub struct Neighbour {
    /// That of its phase.
    name: String,
    /// Neighbours with the same name here work on the same files.
    load_name: String,
    processes: usize,
    pub(super) work: Work,
}

impl From<WorkKind> for Neighbour {
    fn from(kind: WorkKind) -> Self {
        use WorkKind::*;
        let value = kind.to_possible_value().expect("no kind is hidden");
        let name = value.get_name();
        let look_ups = |call| {
            let files = LOOK_UP_FILES;
            ("look-ups", 16, Work::LookUps { call, files })
        };
        let extents = |call| {
            let work = Work::OnFile {
                call,
                file_bytes: EXTENTS * BLOCK_BYTES as u64,
                contents: Filling::Scattered,
            };
            ("extents", 2, work)
        };
        let untar = Program::Untar {
            files: SOURCE_FILES,
        };
        let processors = std::thread::available_parallelism().map_or(1, usize::from);
        let (load_name, processes, work) = match kind {
            Readers => (name, 4, CallPattern::READ.into()),
            Writers => (name, 3, CallPattern::WRITE.into()),
            RandomReads => (name, 4, CallPattern::SEEK.into()),
            RandomWrites => (name, 4, CallPattern::SCATTER.into()),
            Commits => (name, 4, CallPattern::COMMIT.into()),
            Dd => (name, 1, Work::Program(Program::Dd)),
            Untar => (name, 1, Work::Program(untar)),
            Tar => (name, 1, Work::Program(Program::Tar)),
            Stat => look_ups(LookUp::Stat),
            Open => look_ups(LookUp::Open),
            Listxattr => look_ups(LookUp::ListXattr),
            Willneed => extents(FileCall::WillNeed),
            SeekHole => extents(FileCall::SeekHole),
            DeepOpens => (name, 4, Work::DeepOpens { depth: DEPTH }),
            Spin => (name, processors, Work::Spin),
        };
        Self {
            name: name.to_owned(),
            load_name: load_name.to_owned(),
            processes,
            work,
        }
    }
}

impl Neighbour {
    /// A line of shell, run again and again.
    pub fn command(line: &str) -> Self {
        Self {
            name: "command".to_owned(),
            load_name: "command".to_owned(),
            processes: 1,
            work: Work::Program(Program::Shell(line.to_owned())),
        }
    }

    pub(super) fn load(&self, class: &str) -> BenchLoad {
        BenchLoad {
            name: self.load_name.clone(),
            ..BenchLoad::new(class, self.processes, self.work.clone())
        }
    }
}

impl Scenario {
    /// Keeps the first phase as the baseline, and has one more for each of `neighbours`, in which
    /// it runs in the first class beside `victim`.
    pub(super) fn beside(mut self, victim: BenchLoad, neighbours: &[Neighbour]) -> Self {
        self.phases.truncate(1);
        self.figures.clear();
        for (index, neighbour) in neighbours.iter().enumerate() {
            let load = neighbour.load(&self.classes[0].name);
            self = self
                .phase(Phase {
                    // No neighbour may find what another has left in a cache, or left to be done.
                    remounts: index > 0,
                    ..Phase::new(&neighbour.name, &[&load, &victim])
                })
                .figure(Figure::against(index + 1, 0));
        }
        self.victim = Some(victim);
        self
    }
}
