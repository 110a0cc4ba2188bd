//! Books the rate of a file for as long as it is open.

use std::sync::Arc;

use super::{Reservations, State};
use crate::config::{Admission, ClassId, Config, Rates, format_rate, printable};
use crate::qos::{Attainment, Direction, lineage};
use crate::runtime::{Nanos, SECOND};

/// How often a rate that was refused is put to admission again, while its file is in use.
const RETRY_INTERVAL: Nanos = SECOND;

/// What one booking is for, however many handles share it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RatedFile {
    pub class: ClassId,
    pub file: u64,
    pub direction: Direction,
    pub bytes_per_second: u64,
}

#[derive(Default)]
pub(super) struct BookedFile {
    handles: usize,
    pub is_admitted: bool,
    retry_at: Nanos,
    pub attainment: Attainment,
}

/// Given back on drop.
pub struct Booking {
    reservations: Arc<Reservations>,
    file: RatedFile,
}

/// The most bytes per second that `rates` covers in `direction`, or with `None` in both together.
fn bytes_in(rates: &Rates, direction: Option<Direction>) -> Option<u64> {
    let one_way = match direction {
        Some(Direction::Read) => rates.read_bytes,
        Some(Direction::Write) => rates.write_bytes,
        None => rates
            .read_bytes
            .zip(rates.write_bytes)
            .map(|(read, write)| read.saturating_add(write)),
    };
    one_way.into_iter().chain(rates.bytes).min()
}

/// The lowest limit on `class` and its ancestors, and whose that is.
pub(super) fn tightest_limit(
    config: &Config,
    class: ClassId,
    direction: Option<Direction>,
) -> Option<(ClassId, u64)> {
    let limits = lineage(config, class)
        .filter_map(|id| Some((id, bytes_in(&config.class(id).limit, direction)?)));
    limits.min_by_key(|(_, limit)| *limit)
}

impl Reservations {
    pub fn book(self: &Arc<Self>, file: RatedFile) -> Booking {
        self.state.lock().files.entry(file).or_default().handles += 1;
        Booking {
            reservations: self.clone(),
            file,
        }
    }
}

impl Booking {
    pub fn is_for(&self, file: &RatedFile) -> bool {
        self.file == *file
    }

    /// Puts the rate to admission, unless that was done a moment ago. A file whose rate is not
    /// admitted is served like any other.
    pub fn is_admitted(&self) -> bool {
        let (state, now) = (
            &mut *self.reservations.state.lock(),
            self.reservations.runtime.now(),
        );
        let booked = &state.files[&self.file];
        if booked.is_admitted || now < booked.retry_at {
            return booked.is_admitted;
        }
        let verdict = state.admits(&self.file);
        if let (Err(cause), 0) = (&verdict, booked.retry_at) {
            log::info!("inode {} goes without its rate: {cause}", self.file.file);
        }
        let booked = state.files.entry(self.file).or_default();
        (booked.is_admitted, booked.retry_at) = (verdict.is_ok(), now + RETRY_INTERVAL);
        booked.is_admitted
    }
}

impl Drop for Booking {
    fn drop(&mut self) {
        let files = &mut self.reservations.state.lock().files;
        let booked = files.entry(self.file).or_default();
        booked.handles -= 1;
        if booked.handles == 0 {
            files.remove(&self.file);
        }
    }
}

impl State {
    fn admitted_files(&self) -> impl Iterator<Item = &RatedFile> {
        self.files
            .iter()
            .filter(|(_, booked)| booked.is_admitted)
            .map(|(file, _)| file)
    }

    pub(super) fn booked_files(&self) -> Vec<(ClassId, u64)> {
        self.admitted_files()
            .map(|file| (file.class, file.bytes_per_second))
            .collect()
    }

    fn admits(&self, file: &RatedFile) -> Result<(), String> {
        let config = &self.in_force;
        if !config.scheduler.policy.keeps_rates() {
            return Err(format!(
                "the policy {} has no rates for files",
                config.scheduler.policy
            ));
        }
        self.check_allowance(file)?;
        let mut files = self.booked_files();
        files.push((file.class, file.bytes_per_second));
        let (before, after) = (
            self.ledger(config, &files[..files.len() - 1]),
            self.ledger(config, &files),
        );
        // Without a capacity there is nothing to book against; the class's share still bounds it.
        if config.scheduler.admission == Admission::Advise || before.capacity().is_none() {
            return Ok(());
        }
        before.check_step(&after, "it", file.bytes_per_second)
    }

    /// A class's files together get no more than its limits, nor than its reservation if it has one.
    fn check_allowance(&self, file: &RatedFile) -> Result<(), String> {
        let (config, direction) = (&self.in_force, Some(file.direction));
        let class = config.class(file.class);
        let limit = tightest_limit(config, file.class, direction).map(|(_, limit)| limit);
        let allowed = limit
            .into_iter()
            .chain(bytes_in(&class.reserve, direction))
            .min();
        let others = self
            .admitted_files()
            .filter(|other| (other.class, other.direction) == (file.class, file.direction));
        let total = others.fold(file.bytes_per_second, |total, other| {
            total.saturating_add(other.bytes_per_second)
        });
        match allowed {
            Some(allowed) if total > allowed => Err(format!(
                "the open files of class `{}` would have {} of the {} that it is allowed",
                printable(&class.name),
                format_rate(total),
                format_rate(allowed)
            )),
            _ => Ok(()),
        }
    }
}
