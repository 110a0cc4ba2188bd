//! A source tree with its git repository, for the jobs about many files.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::lab::bench::process::{check_interrupt, run};

/// The directory of the archive that has the sources. The repository lies beside it.
pub const SOURCE: &str = "source";

/// The same on every machine, and on a file system that keeps no modes or inode numbers.
pub fn git(dir: &Path) -> Command {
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

pub fn pack(tree: &Path, scratch: &Path, archive: &Path) -> Result<()> {
    let copy = tempfile::tempdir_in(scratch)?;
    let copy = copy.path();
    let mut cp = Command::new("cp");
    run(cp
        .args(["-R", "--preserve=timestamps", "--"])
        .arg(tree)
        .arg(copy.join(SOURCE)))?;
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

/// Unpacks `member` of the archive into the new directory `into`.
pub fn unpack(archive: &Path, member: &Path, into: &Path) -> Result<()> {
    fs::create_dir(into)?;
    let mut tar = Command::new("tar");
    run(tar.arg("-xf").arg(archive).arg("-C").arg(into).arg(member)).map(drop)
}

/// Reads every file below `dir`, in the order of the listings, as a backup does.
pub fn read_all(dir: &Path) -> Result<()> {
    for entry in fs::read_dir(dir)?.collect::<Result<Vec<_>, _>>()? {
        check_interrupt()?;
        if entry.file_type()?.is_dir() {
            read_all(&entry.path())?;
        } else if entry.file_type()?.is_file() {
            fs::read(entry.path())?;
        }
    }
    Ok(())
}
