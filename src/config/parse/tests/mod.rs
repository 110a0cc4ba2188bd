mod accounts;
mod each;
mod include;

use std::path::Path;

use crate::config::*;
use crate::runtime::MILLISECOND;

const EVERY_KEY: &str = r#"# Größen
[scheduler]
policy = "htb"
cost = "bytes"
capacity = "40MB/s"
admission = "advise"
maximizer = true

[cache]
size = "64MiB"
watermark = "25%"

[class.nightly]
parent = "backup"
tier = "slow"
fast_space = "1GiB"

[class.backup]
weight = 25
limit = "50MB/s"
limit_read = "40MB/s"
limit_write = "30MB/s"
limit_iops = 900
limit_read_iops = 800
limit_write_iops = 700
burst = "8MB"
reserve = "3MB/s"
reserve_read = "2MB/s"
reserve_write = "1MB/s"
reserve_iops = 30
reserve_read_iops = 20
reserve_write_iops = 10
latency = "30ms"
allow = ["root", "@0", 1000]

[[rule]]
class = "nightly"
uid = 1000
user = "root"
gid = [4, 5]
group = "roo?"
process = ["restic", "borg*"]
exe = "no-such-tar"
cgroup = "/sys/fs/cgroup/system.slice/"
path = "./backup//daily/"
ionice = ["idle", "2:7"]
read_rate = "4MB/100ms"
write_rate = "1MB/s"
"#;

fn refusal(text: impl AsRef<[u8]>) -> String {
    Config::parse(text).unwrap_err().to_string()
}

#[test]
fn every_key_reaches_the_model() {
    let config = Config::parse(EVERY_KEY).unwrap();
    let scheduler = SchedulerConfig {
        policy: PolicyKind::Htb,
        cost: Some(CostKind::Bytes),
        capacity_bytes_per_second: Some(40_000_000),
        admission: Admission::Advise,
        maximizer: true,
    };
    assert_eq!(config.scheduler, scheduler);
    assert_eq!(
        (config.cache.size_bytes, config.cache.watermark_bytes),
        (64 << 20, 16 << 20)
    );

    let [_, _, nightly, backup] = &config.classes[..] else {
        panic!("{:?}", config.classes)
    };
    assert_eq!(
        (nightly.weight, nightly.parent),
        (100, config.class_named("backup"))
    );
    assert_eq!(
        (nightly.tier, nightly.fast_space_bytes),
        (Some(Tier::Slow), Some(1 << 30))
    );
    let rates = |megabytes: [u64; 3], operations: [u64; 3]| {
        let [bytes, read_bytes, write_bytes] = megabytes.map(|rate| Some(rate * 1_000_000));
        let [operations, read_operations, write_operations] = operations.map(Some);
        Rates {
            bytes,
            read_bytes,
            write_bytes,
            operations,
            read_operations,
            write_operations,
        }
    };
    assert_eq!(backup.limit, rates([50, 40, 30], [900, 800, 700]));
    assert_eq!(backup.reserve, rates([3, 2, 1], [30, 20, 10]));
    assert_eq!((backup.weight, backup.burst_bytes), (25, Some(8_000_000)));
    assert_eq!(backup.latency_target, Some(30 * MILLISECOND));
    assert_eq!(backup.allow.as_ref().unwrap().to_string(), "root, 1000, @0");

    let rule = &config.rules[0];
    assert_eq!(
        (Some(rule.class), rule.place.line),
        (config.class_named("nightly"), 36)
    );
    assert_eq!(
        rule.to_string(),
        "user is 1000, and user is root, and group is 4 or 5, and group is root, and process is restic or borg*, \
         and exe is **/no-such-tar, and cgroup is /system.slice, and path is /backup/daily, and ionice is idle or best-effort:7"
    );
    assert_eq!(
        [rule.read_rate, rule.write_rate].map(|rate| rate.unwrap().to_string()),
        ["4MB/100ms", "1MB/s"]
    );
}

#[test]
fn the_nearest_class_with_the_key_page_cache_decides() {
    let config = Config::parse(
        "class.backup.page_cache = false
         class.nightly.parent = 'backup'
         class.index = { parent = 'backup', page_cache = true }",
    )
    .unwrap();
    let uses = |name| config.uses_page_cache(config.class_named(name).unwrap());
    let names = ["default", "backup", "nightly", "index"];
    assert_eq!(names.map(uses), [true, false, false, true]);
}

#[test]
fn a_switch_takes_only_true_or_false() {
    for text in ["class.backup.page_cache = 'off'", "volume.defrag = 0"] {
        assert!(refusal(text).contains("true or false"), "{}", refusal(text));
    }
}

#[test]
fn an_empty_file_means_the_defaults() {
    assert_eq!(Config::parse("").unwrap(), Config::default());
    assert_eq!(
        Config::parse("[scheduler]\n[cache]\n[class.maintenance]").unwrap(),
        Config::default()
    );
}

#[test]
fn the_way_a_file_was_saved_or_typed_makes_no_difference() {
    let marked = format!("\u{feff}{}", EVERY_KEY.replace('\n', "\r\n"));
    let mut variants: Vec<Vec<u8>> = vec![EVERY_KEY.chars().map(|latin1| latin1 as u8).collect()];
    for text in [EVERY_KEY, &marked] {
        variants.push(text.into());
        variants.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
        variants.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
        variants.push(
            text.chars()
                .flat_map(|c| u32::from(c).to_le_bytes())
                .collect(),
        );
    }
    for (clean, typed) in [
        ("\n", "\r"),
        ("50MB/s", "50 MB/s"),
        ("50MB/s", "0.05GB/s"),
        ("uid = 1000", "uid = \"1000\""),
        ("uid = 1000", "uid = [1_000]"),
        ("htb", "HTB"),
        ("weight = 25", "weight = 25.0"),
        ("true", "\"True\""),
        ("25%", "16 MiB"),
    ] {
        variants.push(EVERY_KEY.replace(clean, typed).into());
    }
    let clean = Config::parse(EVERY_KEY).unwrap();
    for (index, variant) in variants.iter().enumerate() {
        assert_eq!(Config::parse(variant).unwrap(), clean, "variant {index}");
    }
}

#[test]
fn a_mistake_gets_its_line_its_cause_and_a_suggestion() {
    for (text, line, cause, suggestion) in [
        (
            "[class.a]\nwieght = 5",
            2,
            "unknown key `wieght`",
            "`weight`?",
        ),
        ("\n[clas.a]", 2, "unknown key `clas`", "`class`?"),
        ("[[rules]]", 1, "unknown key `rules`", "`rule`?"),
        ("policy = 'fair'", 1, "unknown key", "under `[scheduler]`"),
        (
            "[class.a]\nuser = 'root'",
            2,
            "unknown key",
            "under `[[rule]]`",
        ),
        (
            "[scheduler]\npolicy = 'fiar'",
            2,
            "unknown policy",
            "`fair`?",
        ),
        ("[class.a]\n\nweight = 0", 3, "weight", "1 to 10000"),
        ("[class.a]\nweight = 1.000", 2, "weight", "whole number"),
        ("[class.a]\nweight = [1]", 2, "array", "one value"),
        ("[class.a]\nlimit = 50", 2, "needs a unit", "50MB/s"),
        ("[class.a]\nlimit = '50Mb/s'", 2, "bits", "MB"),
        (
            "[class.a]\nlimit = 50MB/s",
            2,
            "quoted",
            "limit = \"50MB/s\"",
        ),
        ("[class.a]\nlimit = “5MB/s”", 2, "limit", "curly quotes"),
        ("[class.a]\nlatency = 30", 2, "no unit", "ms"),
        ("[class.a]\n[class.a]", 2, "duplicate", "once"),
        ("[cache]\nsize = 256", 2, "no unit", "256MiB"),
        ("[cache]\nwatermark = 0.5", 2, "no unit", "50%"),
        ("[cache]\nwatermark = '101%'", 2, "more than", "100%"),
        (
            "[class.a]\nparent = 'b'\n[class.b]\nparent = 'a'",
            2,
            "a -> b -> a",
            "remove",
        ),
        (
            "[class.a]\nlimit = '1MB/s'\nreserve_read = '2MB/s'",
            3,
            "above `limit`",
            "lower",
        ),
        (
            "class.a.limit_iops = 5\n[class.b]\nparent = 'a'\nreserve_iops = 6",
            4,
            "class `a`",
            "lower",
        ),
        (
            "[class.default]\nallow = 'root'",
            2,
            "no rule matches",
            "remove",
        ),
        (
            "[class.a]\nallow = [\n'root',\n'@rooot']",
            4,
            "no group `rooot`",
            "`root`?",
        ),
        ("[rule]\nclass = 'default'", 1, "list", "[[rule]]"),
        ("\n[[rule]]\nuid = 1", 2, "no class", "class = "),
        (
            "[class.backup]\n[[rule]]\nclass = 'bakup'",
            3,
            "unknown class",
            "`backup`?",
        ),
        (
            "[[rule]]\nclass = 'default'\nuser = 'rooot'",
            3,
            "no user `rooot`",
            "`root`?",
        ),
        (
            "[[rule]]\nclass = 'default'\nuid = 'root'",
            3,
            "number",
            "`user`",
        ),
        (
            "[[rule]]\nclass = 'default'\nuid = []",
            3,
            "matches nothing",
            "remove",
        ),
        (
            "[[rule]]\nclass = 'default'\nprocess = '/bin/tar'",
            3,
            "no directory",
            "`exe`",
        ),
        (
            "[[rule]]\nclass = 'default'\npath = '/a['",
            3,
            "unclosed",
            "brackets",
        ),
        (
            "[[rule]]\nclass = 'default'\nionice = 'idle:3'",
            3,
            "levels",
            "best-effort:7",
        ),
    ] {
        let message = refusal(text);
        let complete = message.starts_with(&format!("line {line}: "))
            && message.contains(cause)
            && message.contains(suggestion);
        assert!(complete, "{text}\n{message}");
    }
}

#[test]
fn each_value_that_a_refusal_suggests_is_taken() {
    let keys = [
        "class.db.limit",
        "class.db.reserve_read",
        "class.db.burst",
        "class.db.latency",
        "scheduler.capacity",
        "cache.size",
        "cache.watermark",
    ];
    let values =
        "0 0.0 0.5 -1 max none off 300 0MB 0M/s 1,5 1,5M 1,5Mb 1.000,5MB/s 0Mb/s 5/0s 200%";
    let cases = keys
        .iter()
        .flat_map(|key| values.split(' ').map(move |value| (*key, value)));
    for (key, value) in cases.chain([("class.dbx.parent", "dbxx")]) {
        let with = |value: &str| Config::parse(format!("{key} = '{value}'"));
        let message = with(value).unwrap_err().to_string();
        let (_, advice) = message.split_once("; ").unwrap();
        let suggested: Vec<_> = advice.split('`').skip(1).step_by(2).collect();
        let works = |value: &&str| with(value).is_ok();
        assert!(
            !suggested.is_empty() && suggested.iter().all(works),
            "{message}"
        );
    }
    for value in ["0", "'max'"] {
        assert!(refusal(format!("class.db.limit = {value}")).contains("remove the key"));
    }
}

#[test]
fn a_legacy_encoding_in_a_name_is_refused_rather_than_guessed() {
    assert!(
        refusal(b"[[rule]]\nclass = 'default'\npath = '/caf\xe9'")
            .contains("save the file as UTF-8")
    );
    assert!(refusal(b"[class.'caf\xe9']").contains("save the file as UTF-8"));
}

#[test]
fn each_stated_limit_is_reached_and_not_passed() {
    let classes = |count| {
        (0..count)
            .map(|n| format!("[class.c{n}]\n"))
            .collect::<String>()
    };
    let levels = |count| {
        (1..count).fold(classes(1), |text, n| {
            text + &format!("[class.c{n}]\nparent = 'c{}'\n", n - 1)
        })
    };
    let comment = |bytes| "#".repeat(bytes);
    assert!(
        [classes(10_000), levels(16), comment(4 << 20)]
            .iter()
            .all(|text| Config::parse(text).is_ok())
    );
    assert!(refusal(classes(10_001)).contains("at most 10000 classes"));
    assert!(refusal(levels(17)).contains("at most 16 levels"));
    assert!(refusal(comment((4 << 20) + 1)).contains("at most 4 MiB"));
    assert!(refusal("[[rule]]\n".repeat(100_001)).contains("at most 100000 rules"));
    assert!(
        Config::load("/dev/zero")
            .unwrap_err()
            .to_string()
            .contains("at most 4 MiB")
    );
    assert!(refusal(format!("a = {}", "[".repeat(100_000))).len() < 1000);
}

#[test]
fn a_damaged_file_is_read_or_refused_in_one_printable_line() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut refused = 0;
    for _ in 0..1000 {
        let mut bytes = EVERY_KEY.as_bytes().to_vec();
        for _ in 0..random.usize(1..3) {
            let (at, from) = (random.usize(..bytes.len()), random.usize(..bytes.len()));
            match random.u8(..3) {
                0 => bytes[at] = random.u8(..),
                1 => bytes.insert(at, bytes[from]),
                _ => drop(bytes.remove(at)),
            }
        }
        if let Err(error) = Config::parse(&bytes) {
            assert!(!error.to_string().contains(char::is_control), "{error}");
            refused += 1;
        }
    }
    assert!((500..1000).contains(&refused), "{refused}");
}

#[test]
fn every_class_file_in_the_manual_and_the_examples_is_valid() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let folders = ["", "docs", "examples"].map(|folder| root.join(folder).read_dir().unwrap());
    let (mut checked, scratch) = (0, tempfile::tempdir().unwrap());
    for path in folders
        .into_iter()
        .flatten()
        .map(|entry| entry.unwrap().path())
    {
        if path.starts_with(root.join("examples")) && path.extension() == Some("toml".as_ref()) {
            Config::load(&path).unwrap();
        } else if path.extension() == Some("md".as_ref()) {
            let page = std::fs::read_to_string(&path).unwrap();
            let blocks = page
                .split("```toml\n")
                .skip(1)
                .map(|rest| rest.split("```").next().unwrap());
            for block in blocks.filter(|block| !block.contains("[dependencies]")) {
                // The made-up accounts need not exist, and an `include` needs a file.
                let file = scratch.path().join("classes.toml");
                std::fs::write(&file, block).unwrap();
                if let Err(error) = Loaded::from_file(&file) {
                    panic!("{}: {error}\n{block}", path.display());
                }
                checked += 1;
            }
        }
    }
    assert!(checked > 0);
}
