//! Structures whose checksums are right and whose contents are wrong.

use super::*;

#[test]
fn wrong_bookkeeping_is_put_right_without_loss() {
    type Fault = fn(&mut Record, ObjectId, &Extent);
    let faults: [(Fault, &str); 8] = [
        (
            |record, _, _| record.mark_used(&Address(9000).span(3)),
            "12288 bytes are recorded as used",
        ),
        (
            |record, _, extent| record.mark_free(&extent.span().unwrap()),
            "in use, and recorded as free",
        ),
        (|record, _, _| record.count(1, 0), "totals"),
        (|record, _, _| record.count(0, 5), "totals"),
        (
            |record, file, _| record.put(&key::chore(file), &[]),
            "wrongly in the volume's list",
        ),
        (
            |record, file, _| record.put(&key::fast_object(ClassKey(1), file), &[]),
            "wrongly in the volume's list",
        ),
        (
            |record, _, _| record.put(&key::fast_use(ClassKey(1)), &[1; 8]),
            "fast tier",
        ),
        (
            |record, file, _| record.put(&key::item(file, 99, b"?"), &[]),
            "of no known kind",
        ),
    ];
    for (fault, expected) in faults {
        let (rig, files) = populated();
        let extent = first_extent(&rig, files[0]);
        tamper(&rig, |record| fault(record, files[0], &extent));
        rig.run(rig.store.close());
        assert_intact(&finds_and_repairs(&rig, &[expected]), files);
    }
}

#[test]
fn a_wrong_record_is_made_to_agree_with_the_extents() {
    type Fault = fn(&mut crate::store::layout::object::ObjectRecord);
    let faults: [(Fault, &str); 3] = [
        (|record| record.blocks -= 1, "count of blocks"),
        (|record| record.size = 1, "data past its size"),
        (
            |record| record.trimming = true,
            "missing from the volume's list",
        ),
    ];
    for (fault, expected) in faults {
        let (rig, files) = populated();
        let mut changed = rig.object(files[0]).resident.state.lock().record;
        fault(&mut changed);
        tamper(&rig, |record| {
            record.put(&key::record(files[0]), &changed.encode())
        });
        rig.run(rig.store.close());
        assert_intact(&finds_and_repairs(&rig, &[expected]), files);
    }
}

#[test]
fn a_wrong_summary_or_count_of_nodes_is_found() {
    let (rig, files) = populated();
    rig.run(async {
        let mut superblock = rig.store.core.journal.checkpoints.lock().await;
        let payers = Default::default();
        let mut writer = crate::store::journal::CheckpointWriter::new(
            &rig.store.core.env,
            &rig.store.core.space,
            &payers,
        );
        let edits = [(group::page_key(0).into(), None)].into();
        superblock.space = rebuild(
            &rig.store.core.space.tree,
            superblock.space,
            &edits,
            &mut writer,
        )
        .await?;
        superblock.nodes += 1;
        writer.finish().await?;
        superblocks::write(&rig.store.core.env.pool, TAG, &superblock).await
    });
    kill(&rig);
    assert_intact(
        &finds_and_repairs(&rig, &["summary of the free space", "count of tree nodes"]),
        files,
    );
}

#[test]
fn a_lost_record_leaves_the_data() {
    let (rig, files) = populated();
    tamper(&rig, |record| record.put(&key::record(files[0]), b"short"));
    rig.run(rig.store.close());
    assert_intact(
        &finds_and_repairs(
            &rig,
            &["its record is lost", "class `default` is miscounted"],
        ),
        files,
    );
}

#[test]
fn an_extent_outside_the_volume_or_over_another_is_cut_away() {
    let (rig, files) = populated();
    let (mut outside, first) = (first_extent(&rig, files[0]), first_extent(&rig, files[1]));
    outside.data.as_mut().unwrap().address = Address(LOG_START_BLOCK);
    let overlapping = Extent::promising(first.blocks.end - 1..first.blocks.end + 1);
    tamper(&rig, |record| {
        record.put(
            &key::extent(files[0], outside.blocks.end),
            &outside.encode(),
        );
        record.put(
            &key::extent(files[1], overlapping.blocks.end),
            &overlapping.encode(),
        );
    });
    rig.run(rig.store.close());
    let expected = [
        "outside the volume",
        "extents of 1048576 bytes are lost",
        "overlap",
        "overlap",
        "class `default` is miscounted",
        "totals",
        "recorded as used",
    ];
    let repaired = finds_and_repairs(&rig, &expected);
    let content = repaired.content(files[0]);
    assert!(content[..1 << 20] == [0; 1 << 20] && content[1 << 20..] == data_of(0)[1 << 20..]);
}

#[test]
fn files_that_share_blocks_each_get_their_own() {
    let (rig, files) = populated();
    let shared = first_extent(&rig, files[0]);
    tamper(&rig, |record| {
        record.put(&key::extent(files[1], shared.blocks.end), &shared.encode())
    });
    rig.run(rig.store.close());
    let repaired = finds_and_repairs(
        &rig,
        &["blocks that something else has too", "recorded as used"],
    );
    assert!(
        !first_extent(&repaired, files[1])
            .span()
            .unwrap()
            .contains(&shared.span().unwrap().start)
    );
    assert!(repaired.content(files[0]) == data_of(0));
    assert!(repaired.content(files[1])[..1 << 20] == data_of(0)[..1 << 20]);
}

#[test]
fn one_repair_mends_items_with_any_bytes_changed() {
    let (mut rng, mut damaged_rounds) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..30 {
        let rig = Rig::new(16 * MIB);
        for len in [1, 5000, 20_000] {
            let object = rig.create();
            rig.write(&object, rng.u64(..MIB), &noise(&mut rng, len));
            rig.run(rig.store.allocate(
                &rig.pass,
                &object,
                2 * MIB,
                9000,
                Allocation::Reserve { keep_size: true },
            ));
            rig.sync(&object);
        }
        let items = rig.run(rig.store.core.journal.index.scan(
            rig.pass.class,
            &key::all_keys(),
            99,
        ));
        tamper(&rig, |record| {
            for _ in 0..3 {
                let (key, value) = &items[rng.usize(..items.len())];
                let (mut key, mut value) = (key.to_vec(), value.to_vec());
                // The first byte of a key could make an id that replay refuses.
                let bytes = if rng.bool() {
                    &mut key[1..]
                } else {
                    &mut value[..]
                };
                bytes[rng.usize(..bytes.len())] ^= 1 << rng.u8(..8);
                record.put(&key, &value);
            }
        });
        rig.run(rig.store.sync_all(&rig.pass));
        kill(&rig);
        damaged_rounds += usize::from(!try_survey(&rig, true).unwrap().is_empty());
        let left = try_survey(&rig, false).unwrap();
        assert!(
            left.iter()
                .all(|problem| problem.repair == Repair::Impossible),
            "{left:#?}"
        );
    }
    assert!(damaged_rounds > 20);
}
