use std::path::PathBuf;

use crate::config::{format_duration, format_rate, parse_duration, parse_rate, printable};
use crate::daemon::control::{self, Request};
use crate::runtime::Nanos;

/// Reserve a rate for a class of a mount
///
/// This is `qosfs set DIR CLASS reserve=RATE`. The reservation stands in for the class's `reserve` until it is released, it expires or the
/// volume is unmounted. It is refused if it does not fit in the volume's capacity. Only root and
/// the user who mounted the volume may reserve.
#[derive(clap::Args)]
pub struct Args {
    /// The mount point
    dir: PathBuf,
    /// A class of the class file
    class: String,
    /// For reads and writes together, such as 20MB/s
    #[arg(value_parser = parse_rate)]
    rate: u64,
    /// Release it after this long, such as 2h
    #[arg(long = "for", value_name = "DURATION", value_parser = parse_duration)]
    duration: Option<Nanos>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let request = Request::Reserve {
        class: args.class.clone(),
        bytes_per_second: args.rate,
        nanos: args.duration,
    };
    super::warn(control::call::<Option<String>>(&args.dir, &request)?);
    let term = args.duration.map_or("until it is released".into(), |span| {
        format!("for {}", format_duration(span))
    });
    super::print(&format!(
        "reserved {} for class `{}` {term}\n",
        format_rate(args.rate),
        printable(&args.class)
    ))
}
