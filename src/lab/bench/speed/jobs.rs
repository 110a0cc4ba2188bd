//! The timed jobs. Each starts on a fresh mount, with nothing cached.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::ValueEnum;

use super::stopwatch::{Sample, measure};
use super::table::{self, History};
use super::tree::{self, SOURCE, git};
use crate::lab::bench::mount::Mount;
use crate::lab::bench::process::{check_interrupt, run};
use crate::lab::bench::{MB, MIB, stream};

const FILE_BYTES: u64 = 512 * MIB;
const SMALL_BYTES: usize = 4096;
/// About a line of a log.
const APPENDED_BYTES: usize = 100;
/// Of each job that repeats one step.
const DURATION: Duration = Duration::from_secs(3);

/// In the order in which they run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum SpeedJob {
    Write,
    Read,
    RandomRead,
    Commit,
    Append,
    Files,
    Scan,
    UpdatedScan,
    RestedScan,
    Store,
    Find,
    ReadTree,
    Unpack,
    GitStatus,
    Remove,
}

impl SpeedJob {
    pub(super) fn description(self) -> &'static str {
        match self {
            Self::Write => "sequential write and fsync, MB/s",
            Self::Read => "sequential cold read, MB/s",
            Self::RandomRead => "random direct read at depth 16, /s",
            Self::Commit => "random write and fsync, /s",
            Self::Files => "create, write, stat, unlink, files/s",
            Self::Append => "appends of 100 bytes, /s",
            Self::Scan => "scan a fresh table, MB/s",
            Self::UpdatedScan => "scan it after random updates, MB/s",
            Self::RestedScan => "scan it a minute after those, MB/s",
            Self::Store => "unpack sources and unmount, ms",
            Self::Find => "find in them, ms",
            Self::ReadTree => "read them all, ms",
            Self::Unpack => "unpack a source tree, ms",
            Self::GitStatus => "git status, ms",
            Self::Remove => "rm -rf, ms",
        }
    }

    pub(super) fn uses_tree(self) -> bool {
        self >= Self::Store
    }

    /// All but the one that spends a minute waiting.
    pub fn usual() -> Vec<Self> {
        let all = Self::value_variants().iter().copied();
        all.filter(|job| *job != Self::RestedScan).collect()
    }

    pub(super) fn with_prerequisites(jobs: &[Self]) -> impl Iterator<Item = Self> {
        let prerequisite = |job: &Self| match job {
            Self::Read | Self::RandomRead | Self::Commit => Self::Write,
            Self::Find | Self::ReadTree => Self::Store,
            Self::GitStatus | Self::Remove => Self::Unpack,
            other => *other,
        };
        let all = Self::value_variants().iter().copied();
        all.filter(move |&job| {
            jobs.iter()
                .any(|asked| *asked == job || prerequisite(asked) == job)
        })
    }
}

pub struct Workshop {
    /// A source tree with its git repository.
    archive: PathBuf,
}

impl Workshop {
    pub fn new(scratch: &Path, jobs: &[SpeedJob], tree: &Path) -> Result<Self> {
        let archive = scratch.join("tree.tar");
        if jobs.iter().any(|job| job.uses_tree()) {
            tree::pack(tree, scratch, &archive).with_context(|| {
                format!("cannot pack {}; choose another --tree", tree.display())
            })?;
        }
        Ok(Self { archive })
    }

    /// Unmounts afterwards.
    pub fn perform(&self, job: SpeedJob, mount: Mount) -> Result<Sample> {
        let dir = mount.dir().to_owned();
        let [file, table, stored, tree] =
            ["data", "table", "stored", "tree"].map(|it| dir.join(it));
        let streamed = |_| FILE_BYTES as f64 / MB;
        let sample = match job {
            SpeedJob::Write => {
                let mut chunk = vec![0; MIB as usize];
                fastrand::fill(&mut chunk);
                measure(|| stream::write(&file, FILE_BYTES, &chunk).map(streamed))
            }
            SpeedJob::Read => measure(|| stream::read(&file).map(streamed)),
            SpeedJob::RandomRead => random_reads(&dir),
            SpeedJob::Commit => commits(&file),
            SpeedJob::Append => appends(&dir.join("log")),
            SpeedJob::Files => small_files(&dir),
            SpeedJob::Scan => table::scan(&table, History::Fresh),
            SpeedJob::UpdatedScan => table::scan(&table, History::Updated),
            SpeedJob::RestedScan => table::scan(&table, History::Rested),
            // Only an unmount makes every one of the file systems write all that it holds.
            SpeedJob::Store => {
                return once(|| {
                    tree::unpack(&self.archive, &Path::new(".").join(SOURCE), &stored)?;
                    mount.unmount()
                });
            }
            SpeedJob::Find => {
                once(|| run(Command::new("find").arg(&stored).args(["-size", "+1M"])))
            }
            SpeedJob::ReadTree => once(|| tree::read_all(&stored)),
            SpeedJob::Unpack => {
                let sample = once(|| tree::unpack(&self.archive, Path::new("."), &tree))?;
                // The index learns the new inodes here, or `git status` would read every file.
                run(git(&tree).arg("status")).map(|_| sample)
            }
            SpeedJob::GitStatus => once(|| run(git(&tree).arg("status"))),
            SpeedJob::Remove => once(|| run(Command::new("rm").arg("-rf").arg(&tree))),
        }?;
        mount.unmount().map(|()| sample)
    }
}

fn once<T>(job: impl FnOnce() -> Result<T>) -> Result<Sample> {
    measure(|| job().map(|_| 1.0))
}

fn repeated(mut step: impl FnMut(u64) -> std::io::Result<()>) -> Result<Sample> {
    measure(|| {
        let (started, mut count) = (Instant::now(), 0);
        while started.elapsed() < DURATION {
            check_interrupt()?;
            step(count)?;
            count += 1;
        }
        Ok(count as f64)
    })
}

fn random_reads(dir: &Path) -> Result<Sample> {
    let options = "--name=reads --filename=data --rw=randread --bs=4k --direct=1 \
                   --ioengine=libaio --iodepth=16 --time_based --output-format=json";
    let mut fio = Command::new("fio");
    fio.args(options.split(' ')).current_dir(dir);
    fio.arg(format!("--runtime={}", DURATION.as_secs()));
    let mut rate = 0.0;
    let sample = measure(|| {
        let output: serde_json::Value =
            serde_json::from_str(&run(&mut fio)?).context("fio gave no JSON")?;
        let field = |name| output["jobs"][0]["read"][name].as_f64();
        rate = field("iops").context("fio gave no rate")?;
        field("total_ios").context("fio gave no count")
    })?;
    // By fio's own clock, which leaves out the time that it takes to start.
    let seconds = sample.amount / rate;
    Ok(Sample { seconds, ..sample })
}

fn appends(path: &Path) -> Result<Sample> {
    let mut file = File::options().append(true).create_new(true).open(path)?;
    let sample = repeated(|_| file.write_all(&[1; APPENDED_BYTES]))?;
    fs::remove_file(path)?;
    Ok(sample)
}

fn commits(path: &Path) -> Result<Sample> {
    let file = File::options().write(true).open(path)?;
    let mut rng = fastrand::Rng::with_seed(0);
    repeated(|count| {
        let block = rng.u64(..FILE_BYTES / SMALL_BYTES as u64);
        file.write_all_at(&[count as u8; SMALL_BYTES], block * SMALL_BYTES as u64)?;
        file.sync_all()
    })
}

fn small_files(dir: &Path) -> Result<Sample> {
    repeated(|count| {
        let path = dir.join(format!("small-{count}"));
        File::create_new(&path)?.write_all(&[1; SMALL_BYTES])?;
        fs::metadata(&path)?;
        fs::remove_file(&path)
    })
}
