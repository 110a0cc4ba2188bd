mod health;
mod why;

use std::sync::atomic::Ordering::Relaxed;

use serde_json::json;

use super::*;
use crate::config::Config;
use crate::runtime::{MILLISECOND, SECOND};

fn idle(config: &Config) -> Readout {
    Readout::take(&Stats::default(), config, 0, Vec::new(), None)
}

fn busy_database() -> Readout {
    let config = Config::parse("[class.database]\nweight = 400").unwrap();
    let stats = Stats::default();
    let counters = stats.class(config.class_named("database").unwrap());
    counters.add(0, Counter::ReadBytes, 3 << 20);
    counters.add(0, Counter::WriteOps, 7);
    counters.add(0, Counter::DeviceNanos, 1500 * MILLISECOND);
    counters.add(0, Counter::ShareWaitNanos, SECOND);
    counters.add(0, Counter::LimitWaitNanos, 2 * SECOND);
    counters.record_latency(SECOND, MILLISECOND / 4);
    let device = DeviceReadout {
        path: "disk.img".into(),
        size_bytes: 8192,
        used_bytes: 2048,
        ..Default::default()
    };
    Readout::take(&stats, &config, 2 * SECOND, vec![device], None)
}

#[test]
fn json_has_the_promised_fields_and_reads_back() {
    let readout = busy_database();
    let json: serde_json::Value = serde_json::from_str(&readout.json()).unwrap();
    let promised = json!({ "weight": 400, "read_bytes": 3 << 20, "write_bytes": 0, "read_ops": 0,
        "write_ops": 7, "device_seconds": 1.5, "throttled_seconds": 3.0, "queued": 0,
        "dirty_bytes": 0, "latency_ms": { "p50": 0.25, "p99": 0.25 } });
    for (key, value) in promised.as_object().unwrap() {
        assert_eq!(&json["classes"]["database"][key], value, "{key}");
    }
    assert_eq!(
        (&json["policy"], &json["devices"][0]["used_bytes"]),
        (&json!("fair"), &json!(2048))
    );
    assert_eq!(serde_json::from_value::<Readout>(json).unwrap(), readout);
}

#[test]
fn the_table_and_the_metrics_show_the_same_figures() {
    let readout = busy_database();
    let table = readout
        .table(false)
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" ");
    for row in [
        "database 400 100.0% 1.5s 3MiB 0B 0 7",
        "database 250us 250us 0 1s 2s 0s",
        "disk.img 8KiB 2KiB 0.0%",
    ] {
        assert!(table.contains(row), "{row} in {table}");
    }
    let metrics = readout.metrics("/mnt");
    for line in [
        "# TYPE qosfs_class_read_bytes_total counter",
        r#"qosfs_class_read_bytes_total{mount="/mnt",class="database"} 3145728.0"#,
        r#"qosfs_class_waited_seconds_total{mount="/mnt",class="database",cause="limit"} 2.0"#,
        r#"qosfs_read_only{mount="/mnt"} 0.0"#,
    ] {
        assert!(
            metrics.lines().any(|found| found == line),
            "{line} in {metrics}"
        );
    }
}

#[test]
fn a_hostile_name_stays_text_in_every_form() {
    let config = Config::parse(r#"[class."a\"} 1\n\u001b[2J\u009b\u202e\\"]"#).unwrap();
    let mut readout = idle(&config);
    let name = &config.classes[2].name;
    readout.devices.push(DeviceReadout {
        path: name.clone(),
        ..Default::default()
    });
    readout.read_only = Some(name.clone());
    for form in [readout.table(false), readout.json(), readout.metrics(name)] {
        assert!(
            form.chars().all(|c| c == '\n' || (' '..='~').contains(&c)),
            "{form}"
        );
        assert!(!form.contains("1\n\\"), "{form}");
    }
    assert!(
        readout
            .metrics("/")
            .contains(r#"class="a\"} 1\\n\\u{1b}[2J\\u{9b}\\u{202e}\\\\"} 100.0"#)
    );
    assert_eq!(
        serde_json::from_str::<Readout>(&readout.json()).unwrap(),
        readout
    );
}

#[test]
fn a_retired_class_is_shown_until_it_has_drained() {
    let old = Config::parse("[class.gone]").unwrap();
    let (config, stats) = (
        Config::default().succeeding(&old, |_, _| None),
        Stats::default(),
    );
    let shown = || {
        Readout::take(&stats, &config, 0, Vec::new(), None)
            .classes
            .contains_key("gone")
    };
    assert!(!shown());
    stats
        .class(old.class_named("gone").unwrap())
        .dirty_bytes
        .store(1, Relaxed);
    assert!(shown());
}

#[test]
fn target_shares_follow_the_weights_of_the_busy_level_by_level() {
    let text =
        "class.a.weight = 300\nclass.b.weight = 100\nclass.c = { parent = 'b', weight = 300 }";
    let readout = idle(&Config::parse(text).unwrap());
    let shares = |busy: &[&str]| {
        readout
            .target_shares(|name| busy.contains(&name))
            .into_values()
            .collect::<Vec<_>>()
    };
    assert_eq!(shares(&["a", "c"]), [0.75, 0.25]);
    assert_eq!(shares(&["b", "c"]), [0.25, 0.75]);
    assert_eq!(shares(&["a", "b", "c"]), [0.75, 0.0625, 0.1875]);
}

#[test]
fn columns_line_up_by_width_on_the_screen() {
    let mut table = Columns::new(&["NAME", ">N"]);
    table.row(["数据库".into(), "10".into()]);
    assert_eq!(table.to_string(), "NAME     N\n数据库  10\n");
}

#[test]
fn the_recent_counts_are_those_of_the_last_two_periods() {
    let counters = ClassCounters::default();
    let recent = |second: u64| {
        let (counts, span) = counters.recent_counts(second * SECOND)?;
        Some((counts.0[Counter::ReadOps as usize], span / SECOND))
    };
    for (second, operations) in [(1, 1), (6, 10), (11, 100)] {
        counters.add(second * SECOND, Counter::ReadOps, operations);
    }
    assert_eq!(
        [12, 16, 20].map(recent),
        [Some((110, 7)), Some((100, 6)), None]
    );
}

#[test]
fn the_table_of_200_users_has_their_sum_and_those_who_stand_out() {
    let users = (0..200)
        .map(|user| format!("class.user{user:03} = {{ parent = 'people', limit = '1MB/s' }}\n"));
    let mut readout = idle(
        &Config::parse(format!(
            "class.people = {{}}\n{}",
            users.collect::<String>()
        ))
        .unwrap(),
    );
    for (name, class) in &mut readout.classes {
        class.totals.device_seconds = match name.as_str() {
            "user150" => 101.0,
            "default" => 100.0,
            name => f64::from(name.starts_with("user")),
        };
        class.latency_ms.p99 = if name == "user199" { 2000.0 } else { 0.0 };
    }
    let table = readout.table(false);
    assert!(
        table.lines().count() < 65 && table.lines().all(|line| line.len() <= 80),
        "{table}"
    );
    let words = table.split_whitespace().collect::<Vec<_>>().join(" ");
    for row in [
        "people 100 75.0% 5min",
        "user150 100 25.2%",
        "user199 - 2s",
        "(190 more) - 47.5%",
    ] {
        assert!(words.contains(row), "{row} in {table}");
    }
    assert_eq!(readout.table(true).matches("user123").count(), 3);
}

#[test]
fn limits_and_reservations_and_what_the_daemon_did_are_in_the_metrics() {
    let mut readout =
        idle(&Config::parse("class.a = { limit_read = '2MB/s', limit_iops = 9 }").unwrap());
    readout.reservations.push(ReservationReadout {
        class: "a".into(),
        key: "reserve".into(),
        per_second: 5,
        ..Default::default()
    });
    let event = |successful| {
        Some(EventReadout {
            unix_seconds: 77,
            successful,
            error: None,
        })
    };
    (readout.daemon.last_reload, readout.daemon.last_scrub) = (event(false), event(true));
    let metrics = readout.metrics("/").replace("mount=\"/\"", "");
    for line in [
        r#"class_limit_bytes_per_second{,class="a",key="limit_read"} 2000000.0"#,
        r#"class_limit_ops_per_second{,class="a",key="limit_iops"} 9.0"#,
        r#"reservation_bytes_per_second{,class="a",key="reserve"} 5.0"#,
        &format!(r#"build_info{{,version="{VERSION}"}} 1.0"#),
        "last_reload_successful{} 0.0",
        "last_reload_timestamp_seconds{} 77.0",
        "last_scrub_successful{} 1.0",
        "last_scrub_timestamp_seconds{} 77.0",
    ] {
        assert!(metrics.contains(line), "{line} in {metrics}");
    }
}

#[test]
fn the_alert_rules_use_only_series_that_exist() {
    let metrics = idle(&Config::default()).metrics("/");
    let rules = include_str!("../../../packaging/alerts.yml");
    let words = rules.split(|c: char| !c.is_ascii_lowercase() && c != '_');
    let names: Vec<_> = words.filter(|word| word.starts_with("qosfs_")).collect();
    assert!(names.len() > 10);
    for name in names {
        assert!(metrics.contains(&format!("# TYPE {name} ")), "{name}");
    }
}
