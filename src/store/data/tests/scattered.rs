//! Scattered files are written anew without anybody asking, within bounds.

use super::*;

const TABLE_BYTES: u64 = 16 * MIB;

fn seeks(rig: &Rig, object: &Object) -> u64 {
    rig.run((rig.store).seeks_within(&rig.pass, object, &(0..TABLE_BYTES)))
}

fn updated_table(rig: &Rig) -> (Object, Vec<u8>) {
    let (table, content) = rig.table(TABLE_BYTES);
    rig.update(&table, &content, 4);
    assert!(seeks(rig, &table) > 2000);
    (table, content)
}

/// What the device is given to write in the next two minutes, in whole MiB.
fn mebibytes_written_unasked(rig: &Rig) -> u64 {
    rig.run(rig.store.checkpoint());
    let before = rig.devices[0].counts().written_bytes;
    rig.sleep(120 * SECOND);
    (rig.devices[0].counts().written_bytes - before) / MIB
}

#[test]
fn an_updated_table_is_written_anew_once_and_then_nothing_runs() {
    for format in Format::ALL {
        let rig = Rig::of(format, 256 * MIB);
        let (table, content) = updated_table(&rig);
        let attributes = table.status().attributes;
        assert_eq!(mebibytes_written_unasked(&rig), TABLE_BYTES / MIB);
        assert!(seeks(&rig, &table) <= 1);
        assert_eq!(table.status().attributes, attributes);
        assert!(rig.scan(&rig.pass, &table, 1 << 20) == content);
        rig.sleep(120 * SECOND);
        assert!(rig.runtime.is_idle());
    }
}

#[test]
fn the_extra_writes_stay_within_eight_times_the_overwrites() {
    let rig = Rig::new(256 * MIB);
    let (table, content) = rig.table(TABLE_BYTES);
    let round = |_| {
        rig.update(&table, &content, 32);
        mebibytes_written_unasked(&rig)
    };
    // A round overwrites half a MiB.
    assert_eq!(Vec::from_iter((0..8).map(round)), [0, 0, 0, 16].repeat(2));
}

#[test]
fn the_class_file_turns_it_off_also_for_what_is_waiting() {
    let rig = Rig::new(256 * MIB);
    let (table, content) = updated_table(&rig);
    rig.load("volume.defrag = false");
    rig.update(&table, &content, 4);
    rig.scan(&rig.pass, &table, 1 << 20);
    assert_eq!(mebibytes_written_unasked(&rig), 0);
    assert!(rig.runtime.is_idle());
}

#[test]
fn a_scan_finds_what_an_unmount_has_forgotten() {
    let rig = Rig::new(256 * MIB);
    let id = updated_table(&rig).0.id();
    let rig = rig.remounted();
    assert_eq!(mebibytes_written_unasked(&rig), 0);
    rig.scan(&rig.pass, &rig.object(id), 1 << 20);
    assert_eq!(mebibytes_written_unasked(&rig), TABLE_BYTES / MIB);
}

#[test]
fn a_table_that_is_never_left_alone_gets_its_turn_after_ten_minutes() {
    let rig = Rig::new(256 * MIB);
    let (table, content) = updated_table(&rig);
    let seeks_after = |seconds| {
        for _ in 0..seconds / 5 {
            rig.write(&table, 0, &content[..4096]);
            rig.sleep(5 * SECOND);
        }
        seeks(&rig, &table)
    };
    assert!(seeks_after(590) > 2000);
    assert!(seeks_after(20) <= 2);
}

#[test]
fn a_volume_without_room_to_spare_is_left_as_it_is() {
    let rig = Rig::new(64 * MIB);
    updated_table(&rig);
    assert_eq!(mebibytes_written_unasked(&rig), 0);
}

#[test]
fn the_users_of_a_table_do_not_wait_for_its_move() {
    let rig = Rig::new(256 * MIB);
    let (table, mut content) = updated_table(&rig);
    rig.load(SLOW_CLASS);
    let before = rig.devices[0].counts().written_bytes;
    rig.sleep(11 * SECOND);
    let mut commits = 0;
    while seeks(&rig, &table) > 2 * commits + 1 {
        let (started, offset) = (rig.runtime.now(), commits * 41 * BLOCK % TABLE_BYTES);
        content[offset as usize] ^= 1;
        rig.write(&table, offset, &content[offset as usize..][..4096]);
        rig.sync(&table);
        let took = rig.runtime.now() - started;
        // At the rate of `maintenance`, a region takes several seconds to read, and again to write.
        assert!(took < SECOND, "commit {commits} took {took} ns");
        commits += 1;
        rig.sleep(SECOND);
    }
    assert!(commits > 5, "the move was not slow");
    assert!(rig.devices[0].counts().written_bytes - before >= TABLE_BYTES / 2);
    assert!(rig.content(table.id()) == content);
}

#[test]
fn space_that_is_preallocated_after_a_table_does_not_keep_it_scattered() {
    let rig = Rig::new(1024 * MIB);
    let (table, content) = rig.table(4 * MIB);
    rig.preallocate(&table, 4 * MIB, 512 * MIB);
    rig.update(&table, &content, 2);
    assert_eq!(mebibytes_written_unasked(&rig), 4);
}

#[test]
fn a_small_cache_does_not_scatter_the_copy_over_short_holes() {
    let rig = Rig::new(256 * MIB);
    let files = [(); 40].map(|()| rig.table(MIB).0);
    let (table, _) = updated_table(&rig);
    for (index, file) in files.into_iter().enumerate() {
        if index % 2 == 0 {
            rig.unlink(&file);
        }
    }
    rig.free_blocks();
    rig.load("cache.size = '2MiB'");
    assert_eq!(mebibytes_written_unasked(&rig), TABLE_BYTES / MIB);
    assert!(seeks(&rig, &table) <= 2, "{}", seeks(&rig, &table));
}

#[test]
fn a_table_waits_while_the_volume_is_read_only() {
    let rig = Rig::new(256 * MIB);
    updated_table(&rig);
    rig.run(rig.store.make_read_only());
    rig.sleep(60 * SECOND);
    rig.run(rig.store.make_writable());
    assert_eq!(mebibytes_written_unasked(&rig), TABLE_BYTES / MIB);
}
