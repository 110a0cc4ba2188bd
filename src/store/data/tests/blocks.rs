//! The blocks and times that `stat` shows, with ext4 as the reference.

use std::collections::BTreeSet;

use super::*;
use crate::store::blocks::blocks_of;

#[test]
fn a_dirty_block_over_a_stored_one_counts_once() {
    let rig = Rig::new(64 * MIB);
    let object = rig.create();
    rig.run(rig.store.truncate(&rig.pass, &object, 16 * MIB));
    for _ in 0..2 {
        rig.write(&object, MIB, &vec![1; 512 << 10]);
        assert_eq!(object.status().blocks, 128);
        rig.sync(&object);
        assert_eq!(object.status().blocks, 128);
    }
}

#[test]
fn the_count_of_blocks_and_the_free_space_are_right_at_every_moment() {
    for seed in 0..4 {
        let mut rig = Rig::pool(seed, &[(64 * MIB, Tier::Slow)]);
        let (mut rng, id) = (fastrand::Rng::with_seed(seed), rig.create().id());
        rig.run(rig.store.checkpoint());
        let (mut model, free_at_first) = (BTreeSet::new(), rig.available_bytes());
        for step in 0..400 {
            let (store, pass, object) = (&rig.store, &rig.pass, rig.object(id));
            let (size, unit) = (object.status().size, [1, BLOCK][rng.usize(..2)]);
            let longest = [3 * BLOCK, MIB][rng.usize(..2)];
            let (offset, len) = (
                rng.u64(..3 * MIB) / unit * unit,
                rng.u64(1..longest).next_multiple_of(unit),
            );
            let blocks = blocks_of(&(offset..offset + len));
            match rng.u8(..12) {
                0 => {
                    rig.run(store.truncate(pass, &object, offset));
                    model.retain(|block| offset > size || *block < offset.div_ceil(BLOCK));
                }
                1 | 2 => {
                    rig.run(store.allocate(pass, &object, offset, len, Allocation::Punch));
                    let end = if offset + len < size {
                        (offset + len) / BLOCK
                    } else {
                        size.div_ceil(BLOCK)
                    };
                    model.retain(|block| !(offset.div_ceil(BLOCK)..end).contains(block));
                }
                3 => {
                    rig.run(store.allocate(
                        pass,
                        &object,
                        offset,
                        len,
                        Allocation::Reserve {
                            keep_size: rng.bool(),
                        },
                    ));
                    model.extend(blocks);
                }
                4 => {
                    rig.run(store.allocate(
                        pass,
                        &object,
                        offset,
                        len,
                        Allocation::Zero {
                            keep_size: rng.bool(),
                        },
                    ));
                    model.extend(blocks);
                }
                5 => rig.run(store.rewrite(pass, &object, offset, len)),
                6 => rig.sync(&object),
                7 => rig.sleep(3 * SECOND + rng.u64(..100_000)),
                8 if step % 4 == 0 => rig = rig.remounted(),
                _ => {
                    rig.write(&object, offset, &vec![1; len as usize]);
                    model.extend(blocks);
                }
            }
            let blocks = rig.object(id).status().blocks;
            assert_eq!(blocks, model.len() as u64, "seed {seed}, step {step}");
            let taken = (free_at_first - rig.available_bytes()) / BLOCK;
            assert!(
                (blocks..=blocks + 1).contains(&taken),
                "{taken} for {blocks}"
            );
        }
    }
}

#[test]
fn every_way_to_allocate_moves_both_times() {
    let rig = Rig::new(64 * MIB);
    let (store, pass, object) = (&rig.store, &rig.pass, rig.create());
    rig.write(&object, 0, &[1; 8192]);
    let moves_times = |change: &dyn Fn()| {
        rig.sleep(MILLISECOND);
        let earliest = store.now();
        change();
        let attributes = object.status().attributes;
        attributes.modified >= earliest && attributes.changed >= earliest
    };
    assert!(moves_times(&|| rig.run(store.allocate(
        pass,
        &object,
        0,
        1,
        Allocation::Reserve { keep_size: true }
    ))));
    assert!(moves_times(&|| rig.run(store.allocate(
        pass,
        &object,
        MIB,
        MIB,
        Allocation::Punch
    ))));
    assert!(moves_times(&|| rig.run(store.truncate(pass, &object, 8192))));
}

#[test]
fn an_unaligned_commit_costs_one_flush_and_a_second_sync_none() {
    let rig = Rig::new(64 * MIB);
    let object = rig.create();
    rig.write(&object, 0, &vec![1; MIB as usize]);
    rig.sync(&object);
    let flushes = || rig.devices[0].counts().flushes;
    let before = flushes();
    // As the kernel cuts it up.
    for (offset, len) in [(1000, 3096), (4096, 8192), (12_288, 100)] {
        rig.write(&object, offset, &vec![2; len]);
    }
    for _ in 0..2 {
        rig.sync(&object);
        assert_eq!(flushes() - before, 1);
    }
}
