//! Damage that a device or a crash does.

use super::*;

#[test]
fn a_crashed_volume_is_sound_and_a_repair_keeps_what_only_its_log_has() {
    let (rig, files) = populated();
    let (small, unlinked) = (rig.create(), rig.object(files[1]));
    rig.write(&small, 0, b"rides in the log");
    rig.run(rig.store.allocate(
        &rig.pass,
        &small,
        MIB,
        MIB,
        Allocation::Reserve { keep_size: true },
    ));
    rig.unlink(&unlinked);
    rig.sync(&small);
    kill(&rig);
    let repaired = finds_and_repairs(&rig, &[]);
    assert_eq!(repaired.content(small.id()), "rides in the log");
    repaired.run(repaired.store.wait_for_reaper());
    assert_eq!(repaired.store.usage().objects, 4);
}

#[test]
fn a_damaged_copy_of_a_superblock_or_a_node_is_restored_from_the_other() {
    for (copy, superblock) in COPY_BLOCKS.into_iter().enumerate() {
        let (rig, files) = populated();
        let (items, space) = (nodes(&rig, Which::Items), nodes(&rig, Which::Space));
        rig.run(rig.store.close());
        spoil(&rig, Address(superblock));
        [items[0], items[1], space[0]]
            .iter()
            .for_each(|node| spoil(&rig, node.copies[copy][3]));
        let expected = [
            "of the superblock on disk0",
            "one copy of a node of the item",
            "one copy of a node of the item",
            "one copy of a node of the free",
        ];
        assert_intact(&finds_and_repairs(&rig, &expected), files);
    }
}

#[test]
fn a_lost_free_space_tree_is_rebuilt() {
    let (rig, files) = populated();
    let (root, free) = (nodes(&rig, Which::Space)[0], rig.free_blocks());
    rig.run(rig.store.close());
    root.copies.iter().for_each(|copy| spoil(&rig, copy[0]));
    assert!(Rig::open(0, vec![rig.devices[0].media()]).is_err());
    let repaired = finds_and_repairs(&rig, &["both copies of a node of the free-space tree"]);
    assert_intact(&repaired, files);
    assert!(repaired.free_blocks().abs_diff(free) <= 8);
}

#[test]
fn a_lost_leaf_costs_only_its_items() {
    let (rig, files) = populated();
    let leaf = nodes(&rig, Which::Items)[3];
    rig.run(rig.store.close());
    leaf.copies.iter().for_each(|copy| spoil(&rig, copy[0]));
    let repaired = finds_and_repairs(&rig, &["both copies of a node of the item tree"]);
    assert_intact(&repaired, files);
    let kept = repaired.run(repaired.store.scan(
        &rig.pass,
        ObjectId(files[1].0 + 1),
        Table::Xattrs,
        &[],
        999,
    ));
    assert!((134..150).contains(&kept.len()));
}

#[test]
fn damaged_and_unreadable_data_is_named_by_the_block_and_stays_unreadable() {
    let (rig, files) = populated();
    let start = first_extent(&rig, files[1]).span().unwrap().start;
    rig.run(rig.store.close());
    [2, 3].iter().for_each(|block| spoil(&rig, start + *block));
    let bad_sector = (start + 7).byte_offset()..(start + 7).byte_offset() + 512;
    rig.devices[0].set_faults(Faults {
        unreadable: vec![bad_sector],
        ..Faults::default()
    });
    let repaired = finds_and_repairs(
        &rig,
        &["damaged data: 8192 bytes at offset 8192, 4096 bytes at offset 28672"],
    );
    let damaged = repaired.object(files[1]);
    let read = repaired.store.read(&rig.pass, &damaged, None, 8192, 1);
    assert!(matches!(
        repaired.runtime.block_on(read),
        Err(Error::DamagedData { .. })
    ));
}

#[test]
fn a_damaged_log_record_costs_the_changes_from_there_on_and_names_their_files() {
    let (rig, files) = populated();
    let [kept, changed] = files.map(|id| rig.object(id));
    rig.write(&kept, 0, b"kept");
    rig.sync(&kept);
    let position = rig.store.core.journal.log.tail().seal().position;
    for object in [&changed, &rig.create()] {
        rig.write(object, 0, b"lost");
        rig.sync(object);
    }
    kill(&rig);
    spoil(&rig, Address(LOG_START_BLOCK + position + 1));
    assert!(Rig::open(0, vec![rig.devices[0].media()]).is_err());

    assert_eq!(try_survey(&rig, false).unwrap()[1].object, Some(files[1]));
    let repaired = finds_and_repairs(
        &rig,
        &[
            "the log is damaged",
            "latest changes are lost",
            "lost with the log: 1 or",
        ],
    );
    assert!(
        repaired.content(files[0]).starts_with(b"kept") && repaired.content(files[1]) == data_of(1)
    );
}

#[test]
fn a_repair_that_is_cut_short_at_any_write_can_be_run_again() {
    let (mut rig, files) = populated();
    let (small, leaf) = (rig.create(), nodes(&rig, Which::Items)[1]);
    rig.write(&small, 0, b"in the log");
    rig.sync(&small);
    kill(&rig);
    spoil(&rig, leaf.copies[0][0]);
    spoil(&rig, Address(COPY_BLOCKS[1]));
    let damaged = rig.devices[0].media();
    for writes in 0.. {
        rig.devices = vec![SimulatedDevice::with(damaged.clone(), Default::default())];
        rig.devices[0].power().cut_after_writes(writes);
        let finished = try_survey(&rig, true).is_ok();
        rig.devices = vec![SimulatedDevice::with(
            rig.devices[0].surviving_media(writes),
            Default::default(),
        )];
        assert!(
            try_survey(&rig, true)
                .unwrap()
                .iter()
                .all(|problem| problem.repair == Repair::Whole)
        );
        let repaired = finds_and_repairs(&rig, &[]);
        assert_intact(&repaired, files);
        assert_eq!(repaired.content(small.id()), "in the log");
        if finished {
            assert!(writes > 5);
            break;
        }
    }
}

#[test]
fn a_pool_with_tiers_is_sound_and_is_repaired_as_a_whole() {
    let rig = Rig::pool(
        0,
        &[
            (32 * MIB, Tier::Slow),
            (32 * MIB, Tier::Fast),
            (32 * MIB, Tier::Slow),
        ],
    );
    let objects = [Tier::Fast, Tier::Slow].map(|tier| {
        let (object, pass) = (
            rig.create(),
            crate::throttle::Pass {
                tier: Some(tier),
                ..rig.pass.clone()
            },
        );
        rig.run(
            rig.store
                .write(&pass, &object, Payload::new(0, &data_of(0)[..1 << 20])),
        );
        object.id()
    });
    rig.run(rig.store.close());
    spoil(
        &rig,
        Address::new(crate::store::layout::address::DeviceId(2), 0),
    );
    let repaired = finds_and_repairs(&rig, &["superblock on disk2"]);
    assert_eq!(
        objects.map(|id| repaired.object(id).resident.state.lock().record.fast.blocks),
        [256, 0]
    );
}
