use super::*;
use crate::runtime::SECOND;

const SPAN_BYTES: usize = 3 << 20;

fn change_at_random(rig: &Rig, object: &Object, model: &mut Vec<u8>, rng: &mut fastrand::Rng) {
    let (store, pass) = (&rig.store, &rig.pass);
    let longest = [100, 10_000, 100_000, 1_500_000][rng.usize(..4)];
    let (start, len) = (rng.usize(..SPAN_BYTES), rng.usize(1..longest));
    let (offset, end) = (start as u64, start + len);
    match rng.u8(..13) {
        0 => {
            rig.run(store.truncate(pass, object, offset));
            model.resize(start, 0);
        }
        1 => {
            rig.run(store.allocate(pass, object, offset, len as u64, Allocation::Punch));
            model
                .iter_mut()
                .take(end)
                .skip(start)
                .for_each(|byte| *byte = 0);
        }
        2 => {
            let keep_size = rng.bool();
            rig.run(store.allocate(
                pass,
                object,
                offset,
                len as u64,
                Allocation::Reserve { keep_size },
            ));
            model.resize(
                if keep_size {
                    model.len()
                } else {
                    model.len().max(end)
                },
                0,
            );
        }
        12 => {
            rig.run(store.allocate(
                pass,
                object,
                offset,
                len as u64,
                Allocation::Zero { keep_size: false },
            ));
            model.resize(model.len().max(end), 0);
            model[start..end].fill(0);
        }
        3 => rig.run(store.rewrite(pass, object, offset, len as u64)),
        4 => rig
            .runtime
            .block_on(rig.runtime.sleep(rng.u64(..4 * SECOND))),
        _ => {
            let data = noise(rng, len);
            rig.write(object, offset, &data);
            model.resize(model.len().max(end), 0);
            model[start..end].copy_from_slice(&data);
        }
    }
}

#[test]
fn content_agrees_with_a_vector_across_power_cuts_and_leaks_nothing() {
    for seed in 0..3 {
        let (mut rig, mut model, mut rng) = (
            Rig::pool(seed, &[(64 * MIB, Tier::Slow)]),
            Vec::new(),
            fastrand::Rng::with_seed(seed),
        );
        let free_at_first = rig.free_blocks();
        let id = rig.create().id();
        for round in 0..300 {
            change_at_random(&rig, &rig.object(id), &mut model, &mut rng);
            if rng.u8(..6) == 0 {
                rig.sync(&rig.object(id));
                if rng.u8(..3) == 0 {
                    rig = rig.after_power_cut(round);
                }
            }
            assert!(rig.content(id) == model, "seed {seed}, round {round}");
        }
        rig.unlink(&rig.object(id));
        assert_eq!(rig.free_blocks(), free_at_first);
        assert_eq!(
            rig.store.core.journal.index.view().totals.promised_blocks,
            0
        );
    }
}

#[test]
fn unsynced_data_is_durable_within_five_seconds() {
    let rig = Rig::new(64 * MIB);
    let object = rig.create();
    rig.write(&object, 0, b"left alone");
    rig.runtime.block_on(rig.runtime.sleep(5 * SECOND));
    assert_eq!(
        rig.after_power_cut(0).content(object.id()),
        &b"left alone"[..]
    );
}

#[test]
fn a_small_commit_costs_one_write_and_one_flush() {
    let rig = Rig::new(64 * MIB);
    let object = rig.create();
    let before = rig.devices[0].counts();
    for index in 0..10 {
        rig.write(&object, index * 4096, &[1; 4096]);
        rig.sync(&object);
    }
    let after = rig.devices[0].counts();
    assert_eq!(
        (after.writes - before.writes, after.flushes - before.flushes),
        (10, 10)
    );
}

#[test]
fn a_sync_leaves_other_objects_data_in_the_cache() {
    let rig = Rig::new(64 * MIB);
    let (bulk, small) = (rig.create(), rig.create());
    rig.write(&bulk, 0, &vec![1; 4 << 20]);
    rig.write(&small, 0, b"commit");
    let before = rig.devices[0].counts().written_bytes;
    rig.sync(&small);
    assert_eq!(rig.devices[0].counts().written_bytes - before, 8192);
}

#[test]
fn a_sequential_reader_reads_each_block_once_in_long_requests() {
    let rig = Rig::new(128 * MIB);
    let (object, data) = (
        rig.create(),
        noise(&mut fastrand::Rng::with_seed(0), 32 << 20),
    );
    rig.write(&object, 0, &data);
    let rig = rig.remounted();
    let (object, ahead) = (rig.object(object.id()), ReadAhead::default());
    let before = rig.devices[0].counts();
    for (index, expected) in data.chunks(128 << 10).enumerate() {
        let read = rig.store.read(
            &rig.pass,
            &object,
            Some(&ahead),
            (index as u64) << 17,
            expected.len(),
        );
        assert!(rig.run(read) == expected);
    }
    let after = rig.devices[0].counts();
    assert!(after.read_bytes - before.read_bytes < 33 * MIB);
    assert!(after.reads - before.reads < 60);
}

#[test]
fn holes_and_data_are_found_whether_dirty_or_stored() {
    let rig = Rig::new(64 * MIB);
    let (store, pass, object) = (&rig.store, &rig.pass, rig.create());
    rig.run(store.allocate(
        pass,
        &object,
        0,
        8 * MIB,
        Allocation::Reserve { keep_size: false },
    ));
    rig.write(&object, MIB, &[1; 8192]);
    rig.sync(&object);
    rig.write(&object, MIB + 8192, &[1; 10]);
    assert_eq!(rig.run(store.seek_data(pass, &object, 5)), Some(MIB));
    assert_eq!(
        rig.run(store.seek_hole(pass, &object, MIB + 1)),
        Some(MIB + 12288)
    );
    assert_eq!(rig.run(store.seek_data(pass, &object, 2 * MIB)), None);
    assert_eq!(rig.run(store.seek_hole(pass, &object, 8 * MIB)), None);
}

#[test]
fn the_last_byte_of_the_largest_object_can_be_written() {
    let rig = Rig::new(64 * MIB);
    let object = rig.create();
    rig.write(&object, MAX_OBJECT_BYTES - 1, b"z");
    assert!(matches!(
        rig.try_write(&object, MAX_OBJECT_BYTES, b"z"),
        Err(Error::TooLarge)
    ));
    let rig = rig.remounted();
    assert_eq!(
        rig.run(rig.store.read(
            &rig.pass,
            &rig.object(object.id()),
            None,
            MAX_OBJECT_BYTES - 2,
            9
        )),
        &b"\0z"[..]
    );
}
