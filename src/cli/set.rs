use std::path::PathBuf;

use crate::config::{format_duration, parse_duration, printable};
use crate::daemon::control::{self, Request};
use crate::runtime::Nanos;

/// Override keys of a class while the volume is mounted
///
/// The values are checked as in the class file, and reservations have to fit in the capacity. If one
/// is refused, nothing changes. They hold until they are unset, they expire or the volume is
/// unmounted; a reload does not end them. Only root and the user who mounted the volume may set keys.
#[derive(clap::Args)]
pub struct Args {
    /// The mount point
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
    /// A class of the class file, or an automatic child such as people/alice
    class: String,
    /// Such as limit=10MB/s, weight=400 or each.limit=5MB/s; limit=none takes a limit away
    #[arg(value_name = "KEY=VALUE", required = true, value_parser = key_and_value)]
    keys: Vec<(String, String)>,
    /// Unset them after this long, such as 8h
    #[arg(long = "for", value_name = "DURATION", value_parser = parse_duration)]
    duration: Option<Nanos>,
}

/// Quotes that were copied from a class file make no difference.
fn key_and_value(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) =
        (text.split_once('=')).ok_or("write KEY=VALUE with no spaces, such as limit=10MB/s")?;
    Ok((
        key.trim().into(),
        value.trim().trim_matches(['"', '\'']).into(),
    ))
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let settings: Vec<_> = (args.keys.iter())
        .map(|(key, value)| format!("{key}={value}"))
        .collect();
    let term = args.duration.map_or("until the unmount".into(), |span| {
        format!("for {}", format_duration(span))
    });
    let done = format!(
        "set {} for class `{}` {term}",
        settings.join(" "),
        args.class
    );
    let request = Request::Set {
        class: args.class,
        keys: args.keys,
        nanos: args.duration,
    };
    super::warn(control::call::<Vec<String>>(&args.directory, &request)?);
    super::print(&(printable(done) + "\n"))
}
