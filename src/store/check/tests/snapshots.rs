//! What is kept for snapshots and for the classes' usage, with right checksums and wrong contents.

use super::*;
use crate::store::layout::era::Era;
use crate::store::layout::past::{self, Clock, Lifetime, SnapshotRecord};
use crate::store::layout::usage::Usage;

const LIFETIME: Lifetime = Lifetime {
    last: Era(0),
    first: Era(0),
};

/// The first block of the first file is in the snapshot alone.
fn with_snapshot() -> (Rig, [ObjectId; 2], Vec<u8>) {
    let (rig, files) = populated();
    rig.run(rig.store.take_snapshot(b"then"));
    rig.write(&rig.object(files[0]), 0, &data_of(0)[..BLOCK as usize]);
    rig.sync(&rig.object(files[0]));
    (rig, files, key::extent(files[0], 1))
}

#[test]
fn wrong_lists_and_counts_are_put_right_without_loss() {
    type Fault = fn(&mut Record, &[u8]);
    const LIST: &str = "list of what snapshots hold";
    let faults: [(Fault, &str); 7] = [
        (
            |record, held| record.delete(&past::listing_key(held, LIFETIME)),
            LIST,
        ),
        (
            |record, _| record.put(&past::sum_key(LIFETIME, 1), &[1; 8]),
            LIST,
        ),
        (
            |record, _| record.put(&past::held_from(LIFETIME), &[]),
            LIST,
        ),
        (
            |record, _| record.delete(&Clock::key()),
            "totals for snapshots",
        ),
        (
            |record, _| record.put(&Clock::key(), b"short"),
            "totals for snapshots",
        ),
        (
            |record, _| record.delete(&Usage::key(ClassKey::named("default"))),
            "a class is miscounted",
        ),
        (
            |record, _| record.put(&Usage::key(ClassKey(1)), b"short"),
            "usage",
        ),
    ];
    for (fault, expected) in faults {
        let (rig, files, held) = with_snapshot();
        tamper(&rig, |record| fault(record, &held));
        rig.run(rig.store.close());
        let repaired = finds_and_repairs(&rig, &[expected]);
        assert_intact(&repaired, files);
        let snapshot = &repaired.store.snapshots()[0];
        assert_intact(
            &repaired,
            files.map(|file| past::beside(snapshot.root, file)),
        );
        assert_eq!(
            repaired.run(repaired.store.exclusive_bytes(&rig.pass, snapshot)),
            BLOCK
        );
    }
}

#[test]
fn a_snapshot_that_has_lost_an_item_is_named() {
    let (rig, files, held) = with_snapshot();
    tamper(&rig, |record| {
        record.delete(&past::past_key(&held, LIFETIME))
    });
    rig.run(rig.store.close());
    let expected = [
        "snapshot `then` has lost",
        "list of what",
        "totals for snapshots",
        "recorded as used",
    ];
    assert_intact(&finds_and_repairs(&rig, &expected), files);
}

#[test]
fn what_a_lost_snapshot_held_is_freed_and_a_volume_takes_no_changes_before_that() {
    let (rig, files, _) = with_snapshot();
    tamper(&rig, |record| {
        record.put(&SnapshotRecord::key(Era(0)), b"short")
    });
    let rig = rig.remounted();
    let refused = rig.try_write(&rig.object(files[0]), 0, b"x");
    assert!(matches!(refused, Err(Error::ReadOnly(why)) if why.contains("fsck --repair")));
    rig.run(rig.store.close());
    let expected = [
        "record of a snapshot",
        "snapshot is lost: 2",
        "list of what",
        "totals for snapshots",
        "recorded as used",
    ];
    assert_intact(&finds_and_repairs(&rig, &expected), files);
}

#[test]
fn a_snapshot_gets_its_own_copy_of_a_block_that_a_file_has_too() {
    let (rig, files, held) = with_snapshot();
    let shared = first_extent(&rig, files[0]).born_in(Era(0));
    tamper(&rig, |record| {
        record.put(&past::past_key(&held, LIFETIME), &shared.encode())
    });
    rig.run(rig.store.close());
    let repaired = finds_and_repairs(&rig, &["something else has too", "recorded as used"]);
    let root = repaired.store.snapshots()[0].root;
    assert_intact(&repaired, files.map(|file| past::beside(root, file)));
}
