use super::*;

#[test]
fn a_refused_file_rate_shows_in_the_stats_and_is_tried_again_after_a_second() {
    let rig = Rig::new();
    let (first, second) = (Bookings::default(), Bookings::default());
    assert!(rig.books(1, "6MB/s", &first));
    assert!(!rig.books(2, "6MB/s", &second));
    let rows = rig.readout().reservations.into_iter();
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
    assert_eq!(rig.readout().booked_bytes_per_second, 9 * MB);
}

#[test]
fn files_and_reservations_book_the_same_capacity() {
    let rig = Rig::new();
    let (first, second) = (Bookings::default(), Bookings::default());
    assert!(rig.books(1, "6MB/s", &first));
    assert!(rig.set("other", "reserve=5MB/s").is_err());
    rig.set("other", "reserve=4MB/s").unwrap();
    assert!(!rig.books(2, "1MB/s", &second));
}
