//! What a benchmark is doing now, on standard error.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

/// One line that changes on a terminal, and a line for each step elsewhere.
pub struct StatusLine {
    benchmark: String,
    line: ProgressBar,
}

impl StatusLine {
    pub fn new(benchmark: &str) -> Self {
        let style =
            ProgressStyle::with_template("{spinner} {elapsed:>3} {prefix:.bold} {wide_msg}");
        let line = ProgressBar::new_spinner().with_style(style.expect("the template is valid"));
        line.enable_steady_tick(Duration::from_millis(200));
        Self {
            benchmark: benchmark.to_owned(),
            line,
        }
    }

    pub fn step(&self, step: &str) {
        let step = format!("{}: {step}", self.benchmark);
        if self.line.is_hidden() {
            eprintln!("{step}");
        }
        self.line.set_prefix(step);
        self.line.set_message("");
    }

    pub fn detail(&self, detail: String) {
        self.line.set_message(detail);
    }
}

impl Drop for StatusLine {
    fn drop(&mut self) {
        self.line.finish_and_clear();
    }
}
