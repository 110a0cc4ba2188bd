use std::collections::{HashMap, HashSet};
use std::path::PathBuf;

use crate::config::{
    Admission, Class, ClassId, Config, FileRate, PolicyKind, format_amount, format_duration,
    format_rate, format_size,
};
use crate::qos::Ledger;
use crate::stats::{Columns, Readout, Stats, format_percentage};

const MOST_RULES: usize = 30;

/// Validate a class file, and print the classes, shares and rules that it means
///
/// Warnings go to standard error and leave the exit status at 0: a rule that anyone can claim,
/// a rule that an earlier one hides, and a key that has no effect.
#[derive(clap::Args)]
pub struct Args {
    /// List every class and rule, however many there are
    #[arg(long)]
    all: bool,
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
    let (classes, folds_classes) = classes(&config, args.all);
    let shown_rules = if args.all { usize::MAX } else { MOST_RULES };
    let mut parts = vec![
        settings(&config),
        classes.to_string(),
        rules(&config, shown_rules).to_string(),
    ];
    if folds_classes || config.rules.len() > shown_rules {
        parts.push("`qosfs check-config --all` lists every class and rule.\n".to_owned());
    }
    super::print(&parts.join("\n"))?;
    super::warn(warnings);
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
    let volume = match config.volume.defrag {
        true => "",
        false => "volume: no defrag in the background\n",
    };
    format!("{scheduler}\ncache {size}, watermark {watermark}\n{volume}")
}

/// Also says whether some classes have no line of their own.
fn classes(config: &Config, complete: bool) -> (Columns, bool) {
    let idle = Readout::take(&Stats::default(), config, 0, Vec::new(), None);
    let by_name: HashMap<_, _> = config
        .classes
        .iter()
        .map(|it| (it.name.as_str(), it))
        .collect();
    // A parent has calls of its own only if a rule leads to it. With `each`, those stand for its children.
    let parents: HashSet<_> = config
        .classes
        .iter()
        .filter_map(|class| class.parent)
        .collect();
    let ruled: HashSet<_> = config
        .rules
        .iter()
        .map(|rule| rule.class)
        .chain([ClassId::DEFAULT])
        .collect();
    let is_busy = |(id, class): &(_, &Class)| {
        !parents.contains(id) || ruled.contains(id) || class.each.is_some()
    };
    let busy: HashSet<_> = config
        .classes_by_id()
        .filter(is_busy)
        .map(|(_, it)| it.name.as_str())
        .collect();
    let own = idle.target_shares(|name| busy.contains(name));
    let shares = idle.with_children(|sum: &mut f64, name, _| *sum += own.get(name).unwrap_or(&0.0));
    let share = |classes: &[&str]| match config.scheduler.policy {
        PolicyKind::Fifo => "-".into(),
        _ => format_percentage(classes.iter().map(|name| shares[name]).sum(), 1.0),
    };
    let heaviest_first =
        |siblings: &mut Vec<&str>| siblings.sort_by(|a, b| shares[b].total_cmp(&shares[a]));
    let mut table = Columns::new(&["CLASS", ">WEIGHT", ">SHARE IF ALL ARE BUSY", "SETTINGS"]);
    let mut folds = false;
    for line in idle.outline(complete, heaviest_first) {
        let [name] = line.classes[..] else {
            folds = true;
            table.row([line.label, "-".into(), share(&line.classes)]);
            continue;
        };
        let class = by_name[name];
        let indent = line.label.strip_suffix(name).unwrap_or_default().to_owned();
        table.row([
            line.label,
            class.weight.to_string(),
            share(&[name]),
            class_settings(class),
        ]);
        if let Some(each) = &class.each {
            let settings = [
                format!("one for each {}", each.by),
                class_settings(&each.keys),
            ];
            let settings = listed(settings.map(|text| Some(text).filter(|it| !it.is_empty())));
            table.row([
                format!("{indent}  {name}/*"),
                each.keys.weight.to_string(),
                "-".into(),
                settings,
            ]);
        }
    }
    (table, folds)
}

fn class_settings(class: &Class) -> String {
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
        class
            .page_cache
            .map(|is_used| format!("page_cache {is_used}")),
        class.allow.as_ref().map(|allow| format!("allow {allow}")),
    ];
    let rates = class
        .reserve
        .by_key("reserve")
        .chain(class.limit.by_key("limit"));
    let rates = rates.map(|(key, amount)| Some(format!("{key} {}", format_amount(&key, amount))));
    let space = (class.space.by_key()).map(|(key, value)| Some(format!("{key} {value}")));
    listed(rates.chain(space).chain(others))
}

fn rules(config: &Config, most: usize) -> Columns {
    let mut table = Columns::new(&[">RULE", "CLASS", "MATCHES"]);
    for (rule, number) in config.rules.iter().zip(1..).take(most) {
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
    if let Some(more @ 1..) = config.rules.len().checked_sub(most) {
        table.row(["-".into(), format!("({more} more)")]);
    }
    table.row(["-", "default", "whatever is left"].map(String::from));
    table
}

fn listed(items: impl IntoIterator<Item = Option<String>>) -> String {
    items.into_iter().flatten().collect::<Vec<_>>().join(", ")
}
