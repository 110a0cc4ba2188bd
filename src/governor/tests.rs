use std::sync::atomic::AtomicU64;

use super::*;
use crate::runtime::SECOND;

const MB: u64 = 1_000_000;

struct Rig {
    runtime: Runtime,
    governor: Arc<Governor>,
}

impl Rig {
    /// With a capacity of 10 MB/s.
    fn new() -> Self {
        let runtime = Runtime::simulated(1);
        let class_file = Config::parse("scheduler.capacity = '10MB/s'\n[class.other]").unwrap();
        let governor = Governor::new(&runtime, Arc::new(class_file));
        governor.start(None).unwrap();
        Self { runtime, governor }
    }

    fn run(&self, span: Nanos) {
        self.runtime.block_on(self.runtime.sleep(span));
    }

    /// Asks for a read rate through the open that has `bookings`, and says whether it is admitted.
    fn books(&self, file: u64, rate: &str, bookings: &Bookings) -> bool {
        let asking = Cow::Owned(Pass {
            read_rate: Some(rate.parse().unwrap()),
            ..Pass::default()
        });
        let pass = self
            .governor
            .book_rate(asking, file, Direction::Read, bookings);
        pass.read_rate.is_some()
    }

    fn snapshot(&self) -> Snapshot {
        self.governor.snapshot(Vec::new(), None)
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.runtime.shut_down();
    }
}

#[test]
fn renewing_a_reservation_replaces_its_timer() {
    let rig = Rig::new();
    let (reservations, expiries) = (&rig.governor.reservations, Arc::new(AtomicU64::new(0)));
    for seconds in 1..100 {
        (reservations.reserve("default", 1000, Some(seconds * SECOND), &[])).unwrap();
        let expiries = expiries.clone();
        reservations.at_next_expiry(move || _ = expiries.fetch_add(seconds, Relaxed));
    }
    rig.run(200 * SECOND);
    assert_eq!(expiries.load(Relaxed), 99);
}

#[test]
fn a_refused_file_rate_shows_in_the_stats_and_is_tried_again_after_a_second() {
    let rig = Rig::new();
    let (first, second) = (Bookings::default(), Bookings::default());
    assert!(rig.books(1, "6MB/s", &first));
    assert!(!rig.books(2, "6MB/s", &second));
    let rows = rig.snapshot().reservations.into_iter();
    let rows: Vec<_> = rows.map(|row| (row.inode, row.admitted, row.met)).collect();
    assert_eq!(rows, [(Some(1), true, true), (Some(2), false, false)]);

    drop(first);
    assert!(!rig.books(2, "6MB/s", &second));
    rig.run(SECOND);
    assert!(rig.books(2, "6MB/s", &second));
}

#[test]
fn a_file_whose_rate_changes_does_not_stand_in_its_own_way() {
    let (rig, open) = (Rig::new(), Bookings::default());
    assert!(rig.books(1, "6MB/s", &open));
    assert!(rig.books(1, "9MB/s", &open));
    assert_eq!(rig.snapshot().booked_bytes_per_second, 9 * MB);
}

#[test]
fn files_and_reservations_book_the_same_capacity() {
    let rig = Rig::new();
    let (first, second) = (Bookings::default(), Bookings::default());
    assert!(rig.books(1, "6MB/s", &first));
    assert!(rig.governor.reserve_rate("other", 5 * MB, None).is_err());
    rig.governor.reserve_rate("other", 4 * MB, None).unwrap();
    assert!(!rig.books(2, "1MB/s", &second));
}
