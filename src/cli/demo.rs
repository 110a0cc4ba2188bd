use super::output::Output;
use crate::lab::bench::{Rig, Testbed, sharing};

/// Show a database and a backup on one drive, without QoS and then with it
///
/// It takes half a minute and needs no root. The drive is simulated in memory; the mount and the
/// processes are real.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    output: Output,
}

const INTRODUCTION: &str = "\
A database commits 4 KiB at a time while a backup writes with three processes, on one
simulated hard drive with a write cache. First the drive serves whoever comes first. Then
qosfs shares it, with a weight of 80 for the database and 20 for the backup.
";

pub fn run(mut args: Args) -> anyhow::Result<()> {
    args.output.check()?;
    eprintln!("{INTRODUCTION}");
    let report = sharing::demo().run_briefly(&mut Rig::new(
        Testbed::Simulated(None),
        Rig::DEFAULT_IMAGES.into(),
    )?)?;
    args.output.add("demo", report)
}
