//! What a sequential reader asks of the device.

use super::*;
use crate::device::Faults;

fn unbuffered() -> Pass {
    Pass {
        is_unbuffered: true,
        ..Pass::default()
    }
}

/// The number of the device's reads during `work`, and their bytes.
fn reads_of(rig: &Rig, work: impl FnOnce()) -> (u64, u64) {
    let before = rig.devices[0].counts();
    work();
    let after = rig.devices[0].counts();
    (
        after.reads - before.reads,
        after.read_bytes - before.read_bytes,
    )
}

#[test]
fn a_scan_of_thousands_of_extents_takes_a_few_reads_for_each_mebibyte() {
    let rig = Rig::new(128 * MIB);
    let (table, content) = rig.table(16 * MIB);
    rig.update(&table, &content, 4);
    let (reads, bytes) = reads_of(&rig, || {
        assert!(rig.scan(&rig.pass, &table, 128 << 10) == content);
    });
    assert!(reads <= 64 && bytes <= 20 * MIB, "{reads} of {bytes} bytes");
}

#[test]
fn a_bad_sector_in_a_gap_fails_no_read() {
    let rig = Rig::new(128 * MIB);
    let (table, content) = rig.table(4 * MIB);
    let bad_sector = |block| {
        let offset = place_of(&rig, &table, block).start.byte_offset();
        offset..offset + 512
    };
    let unreadable = [4, 800].map(bad_sector).into();
    rig.update(&table, &content, 4);
    rig.devices[0].set_faults(Faults {
        unreadable,
        ..Faults::default()
    });
    assert!(rig.scan(&rig.pass, &table, 128 << 10) == content);
    assert!(rig.store.devices()[0].errors > 0, "no gap was read");
}

#[test]
fn small_reads_past_the_page_cache_are_served_from_read_ahead() {
    let rig = Rig::new(128 * MIB);
    let (file, content) = rig.table(8 * MIB);
    let pass = unbuffered();
    // The size of tar's records, which is no multiple of a block.
    let (reads, bytes) = reads_of(&rig, || assert!(rig.scan(&pass, &file, 10_240) == content));
    assert!(reads <= 16 && bytes == 8 * MIB, "{reads} of {bytes} bytes");
}

#[test]
fn random_reads_past_the_page_cache_fetch_only_what_they_ask_for() {
    let rig = Rig::new(128 * MIB);
    let ((file, _), ahead) = (rig.table(8 * MIB), ReadAhead::default());
    let pass = unbuffered();
    let read = |block| (rig.store).read(&pass, &file, Some(&ahead), block * BLOCK, 4096);
    let blocks = [900, 17, 1500, 300];
    let reads = reads_of(&rig, || _ = blocks.map(|block| rig.run(read(block))));
    assert_eq!(reads, (4, 4 * BLOCK));
}
