//! What keeps an old or a large volume fast.

use super::*;
use crate::config::{ClassId, Config};

/// Zeros take the simulation no memory.
fn stored(rig: &Rig, mebibytes: u64) -> Object {
    let object = rig.create();
    for index in 0..mebibytes {
        rig.write(&object, index * MIB, &vec![0; MIB as usize]);
    }
    rig.sync(&object);
    object
}

fn delete(rig: &Rig, object: Object) {
    rig.unlink(&object);
    drop(object);
    rig.run(rig.store.wait_for_reaper());
}

fn seeks(rig: &Rig, object: &Object) -> u64 {
    let bytes = 0..object.status().size;
    rig.run(rig.store.seeks_within(&rig.pass, object, &bytes))
}

#[test]
fn a_short_file_takes_a_short_hole_and_leaves_a_long_file_the_long_one() {
    let rig = Rig::new(128 * MIB);
    let [long, _, short, _] = [24, 1, 3, 1].map(|mebibytes| stored(&rig, mebibytes));
    stored(&rig, rig.store.usage().available_bytes / MIB - 4);
    delete(&rig, long);
    delete(&rig, short);
    rig.run(rig.store.checkpoint());
    let files = [3, 24].map(|mebibytes| stored(&rig, mebibytes));
    assert_eq!(files.map(|file| seeks(&rig, &file)), [0, 0]);
}

#[test]
fn classes_that_write_by_turns_each_write_in_one_run() {
    let rig = Rig::new(512 * MIB);
    let files = [ClassId::DEFAULT, ClassId::MAINTENANCE].map(|id| (Pass::of(id), rig.create()));
    for turn in 0..8 {
        for (pass, file) in &files {
            let payload = Payload::new(turn * 4 * MIB, &vec![0; 4 << 20]);
            rig.run(rig.store.write(pass, file, payload));
            rig.run(rig.store.sync(pass, file));
        }
    }
    assert_eq!(files.map(|(_, file)| seeks(&rig, &file)), [0, 0]);
}

#[test]
fn freed_space_comes_back_early_only_on_a_well_filled_volume() {
    let comes_back = |kept_mebibytes| {
        let rig = Rig::new(256 * MIB);
        stored(&rig, kept_mebibytes);
        let object = stored(&rig, 40);
        let free_blocks = rig.store.core.space.blocks().free;
        delete(&rig, object);
        rig.runtime.block_on(rig.runtime.sleep(SECOND));
        rig.store.core.space.blocks().free > free_blocks
    };
    assert_eq!([0, 100].map(comes_back), [false, true]);
}

#[test]
fn tree_nodes_borrow_the_cache_that_file_data_leaves() {
    let rig = Rig::new(512 * MIB);
    let config = Config::parse("[cache]\nsize = \"16MiB\"").unwrap();
    rig.store.governor().reconfigure(Arc::new(config)).unwrap();
    // Three to a node, which makes 44 MiB of nodes: more than fit without borrowing.
    let keys = || (0..8448u32).map(u32::to_be_bytes);
    for key in keys() {
        let mut transaction = rig.run(rig.store.begin(&rig.pass, Intent::Grow));
        transaction.put(ObjectId::ROOT, Table::Xattrs, &key, &[0; 4096]);
        rig.run(transaction.commit());
    }
    rig.run(rig.store.checkpoint());
    let reads_of_a_pass = || {
        let before = rig.devices[0].counts().reads;
        for key in keys().step_by(3) {
            rig.run(
                rig.store
                    .get(&rig.pass, ObjectId::ROOT, Table::Xattrs, &key),
            );
        }
        rig.devices[0].counts().reads - before
    };
    assert_eq!(reads_of_a_pass(), 0);
    rig.write(&rig.create(), 0, &vec![0; 6 << 20]);
    assert!(reads_of_a_pass() > 0);
}

#[test]
fn read_ahead_fetches_the_leaves_of_a_long_file_together() {
    let rig = Rig::new(256 * MIB);
    let id = stored(&rig, 120).id();
    let rig = rig.remounted();
    let (object, ahead) = (rig.object(id), ReadAhead::default());
    let read = |ahead, index| {
        rig.run(
            rig.store
                .read(&rig.pass, &object, ahead, index * MIB, 1 << 20),
        )
    };
    (0..3).for_each(|index| drop(read(Some(&ahead), index)));
    rig.runtime.block_on(rig.runtime.sleep(SECOND));
    let before = rig.devices[0].counts().reads;
    (2..12).for_each(|index| drop(read(None, index * 10)));
    assert_eq!(
        rig.devices[0].counts().reads - before,
        10,
        "data, and no leaf"
    );
}

#[test]
fn a_crowd_of_small_files_starts_for_the_device_before_it_has_aged() {
    let rig = Rig::new(256 * MIB);
    let dirty_blocks_after = |files| {
        (0..files).for_each(|_| rig.write(&rig.create(), 0, &[0; 4096]));
        rig.runtime.block_on(rig.runtime.sleep(SECOND));
        rig.store.governor().throttle().dirty_bytes() / 4096
    };
    assert_eq!([1000, 24].map(dirty_blocks_after), [1000, 512]);
}
