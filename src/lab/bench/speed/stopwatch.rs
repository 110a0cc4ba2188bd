//! Times a job by the clock and by the processors, so that no speed hides behind a busy core.

use std::time::Instant;

use anyhow::{Context, Result};
use nix::unistd::{SysconfVar, sysconf};

/// One run of a job.
#[derive(Clone, Copy)]
pub struct Sample {
    /// What was done, in the job's own unit.
    pub amount: f64,
    pub seconds: f64,
    /// The processor time of the whole machine, since a file system works in kernel threads too.
    pub machine_seconds: f64,
}

/// `job` gives the amount that it has done.
pub fn measure(job: impl FnOnce() -> Result<f64>) -> Result<Sample> {
    let (idle_before, started) = (idle_seconds()?, Instant::now());
    let amount = job()?;
    let seconds = started.elapsed().as_secs_f64();
    let processors = sysconf(SysconfVar::_NPROCESSORS_ONLN)?.context("no count of processors")?;
    let machine_seconds = seconds * processors as f64 - (idle_seconds()? - idle_before);
    Ok(Sample {
        amount,
        seconds,
        machine_seconds: machine_seconds.max(0.0),
    })
}

/// The kernel times idleness exactly, but only samples the other states at each tick.
fn idle_seconds() -> Result<f64> {
    const IDLE_AND_WAITING_FOR_IO: std::ops::Range<usize> = 4..6;
    let text = std::fs::read_to_string("/proc/stat")?;
    let fields: Vec<_> = text.split_whitespace().take(6).collect();
    let fields = fields.get(IDLE_AND_WAITING_FOR_IO);
    let ticks = fields.context("/proc/stat has an unknown form")?.iter();
    let ticks = ticks
        .map(|field| field.parse::<f64>())
        .sum::<Result<f64, _>>()?;
    Ok(ticks / sysconf(SysconfVar::CLK_TCK)?.context("no length of a tick")? as f64)
}
