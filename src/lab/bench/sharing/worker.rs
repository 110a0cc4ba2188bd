//! One process of a load.
//!
//! 1. It reads its assignment, and enters its class.
//! 2. It gets ready, which for a database takes seconds, and prints an empty line.
//! 3. Once all workers have, it is told on standard input when the scenario starts.
//! 4. It works through its phases, counts its own calls, and prints the tally.

mod data_file;
pub(super) mod look_ups;
pub(super) mod meter;
pub(super) mod postgres;
pub(super) mod programs;
mod stacked;

use std::ffi::CString;
use std::io::Write;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::unistd::{Gid, Uid, geteuid, setgid, setgroups, setuid};
use serde::{Deserialize, Serialize};

use super::work::{CallPattern, Route, Work};
use crate::daemon::control::{self, Request};
use crate::device::AlignedBuffer;
use crate::lab::bench::process::{catch_interrupts, end_with_parent};
use crate::runtime::Nanos;
use data_file::DataFile;
use meter::{CallTally, Meter};
use stacked::LoopOverFile;

#[derive(Serialize, Deserialize)]
pub(super) struct Assignment {
    pub process_name: String,
    pub uid: Option<u32>,
    /// A class to enter as `qosfs run` does, where no rule would match the worker's children.
    pub runs_in: Option<String>,
    /// Its files or directories, in the working directory.
    pub files: Vec<String>,
    pub work: Work,
    /// Which of its load's `processes` it is.
    pub process: usize,
    pub processes: usize,
    pub seed: u64,
    /// These count from the start of the scenario.
    pub active: Range<Nanos>,
    pub windows: Vec<Range<Nanos>>,
}

/// Takes an assignment and gives its tally, both in JSON.
pub fn run(assignment: &str) -> Result<String> {
    let assignment: Assignment =
        serde_json::from_str(assignment).context("this command is for `qosfs bench` alone")?;
    let tally = assignment
        .perform()
        .with_context(|| assignment.files.join(" or "))?;
    Ok(serde_json::to_string(&tally)?)
}

impl Assignment {
    fn perform(&self) -> Result<CallTally> {
        nix::sys::prctl::set_name(&CString::new(&*self.process_name)?)?;
        let loop_device = self.set_up_route()?;
        self.enter_class()?;
        let path = Path::new(&self.files[0]);
        let server = (self.work == Work::Pgbench).then(|| postgres::Server::start_warm(path));
        let server = server.transpose()?;
        let origin = wait_for_origin()?;
        if self.work.starts_programs() {
            catch_interrupts()?;
        }

        let mut meter = Meter::start(origin, &self.active, &self.windows)?;
        let mut rng = fastrand::Rng::with_seed(self.seed);
        match &self.work {
            Work::Transfers(pattern) => {
                let open = |name: &String| DataFile::open(name, pattern);
                let files = match loop_device {
                    Some(device) => vec![DataFile::through(device, pattern)],
                    None => self.files.iter().map(open).collect::<Result<_>>()?,
                };
                transfer(pattern, files, &mut rng, &mut meter)?;
            }
            Work::OnFile { call, .. } => data_file::call_on(*call, path, &mut meter)?,
            Work::LookUps { call, files } => {
                let mut own: Vec<_> = (self.process as u32..*files)
                    .step_by(self.processes)
                    .collect();
                rng.shuffle(&mut own);
                look_ups::look_at_each(*call, path, &own, &mut meter)?;
            }
            Work::DeepOpens { depth } => look_ups::open_deep(path, *depth, &mut meter)?,
            Work::Program(program) => programs::repeat(program, path, &mut meter)?,
            Work::Pgbench => server
                .expect("it was started above")
                .run_pgbench(&mut meter)?,
            Work::Spin => while !meter.is_over() {},
        }
        Ok(meter.tally)
    }

    fn set_up_route(&self) -> Result<Option<LoopOverFile>> {
        let user = self.uid.map_or_else(geteuid, Uid::from_raw);
        match self.work.route() {
            Route::Straight => Ok(None),
            Route::Overlay => stacked::enter_overlay(&self.files[0]).map(|()| None),
            Route::LoopDevice => stacked::attach_loop(&self.files[0], user).map(Some),
        }
    }

    fn enter_class(&self) -> Result<()> {
        if let Some(uid) = self.uid {
            setgroups(&[])?;
            setgid(Gid::from_raw(uid))?;
            setuid(Uid::from_raw(uid))?;
            end_with_parent()?;
        }
        if let Some(class) = self.runs_in.clone() {
            control::call::<()>(Path::new("."), &Request::Run { class })?;
        }
        Ok(())
    }
}

fn wait_for_origin() -> Result<Nanos> {
    std::io::stdout().write_all(b"\n")?;
    let origin = std::io::read_to_string(std::io::stdin())?;
    origin.parse().context("the benchmark has not started")
}

fn transfer(
    pattern: &CallPattern,
    mut files: Vec<DataFile>,
    rng: &mut fastrand::Rng,
    meter: &mut Meter,
) -> Result<()> {
    let mut buffer = AlignedBuffer::zeroed(pattern.call_bytes as usize);
    while !meter.is_over() {
        let is_hit = pattern.hit_percent.is_some_and(|hits| rng.u8(..100) < hits);
        let file = &mut files[usize::from(is_hit)];
        let offset = file.next_offset(rng)?;
        meter.time(|| match rng.u8(..100) < pattern.read_percent {
            true => file.read(offset, &mut buffer),
            false => file.write(offset, &buffer),
        })?;
        if pattern.think_micros > 0 {
            std::thread::sleep(Duration::from_micros(pattern.think_micros));
        }
    }
    Ok(())
}
