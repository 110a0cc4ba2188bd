//! The command line. It only parses and prints; each command has a file.

mod assign;
mod bench;
mod bench_disk;
mod bench_worker;
mod check_config;
mod config;
mod defrag;
mod demo;
mod device;
mod findings;
mod fsck;
mod grow;
mod health;
mod identify;
mod install;
mod mkfs;
mod mount;
mod output;
mod profile;
mod progress;
mod release;
mod reload;
mod reserve;
mod run;
mod scrub;
mod set;
mod simulate;
mod snapshot;
mod stats;
mod streams;
mod sync;
mod top;
mod umount;
mod unset;
mod upgrade;
mod usage;
mod which;
mod why;

use std::process::{ExitCode, Termination};

use clap::{CommandFactory, Parser, Subcommand};

use streams::{complain, print, warn};

/// A file system that gives each class of processes its share of the device
#[derive(Parser)]
#[command(name = "qosfs", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

// The comment on each command's `Args` is its help text and its man page.
#[derive(Subcommand)]
enum Command {
    Mkfs(mkfs::Args),
    Mount(mount::Args),
    Umount(umount::Args),
    Sync(sync::Args),
    Fsck(fsck::Args),
    Upgrade(upgrade::Args),
    Scrub(scrub::Args),
    Defrag(defrag::Args),
    Snapshot(snapshot::Args),
    Usage(usage::Args),
    Assign(assign::Args),
    Reload(reload::Args),
    Set(set::Args),
    Unset(unset::Args),
    Config(config::Args),
    Reserve(reserve::Args),
    Release(release::Args),
    Identify(identify::Args),
    CheckConfig(check_config::Args),
    Stats(stats::Args),
    Top(top::Args),
    Why(why::Args),
    Health(health::Args),
    Which(which::Args),
    Run(run::Args),
    Profile(profile::Args),
    Device(device::Args),
    Grow(grow::Args),
    Install(install::Args),
    Demo(demo::Args),
    Bench(Box<bench::Args>),
    Simulate(simulate::Args),
    #[command(hide = true)]
    BenchDisk(bench_disk::Args),
    #[command(hide = true)]
    BenchWorker(bench_worker::Args),
}

pub fn main() -> ExitCode {
    let command = match Cli::try_parse() {
        Ok(cli) => cli.command,
        Err(error) => {
            // The usual status of 2 would mean "repaired, now reboot" to fsck(8), and "critical" to
            // a monitor.
            let status = match std::env::args_os().nth(1) {
                Some(name) if error.use_stderr() && name == "fsck" => fsck::WRONG_USAGE,
                Some(name) if error.use_stderr() && name == "health" => health::WRONG_USAGE,
                _ => error.exit(),
            };
            drop(error.print());
            return status.into();
        }
    };
    crate::daemon::logging::start(match command {
        Command::Mount(_) => log::LevelFilter::Info,
        // Its report has all that the store would warn of.
        Command::Fsck(_) => log::LevelFilter::Error,
        _ => log::LevelFilter::Warn,
    });
    match command {
        Command::Mkfs(args) => finish(mkfs::run(args)),
        Command::Mount(args) => finish(mount::run(args)),
        Command::Umount(args) => finish(umount::run(args)),
        Command::Sync(args) => finish(sync::run(args)),
        Command::Fsck(args) => fsck::run(args),
        Command::Upgrade(args) => finish(upgrade::run(args)),
        Command::Scrub(args) => finish(scrub::run(args)),
        Command::Defrag(args) => finish(defrag::run(args)),
        Command::Snapshot(args) => finish(snapshot::run(args)),
        Command::Usage(args) => finish(usage::run(args)),
        Command::Assign(args) => finish(assign::run(args)),
        Command::Reload(args) => finish(reload::run(args)),
        Command::Set(args) => finish(set::run(args)),
        Command::Unset(args) => finish(unset::run(args)),
        Command::Config(args) => finish(config::run(args)),
        Command::Reserve(args) => finish(reserve::run(args)),
        Command::Release(args) => finish(release::run(args)),
        Command::Identify(args) => finish(identify::run(args)),
        Command::CheckConfig(args) => finish(check_config::run(args)),
        Command::Stats(args) => finish(stats::run(args)),
        Command::Top(args) => finish(top::run(args)),
        Command::Why(args) => finish(why::run(args)),
        Command::Health(args) => health::run(args),
        Command::Which(args) => finish(which::run(args)),
        Command::Run(args) => finish(run::run(args)),
        Command::Profile(args) => finish(profile::run(args)),
        Command::Device(args) => finish(device::run(args)),
        Command::Grow(args) => finish(grow::run(args)),
        Command::Install(args) => finish(install::run(args, Cli::command())),
        Command::Demo(args) => finish(demo::run(args)),
        Command::Bench(args) => finish(bench::run(*args)),
        Command::Simulate(args) => finish(simulate::run(args)),
        Command::BenchDisk(args) => finish(bench_disk::run(args)),
        Command::BenchWorker(args) => finish(bench_worker::run(args)),
    }
}

fn finish(outcome: anyhow::Result<impl Termination>) -> ExitCode {
    match outcome {
        Ok(status) => status.report(),
        Err(error) => {
            complain(&error);
            ExitCode::FAILURE
        }
    }
}
