//! Reservations and the rates of files.

use super::rig::{FILE_BYTES, Rig, classes};
use super::work::{LARGE_FILE_BYTES, Work};
use crate::backend::settings::{READ_RATE, WRITE_RATE};
use crate::backend::{Allocation, Backend};
use crate::device::Model;
use crate::fs::{Inode, OpenFile};
use crate::qos::Direction;
use crate::runtime::SECOND;
use crate::testing::overrides::{set, unset};

#[test]
fn files_with_rates_keep_them_beside_greedy_readers_and_writers_of_their_class() {
    for policy in ["fair", "obis"] {
        let rig = Rig::new(Model::Hdd, &format!("scheduler.policy = '{policy}'"));
        let played = rig.rated(rig.file(FILE_BYTES), READ_RATE, "2MB/100ms");
        let recorded = rig.rated(rig.file(0), WRITE_RATE, "15MB/s");
        let (read, written) = (vec![rig.file(FILE_BYTES); 4], [(); 3].map(|()| rig.file(0)));
        rig.start("default", Work::Read, read);
        rig.start("default", Work::Append, written);
        let (player, recorder) = (
            rig.start("default", Work::Read, [played]),
            rig.start("default", Work::Append, [recorded]),
        );
        // `obis` takes 3 s to find its mode, and a file may be half a second behind at either end.
        rig.wait(4);
        let [player, recorder] = rig.rates([&player, &recorder], 20);
        assert!(
            (player / 20.0 - 1.0).abs() < 0.025 && (recorder / 15.0 - 1.0).abs() < 0.025,
            "{policy}: {player}, {recorder}"
        );
        assert!(
            rig.readout()
                .reservations
                .iter()
                .all(|reservation| reservation.met)
        );
    }
}

#[test]
fn files_keep_their_rates_on_the_drive_too() {
    for policy in ["fair", "obis"] {
        let class_file = format!("scheduler.policy = '{policy}'\ncache.size = '128MiB'");
        let rig = Rig::new(Model::Drive, &class_file);
        let played = rig.rated(rig.file(LARGE_FILE_BYTES), READ_RATE, "2MB/100ms");
        let recorded = rig.rated(rig.file(0), WRITE_RATE, "15MB/s");
        rig.start_together([("default", Work::Read, 4), ("default", Work::Write, 3)]);
        let player = rig.start("default", Work::Read, [played]);
        let recorder = rig.start("default", Work::Write, [recorded]);
        rig.wait(5);
        let [player, recorder] = rig.rates([&player, &recorder], 20);
        assert!(
            (player / 20.0 - 1.0).abs() < 0.025 && (recorder / 15.0 - 1.0).abs() < 0.025,
            "{policy}: {player}, {recorder}"
        );
    }
}

#[test]
fn a_file_with_a_low_rate_is_not_read_far_ahead() {
    let rig = Rig::new(Model::Hdd, "class.slow.limit = '1MB/s'");
    let file = rig.rated(rig.file(FILE_BYTES), READ_RATE, "1MB/s");
    let read = rig.start("slow", Work::Read, [file]);
    let before = rig.readout().devices[0].read_bytes;
    rig.wait(10);
    let read = read.take(rig.runtime.now(), 10 * SECOND).bytes();
    let ahead = rig.readout().devices[0].read_bytes - before - read;
    assert!(ahead <= 2 << 20, "{ahead}");
}

const ROOM_FOR_40: &str =
    "scheduler.capacity = '40MB/s'\nclass.a.reserve = '10MB/s'\nclass.b.limit = '35MB/s'";

#[test]
fn a_reservation_made_at_run_time_is_admitted_survives_a_reload_and_ends() {
    let rig = Rig::new(Model::Hdd, ROOM_FOR_40);
    let governor = rig.fs.store().governor();
    let booked = || rig.readout().booked_bytes_per_second / 1_000_000;
    let refusal = |class, rate: u64| {
        let ruling = set(governor, class, &format!("reserve={rate}MB/s"), None);
        ruling.unwrap_err().to_string()
    };
    assert!(
        refusal("b", 31)
            .contains("31MB/s, but 10MB/s of the capacity of 40MB/s is booked and 30MB/s is free")
    );
    assert!(refusal("b", 36).contains("above the limit of 35MB/s"));
    assert!(refusal("defualt", 1).contains("did you mean `default`?"));
    let warnings = set(governor, "b", "reserve=30MB/s", Some(10 * SECOND));
    assert!(warnings.unwrap().is_empty());
    assert!(rig.reload(&ROOM_FOR_40.replace("10MB", "11MB")).is_err());
    rig.reload(&ROOM_FOR_40.replace("10MB", "5MB")).unwrap();
    rig.wait(9);
    assert_eq!(booked(), 35);
    rig.wait(2);
    assert_eq!(booked(), 5);
    set(governor, "a", "reserve=40MB/s", None).unwrap();
    unset(governor, "a", "reserve").unwrap();
    assert_eq!(booked(), 5);
    let refusal = unset(governor, "a", "reserve").unwrap_err();
    assert!(refusal.to_string().contains("class file"));
}

#[test]
fn a_volume_with_no_capacity_refuses_reservations_unless_admission_only_advises() {
    let refusal = Rig::pool(&[Model::Hdd], classes("class.a.reserve = '1MB/s'"))
        .err()
        .unwrap();
    assert!(refusal.to_string().contains("qosfs profile"));
    let rig = Rig::new(
        Model::Hdd,
        "scheduler.admission = 'advise'\nclass.a.reserve = '1MB/s'",
    );
    let warnings = set(rig.fs.store().governor(), "a", "reserve=2MB/s", None);
    assert!(warnings.unwrap()[0].contains("qosfs profile"));
}

#[test]
fn a_file_is_booked_once_while_it_is_open_and_only_within_what_its_class_is_allowed() {
    let rig = Rig::new(Model::Hdd, ROOM_FOR_40);
    let open = |class, inode: &Inode| {
        let (file, pass) = (OpenFile::new(inode.clone()), rig.pass(class));
        let booked =
            rig.runtime
                .block_on(rig.fs.contents.booked_pass(&pass, &file, Direction::Read));
        (booked.unwrap().read_rate.is_some(), file)
    };
    let [first, second] = [(); 2].map(|()| rig.rated(rig.file(0), READ_RATE, "20MB/s"));
    assert!(!open("a", &first).0, "above the reservation of its class");
    let handles = [open("b", &first), open("b", &first)];
    assert!(handles.iter().all(|(has_rate, _)| *has_rate));
    assert_eq!(rig.readout().booked_bytes_per_second, 30_000_000);
    assert!(!open("default", &second).0, "above the capacity");
    drop(handles);
    assert!(open("default", &second).0);
    assert_eq!(rig.readout().booked_bytes_per_second, 10_000_000);
}

#[test]
fn fallocate_puts_a_write_rate_to_admission_control_as_a_write_does() {
    let rig = Rig::new(Model::Hdd, ROOM_FOR_40);
    let file = OpenFile::new(rig.rated(rig.file(FILE_BYTES), WRITE_RATE, "20MB/s"));
    let pass = rig.pass("b");
    let punch = rig.fs.allocate(&pass, &file, 1, 9000, Allocation::Punch);
    rig.runtime.block_on(punch).unwrap();
    assert_eq!(rig.readout().booked_bytes_per_second, 30_000_000);
}

#[test]
fn the_stats_tell_a_missed_reservation_from_one_that_is_met_or_unused() {
    let class_file = |rate| {
        format!(
            "scheduler.capacity = '1GB/s'\nclass.idle.reserve = '5MB/s'\nclass.a = {{ weight = 1, reserve = '{rate}' }}"
        )
    };
    let rig = Rig::new(Model::Hdd, &class_file("30MB/s"));
    let (reserved, _) = (rig.writers("a", 1), rig.writers("default", 1));
    let states = || -> Vec<_> {
        let reservations = rig.readout().reservations.into_iter();
        reservations
            .map(|reserved| (reserved.class, reserved.met, reserved.missed_seconds > 1.0))
            .collect()
    };
    // Long enough that one wave more or less in the cache does not count.
    let [rate] = rig.rates([&reserved], 12);
    assert!((rate / 30.0 - 1.0).abs() < 0.05, "{rate}");
    assert!(
        states()
            .iter()
            .all(|(_, is_met, was_missed)| *is_met && !was_missed)
    );
    rig.reload(&class_file("300MB/s")).unwrap();
    rig.wait(3);
    assert!(
        states().contains(&("a".into(), false, true))
            && states().contains(&("idle".into(), true, false)),
        "{:?}",
        rig.readout().reservations
    );
}
