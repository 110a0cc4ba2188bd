//! Lays the history out as lines of text that fit 80 columns, and use more if there are more.

use std::collections::VecDeque;

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout};
use ratatui::style::Stylize;
use ratatui::text::{Line, Span};
use ratatui::widgets::Paragraph;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::history::{History, Interval};
use super::keys::Screen;
use super::rows::{Row, Rows, Selection};
use crate::config::{format_rate, format_size, printable};
use crate::stats::{ClassUsage, format_limits, format_percentage};

/// A title and a width.
type Column = (&'static str, usize);

const CLASS_COLUMNS: [Column; 8] = [
    ("TARGET", 6),
    ("SHARE", 6),
    ("RATE", 8),
    ("IOPS", 5),
    ("P99", 6),
    ("QUEUE", 5),
    ("DIRTY", 7),
    ("WAITS", 9),
];
const SPACE_COLUMN: Column = ("SPACE", 7);
const DEVICE_COLUMNS: [Column; 7] = [
    ("TIER", 4),
    ("BUSY", 6),
    ("READ", 8),
    ("WRITE", 8),
    ("SIZE", 7),
    ("FULL", 6),
    ("ERRORS", 6),
];

type TextLines = Vec<Line<'static>>;

pub fn plain(history: &History, selection: &Selection, width: usize) -> String {
    let lines = [
        heading(history, width),
        classes(history, selection, width),
        devices(history, width),
    ]
    .concat();
    lines
        .iter()
        .map(|line| line.to_string().trim_end().to_owned() + "\n")
        .collect()
}

/// Cuts the screen's scrolling back to what there is to scroll.
pub fn draw(frame: &mut Frame, history: &History, screen: &mut Screen) {
    let (width, height) = (frame.area().width.into(), frame.area().height);
    let (heading, classes, devices) = (
        heading(history, width),
        classes(history, &screen.selection, width),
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
    screen.scrolled = hidden.min(screen.scrolled);
    let keys = keys(screen, hidden - screen.scrolled);
    frame.render_widget(Paragraph::new(heading), top);
    frame.render_widget(Paragraph::new(classes[screen.scrolled..].to_vec()), middle);
    frame.render_widget(Paragraph::new(devices), bottom);
    frame.render_widget(keys.dim(), footer);
}

fn keys(screen: &Screen, lines_below: usize) -> String {
    let (order, filter) = (
        screen.selection.sort.name(),
        printable(&screen.selection.filter),
    );
    if screen.is_typing_filter {
        return format!("filter: {filter}_   Enter keeps it   Esc clears it");
    }
    let filter = if filter.is_empty() {
        filter
    } else {
        format!(": {filter}")
    };
    let more = match lines_below {
        0 => String::new(),
        lines => format!("  ↓ {lines} more"),
    };
    format!("q quit  s sort: {order}  / filter{filter}  a idle  d details{more}")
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
    let (title, width) = with_space(history, SPACE_COLUMN.0, width);
    lines.push(titles("CLASS", CLASS_COLUMNS, width) + Span::from(title));
    lines
}

fn classes(history: &History, selection: &Selection, width: usize) -> TextLines {
    let (rows, mut lines) = (Rows::of(history, selection), Vec::new());
    for class in &rows.shown {
        let name = match class.active_descendants {
            0 => class.name.clone(),
            count => format!("{} +{count}", class.name),
        };
        let figures = figures(class, history.seconds, rows.device_seconds);
        let used = history.latest.usage.get(&class.name);
        let used = used.map_or("-".into(), |usage| format_size(usage.used_bytes));
        let (space, rest) = with_space(history, &used, width);
        let line = Line::from(row(&name, CLASS_COLUMNS, figures, rest) + &space);
        lines.push(match (class.is_active, class.active_descendants) {
            (false, _) => line.dim(),
            (true, 0) if !selection.details => line,
            (true, _) => line.bold(),
        });
        if selection.details {
            lines.extend(history.classes.get(&class.name).map(|it| charts(it, width)));
            lines.extend(details(history, class, width));
        }
    }
    if rows.hidden > 0 {
        let why = if selection.filter.is_empty() {
            "idle"
        } else {
            "hidden"
        };
        lines.push(Line::from(format!("({} {why})", rows.hidden)).dim());
    }
    lines
}

/// The last cell of a class's line, and the width that it leaves. Names need the room more, unless the
/// class file has keys about space.
fn with_space(history: &History, cell: &str, width: usize) -> (String, usize) {
    let (_, cell_width) = SPACE_COLUMN;
    match history.latest.usage.values().any(ClassUsage::has_keys) {
        true => (
            format!(" {cell:>cell_width$}"),
            width.saturating_sub(cell_width + 1),
        ),
        false => (String::new(), width),
    }
}

fn figures(class: &Row, seconds: f64, device_seconds: f64) -> [String; CLASS_COLUMNS.len()] {
    let (sum, [_, p99]) = (&class.sum, class.sum.latency_ms.formatted());
    let per_second = |count: u64| (count as f64 / seconds).round() as u64;
    [
        class
            .target
            .map_or("-".into(), |share| format_percentage(share, 1.0)),
        format_percentage(sum.totals.device_seconds, device_seconds),
        format_rate(per_second(sum.totals.bytes())),
        match per_second(sum.totals.operations()) {
            many @ 100_000.. => format!("{}k", many / 1000),
            few => few.to_string(),
        },
        p99,
        sum.queued.to_string(),
        format_size(sum.dirty_bytes),
        class.cause.map_or("-".into(), |cause| cause.to_string()),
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
    let room = width.saturating_sub(cells.len()).max(8);
    fit(&abridged(name, room), room) + &cells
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
    let larger_rate = |it: &Interval| it.done.read_bytes.max(it.done.write_bytes) as f64;
    Line::from(vec![
        "  read ".dim(),
        chart(|interval| interval.done.read_bytes as f64, larger_rate).green(),
        " write ".dim(),
        chart(|interval| interval.done.write_bytes as f64, larger_rate).cyan(),
        " p99 ".dim(),
        chart(|interval| interval.p99_ms, |interval| interval.p99_ms).yellow(),
    ])
}

fn bar(fraction: f64) -> char {
    ['·', '▁', '▂', '▃', '▄', '▅', '▆', '▇'][((fraction * 7.0).ceil() as usize).min(7)]
}

/// One line of the class's settings and further figures, and one of its busiest processes.
fn details(history: &History, row: &Row, width: usize) -> impl Iterator<Item = Line<'static>> {
    let (class, [p50, _]) = (
        &history.latest.classes[&row.name],
        row.sum.latency_ms.formatted(),
    );
    let hit_ratio = row.sum.totals.hit_ratio();
    let facts = [
        Some(format!("weight {}  p50 {p50}", class.weight)),
        hit_ratio.map(|ratio| format!("hit ratio {}", format_percentage(ratio, 1.0))),
        (history.latest.usage.get(&row.name)).map(|usage| usage.summary()),
        (!class.limits.is_empty()).then(|| format_limits(&class.limits)),
    ];
    let processes = class.processes.iter().map(|process| {
        format!(
            "{}[{}] {}",
            process.name,
            process.pid,
            format_rate(process.bytes_per_second)
        )
    });
    [
        as_many_as_fit(facts.into_iter().flatten(), width),
        as_many_as_fit(processes, width),
    ]
    .into_iter()
    .flatten()
}

fn as_many_as_fit(entries: impl Iterator<Item = String>, width: usize) -> Option<Line<'static>> {
    let mut line = String::new();
    for entry in entries {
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
        lines.push(row(&device.path, DEVICE_COLUMNS, cells, width).into());
    }
    lines
}

/// Keeps the end of a name that is too long, since that is where devices and children differ.
fn abridged(name: &str, width: usize) -> String {
    let name = printable(name);
    if name.width() <= width {
        return name;
    }
    let start = fit(&name, width / 3);
    let mut ends = name.char_indices().map(|(at, _)| &name[at..]);
    let end = ends.find(|end| start.width() + end.width() <= width);
    start + end.unwrap_or_default()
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
