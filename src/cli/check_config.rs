use std::path::PathBuf;

use crate::config::{
    Admission, Class, Config, FileRate, PolicyKind, Rates, format_duration, format_rate,
    format_size,
};
use crate::qos::Ledger;
use crate::stats::{Columns, Snapshot, Stats, format_percentage};

/// Validate a class file, and print the classes, shares and rules that it means
///
/// Warnings go to standard error and leave the exit status at 0: a rule that anyone can claim,
/// a rule that an earlier one hides, and a key that has no effect.
#[derive(clap::Args)]
pub struct Args {
    /// The class file
    #[arg(value_hint = clap::ValueHint::FilePath)]
    file: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let config = Config::load(&args.file)?;
    // Without a capacity in the file, only the volume's profile can tell whether reservations fit.
    let mut warnings = config.warnings();
    let ledger = Ledger {
        config: &config,
        profile: None,
        files: &[],
    };
    if let Err(cause) = ledger.check_policy().and(ledger.check_classes()) {
        match (ledger.capacity(), config.scheduler.admission) {
            (Some(_), Admission::Enforce) => anyhow::bail!("{}: {cause}", args.file.display()),
            (Some(_), Admission::Advise) => warnings.push(cause),
            (None, _) => warnings.push(format!("unless the volume has a profile: {cause}")),
        }
    }
    let parts = [
        settings(&config),
        classes(&config).to_string(),
        rules(&config).to_string(),
    ];
    super::print(&parts.join("\n"))?;
    for warning in warnings {
        eprintln!("qosfs: warning: {warning}");
    }
    Ok(())
}

fn settings(config: &Config) -> String {
    let Config {
        scheduler, cache, ..
    } = config;
    let scheduler = listed([
        Some(format!("policy {}", scheduler.policy)),
        scheduler.cost.map(|cost| format!("cost {cost}")),
        scheduler
            .capacity_bytes_per_second
            .map(|rate| format!("capacity {}", format_rate(rate))),
        Some(format!("admission {}", scheduler.admission)),
        scheduler.maximizer.then(|| "maximizer".into()),
    ]);
    let (size, watermark) = (
        format_size(cache.size_bytes),
        format_size(cache.watermark_bytes),
    );
    format!("{scheduler}\ncache {size}, watermark {watermark}\n")
}

fn classes(config: &Config) -> Columns {
    let idle = Snapshot::take(&Stats::default(), config, 0, Vec::new(), None);
    let shares = idle.target_shares(|_| true);
    let mut table = Columns::new(&["CLASS", ">WEIGHT", ">SHARE IF ALL ARE BUSY", "SETTINGS"]);
    for class in &config.classes {
        let share = match config.scheduler.policy {
            PolicyKind::Fifo => "-".into(),
            _ => format_percentage(shares[class.name.as_str()], 1.0),
        };
        table.row([
            class.name.clone(),
            class.weight.to_string(),
            share,
            class_settings(config, class),
        ]);
    }
    table
}

fn class_settings(config: &Config, class: &Class) -> String {
    let others = [
        class
            .burst_bytes
            .map(|bytes| format!("burst {}", format_size(bytes))),
        class
            .latency_target
            .map(|span| format!("latency {}", format_duration(span))),
        class.tier.map(|tier| format!("tier {tier}")),
        class
            .fast_space_bytes
            .map(|bytes| format!("fast_space {}", format_size(bytes))),
        class.allow.as_ref().map(|allow| format!("allow {allow}")),
    ];
    let parent = class
        .parent
        .map(|parent| format!("parent {}", config.class(parent).name));
    listed(
        [parent]
            .into_iter()
            .chain(rates("reserve", class.reserve))
            .chain(rates("limit", class.limit))
            .chain(others),
    )
}

fn rates(key: &str, rates: Rates) -> [Option<String>; 6] {
    let bytes = |ending, rate: Option<u64>| Some(format!("{key}{ending} {}", format_rate(rate?)));
    let operations = |ending, rate: Option<u64>| Some(format!("{key}{ending}_iops {}", rate?));
    [
        bytes("", rates.bytes),
        bytes("_read", rates.read_bytes),
        bytes("_write", rates.write_bytes),
        operations("", rates.operations),
        operations("_read", rates.read_operations),
        operations("_write", rates.write_operations),
    ]
}

fn rules(config: &Config) -> Columns {
    let mut table = Columns::new(&[">RULE", "CLASS", "MATCHES"]);
    for (rule, number) in config.rules.iter().zip(1..) {
        let rate = |key, rate: Option<FileRate>| rate.map(|rate| format!("with {key} {rate}"));
        let meaning = [
            Some(rule.to_string()),
            rate("read_rate", rule.read_rate),
            rate("write_rate", rule.write_rate),
        ];
        table.row([
            format!("{number}"),
            config.class(rule.class).name.clone(),
            listed(meaning),
        ]);
    }
    table.row(["-", "default", "whatever is left"].map(String::from));
    table
}

fn listed(items: impl IntoIterator<Item = Option<String>>) -> String {
    items.into_iter().flatten().collect::<Vec<_>>().join(", ")
}
