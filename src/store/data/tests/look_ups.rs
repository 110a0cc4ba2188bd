//! Who pays for look-ups, in time of the device and of the processor.

use std::pin::pin;

use super::waits::{Call, assert_gives_up, killed};
use super::*;
use crate::store::layout::key::Table;
use crate::store::tree::search::Search;
use crate::store::{Intent, ObjectId};

/// Far more than one poll may pass, in a tree of several leaves.
const EXTENTS: u64 = 2000;

/// A volume with nothing in memory, and a file on it that has an extent for each block.
fn cold_with_scattered_file() -> (Rig, ObjectId) {
    let rig = Rig::new(64 * MIB);
    let object = rig.create();
    for parity in [0, 1] {
        for block in (parity..EXTENTS).step_by(2) {
            rig.write(&object, block * BLOCK, &[1; BLOCK as usize]);
        }
        rig.sync(&object);
    }
    let (id, whole) = (object.id(), 0..EXTENTS * BLOCK);
    let seeks = rig.run(rig.store.seeks_within(&rig.pass, &object, &whole));
    assert_eq!(seeks, EXTENTS - 1);
    drop(object);
    (rig.remounted(), id)
}

/// The pass of a class whose requests wait for half a minute.
fn clogged(rig: &Rig) -> Pass {
    rig.load(SLOW_CLASS);
    let slow = rig.pass_of("slow");
    rig.clog(&slow);
    rig.sleep(SECOND);
    slow
}

/// Starts to find the data at the file's end, which takes its last leaf.
fn start_seek(rig: &Rig, pass: &Pass, object: &Object) -> crate::runtime::Task<Option<u64>> {
    let (store, pass, object) = (rig.store.clone(), pass.clone(), object.clone());
    rig.runtime.spawn(async move {
        let found = store.seek_data(&pass, &object, (EXTENTS - 1) * BLOCK);
        found.await.unwrap()
    })
}

#[test]
fn a_node_is_read_in_the_turn_of_its_class_and_another_class_reads_it_for_itself() {
    let (rig, id) = cold_with_scattered_file();
    let (object, slow) = (rig.object(id), clogged(&rig));
    let waiting = start_seek(&rig, &slow, &object);
    rig.sleep(100 * MILLISECOND);
    let other = start_seek(&rig, &rig.pass, &object);
    rig.sleep(100 * MILLISECOND);
    assert!(other.is_finished() && !waiting.is_finished());
    assert_eq!(rig.runtime.block_on(waiting), Some((EXTENTS - 1) * BLOCK));
}

#[test]
fn callers_of_one_class_share_the_read_of_a_node() {
    let (rig, id) = cold_with_scattered_file();
    let (object, reads) = (rig.object(id), || rig.devices[0].counts().reads);
    let before = reads();
    let seeks: Vec<_> = (0..50)
        .map(|_| start_seek(&rig, &rig.pass, &object))
        .collect();
    seeks
        .into_iter()
        .for_each(|seek| _ = rig.runtime.block_on(seek));
    assert_eq!(reads() - before, 1);
}

#[test]
fn a_node_that_is_freed_and_overwritten_while_its_read_waits_is_no_damage() {
    let (rig, id) = cold_with_scattered_file();
    let (object, slow) = (rig.object(id), clogged(&rig));
    let mut old_blocks = Vec::new();
    let index = &rig.store.core.journal.index;
    let search = Search::new(&index.tree, Tag::new(rig.pass.class, Urgency::Awaited));
    let root = index.view().root;
    rig.run(search.visit_nodes(root, |node| old_blocks.extend(node.pointer.spans())));
    let waiting = start_seek(&rig, &slow, &object);
    rig.sleep(MILLISECOND);

    rig.run(rig.store.truncate(&rig.pass, &object, 0));
    rig.run(rig.store.checkpoint());
    for span in old_blocks.iter().filter(|span| !span.is_empty()) {
        let zeros = vec![0; ((span.end - span.start) * BLOCK) as usize];
        let tag = Tag::new(rig.pass.class, Urgency::Immediate);
        rig.run((rig.store.core.env.pool.write(tag, span, vec![zeros.into()])).finish());
    }
    assert!(!waiting.is_finished());
    assert_eq!(rig.runtime.block_on(waiting), None);
    assert_eq!(rig.store.devices()[0].errors, 0);
}

#[test]
fn a_killed_caller_stops_waiting_for_a_node() {
    let (rig, id) = cold_with_scattered_file();
    let (store, killed) = (&rig.store, &killed(clogged(&rig)));
    let gives_up = |name: &str, call: Call| assert_gives_up(&rig, name, call);
    let object = &rig.object(id);
    let (far, end) = (ObjectId(id.0 + 1), (EXTENTS - 1) * BLOCK);
    gives_up(
        "load",
        Box::pin(async { store.object(killed, far).await.map(drop) }),
    );
    let get = store.get(killed, far, Table::Xattrs, b"name");
    gives_up("get", Box::pin(async { get.await.map(drop) }));
    let scan = store.scan(killed, far, Table::Xattrs, b"", 1);
    gives_up("scan", Box::pin(async { scan.await.map(drop) }));
    let seek = store.seek_data(killed, object, end);
    gives_up("seek data", Box::pin(async { seek.await.map(drop) }));
    let seek = store.seek_hole(killed, object, end);
    gives_up("seek hole", Box::pin(async { seek.await.map(drop) }));
    gives_up("truncate", Box::pin(store.truncate(killed, object, end)));
    // After this the object is known to have no holes, so only the search for them reads its extents.
    rig.write(object, 0, &[2; BLOCK as usize]);
    let reserve = Allocation::Reserve { keep_size: true };
    gives_up(
        "preallocate",
        Box::pin(store.allocate(killed, object, 0, end, reserve)),
    );
}

#[test]
fn a_killed_caller_finishes_a_punch_out_of_turn() {
    let (rig, id) = cold_with_scattered_file();
    let (object, killed) = (rig.object(id), killed(clogged(&rig)));
    let punch = (rig.store).allocate(&killed, &object, 0, EXTENTS * BLOCK, Allocation::Punch);
    let limit = rig.runtime.now() + SECOND;
    let ended = rig.runtime.block_on(rig.runtime.until(limit, punch));
    assert!(matches!(ended, Some(Ok(()))), "{ended:?}");
    assert_eq!(object.status().blocks, 0);
}

/// How often `call` gives way when it is a task. It must need no device.
fn times_given_way(rig: &Rig, call: impl Future<Output = ()> + Send + 'static) -> u64 {
    let began = rig.runtime.now();
    let polls = rig.runtime.block_on(rig.runtime.spawn(async move {
        let (mut call, mut polls) = (pin!(call), 0);
        let count = |context: &mut std::task::Context| {
            polls += 1;
            call.as_mut().poll(context)
        };
        std::future::poll_fn(count).await;
        polls
    }));
    assert_eq!(rig.runtime.now(), began, "it has waited for something else");
    polls - 1
}

#[test]
fn calls_that_pass_many_extents_in_memory_give_way_and_short_ones_do_not() {
    let (rig, id) = cold_with_scattered_file();
    let (object, len) = (rig.object(id), EXTENTS * BLOCK);
    rig.content(id);
    let own = || (rig.store.clone(), rig.pass.clone(), object.clone());
    let seek_hole = |offset| {
        let (store, pass, object) = own();
        times_given_way(&rig, async move {
            let hole = store.seek_hole(&pass, &object, offset).await;
            assert_eq!(hole.unwrap(), Some(len));
        })
    };
    let allocate = |how| {
        let (store, pass, object) = own();
        times_given_way(&rig, async move {
            store.allocate(&pass, &object, 0, len, how).await.unwrap()
        })
    };
    let least = EXTENTS / 512;
    assert_eq!(seek_hole(len - 20 * BLOCK), 0);
    assert!(seek_hole(0) >= least);
    assert!(allocate(Allocation::Zero { keep_size: true }) >= least);
    for block in 0..EXTENTS / 2 {
        rig.write(&object, len - (block + 1) * BLOCK, &[2; BLOCK as usize]);
    }
    assert!(seek_hole(len / 2) >= least, "among dirty blocks");
}

#[test]
fn a_scan_gives_way_before_it_passes_many_deleted_keys() {
    let rig = Rig::new(64 * MIB);
    let id = rig.create().id();
    let mut transaction = rig.run(rig.store.begin(&rig.pass, Intent::Keep));
    for key in 0..2000u32 {
        transaction.delete(id, Table::Xattrs, &key.to_be_bytes());
    }
    transaction.put(id, Table::Xattrs, b"last", b"");
    rig.run(transaction.commit());
    let (store, pass) = (rig.store.clone(), rig.pass.clone());
    let scan = async move {
        let items = store.scan(&pass, id, Table::Xattrs, b"", 1).await.unwrap();
        assert_eq!(&items[0].0[..], b"last");
    };
    assert_eq!(times_given_way(&rig, scan), 1);
}
