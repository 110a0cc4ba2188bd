//! A progress bar for long commands. It shows only on a terminal, and is gone when they end.

use std::path::Path;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::de::DeserializeOwned;

use crate::daemon::control::{Connection, Request};

pub struct Bar(ProgressBar);

impl Bar {
    fn of_bytes(activity: &'static str) -> Self {
        Self::new(
            "{msg} {wide_bar} {bytes}/{total_bytes}, {eta} left",
            activity,
        )
    }

    /// For work whose stages count different things.
    pub fn of_stages() -> Self {
        Self::new("{msg} {wide_bar} {percent}%, {eta} left", "")
    }

    fn new(template: &str, activity: &'static str) -> Self {
        let style = ProgressStyle::with_template(template).expect("the template is valid");
        let bar = ProgressBar::no_length()
            .with_style(style)
            .with_message(activity);
        Self(bar.with_finish(ProgressFinish::AndClear))
    }

    fn show(&self, done: u64, total: u64) {
        if self.0.length() != Some(total) {
            self.0.set_length(total);
        }
        self.0.set_position(done);
    }

    pub fn show_stage(&self, stage: &'static str, done: u64, total: u64) {
        if self.0.message() != stage {
            self.0.reset();
            self.0.set_message(stage);
        }
        self.show(done, total);
    }
}

/// Sends a long request to a mount's daemon, and shows how many bytes it has got through.
pub fn call<T: DeserializeOwned>(
    directory: &Path,
    request: &Request,
    activity: &'static str,
) -> anyhow::Result<T> {
    let bar = Bar::of_bytes(activity);
    Connection::open(directory)?.call(request, |progress| bar.show(progress.done, progress.total))
}
