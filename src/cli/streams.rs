//! Standard output and standard error, as all commands write to them.

use std::io::{ErrorKind, Write};

pub fn complain(error: &anyhow::Error) {
    eprintln!("qosfs: {error:#}");
}

/// Writes to standard output. A reader that has seen enough, such as `head`, is no error.
pub fn print(text: &str) -> anyhow::Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written?),
    }
}

pub fn warn(warnings: impl IntoIterator<Item = String>) {
    for warning in warnings {
        eprintln!("qosfs: warning: {warning}");
    }
}
