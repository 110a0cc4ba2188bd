//! A PostgreSQL server of the worker's own, and `pgbench` against it.
//!
//! The server listens only on a socket in its data directory, which nobody else can enter.

use std::fs;
use std::ops::Range;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::UNIX_EPOCH;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;

use super::meter::{Meter, now};
use crate::lab::bench::process::{ChildProcess, run, wait_until};
use crate::lab::bench::{MIB, stream};
use crate::runtime::{MICROSECOND, Nanos, SECOND};

const PROGRAMS: [&str; 3] = ["initdb", "postgres", "pgbench"];
/// Debian keeps the programs off the `PATH`, in `bin` of a directory here for each version.
const DEBIAN_VERSIONS: &str = "/usr/lib/postgresql";
/// A million accounts, in 150 MB.
const SCALE: &str = "--scale=10";
const CLIENTS: &str = "--client=4";
const LOG_PREFIX: &str = "transactions";

/// The directory with PostgreSQL's programs.
pub fn find_programs() -> Result<PathBuf> {
    let versions = fs::read_dir(DEBIAN_VERSIONS)
        .into_iter()
        .flatten()
        .flatten();
    let mut versions: Vec<_> = versions.map(|version| version.path().join("bin")).collect();
    versions.sort();
    let path = std::env::var_os("PATH").unwrap_or_default();
    first_with_programs(std::env::split_paths(&path).chain(versions.into_iter().rev()))
}

fn first_with_programs(mut dirs: impl Iterator<Item = PathBuf>) -> Result<PathBuf> {
    dirs.find(|dir| PROGRAMS.iter().all(|program| dir.join(program).is_file()))
        .context(
            "cannot find initdb, postgres and pgbench; \
             install PostgreSQL (package postgresql), or add their directory to PATH",
        )
}

/// A data directory, and the user to run the programs as if that is not the caller.
struct Cluster {
    programs: PathBuf,
    dir: PathBuf,
    owner: Option<u32>,
}

pub struct Server {
    cluster: Cluster,
    process: ChildProcess,
}

/// Makes the tables of `pgbench` in `dir`, which is empty and belongs to `owner`.
pub fn create_database(dir: &Path, owner: Option<u32>) -> Result<()> {
    let cluster = Cluster::at(dir, owner)?;
    run((cluster.command("initdb")).args(["--no-sync", "--auth=trust", "--no-locale"]))?;
    // The unmount that follows makes it all durable.
    let server = cluster.start(&["-c", "fsync=off"])?;
    run((server.cluster.command("pgbench")).args(["--initialize", "--quiet", SCALE]))?;
    server.stop()
}

impl Cluster {
    fn at(dir: &Path, owner: Option<u32>) -> Result<Self> {
        Ok(Self {
            programs: find_programs()?,
            dir: std::path::absolute(dir)?,
            owner,
        })
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(self.programs.join(program));
        // The user's own variables could point `pgbench` at a database that matters.
        command.env_clear().env("PGDATABASE", "postgres");
        command.env("PGDATA", &self.dir).env("PGHOST", &self.dir);
        command.current_dir(&self.dir);
        if let Some(owner) = self.owner {
            command.uid(owner).gid(owner);
        }
        command
    }

    fn start(self, options: &[&str]) -> Result<Server> {
        let mut postgres = self.command("postgres");
        postgres
            .args(["-c", "listen_addresses=", "-k"])
            .arg(&self.dir);
        let mut process = ChildProcess::spawn(postgres.args(options))?;
        wait_until(|| {
            ensure!(!process.has_ended()?, "postgres ended at its start");
            let status = fs::read_to_string(self.dir.join("postmaster.pid")).unwrap_or_default();
            Ok(status.lines().any(|line| line.trim_end() == "ready"))
        })?;
        Ok(Server {
            cluster: self,
            process,
        })
    }
}

impl Server {
    /// Reads the large tables into the page cache first. Otherwise an early phase would spend its
    /// time on reads that a later one is spared.
    pub fn start_warm(dir: &Path) -> Result<Self> {
        for database in fs::read_dir(dir.join("base"))? {
            for file in fs::read_dir(database?.path())? {
                let file = file?;
                if file.metadata()?.len() >= MIB {
                    stream::read(&file.path())?;
                }
            }
        }
        Cluster::at(dir, None)?.start(&[])
    }

    /// Counts each transaction as a call.
    pub fn run_pgbench(self, meter: &mut Meter) -> Result<()> {
        let seconds = meter.time_left().div_ceil(SECOND).max(1);
        let mut command = self.cluster.command("pgbench");
        command.args(["--no-vacuum", CLIENTS, "--log", "--log-prefix", LOG_PREFIX]);
        let mut pgbench = ChildProcess::spawn(command.arg(format!("--time={seconds}")))?;
        pgbench.finish()?;

        let log = (self.cluster.dir).join(format!("{LOG_PREFIX}.{}", pgbench.id()));
        let clock_gap = UNIX_EPOCH.elapsed()?.as_nanos() as Nanos - now();
        for line in fs::read_to_string(log)?.lines() {
            let span = transaction(line).with_context(|| format!("pgbench logged {line:?}"))?;
            meter.count(span.start - clock_gap..span.end - clock_gap);
        }
        self.stop()
    }

    fn stop(mut self) -> Result<()> {
        self.process.signal(Signal::SIGINT);
        self.process.finish().map(drop)
    }
}

/// When the transaction of one line of `pgbench`'s log ran, counted from 1970.
fn transaction(line: &str) -> Option<Range<Nanos>> {
    let fields = line.split(' ').map(|field| field.parse().ok());
    let fields: Vec<u64> = fields.collect::<Option<_>>()?;
    let [_client, _number, took_micros, _script, seconds, micros] = fields[..] else {
        return None;
    };
    let end = seconds * SECOND + micros * MICROSECOND;
    Some(end - took_micros * MICROSECOND..end)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_client_programs_alone_are_not_enough() {
        let dir = tempfile::tempdir().unwrap();
        let find = || first_with_programs([dir.path().to_owned()].into_iter());
        fs::write(dir.path().join("pgbench"), "").unwrap();
        assert!(
            find()
                .unwrap_err()
                .to_string()
                .contains("install PostgreSQL")
        );
        for program in PROGRAMS {
            fs::write(dir.path().join(program), "").unwrap();
        }
        assert_eq!(find().unwrap(), dir.path());
    }

    #[test]
    fn a_logged_transaction_ends_at_its_time_stamp() {
        let span = transaction("3 17 2500 0 100 4000");
        assert_eq!(span, Some(100_001_500_000..100_004_000_000));
        assert_eq!(transaction("3 17 failed 0 100 4000"), None);
    }
}
