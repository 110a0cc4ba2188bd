use std::collections::BTreeMap;

use super::*;
use crate::store::layout::node::CAPACITY_BYTES;

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

fn edit(rig: &Rig, model: &mut Model, rng: &mut fastrand::Rng, delete_percent: u32) {
    let mut transaction = rig.run(rig.store.begin(&rig.pass, Intent::Grow));
    let first = rng.u32(..4000);
    for number in first..first + rng.u32(1..120) {
        // Long keys make the tree three levels deep with few items.
        let key = [&number.to_be_bytes()[..], &[7; 250]].concat();
        if rng.u32(..100) < delete_percent {
            transaction.delete(ObjectId::ROOT, Table::Names, &key);
            model.remove(&key);
        } else {
            let len = if rng.u8(..20) == 0 {
                MAX_ITEM_VALUE_BYTES
            } else {
                rng.usize(..300)
            };
            let value = noise(rng, len);
            transaction.put(ObjectId::ROOT, Table::Names, &key, &value);
            model.insert(key, value);
        }
    }
    rig.run(transaction.commit());
}

fn assert_scan(rig: &Rig, model: &Model, from: &[u8], limit: usize) {
    let found = rig.run(
        rig.store
            .scan(&rig.pass, ObjectId::ROOT, Table::Names, from, limit),
    );
    let expected = model
        .range(from.to_vec()..)
        .take(limit)
        .map(|(key, value)| (&key[..], &value[..]));
    assert!(
        found
            .iter()
            .map(|(key, value)| (&key[..], &value[..]))
            .eq(expected)
    );
}

#[test]
fn items_agree_with_a_map_as_the_tree_grows_and_shrinks() {
    let (mut rig, mut model, mut rng) = (
        Rig::new(128 * MIB),
        Model::new(),
        fastrand::Rng::with_seed(1),
    );
    let free_at_first = rig.free_blocks();
    for round in 0..600 {
        edit(
            &rig,
            &mut model,
            &mut rng,
            if round < 250 { 10 } else { 100 },
        );
        assert_scan(
            &rig,
            &model,
            &rng.u32(..4000).to_be_bytes(),
            rng.usize(1..50),
        );
        match rng.u8(..40) {
            0 => rig = rig.remounted(),
            1 => {
                rig.run(rig.store.sync_all(&rig.pass));
                rig = rig.after_power_cut(round);
                assert_scan(&rig, &model, &[], usize::MAX);
            }
            2..10 => rig.run(rig.store.checkpoint()),
            _ => {}
        }
    }
    let mut transaction = rig.run(rig.store.begin(&rig.pass, Intent::Keep));
    model
        .keys()
        .for_each(|key| transaction.delete(ObjectId::ROOT, Table::Names, key));
    rig.run(transaction.commit());
    assert_eq!(rig.free_blocks(), free_at_first);
    assert_eq!(rig.remounted().free_blocks(), free_at_first);
}

#[test]
fn a_look_up_reads_one_path_of_the_tree() {
    let (rig, mut model, mut rng) = (
        Rig::new(128 * MIB),
        Model::new(),
        fastrand::Rng::with_seed(2),
    );
    (0..200).for_each(|_| edit(&rig, &mut model, &mut rng, 0));
    let rig = rig.remounted();
    rig.run(rig.store.wait_for_reaper());
    let before = rig.devices[0].counts().reads;
    let (key, value) = model.pop_last().unwrap();
    assert_eq!(
        rig.run(rig.store.get(&rig.pass, ObjectId::ROOT, Table::Names, &key))
            .unwrap(),
        value
    );
    // The root was read at the mount.
    assert_eq!(rig.devices[0].counts().reads - before, 2);
}

#[test]
fn nodes_stay_two_thirds_full_and_the_bytes_of_their_items_are_counted() {
    let (rig, mut rng) = (Rig::new(128 * MIB), fastrand::Rng::with_seed(0));
    let mut keys = std::collections::BTreeSet::new();
    let root_bytes = rig.store.core.journal.checkpoints.item_bytes();
    // Appends, and then a few edits to a checkpoint, so that most leaves split or shrink alone.
    for round in 0..400u32 {
        let mut transaction = rig.run(rig.store.begin(&rig.pass, Intent::Grow));
        let first = if round < 100 {
            round * 40
        } else {
            rng.u32(..4000)
        };
        let is_delete = round >= 100 && rng.bool();
        for number in (first..first + 40).filter(|number| round >= 100 || number % 2 == 0) {
            let key = number.to_be_bytes();
            if is_delete {
                transaction.delete(ObjectId::ROOT, Table::Names, &key);
                keys.remove(&key);
            } else {
                transaction.put(ObjectId::ROOT, Table::Names, &key, &[0; 183]);
                keys.insert(key);
            }
        }
        rig.run(transaction.commit());
        rig.run(rig.store.checkpoint());
        let bytes = root_bytes + 200 * keys.len() as u64;
        assert_eq!(rig.store.core.journal.checkpoints.item_bytes(), bytes);
        // Besides the last leaf, the root, and the space tree.
        let leaves = rig.store.core.journal.checkpoints.nodes().saturating_sub(3);
        assert!(
            leaves * CAPACITY_BYTES as u64 * 2 / 3 <= bytes,
            "{leaves} in round {round}"
        );
    }
}
