//! A live view of a mount, made of the differences between readouts of its stats.

mod history;
mod keys;
mod rows;
mod view;

use std::io::{IsTerminal, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Context;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::config::parse_duration;
use crate::stats::Readout;
use history::History;
use keys::Screen;
use rows::Selection;

const PLAIN_WIDTH: usize = 80;
/// How long a signal can go unnoticed.
const LONGEST_WAIT: Duration = Duration::from_millis(200);

/// Watch each class's share, throughput and latency, and what it waits for
///
/// Each class that is at work has one line, and a parent's line includes its children. The arrow keys
/// scroll, and q quits. If the output is not a terminal, it prints one plain frame for each interval.
#[derive(clap::Args)]
pub struct Args {
    /// The time between updates
    #[arg(long, default_value = "1s", value_parser = parse_duration)]
    interval: u64,
    /// Stop after this many updates
    #[arg(long, short = 'n')]
    count: Option<u64>,
    #[command(flatten)]
    selection: Selection,
    /// The mount point
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
}

impl Args {
    fn readout(&self) -> anyhow::Result<Readout> {
        super::stats::readout(&self.directory)
    }

    fn updates(&self) -> std::ops::Range<u64> {
        0..self.count.unwrap_or(u64::MAX)
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let history = History::new(args.readout()?);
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
        history.add(args.readout()?);
        match writeln!(
            std::io::stdout(),
            "{}",
            view::plain(&history, &args.selection, PLAIN_WIDTH)
        ) {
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
    let mut screen = Screen {
        selection: args.selection.clone(),
        ..Screen::default()
    };
    for _ in args.updates() {
        let due = Instant::now() + Duration::from_nanos(args.interval);
        while let Some(left) = due.checked_duration_since(Instant::now()) {
            let page = terminal
                .draw(|frame| view::draw(frame, &history, &mut screen))?
                .area
                .height as usize
                / 2;
            let event = event::poll(left.min(LONGEST_WAIT))?
                .then(event::read)
                .transpose()?;
            if stopped.load(Ordering::Relaxed) {
                return Ok(());
            }
            if let Some(Event::Key(key)) = event
                && !screen.press(key, page)
            {
                return Ok(());
            }
        }
        history.add(args.readout()?);
    }
    Ok(())
}

#[cfg(test)]
mod tests;
