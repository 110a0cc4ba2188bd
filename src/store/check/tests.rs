//! Each kind of damage that the store can see: it is found, repaired, and then gone.

use std::sync::Arc;

use super::nodes::Which;
use super::*;
use crate::config::Tier;
use crate::device::{Faults, SimulatedDevice};
use crate::store::layout::address::Address;
use crate::store::layout::extent::Extent;
use crate::store::layout::group;
use crate::store::layout::key;
use crate::store::layout::node::NodePointer;
use crate::store::layout::object::Owner;
use crate::store::layout::record::Record;
use crate::store::layout::superblock::{COPY_BLOCKS, LOG_START_BLOCK};
use crate::store::tests::{MIB, Rig, as_devices, noise};
use crate::store::tree::rebuild::rebuild;
use crate::store::{Intent, Payload, Table};

const FILE_BYTES: usize = 300 * BLOCK as usize;

fn data_of(index: u64) -> Vec<u8> {
    noise(&mut fastrand::Rng::with_seed(index), FILE_BYTES)
}

/// A checkpointed volume with two files, and so many items that the tree has branches.
fn populated() -> (Rig, [ObjectId; 2]) {
    let rig = Rig::new(64 * MIB);
    let files = [0, 1].map(|index| {
        let object = rig.create();
        rig.write(&object, 0, &data_of(index));
        rig.sync(&object);
        object.id()
    });
    let holder = rig.create().id();
    let mut transaction = rig.run(rig.store.begin(&rig.pass, Intent::Grow));
    (0..150u8).for_each(|index| transaction.put(holder, Table::Xattrs, &[index], &[index; 1000]));
    rig.run(transaction.commit());
    rig.run(rig.store.checkpoint());
    (rig, files)
}

/// Commits changes that the store itself would never make.
fn tamper(rig: &Rig, change: impl FnOnce(&mut Record)) {
    let mut transaction = rig.store.transaction(rig.pass.class);
    change(&mut transaction.record);
    rig.run(transaction.commit());
}

fn first_extent(rig: &Rig, object: ObjectId) -> Extent {
    rig.run(rig.store.extents(rig.pass.class, object, &(0..1), 1))
        .remove(0)
}

fn nodes(rig: &Rig, which: Which) -> Vec<NodePointer> {
    let mut nodes = Vec::new();
    let meter = &mut Meter::new(&|_| true, "", 0);
    rig.run(rig.store.walk(which, meter, |pointer| nodes.push(*pointer)));
    nodes
}

fn spoil(rig: &Rig, address: Address) {
    rig.devices[usize::from(address.device().0)]
        .alter(|media| media.flip_bit(address.byte_offset() + 99, 1));
}

fn try_survey(rig: &Rig, repair: bool) -> Result<Vec<Problem>> {
    rig.runtime.block_on(async {
        let mut survey = Survey::open(&rig.runtime, as_devices(&rig.devices)).await?;
        let mut outcome = survey.check(&|_| true, true).await;
        if repair && outcome.is_ok() {
            outcome = survey.write(&|_| true).await;
        }
        outcome.and(survey.store().close().await)?;
        Ok(survey.problems)
    })
}

#[track_caller]
fn assert_says(problems: &[Problem], expected: &[&str]) {
    let matches = problems
        .iter()
        .zip(expected)
        .all(|(problem, part)| problem.what.contains(part));
    assert!(matches && problems.len() == expected.len(), "{problems:#?}");
}

/// Of a store that is closed or crashed. Gives the repaired volume, mounted.
#[track_caller]
fn finds_and_repairs(rig: &Rig, expected: &[&str]) -> Rig {
    let writes = rig.devices[0].counts().writes;
    let problems = try_survey(rig, false).unwrap();
    assert_says(&problems, expected);
    assert_eq!(rig.devices[0].counts().writes, writes);
    assert_eq!(try_survey(rig, true).unwrap(), problems);
    let mut remaining = problems;
    remaining.retain(|problem| problem.repair == Repair::Impossible);
    assert_eq!(try_survey(rig, false).unwrap(), remaining);
    Rig::open(0, rig.devices.iter().map(|device| device.media()).collect()).unwrap()
}

/// Stops the store as if it had been killed, with its log not checkpointed.
fn kill(rig: &Rig) {
    rig.store.health.stop("killed");
    rig.run(rig.store.close());
}

fn assert_intact(rig: &Rig, files: [ObjectId; 2]) {
    assert!(rig.content(files[0]) == data_of(0) && rig.content(files[1]) == data_of(1));
}

#[test]
fn a_crashed_volume_is_sound_and_a_repair_keeps_what_only_its_log_has() {
    let (rig, files) = populated();
    let (small, unlinked) = (rig.create(), rig.object(files[1]));
    rig.write(&small, 0, b"rides in the log");
    rig.run(rig.store.preallocate(&rig.pass, &small, MIB, MIB, true));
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
    for copy in 0..2 {
        let (rig, files) = populated();
        let (items, space) = (nodes(&rig, Which::Items), nodes(&rig, Which::Space));
        rig.run(rig.store.close());
        spoil(&rig, Address(COPY_BLOCKS[copy]));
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
            |record, file, _| record.put(&key::fast_object(Owner(1), file), &[]),
            "wrongly in the volume's list",
        ),
        (
            |record, _, _| record.put(&key::fast_use(Owner(1)), &[1; 8]),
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
        let mut changed = rig.object(files[0]).shared.state.lock().record;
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
        let mut superblock = rig.store.checkpoints.superblock.lock().await;
        let payers = Default::default();
        let mut writer = crate::store::checkpoint::Writer::new(&rig.store, &payers);
        let edits = [(group::page_key(0).into(), None)].into();
        superblock.space =
            rebuild(&rig.store.space.tree, superblock.space, &edits, &mut writer).await?;
        superblock.nodes += 1;
        writer.finish().await?;
        superblocks::write(&rig.store.pool, TAG, &superblock).await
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
    assert_intact(&finds_and_repairs(&rig, &["its record is lost"]), files);
}

#[test]
fn an_extent_outside_the_volume_or_over_another_is_cut_away() {
    let (rig, files) = populated();
    let (mut outside, first) = (first_extent(&rig, files[0]), first_extent(&rig, files[1]));
    outside.data.as_mut().unwrap().address = Address(LOG_START_BLOCK);
    let overlapping = Extent {
        blocks: first.blocks.end - 1..first.blocks.end + 1,
        data: None,
    };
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
fn a_damaged_log_record_costs_the_changes_from_there_on_and_names_their_files() {
    let (rig, files) = populated();
    let [kept, changed] = files.map(|id| rig.object(id));
    rig.write(&kept, 0, b"kept");
    rig.sync(&kept);
    let position = rig.store.log.tail().seal().position;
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
        objects.map(|id| repaired.object(id).shared.state.lock().record.fast.blocks),
        [256, 0]
    );
}

#[test]
fn a_scrub_heals_metadata_and_reports_data() {
    let (rig, files) = populated();
    let (items, space) = (nodes(&rig, Which::Items), nodes(&rig, Which::Space));
    let start = first_extent(&rig, files[0]).span().unwrap().start;
    for address in [
        Address(COPY_BLOCKS[1]),
        items[0].copies[1][0],
        items[4].copies[0][2],
        space[0].copies[1][1],
        start + 5,
    ] {
        spoil(&rig, address);
    }
    let scrubbed = rig.run(rig.store.scrub(&|_| true));
    assert_says(
        &scrubbed.healed,
        &["superblock", "item tree", "item tree", "free-space tree"],
    );
    assert_says(&scrubbed.remaining, &["4096 bytes at offset 20480"]);
    kill(&rig);
    assert_eq!(try_survey(&rig, false).unwrap(), scrubbed.remaining);
}

#[test]
fn a_scrub_goes_on_past_a_lost_node_and_stops_when_told() {
    let (rig, _) = populated();
    let (leaf, last) = (nodes(&rig, Which::Items)[3], rig.create());
    rig.write(&last, 0, &data_of(2));
    rig.sync(&last);
    let start = first_extent(&rig, last.id()).span().unwrap().start;
    let rig = rig.remounted();
    [leaf.copies[0][0], leaf.copies[1][0], start]
        .iter()
        .for_each(|address| spoil(&rig, *address));
    assert_says(
        &rig.run(rig.store.scrub(&|_| true)).remaining,
        &["both copies", "damaged data"],
    );
    assert!(matches!(
        rig.runtime.block_on(rig.store.scrub(&|_| false)),
        Err(Error::Abandoned)
    ));
}

#[test]
fn a_scrub_that_is_overtaken_by_checkpoints_reports_real_damage_and_no_other() {
    let (mut rig, files) = populated();
    let start = first_extent(&rig, files[1]).span().unwrap().start;
    rig.run(rig.store.close());
    spoil(&rig, start);
    // Discarding spoils at once whatever a checkpoint frees.
    let options = crate::store::OpenOptions {
        discard: true,
        ..Default::default()
    };
    let slow =
        crate::config::Config::parse("[class.maintenance]\nlimit = \"1MB/s\"\nburst = \"32KiB\"")
            .unwrap();
    rig.store = rig.run(Store::open(
        &rig.runtime,
        as_devices(&rig.devices),
        Arc::new(slow),
        options,
    ));
    let (store, pass, busy) = (rig.store.clone(), rig.pass.clone(), rig.object(files[0]));
    let _churn: crate::runtime::Task<Result<()>> = rig.runtime.spawn(async move {
        for round in 0u64.. {
            store
                .write(&pass, &busy, Payload::new(0, &data_of(round)[..1 << 20]))
                .await?;
            store.order_data(&pass, &busy).await?;
            let mut transaction = store.begin(&pass, Intent::Grow).await?;
            for index in 0..75 {
                transaction.put(
                    ObjectId(files[1].0 + 1),
                    Table::Xattrs,
                    &[75 + index],
                    &[round as u8; 1000],
                );
            }
            transaction.commit().await?;
            store.checkpoint().await?;
            store.runtime.sleep(100 * crate::runtime::MILLISECOND).await;
        }
        Ok(())
    });
    let started = rig.runtime.now();
    let scrubbed = rig.run(rig.store.scrub(&|_| true));
    assert_says(&scrubbed.healed, &[]);
    assert_says(&scrubbed.remaining, &["4096 bytes at offset 0"]);
    assert!(
        rig.runtime.now() - started > crate::runtime::SECOND,
        "the class's limit binds the scrub"
    );
}
