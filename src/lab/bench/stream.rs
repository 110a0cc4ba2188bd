//! Whole files, written or read in order. Both give bytes a second.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;

use anyhow::Result;

use super::process::check_interrupt;
use super::{MIB, timed};

/// Fills a new file with copies of `chunk`, one call each, and syncs it.
pub fn write(path: &Path, size_bytes: u64, chunk: &[u8]) -> Result<f64> {
    let seconds = timed(|| {
        let mut file = File::create(path)?;
        for offset in (0..size_bytes).step_by(chunk.len()) {
            check_interrupt()?;
            file.write_all(&chunk[..chunk.len().min((size_bytes - offset) as usize)])?;
        }
        Ok(file.sync_all()?)
    })?;
    Ok(size_bytes as f64 / seconds)
}

pub fn read(path: &Path) -> Result<f64> {
    let mut buffer = vec![1; MIB as usize];
    let mut file = File::open(path)?;
    let seconds = timed(|| {
        while file.read(&mut buffer)? > 0 {
            check_interrupt()?;
        }
        Ok(())
    })?;
    Ok(file.metadata()?.len() as f64 / seconds)
}
