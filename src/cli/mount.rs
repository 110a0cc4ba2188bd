use std::path::PathBuf;
use std::process::ExitCode;

use crate::config::parse_size;
use crate::daemon::{self, MountOptions, OPTIONS_HELP, Plan};

/// Mount a volume, or serve a directory, and return once the mount is live
///
/// Mounted by root, the mount serves all users under ordinary permissions. The daemon logs to
/// syslog, rereads the class file at SIGHUP, and unmounts at SIGTERM or SIGINT.
#[derive(clap::Args)]
#[command(allow_missing_positional = true)]
pub struct Args {
    /// The class file; without one, all processes are in one class
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Make and format the image, such as 8G, and make the directory, if they are missing
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    create: Option<u64>,
    /// Serve this directory in place of a volume; it may be the mount point itself
    #[arg(long, value_name = "SOURCE", conflicts_with_all = ["create", "devices"])]
    #[arg(value_hint = clap::ValueHint::DirPath)]
    over: Option<String>,
    /// Stay in the foreground until the unmount, and log to standard error
    #[arg(long)]
    foreground: bool,
    #[arg(short, value_name = "OPTS", help = format!("Options, separated by commas: {OPTIONS_HELP}"))]
    options: Vec<String>,
    /// Ignore unknown options
    #[arg(long)]
    sloppy: bool,
    /// Mount in another mount namespace, such as /proc/PID/ns/mnt, where all paths are looked up
    #[arg(short = 'N', long, value_name = "FILE")]
    namespace: Option<PathBuf>,
    #[arg(long, hide = true)]
    for_mount_helper: bool,
    /// All devices of the volume, in any order: paths, rbd:POOL/IMAGE, UUID=... or LABEL=...;
    /// a remount needs none
    #[arg(value_name = "DEVICE", value_hint = clap::ValueHint::FilePath)]
    devices: Vec<String>,
    /// The mount point
    dir: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mut options = MountOptions::parse(&args.options.join(","), args.sloppy)?;
    anyhow::ensure!(
        args.config.is_none() || options.class_file.is_none(),
        "there are two class files; give --config or -o config=, not both"
    );
    options.class_file = args.config.or(options.class_file);
    if let Some(namespace) = &args.namespace {
        daemon::enter_namespace(namespace)?;
    }
    if options.remount {
        daemon::remount(&args.dir, &options, args.for_mount_helper)?;
        return Ok(ExitCode::SUCCESS);
    }
    options.over |= args.over.is_some();
    let devices: Vec<_> = args.over.into_iter().chain(args.devices).collect();
    anyhow::ensure!(
        !(options.over && args.create.is_some()),
        "--create makes a volume; leave it out for a mount over a directory"
    );
    anyhow::ensure!(
        !devices.is_empty(),
        "name the volume's devices or --over SOURCE, and then the mount point"
    );
    let mut plan = Plan::new(devices, &args.dir, options)?;
    (plan.create_bytes, plan.for_mount_helper) = (args.create, args.for_mount_helper);
    match args.foreground {
        true => daemon::run_in_foreground(plan),
        false => daemon::run_in_background(plan),
    }
}
