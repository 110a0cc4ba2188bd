//! Follows the calls that promised rates are for, and tells the stats how those are kept.

use std::sync::atomic::Ordering::Relaxed;

use super::{RatedFile, Reservations};
use crate::config::ClassId;
use crate::qos::{Attainment, Direction, Promise, lineage, span};
use crate::runtime::{Nanos, SECOND};
use crate::stats::{ReservationSnapshot, Snapshot};
use crate::throttle::Pass;

const MAX_LISTED_FILES: usize = 1000;

/// Counts a call as waiting for its bytes, against each rate promised to it, until it is dropped.
pub struct Attendance<'a> {
    reservations: &'a Reservations,
    class: ClassId,
    rated: Option<RatedFile>,
    direction: Direction,
    bytes: u64,
}

impl Attendance<'_> {
    /// Gives `visitor` each promised rate's record, the time, and how long the call keeps that rate.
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
        if let Some(rated) = self.rated
            && let Some(booked) = state.files.get_mut(&rated)
        {
            let kept_for = span(bytes, rated.bytes_per_second);
            visitor(&mut booked.attainment, now, kept_for);
        }
    }
}

impl Drop for Attendance<'_> {
    fn drop(&mut self) {
        self.visit(Attainment::end_call);
    }
}

impl Reservations {
    /// `None` if no rate is promised to anybody, and so there is nothing to count.
    pub fn attend(
        &self,
        pass: &Pass,
        file: u64,
        direction: Direction,
        bytes: u64,
    ) -> Option<Attendance<'_>> {
        let rated = pass.rated_file(file, direction);
        if rated.is_none() && !self.has_promises.load(Relaxed) {
            return None;
        }
        let attendance = Attendance {
            reservations: self,
            class: pass.class,
            rated,
            direction,
            bytes,
        };
        attendance.visit(|attainment, now, _| attainment.begin_call(now));
        Some(attendance)
    }

    pub fn report(&self, snapshot: &mut Snapshot) {
        let (state, now) = (&mut *self.state.lock(), self.runtime.now());
        let files = state.booked_files();
        let ledger = state.ledger(&state.in_force, &files);
        snapshot.capacity_bytes_per_second = ledger.capacity();
        snapshot.booked_bytes_per_second = ledger.booked();

        let seconds = |span: Nanos| span as f64 / SECOND as f64;
        let entry = |class: ClassId, key: &str, per_second, attainment: &mut Attainment| {
            attainment.advance(now);
            ReservationSnapshot {
                class: state.in_force.class(class).name.clone(),
                key: key.to_owned(),
                per_second,
                admitted: true,
                met: !attainment.is_missed,
                missed_seconds: seconds(attainment.missed),
                ..ReservationSnapshot::default()
            }
        };
        for (promise, attainment) in &mut state.promises {
            let grant = state
                .grants
                .get(&promise.class)
                .filter(|_| promise.key() == "reserve");
            let expires_at = grant.and_then(|grant| grant.expires_at);
            snapshot.reservations.push(ReservationSnapshot {
                expires_in_seconds: expires_at.map(|end| seconds(end.saturating_sub(now))),
                ..entry(promise.class, promise.key(), promise.per_second, attainment)
            });
        }
        for (rated, booked) in state.files.iter_mut().take(MAX_LISTED_FILES) {
            let RatedFile {
                class,
                file,
                direction,
                bytes_per_second,
            } = *rated;
            let key = if direction == Direction::Read {
                "read_rate"
            } else {
                "write_rate"
            };
            let entry = entry(class, key, bytes_per_second, &mut booked.attainment);
            snapshot.reservations.push(ReservationSnapshot {
                inode: Some(file),
                admitted: booked.is_admitted,
                met: entry.met && booked.is_admitted,
                ..entry
            });
        }
    }
}
