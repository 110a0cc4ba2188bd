use ratatui::Terminal;
use ratatui::backend::TestBackend;

use super::*;
use crate::config::Config;
use crate::stats::{DeviceSnapshot, ProcessSnapshot, Stats};

/// Two seconds in which `high` reads, and the class with the hostile name writes at its limit.
fn two_seconds(idle_classes: usize) -> History {
    let mut text = "class.high.weight = 300\nclass.\"low\\u001b[2J数据库\" = {}\n".to_owned();
    text.extend((0..idle_classes).map(|index| format!("class.z{index:02} = {{}}\n")));
    let device = DeviceSnapshot {
        path: "/long".repeat(20) + "/sdb",
        size_bytes: 1 << 30,
        ..Default::default()
    };
    let mut snapshot = Snapshot::take(
        &Stats::default(),
        &Config::parse(text).unwrap(),
        0,
        vec![device],
        None,
    );
    let mut history = History::new(snapshot.clone());
    snapshot.uptime_seconds = 2.0;
    let high = snapshot.classes.get_mut("high").unwrap();
    (high.read_bytes, high.read_ops, high.device_seconds) = (100_000_000, 800, 1.6);
    (high.latency_ms.p50, high.latency_ms.p99, high.queued) = (2.5, 31.0, 4);
    high.processes.push(ProcessSnapshot {
        pid: 42,
        uid: 0,
        name: "db\x1b[2J".into(),
        bytes_per_second: 5000,
    });
    let low = snapshot.classes.get_mut("low\x1b[2J数据库").unwrap();
    (low.write_bytes, low.device_seconds, low.dirty_bytes) = (2_000_000, 0.4, 3 << 20);
    (low.waited_seconds.share, low.waited_seconds.limit) = (0.2, 1.5);
    (low.fast_read_bytes, low.slow_read_bytes) = (3000, 1000);
    let device = &mut snapshot.devices[0];
    (
        device.busy_seconds,
        device.read_bytes,
        device.stalled_seconds,
    ) = (1.8, 100_000_000, 3.0);
    history.add(snapshot);
    history
}

fn screen(history: &History, (width, height): (u16, u16), mut scrolled: usize) -> String {
    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
    terminal
        .draw(|frame| view::draw(frame, history, &mut scrolled))
        .unwrap();
    terminal
        .backend()
        .to_string()
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" ")
}

#[test]
fn every_figure_of_the_interval_fits_80_by_24() {
    let screen = screen(&two_seconds(0), (80, 24), 0);
    for expected in [
        "high 75.0% 80.0% 50MB/s 400 2.5ms 31ms 4 0B -",
        "25.0% 20.0% 1MB/s 0 - - 0 3MiB limit",
        "·▇ write",
        r"db\u{1b}[2J[42] 5kB/s",
        "long/sdb 90.0% 50MB/s 0B/s 1GiB",
        "hit ratio 75.0%",
        "NO ANSWER for 3s",
    ] {
        assert!(screen.contains(expected), "{expected} in {screen}");
    }
}

#[test]
fn plain_frames_hold_no_control_characters_and_keep_to_the_width() {
    let text = view::plain(&two_seconds(0), 80);
    assert!(text.contains(r"low\u{1b}[… "), "{text}");
    assert!(
        text.lines()
            .all(|line| line.chars().count() <= 80 && !line.contains(char::is_control)),
        "{text}"
    );
}

#[test]
fn scrolling_reaches_the_last_class_on_any_screen() {
    let history = two_seconds(50);
    assert!(!screen(&history, (80, 24), 0).contains("z49"));
    for size in [(80, 24), (20, 8), (200, 50)] {
        assert!(screen(&history, size, 1000).contains("z49"), "{size:?}");
    }
    assert!(!screen(&history, (1, 1), 1000).contains("z49"));
}

#[test]
fn a_remount_starts_the_history_anew() {
    let mut history = two_seconds(0);
    history.add(Snapshot::default());
    assert!(history.classes.is_empty());
}
