//! A live view of a mount, made of the differences between snapshots of its stats.

mod history;
mod view;

use std::io::{IsTerminal, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Context;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::config::parse_duration;
use crate::stats::Snapshot;
use history::History;

const PLAIN_WIDTH: usize = 80;
/// How long a signal can go unnoticed.
const LONGEST_WAIT: Duration = Duration::from_millis(200);

/// Watch each class's share, throughput, latency and busiest processes
///
/// The arrow keys scroll, and q quits. If the output is not a terminal, it prints one plain frame
/// for each interval.
#[derive(clap::Args)]
pub struct Args {
    /// The time between updates
    #[arg(long, default_value = "1s", value_parser = parse_duration)]
    interval: u64,
    /// Stop after this many updates
    #[arg(long, short = 'n')]
    count: Option<u64>,
    /// The mount point
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
}

impl Args {
    fn snapshot(&self) -> anyhow::Result<Snapshot> {
        let json = super::stats::read(&self.directory, "stats.json")?;
        serde_json::from_str(&json).context("the stats are not those of a qosfs daemon")
    }

    fn updates(&self) -> std::ops::Range<u64> {
        0..self.count.unwrap_or(u64::MAX)
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let history = History::new(args.snapshot()?);
    if !std::io::stdout().is_terminal() {
        return print_frames(&args, history);
    }
    let stopped = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, stopped.clone())?;
    }
    let mut terminal = ratatui::try_init().context("cannot set up the terminal")?;
    let outcome = interact(&args, history, &mut terminal, &stopped);
    ratatui::restore();
    outcome
}

fn print_frames(args: &Args, mut history: History) -> anyhow::Result<()> {
    for _ in args.updates() {
        std::thread::sleep(Duration::from_nanos(args.interval));
        history.add(args.snapshot()?);
        match writeln!(std::io::stdout(), "{}", view::plain(&history, PLAIN_WIDTH)) {
            Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => break,
            written => written?,
        }
    }
    Ok(())
}

fn interact(
    args: &Args,
    mut history: History,
    terminal: &mut DefaultTerminal,
    stopped: &AtomicBool,
) -> anyhow::Result<()> {
    let mut scrolled: usize = 0;
    for _ in args.updates() {
        let due = Instant::now() + Duration::from_nanos(args.interval);
        while let Some(left) = due.checked_duration_since(Instant::now()) {
            let page = terminal
                .draw(|frame| view::draw(frame, &history, &mut scrolled))?
                .area
                .height as usize
                / 2;
            let event = event::poll(left.min(LONGEST_WAIT))?
                .then(event::read)
                .transpose()?;
            if stopped.load(Ordering::Relaxed) {
                return Ok(());
            }
            let Some(Event::Key(key)) = event else {
                continue;
            };
            scrolled = match key.code {
                KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
                KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => return Ok(()),
                KeyCode::Down | KeyCode::Char('j') => scrolled + 1,
                KeyCode::Up | KeyCode::Char('k') => scrolled.saturating_sub(1),
                KeyCode::PageDown => scrolled + page,
                KeyCode::PageUp => scrolled.saturating_sub(page),
                KeyCode::Home => 0,
                _ => scrolled,
            };
        }
        history.add(args.snapshot()?);
    }
    Ok(())
}

#[cfg(test)]
mod tests;
