use ratatui::Terminal;
use ratatui::backend::TestBackend;
use ratatui::crossterm::event::KeyCode;

use super::*;
use crate::config::Config;
use crate::stats::{ClassUsage, DeviceReadout, ProcessReadout, Stats};

/// Two seconds in which `high` reads, and the class with the hostile name writes at its limit.
fn two_seconds(idle_classes: usize) -> History {
    let mut text = "class.high.weight = 300\nclass.\"low\\u001b[2J数据库\" = {}\n".to_owned();
    text.extend((0..idle_classes).map(|index| format!("class.z{index:02} = {{}}\n")));
    let device = DeviceReadout {
        path: "/long".repeat(20) + "/sdb",
        size_bytes: 1 << 30,
        ..Default::default()
    };
    let mut readout = Readout::take(
        &Stats::default(),
        &Config::parse(text).unwrap(),
        0,
        vec![device],
        None,
    );
    let mut history = History::new(readout.clone());
    readout.uptime_seconds = 2.0;
    let high = readout.classes.get_mut("high").unwrap();
    (
        high.totals.read_bytes,
        high.totals.read_ops,
        high.totals.device_seconds,
    ) = (100_000_000, 800, 1.6);
    (high.latency_ms.p50, high.latency_ms.p99, high.queued) = (2.5, 31.0, 4);
    high.processes.push(ProcessReadout {
        pid: 42,
        uid: 0,
        name: "db\x1b[2J".into(),
        bytes_per_second: 5000,
    });
    let low = readout.classes.get_mut("low\x1b[2J数据库").unwrap();
    (
        low.totals.write_bytes,
        low.totals.device_seconds,
        low.dirty_bytes,
    ) = (2_000_000, 0.4, 3 << 20);
    (
        low.totals.waited_seconds.share,
        low.totals.waited_seconds.limit,
    ) = (0.2, 1.5);
    (low.totals.fast_read_bytes, low.totals.slow_read_bytes) = (3000, 1000);
    let device = &mut readout.devices[0];
    (
        device.busy_seconds,
        device.read_bytes,
        device.stalled_seconds,
    ) = (1.8, 100_000_000, 3.0);
    history.add(readout);
    history
}

/// After the `keys` have been pressed. `$` stands for End.
fn screen(history: &History, (width, height): (u16, u16), keys: &str) -> String {
    let mut screen = Screen::default();
    for key in keys.chars() {
        let code = match key {
            '$' => KeyCode::End,
            '\n' => KeyCode::Enter,
            key => KeyCode::Char(key),
        };
        assert!(screen.press(code.into(), 10));
    }
    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
    terminal
        .draw(|frame| view::draw(frame, history, &mut screen))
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
    let screen = screen(&two_seconds(0), (80, 24), "d");
    for expected in [
        "high 75.0% 80.0% 50MB/s 400 31ms 4 0B device",
        "weight 300 p50 2.5ms",
        "25.0% 20.0% 1MB/s 0 - 0 3MiB limit",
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
    let text = view::plain(
        &two_seconds(0),
        &Selection {
            details: true,
            ..Selection::default()
        },
        80,
    );
    assert!(text.contains(r"low\u{1b}[2J数据库 "), "{text}");
    assert!(
        text.lines()
            .all(|line| line.chars().count() <= 80 && !line.contains(char::is_control)),
        "{text}"
    );
}

#[test]
fn scrolling_reaches_the_last_class_on_any_screen() {
    let history = two_seconds(50);
    assert!(!screen(&history, (80, 24), "a").contains("z49"));
    for size in [(80, 24), (20, 8), (200, 50)] {
        assert!(screen(&history, size, "a$").contains("z49"), "{size:?}");
    }
    assert!(!screen(&history, (1, 1), "a$").contains("z49"));
}

#[test]
fn a_remount_starts_the_history_anew() {
    let mut history = two_seconds(0);
    history.add(Readout::default());
    assert!(history.classes.is_empty());
}

/// A second on a machine with 200 busy users. One of them takes most, and one is served last.
fn crowded() -> History {
    let users = (0..200).map(|user| format!("class.user{user:03}.parent = 'people'\n"));
    let config = Config::parse(format!(
        "class.people = {{}}\n{}",
        users.collect::<String>()
    ))
    .unwrap();
    let mut readout = Readout::take(&Stats::default(), &config, 0, Vec::new(), None);
    let mut history = History::new(readout.clone());
    readout.uptime_seconds = 1.0;
    for (name, class) in &mut readout.classes {
        let (totals, p99) = (&mut class.totals, &mut class.latency_ms.p99);
        match name.as_str() {
            "user150" => (totals.device_seconds, totals.read_ops, *p99) = (0.604, 90, 9.0),
            // Its one call has waited since before this second, so none of that is counted yet.
            "user199" => (class.queued, class.unserved_seconds, *p99) = (1, 1.5, 2000.0),
            "maintenance" => (totals.device_seconds, class.queued) = (0.0001, 1),
            "default" | "people" => {}
            _ => {
                (totals.device_seconds, totals.read_ops, *p99) = (0.002, 1, 300.0);
                totals.waited_seconds.share = 0.3;
            }
        }
    }
    history.add(readout);
    history
}

#[test]
fn among_200_users_the_busiest_and_the_most_delayed_lead_the_first_screen() {
    let screen = screen(&crowded(), (80, 24), "");
    let lines: Vec<_> = screen
        .split('"')
        .map(str::trim)
        .filter(|it| !it.is_empty())
        .collect();
    assert_eq!(
        lines[2..5],
        [
            "people +200 100.0% 100.0% 0B/s 288 2s 1 0B share",
            "user150 0.5% 60.4% 0B/s 90 9ms 0 0B -",
            "user199 0.5% 0.0% 0B/s 0 2s 1 0B share"
        ],
        "{screen}"
    );
}

#[test]
fn the_busy_have_targets_in_what_the_occasional_users_leave() {
    let mut history = crowded();
    let mut readout = history.latest.clone();
    readout.uptime_seconds += 1.0;
    for (name, class) in &mut readout.classes {
        class.unserved_seconds = 0.0;
        class.totals.device_seconds += match name.as_str() {
            "user000" | "user001" => 0.4,
            "user002" | "user003" => 0.1,
            _ => continue,
        };
        class.totals.read_ops += 1;
    }
    history.add(readout);
    let screen = screen(&history, (80, 24), "");
    for expected in [
        "100.0% 100.0% 0B/s 4",
        "user000 40.0% 40.0%",
        "user002 - 10.0%",
    ] {
        assert!(screen.contains(expected), "{expected} in {screen}");
    }
}

#[test]
fn an_idle_class_is_hidden_and_on_request_shows_no_target_and_no_cause() {
    let history = crowded();
    let end = screen(&history, (80, 24), "$");
    assert!(
        end.contains("(2 idle)") && !end.contains("maintenance"),
        "{end}"
    );
    let asked_for = screen(&history, (80, 24), "a/MAINT\n");
    assert!(
        asked_for.contains("maintenance - 0.0% 0B/s 0 - 1 0B -"),
        "{asked_for}"
    );
    assert!(!asked_for.contains("user"), "{asked_for}");
}

#[test]
fn a_share_is_a_part_of_the_devices_time_and_not_of_the_little_that_was_used() {
    let mut readout = Readout::take(&Stats::default(), &Config::default(), 0, Vec::new(), None);
    let mut history = History::new(readout.clone());
    readout.uptime_seconds = 1.0;
    readout
        .classes
        .get_mut("maintenance")
        .unwrap()
        .totals
        .device_seconds = 0.002;
    history.add(readout);
    assert!(screen(&history, (80, 24), "a").contains("maintenance - 0.2%"));
}

#[test]
fn each_order_has_its_own_leader() {
    let history = crowded();
    for (presses, leader) in [
        (1, "user150"),
        (2, "user199"),
        (4, "user150"),
        (6, "user000"),
    ] {
        let screen = screen(
            &history,
            (80, 24),
            &format!("/user\n{}", "s".repeat(presses)),
        );
        assert_eq!(
            &screen[screen.find("user").unwrap()..][..7],
            leader,
            "{screen}"
        );
    }
}

#[test]
fn space_has_a_column_once_a_class_has_a_key_for_it() {
    let mut history = two_seconds(0);
    let mut usage = ClassUsage {
        used_bytes: 3 << 30,
        files: 12,
        ..Default::default()
    };
    history.latest.usage.insert("high".into(), usage.clone());
    assert!(!screen(&history, (80, 24), "").contains("SPACE"));
    usage.limit_space = Some(4 << 30);
    history.latest.usage.insert("high".into(), usage);
    let screen = screen(&history, (80, 24), "d");
    for expected in [
        "WAITS SPACE",
        "4 0B device 3GiB",
        "space 3GiB of 4GiB files 12",
    ] {
        assert!(screen.contains(expected), "{expected} in {screen}");
    }
}
