//! Whether applications get the rates that are reserved for their classes.
//!
//! Each call of a class with a reservation is *attended* while it lasts, which tells the stats.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::config::{ClassId, Config};
use crate::qos::{Attainment, Direction, Promise, lineage};
use crate::runtime::{Nanos, Runtime};
use crate::stats::{Readout, ReservationReadout, seconds};

/// The classes in force, and how each of their rates is being kept.
#[derive(Default)]
struct State {
    in_force: Arc<Config>,
    promises: BTreeMap<Promise, Attainment>,
}

pub struct Reservations {
    runtime: Runtime,
    state: Mutex<State>,
    /// Spares the calls on a volume without reservations the lock.
    has_promises: AtomicBool,
}

/// Counts a call as waiting for the rates reserved for its class, until it is dropped.
pub struct ClassAttendance<'a> {
    reservations: &'a Reservations,
    class: ClassId,
    direction: Direction,
    bytes: u64,
}

impl Reservations {
    pub fn new(runtime: Runtime) -> Self {
        Self {
            runtime,
            state: Mutex::default(),
            has_promises: AtomicBool::new(false),
        }
    }

    pub fn configure(&self, config: Arc<Config>) {
        let state = &mut *self.state.lock();
        let mut before = std::mem::take(&mut state.promises);
        if config.scheduler.policy.keeps_rates() {
            let carried_over = |promise| (promise, before.remove(&promise).unwrap_or_default());
            state.promises = Promise::all(&config)
                .into_iter()
                .map(carried_over)
                .collect();
        }
        self.has_promises.store(!state.promises.is_empty(), Relaxed);
        state.in_force = config;
    }

    /// `None` if no class has a reservation, and so there is nothing to count.
    pub fn attend(
        &self,
        class: ClassId,
        direction: Direction,
        bytes: u64,
    ) -> Option<ClassAttendance<'_>> {
        self.has_promises.load(Relaxed).then(|| {
            let attendance = ClassAttendance {
                reservations: self,
                class,
                direction,
                bytes,
            };
            attendance.visit(|attainment, now, _| attainment.begin_call(now));
            attendance
        })
    }

    /// Adds a row for each reserved rate.
    pub fn report(&self, readout: &mut Readout) {
        let (state, now) = (&mut *self.state.lock(), self.runtime.now());
        for (promise, attainment) in &mut state.promises {
            readout.reservations.push(ReservationReadout {
                class: state.in_force.class(promise.class).name.clone(),
                key: promise.key(),
                per_second: promise.per_second,
                ..row_of(attainment, now, true)
            });
        }
    }
}

impl ClassAttendance<'_> {
    /// Gives `visitor` each rate that the call counts towards, the time, and for how long the call
    /// keeps that rate.
    fn visit(&self, visitor: fn(&mut Attainment, Nanos, Nanos)) {
        let Reservations { state, runtime, .. } = self.reservations;
        let (state, now, bytes) = (&mut *state.lock(), runtime.now(), self.bytes);
        for class in lineage(&state.in_force, self.class) {
            let own = state.promises.range_mut(Promise::range_of(class));
            for (promise, attainment) in own.filter(|(promise, _)| promise.covers(self.direction)) {
                let kept_for = if bytes == 0 { 0 } else { promise.span(bytes) };
                visitor(attainment, now, kept_for);
            }
        }
    }
}

impl Drop for ClassAttendance<'_> {
    fn drop(&mut self) {
        self.visit(Attainment::end_call);
    }
}

/// The part of a row of the stats that says how a rate is being kept.
pub fn row_of(attainment: &mut Attainment, now: Nanos, is_admitted: bool) -> ReservationReadout {
    attainment.advance(now);
    ReservationReadout {
        admitted: is_admitted,
        met: is_admitted && !attainment.is_missed,
        missed_seconds: seconds(attainment.missed),
        ..ReservationReadout::default()
    }
}
