//! A database's table: written in order, updated at random, and scanned.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::fcntl::{PosixFadviseAdvice::POSIX_FADV_DONTNEED, posix_fadvise};

use super::stopwatch::{Sample, measure};
use crate::lab::bench::process::{check_interrupt, wait_until};
use crate::lab::bench::{KIB, MB, MIB, stream};

const TABLE_BYTES: u64 = 256 * MIB;
const PAGE_BYTES: u64 = 8 * KIB;
const QUIET: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum History {
    Fresh,
    /// A quarter of the pages have been written again, in random order.
    Updated,
    /// The same, and then a quiet minute.
    Rested,
}

/// Times only the scan, and leaves no file behind.
pub fn scan(path: &Path, history: History) -> Result<Sample> {
    let mut chunk = vec![0; MIB as usize];
    fastrand::fill(&mut chunk);
    stream::write(path, TABLE_BYTES, &chunk)?;
    let file = File::options().write(true).open(path)?;
    if history >= History::Updated {
        let mut pages: Vec<_> = (0..TABLE_BYTES / PAGE_BYTES).collect();
        fastrand::Rng::with_seed(0).shuffle(&mut pages);
        for page in &pages[..pages.len() / 4] {
            check_interrupt()?;
            file.write_all_at(&chunk[..PAGE_BYTES as usize], page * PAGE_BYTES)?;
        }
        file.sync_all()?;
    }
    let synced = Instant::now();
    wait_until(|| Ok(history < History::Rested || synced.elapsed() >= QUIET))?;
    posix_fadvise(&file, 0, 0, POSIX_FADV_DONTNEED)?;
    let sample = measure(|| stream::read(path).map(|_| TABLE_BYTES as f64 / MB))?;
    fs::remove_file(path)?;
    Ok(sample)
}
