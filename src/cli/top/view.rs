//! Lays the history out as lines of text that fit 80 columns, and use more if there are more.

use std::collections::VecDeque;

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout};
use ratatui::style::Stylize;
use ratatui::text::{Line, Span};
use ratatui::widgets::Paragraph;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::history::{History, Interval};
use crate::config::{format_rate, format_size, printable};
use crate::stats::{ClassSnapshot, format_percentage};

/// A title and a width.
type Column = (&'static str, usize);

const CLASS_COLUMNS: [Column; 9] = [
    ("TARGET", 6),
    ("SHARE", 6),
    ("RATE", 8),
    ("IOPS", 5),
    ("P50", 7),
    ("P99", 7),
    ("QUEUE", 5),
    ("DIRTY", 7),
    ("WAITS", 9),
];
const DEVICE_COLUMNS: [Column; 7] = [
    ("TIER", 4),
    ("BUSY", 6),
    ("READ", 8),
    ("WRITE", 8),
    ("SIZE", 7),
    ("FULL", 6),
    ("ERRORS", 6),
];
/// A class that is this little of the load is not counted as a contender for the device.
const NEGLIGIBLE_SHARE: f64 = 0.001;

type TextLines = Vec<Line<'static>>;

pub fn plain(history: &History, width: usize) -> String {
    let lines = [
        heading(history, width),
        classes(history, width),
        devices(history, width),
    ]
    .concat();
    lines
        .iter()
        .map(|line| line.to_string().trim_end().to_owned() + "\n")
        .collect()
}

/// `scrolled` lines of the classes are skipped; it is cut back to what there is to scroll.
pub fn draw(frame: &mut Frame, history: &History, scrolled: &mut usize) {
    let (width, height) = (frame.area().width.into(), frame.area().height);
    let (heading, classes, devices) = (
        heading(history, width),
        classes(history, width),
        devices(history, width),
    );
    let [top, middle, bottom, footer] = Layout::vertical([
        Constraint::Length(heading.len() as u16),
        Constraint::Fill(1),
        Constraint::Length((devices.len() as u16).min(height / 3)),
        Constraint::Length(1),
    ])
    .areas(frame.area());
    let hidden = classes.len().saturating_sub(middle.height.into());
    *scrolled = hidden.min(*scrolled);
    let keys = if hidden > 0 {
        format!("q quit   ↑↓ scroll ({} more lines)", hidden - *scrolled)
    } else {
        "q quit".into()
    };
    frame.render_widget(Paragraph::new(heading), top);
    frame.render_widget(Paragraph::new(classes[*scrolled..].to_vec()), middle);
    frame.render_widget(Paragraph::new(devices), bottom);
    frame.render_widget(keys.dim(), footer);
}

fn heading(history: &History, width: usize) -> TextLines {
    let mut lines = vec![Line::from(fit(&history.latest.headline(), width))];
    lines.extend(
        history
            .latest
            .alarms()
            .iter()
            .map(|alarm| Line::from(fit(alarm, width)).red().bold()),
    );
    lines.push(titles("CLASS", CLASS_COLUMNS, width));
    lines
}

/// Classes that have been at work come first, with their histories; idle ones take a line each.
fn classes(history: &History, width: usize) -> TextLines {
    let load: f64 = history
        .classes
        .keys()
        .map(|name| history.last_interval(name).device_load)
        .sum();
    let targets = history.latest.target_shares(|name| {
        history.last_interval(name).device_load > NEGLIGIBLE_SHARE * load
            || history.latest.classes[name].queued > 0
    });
    let (mut working, mut idle) = (Vec::new(), Vec::new());
    for (name, class) in &history.latest.classes {
        let figures = figures(
            class,
            history.last_interval(name),
            targets.get(name.as_str()),
            load,
        );
        let line = Line::from(row(name, CLASS_COLUMNS, figures, width));
        match history.classes.get(name) {
            None => idle.push(line.dim()),
            Some(intervals) => {
                working.extend([line.bold(), charts(intervals, width)]);
                working.extend(details(class, history.last_interval(name), width));
            }
        }
    }
    [working, idle].concat()
}

fn figures(
    class: &ClassSnapshot,
    last: Interval,
    target: Option<&f64>,
    load: f64,
) -> [String; CLASS_COLUMNS.len()] {
    let [p50, p99] = class.latency_ms.formatted();
    [
        target.map_or("-".into(), |share| format_percentage(*share, 1.0)),
        format_percentage(last.device_load, load),
        format_rate((last.read_bytes_per_second + last.write_bytes_per_second) as u64),
        format!("{:.0}", last.operations_per_second),
        p50,
        p99,
        class.queued.to_string(),
        format_size(class.dirty_bytes),
        last.waits_for.unwrap_or("-").into(),
    ]
}

fn titles<const N: usize>(first: &str, columns: [Column; N], width: usize) -> Line<'static> {
    Line::from(row(
        first,
        columns,
        columns.map(|(title, _)| title.to_owned()),
        width,
    ))
    .reversed()
}

/// The name gets whatever room the columns leave.
fn row<const N: usize>(
    name: &str,
    columns: [Column; N],
    cells: [String; N],
    width: usize,
) -> String {
    let cells: String = cells
        .iter()
        .zip(columns)
        .map(|(cell, (_, width))| format!(" {cell:>width$}"))
        .collect();
    fit(name, width.saturating_sub(cells.len()).max(8)) + &cells
}

/// Reads and writes share a scale, so that their heights can be compared.
fn charts(intervals: &VecDeque<Interval>, width: usize) -> Line<'static> {
    let length = width.saturating_sub("  read  write  p99 ".len()) / 3;
    let shown: Vec<_> = intervals
        .iter()
        .skip(intervals.len().saturating_sub(length))
        .collect();
    let chart = |value: fn(&Interval) -> f64, scale: fn(&Interval) -> f64| {
        let peak = shown
            .iter()
            .map(|interval| scale(interval))
            .fold(f64::MIN_POSITIVE, f64::max);
        let bars: String = shown
            .iter()
            .map(|interval| bar(value(interval) / peak))
            .collect();
        Span::from(format!("{bars:·>length$}"))
    };
    let larger_rate = |interval: &Interval| {
        interval
            .read_bytes_per_second
            .max(interval.write_bytes_per_second)
    };
    Line::from(vec![
        "  read ".dim(),
        chart(|interval| interval.read_bytes_per_second, larger_rate).green(),
        " write ".dim(),
        chart(|interval| interval.write_bytes_per_second, larger_rate).cyan(),
        " p99 ".dim(),
        chart(|interval| interval.p99_ms, |interval| interval.p99_ms).yellow(),
    ])
}

fn bar(fraction: f64) -> char {
    ['·', '▁', '▂', '▃', '▄', '▅', '▆', '▇'][((fraction * 7.0).ceil() as usize).min(7)]
}

/// The class's hit ratio, and as many of its busiest processes as fit.
fn details(class: &ClassSnapshot, last: Interval, width: usize) -> Option<Line<'static>> {
    let hits = last
        .hit_ratio
        .map(|ratio| format!("hit ratio {}", format_percentage(ratio, 1.0)));
    let processes = class.processes.iter().map(|process| {
        format!(
            "{}[{}] {}",
            process.name,
            process.pid,
            format_rate(process.bytes_per_second)
        )
    });
    let mut line = String::new();
    for entry in hits.into_iter().chain(processes) {
        let entry = format!("  {}", printable(entry));
        if !line.is_empty() && line.width() + entry.width() > width {
            break;
        }
        line += &entry;
    }
    (!line.is_empty()).then(|| fit(&line, width).into())
}

fn devices(history: &History, width: usize) -> TextLines {
    let mut lines = vec![Line::default(), titles("DEVICE", DEVICE_COLUMNS, width)];
    for (index, device) in history.latest.devices.iter().enumerate() {
        let last = history.devices.get(index).copied().unwrap_or_default();
        let cells = [
            printable(&device.tier),
            format_percentage(last.load.min(1.0), 1.0),
            format_rate(last.read_bytes_per_second as u64),
            format_rate(last.write_bytes_per_second as u64),
            format_size(device.size_bytes),
            format_percentage(device.used_bytes as f64, device.size_bytes as f64),
            device.errors.to_string(),
        ];
        // The paths of a pool's devices differ at the end.
        let excess = device.path.chars().count().saturating_sub(width / 3);
        let path: String = (excess > 0)
            .then_some('…')
            .into_iter()
            .chain(device.path.chars().skip(excess))
            .collect();
        lines.push(row(&path, DEVICE_COLUMNS, cells, width).into());
    }
    lines
}

/// Makes `text` printable and exactly `width` columns wide.
fn fit(text: &str, width: usize) -> String {
    let mut text = printable(text);
    if text.width() > width {
        let mut room = width.saturating_sub(1) as isize;
        text.retain(|character| {
            room -= character.width().unwrap_or(0) as isize;
            room >= 0
        });
        text.push('…');
    }
    let padding = " ".repeat(width.saturating_sub(text.width()));
    text + &padding
}
