//! The timed jobs. Each starts on a fresh mount, with nothing cached.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::ValueEnum;

use crate::lab::bench::process::{check_interrupt, run};
use crate::lab::bench::{MB, MIB, stream, timed};

const FILE_BYTES: u64 = 512 * MIB;
const SMALL_BYTES: usize = 4096;
/// Of each job that repeats one step.
const DURATION: Duration = Duration::from_secs(3);

/// In the order in which they run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum SpeedJob {
    Write,
    Read,
    RandomRead,
    Commit,
    Files,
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
            Self::Unpack => "unpack a source tree, ms",
            Self::GitStatus => "git status, ms",
            Self::Remove => "rm -rf, ms",
        }
    }

    pub(super) fn uses_tree(self) -> bool {
        self >= Self::Unpack
    }

    pub(super) fn with_prerequisites(jobs: &[Self]) -> impl Iterator<Item = Self> {
        let prerequisite = |job: &Self| match job {
            Self::Read | Self::RandomRead | Self::Commit => Self::Write,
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
            pack(tree, scratch, &archive).with_context(|| {
                format!("cannot pack {}; choose another --tree", tree.display())
            })?;
        }
        Ok(Self { archive })
    }

    pub fn perform(&self, job: SpeedJob, dir: &Path) -> Result<f64> {
        let (file, tree) = (dir.join("data"), dir.join("tree"));
        let millis = |command: &mut Command| Ok(timed(|| run(command))? * 1e3);
        match job {
            SpeedJob::Write => {
                let mut chunk = vec![0; MIB as usize];
                fastrand::fill(&mut chunk);
                Ok(stream::write(&file, FILE_BYTES, &chunk)? / MB)
            }
            SpeedJob::Read => Ok(stream::read(&file)? / MB),
            SpeedJob::RandomRead => random_reads(dir),
            SpeedJob::Commit => commits(&file),
            SpeedJob::Files => small_files(dir),
            SpeedJob::Unpack => {
                fs::create_dir(&tree)?;
                let mut tar = Command::new("tar");
                let taken = millis(tar.arg("-xf").arg(&self.archive).arg("-C").arg(&tree));
                // The index learns the new inodes here, or `git status` would read every file.
                run(git(&tree).arg("status"))?;
                taken
            }
            SpeedJob::GitStatus => millis(git(&tree).arg("status")),
            SpeedJob::Remove => millis(Command::new("rm").arg("-rf").arg(&tree)),
        }
    }
}

/// The same on every machine, and on a file system that keeps no modes or inode numbers.
fn git(dir: &Path) -> Command {
    let mut git = Command::new("git");
    git.env_clear()
        .envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    git.env("GIT_CONFIG_NOSYSTEM", "1").current_dir(dir);
    for setting in [
        "core.fileMode=false",
        "core.checkStat=minimal",
        "gc.auto=0",
        "user.name=bench",
        "user.email=bench",
    ] {
        git.args(["-c", setting]);
    }
    git
}

fn pack(tree: &Path, scratch: &Path, archive: &Path) -> Result<()> {
    let copy = tempfile::tempdir_in(scratch)?;
    let copy = copy.path();
    let mut cp = Command::new("cp");
    run(cp
        .args(["-R", "--preserve=timestamps", "--"])
        .arg(tree)
        .arg(copy.join("source")))?;
    for step in [
        "init",
        "-c core.bigFileThreshold=1 -c pack.compression=1 add .",
        "commit -qm tree",
        "repack -d",
    ] {
        run(git(copy).args(step.split(' ')))?;
    }
    run(Command::new("tar")
        .arg("-cf")
        .arg(archive)
        .arg("-C")
        .arg(copy)
        .arg("."))
    .map(drop)
}

fn per_second(mut step: impl FnMut(u64) -> std::io::Result<()>) -> Result<f64> {
    let (started, mut count) = (Instant::now(), 0);
    while started.elapsed() < DURATION {
        check_interrupt()?;
        step(count)?;
        count += 1;
    }
    Ok(count as f64 / started.elapsed().as_secs_f64())
}

fn random_reads(dir: &Path) -> Result<f64> {
    let options = "--name=reads --filename=data --rw=randread --bs=4k --direct=1 \
                   --ioengine=libaio --iodepth=16 --time_based --output-format=json";
    let mut fio = Command::new("fio");
    fio.args(options.split(' ')).current_dir(dir);
    let output = run(fio.arg(format!("--runtime={}", DURATION.as_secs())))?;
    let output: serde_json::Value = serde_json::from_str(&output).context("fio gave no JSON")?;
    output["jobs"][0]["read"]["iops"]
        .as_f64()
        .context("fio gave no rate")
}

fn commits(path: &Path) -> Result<f64> {
    let file = File::options().write(true).open(path)?;
    let mut rng = fastrand::Rng::with_seed(0);
    per_second(|count| {
        let block = rng.u64(..FILE_BYTES / SMALL_BYTES as u64);
        file.write_all_at(&[count as u8; SMALL_BYTES], block * SMALL_BYTES as u64)?;
        file.sync_all()
    })
}

fn small_files(dir: &Path) -> Result<f64> {
    per_second(|count| {
        let path = dir.join(format!("small-{count}"));
        File::create_new(&path)?.write_all(&[1; SMALL_BYTES])?;
        fs::metadata(&path)?;
        fs::remove_file(&path)
    })
}
