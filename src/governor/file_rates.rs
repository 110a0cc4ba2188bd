//! The rates of open files.
//!
//! 1. A file's xattrs or a rule put a rate in the [`Pass`] of a call. So far it is only asked for.
//! 2. [`FileRates::book`] puts it to admission. A rate that is refused is taken out of the pass,
//!    so the file is served like any other, and is tried again a second later.
//! 3. The pass turns a rate that is left into a [`Stream`](crate::qos::Stream) for the policy and a
//!    [`Flow`](crate::qos::Flow) for the cache.
//! 4. Each call is *attended* while it lasts, which tells the stats whether the rate is met.
//! 5. The rate is free for others once the last [`Bookings`] that has it is dropped.
//!
//! A file with a rate is not a class. Its rate holds only within its class's share, where a
//! reservation holds against all classes, and it must not multiply what each class is allowed.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::reservations::row_of;
use crate::config::{Admission, ClassId, Config, format_rate, printable};
use crate::device::Profile;
use crate::qos::{Attainment, Direction, Ledger, bytes_covered, span, tightest_limit};
use crate::runtime::{Nanos, Runtime, SECOND};
use crate::stats::{Readout, ReservationReadout};
use crate::throttle::Pass;

/// How often a rate that was refused is put to admission again, while its file is in use.
const RETRY_INTERVAL: Nanos = SECOND;
const MAX_LISTED_FILES: usize = 1000;

pub struct FileRates {
    runtime: Runtime,
    booked: Arc<Mutex<BookedFiles>>,
}

/// What one open of a file has booked, for reading and for writing.
#[derive(Default)]
pub struct Bookings([Mutex<Option<Booking>>; 2]);

/// Counts a call as waiting for its file's rate, until it is dropped.
pub struct FileAttendance<'a> {
    rates: &'a FileRates,
    rated: RatedFile,
    bytes: u64,
}

/// The rates that open files ask for, and the classes and profile that they are judged by.
#[derive(Default)]
pub struct BookedFiles {
    config: Arc<Config>,
    /// The measured speed of the devices, which every later change is admitted against.
    pub profile: Option<Profile>,
    files: BTreeMap<RatedFile, BookedFile>,
}

/// What one booking is for, however many opens share it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct RatedFile {
    class: ClassId,
    file: u64,
    direction: Direction,
    bytes_per_second: u64,
}

#[derive(Default)]
struct BookedFile {
    opens: usize,
    is_admitted: bool,
    /// When it may be put to admission again; 0 until that has been done once.
    retry_at: Nanos,
    attainment: Attainment,
}

/// One open's share in a [`BookedFile`], given back on drop.
struct Booking {
    booked: Arc<Mutex<BookedFiles>>,
    rated: RatedFile,
}

impl FileRates {
    pub fn new(runtime: Runtime) -> Self {
        let booked = Arc::default();
        Self { runtime, booked }
    }

    /// No rate is admitted or given back while the result lives.
    pub fn lock(&self) -> MutexGuard<'_, BookedFiles> {
        self.booked.lock()
    }

    /// Books the rate that `pass` has in `direction`, or takes it out of the pass if it is refused.
    pub fn book(
        &self,
        pass: &mut Cow<'_, Pass>,
        file: u64,
        direction: Direction,
        bookings: &Bookings,
    ) {
        let booking = &mut *bookings.0[direction as usize].lock();
        let rated = RatedFile::of(pass, file, direction);
        // A booking for another rate or class goes first, to make room for the new one.
        booking.take_if(|booking| Some(booking.rated) != rated);
        let Some(rated) = rated else { return };
        booking.get_or_insert_with(|| Booking::new(self.booked.clone(), rated));
        if !self.lock().is_admitted(self.runtime.now(), rated) {
            pass.to_mut().clear_file_rate(direction);
        }
    }

    /// `None` if the pass has no rate in `direction`.
    pub fn attend(
        &self,
        pass: &Pass,
        file: u64,
        direction: Direction,
        bytes: u64,
    ) -> Option<FileAttendance<'_>> {
        let rated = RatedFile::of(pass, file, direction)?;
        self.visit(rated, Attainment::begin_call);
        Some(FileAttendance {
            rates: self,
            rated,
            bytes,
        })
    }

    /// A sync can carry a rate that no open has booked, and is then counted nowhere.
    fn visit(&self, rated: RatedFile, visitor: impl FnOnce(&mut Attainment, Nanos)) {
        if let Some(booked) = self.lock().files.get_mut(&rated) {
            visitor(&mut booked.attainment, self.runtime.now());
        }
    }
}

impl Drop for FileAttendance<'_> {
    fn drop(&mut self) {
        let kept_for = span(self.bytes, self.rated.bytes_per_second);
        (self.rates).visit(self.rated, |attainment, now| {
            attainment.end_call(now, kept_for)
        });
    }
}

impl RatedFile {
    fn of(pass: &Pass, file: u64, direction: Direction) -> Option<Self> {
        let bytes_per_second = pass.file_rate(direction)?.bytes_per_second();
        Some(Self {
            class: pass.class,
            file,
            direction,
            bytes_per_second,
        })
    }
}

impl Booking {
    fn new(booked: Arc<Mutex<BookedFiles>>, rated: RatedFile) -> Self {
        booked.lock().files.entry(rated).or_default().opens += 1;
        Self { booked, rated }
    }
}

impl Drop for Booking {
    fn drop(&mut self) {
        let booked = &mut *self.booked.lock();
        let file = booked.entry(self.rated);
        file.opens -= 1;
        if file.opens == 0 {
            booked.files.remove(&self.rated);
        }
    }
}

impl BookedFiles {
    /// Rates that are admitted stay so, even if they would not fit under the new classes.
    pub fn configure(&mut self, config: Arc<Config>) {
        self.config = config;
    }

    /// Adds the capacity, what is booked of it, and a row for each rate, admitted or not.
    pub fn report(&mut self, now: Nanos, names: &HashMap<ClassId, String>, readout: &mut Readout) {
        let ledger = Ledger {
            config: &self.config,
            profile: self.profile,
            files: &self.booked(),
        };
        readout.capacity_bytes_per_second = ledger.capacity();
        readout.booked_bytes_per_second = ledger.booked();
        for (rated, booked) in self.files.iter_mut().take(MAX_LISTED_FILES) {
            let key = match rated.direction {
                Direction::Read => "read_rate",
                Direction::Write => "write_rate",
            };
            readout.reservations.push(ReservationReadout {
                class: names.get(&rated.class).cloned().unwrap_or_default(),
                key: key.to_owned(),
                per_second: rated.bytes_per_second,
                inode: Some(rated.file),
                ..row_of(&mut booked.attainment, now, booked.is_admitted)
            });
        }
    }

    /// Puts the rate to admission, unless it has passed already or was refused a moment ago.
    fn is_admitted(&mut self, now: Nanos, rated: RatedFile) -> bool {
        let BookedFile {
            is_admitted,
            retry_at,
            ..
        } = *self.entry(rated);
        if is_admitted || now < retry_at {
            return is_admitted;
        }
        let verdict = self.admits(&rated);
        if let (Err(cause), 0) = (&verdict, retry_at) {
            log::info!("inode {} goes without its rate: {cause}", rated.file);
        }
        let booked = self.entry(rated);
        (booked.is_admitted, booked.retry_at) = (verdict.is_ok(), now + RETRY_INTERVAL);
        booked.is_admitted
    }

    fn entry(&mut self, rated: RatedFile) -> &mut BookedFile {
        (self.files.get_mut(&rated)).expect("a rate is listed for as long as it has a booking")
    }

    fn admitted_files(&self) -> impl Iterator<Item = &RatedFile> {
        self.files
            .iter()
            .filter(|(_, booked)| booked.is_admitted)
            .map(|(file, _)| file)
    }

    /// Those that have open files with rates, admitted or not.
    pub fn classes(&self) -> BTreeSet<ClassId> {
        self.files.keys().map(|file| file.class).collect()
    }

    /// The class and the bytes per second of each rate that is admitted.
    pub fn booked(&self) -> Vec<(ClassId, u64)> {
        self.admitted_files()
            .map(|file| (file.class, file.bytes_per_second))
            .collect()
    }

    fn admits(&self, file: &RatedFile) -> Result<(), String> {
        let config = &self.config;
        if !config.scheduler.policy.keeps_rates() {
            return Err(format!(
                "the policy {} has no rates for files",
                config.scheduler.policy
            ));
        }
        self.check_allowance(file)?;
        let mut files = self.booked();
        files.push((file.class, file.bytes_per_second));
        let ledger = |files| Ledger {
            config,
            profile: self.profile,
            files,
        };
        let (before, after) = (ledger(&files[..files.len() - 1]), ledger(&files));
        // Without a capacity there is nothing to book against; the class's share still bounds it.
        if config.scheduler.admission == Admission::Advise || before.capacity().is_none() {
            return Ok(());
        }
        before.check_step(&after, "it", file.bytes_per_second)
    }

    /// A class's files together get no more than its limits, nor than its reservation if it has one.
    fn check_allowance(&self, file: &RatedFile) -> Result<(), String> {
        let (config, direction) = (&self.config, Some(file.direction));
        let class = config.class(file.class);
        let limit = tightest_limit(config, file.class, direction).map(|(_, limit)| limit);
        let allowed = limit
            .into_iter()
            .chain(bytes_covered(&class.reserve, direction))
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
