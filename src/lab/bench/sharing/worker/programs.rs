//! Ordinary programs, run round after round in a directory of the worker's own.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use nix::errno::Errno;
use nix::sys::wait::{WaitPidFlag, waitpid};

use super::data_file::drop_page_cache;
use super::meter::{Meter, now};
use crate::lab::bench::process::{ChildProcess, run, wait_until};
use crate::lab::bench::sharing::work::Program;
use crate::lab::bench::{KIB, MIB, stream};

/// `tar` archives one of this many folders in each round.
const FOLDERS: u64 = 8;
const FILES_PER_FOLDER: u64 = 8;

/// The archive that `untar` unpacks is like a tree of source code.
const SOURCES_PER_DIRECTORY: u32 = 50;
const LARGEST_SOURCE_BYTES: u64 = 32 * KIB;

fn folder_files(folder: &Path) -> impl Iterator<Item = PathBuf> {
    (0..FILES_PER_FOLDER).map(|file| folder.join(file.to_string()))
}

/// Makes what `program` reads, in `dir`.
pub fn create_input(program: &Program, dir: &Path) -> Result<()> {
    match *program {
        Program::Tar => {
            let zeros = vec![0; MIB as usize];
            for folder in (0..FOLDERS).map(|folder| dir.join(folder.to_string())) {
                fs::create_dir(&folder)?;
                for file in folder_files(&folder) {
                    stream::write(&file, Program::TAR_BYTES / FILES_PER_FOLDER, &zeros)?;
                }
            }
        }
        Program::Untar { files } => {
            let (sources, mut rng) = (tempfile::tempdir()?, fastrand::Rng::with_seed(0));
            for file in 0..files {
                let parent =
                    (sources.path()).join(format!("tree/{}", file / SOURCES_PER_DIRECTORY));
                fs::create_dir_all(&parent)?;
                let source = File::create_new(parent.join(file.to_string()))?;
                source.set_len(rng.u64(..LARGEST_SOURCE_BYTES))?;
            }
            let mut tar = Command::new("tar");
            tar.arg("-cf")
                .arg(std::path::absolute(dir.join("tree.tar"))?);
            run(tar.arg("tree").current_dir(&sources))?;
        }
        Program::Dd | Program::Shell(_) => {}
    }
    Ok(())
}

/// Counts each round as a call. The round that is under way at the end is cut short.
pub fn repeat(program: &Program, dir: &Path, meter: &mut Meter) -> Result<()> {
    nix::sys::prctl::set_child_subreaper(true)?;
    'rounds: for round in 0.. {
        let started = now();
        for mut command in begin_round(program, dir, round)? {
            let mut child = ChildProcess::spawn(command.current_dir(dir))?;
            wait_until(|| Ok(meter.is_over() || child.has_ended()?))?;
            if meter.is_over() {
                break 'rounds;
            }
        }
        meter.count(started..now());
    }
    // The children of a shell can outlive it by a call, and would keep the mount busy.
    wait_until(|| Ok(waitpid(None, Some(WaitPidFlag::WNOHANG)) == Err(Errno::ECHILD)))
}

/// Gives the commands of a round, to be run one after another.
fn begin_round(program: &Program, dir: &Path, round: u64) -> Result<Vec<Command>> {
    let command = |words: &[&str]| {
        let mut command = Command::new(words[0]);
        command.args(&words[1..]);
        command
    };
    Ok(match program {
        Program::Dd => {
            let count = format!("count={}", Program::DD_BYTES / MIB);
            let words = [
                "dd",
                "if=/dev/zero",
                "of=out",
                "bs=1M",
                &count,
                "conv=fsync",
            ];
            vec![command(&words)]
        }
        Program::Untar { .. } => vec![
            command(&["tar", "-xf", "tree.tar"]),
            command(&["rm", "-rf", "tree"]),
        ],
        Program::Tar => {
            let folder = (round % FOLDERS).to_string();
            for file in folder_files(&dir.join(&folder)) {
                drop_page_cache(&File::open(file)?)?;
            }
            vec![
                command(&["tar", "-cf", "out.tar", &folder]),
                command(&["sync", "out.tar"]),
            ]
        }
        Program::Shell(line) => {
            // The round lasts until its background jobs have ended too.
            let script = format!("exec >/dev/null; trap wait EXIT; {line}");
            vec![command(&["sh", "-c", &script])]
        }
    })
}
