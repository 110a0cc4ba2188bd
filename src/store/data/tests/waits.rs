//! Who waits for whom, and that a caller that is killed stops waiting.

use super::*;
use crate::store::layout::key::{self, Table};
use crate::store::{Intent, ObjectId};
use crate::throttle::Fate;

#[test]
fn a_locked_file_does_not_hold_up_the_write_back_of_the_others() {
    let rig = Rig::new(256 * MIB);
    let (locked, other) = (rig.create(), rig.create());
    rig.write(&locked, 0, &[1; 4096]);
    let mapping = rig.runtime.block_on(locked.resident.lock_mapping());
    rig.sleep(4 * SECOND);
    rig.write(&other, 0, &vec![0; 8 << 20]);
    rig.sleep(100 * MILLISECOND);
    assert_eq!(other.resident.state.lock().dirty.blocks(), 0);
    drop(mapping);
    rig.sleep(100 * MILLISECOND);
    assert_eq!(locked.resident.state.lock().dirty.blocks(), 0);
}

/// A file with half a minute's worth of writes under way in the class `slow`.
fn being_written_slowly(rig: &Rig) -> Object {
    rig.load(SLOW_CLASS);
    let (object, slow) = (rig.create(), rig.pass_of("slow"));
    rig.write(&object, 0, &vec![1; MIB as usize]);
    rig.sync(&object);
    rig.clog(&slow);
    rig.run((rig.store).write(&slow, &object, Payload::new(MIB, &[2; 4096])));
    rig.sleep(4 * SECOND);
    let state = object.resident.state.lock();
    assert_eq!((state.dirty.blocks(), state.dirty.idle_blocks()), (1, 0));
    drop(state);
    object
}

#[test]
fn preallocating_does_not_wait_for_writes_under_way() {
    let rig = Rig::new(64 * MIB);
    let object = being_written_slowly(&rig);
    rig.preallocate(&object, 0, 4 * MIB);
    assert_eq!(object.resident.state.lock().dirty.blocks(), 1);
    rig.sync(&object);
    assert_eq!(object.status().blocks, 4 * MIB / BLOCK);
}

pub fn killed(pass: Pass) -> Pass {
    Pass {
        fate: Some(Arc::new(|| Some(Fate::Killed))),
        ..pass
    }
}

pub type Call<'a> = std::pin::Pin<Box<dyn Future<Output = Result<(), Error>> + 'a>>;

pub fn assert_gives_up(rig: &Rig, name: &str, call: Call) {
    let limit = rig.runtime.now() + SECOND;
    let ended = rig.runtime.block_on(rig.runtime.until(limit, call));
    assert!(
        matches!(ended, Some(Err(Error::Abandoned))),
        "{name}: {ended:?}"
    );
}

#[test]
fn a_killed_caller_stops_waiting_and_changes_nothing() {
    let rig = Rig::new(64 * MIB);
    let (store, object) = (&rig.store, &being_written_slowly(&rig));
    let content = rig.content(object.id());
    let killed = &killed(rig.pass_of("slow"));
    let gives_up = |name: &str, call: Call| assert_gives_up(&rig, name, call);
    let read = async { store.read(killed, object, None, 0, 10).await.map(drop) };
    gives_up("read", Box::pin(read));
    let unaligned = store.write(killed, object, Payload::new(1, &[3]));
    gives_up("write", Box::pin(unaligned));
    gives_up("sync", Box::pin(store.sync(killed, object)));
    gives_up("sync all", Box::pin(store.sync_all(killed)));
    gives_up("truncate", Box::pin(store.truncate(killed, object, 0)));
    gives_up("truncate", Box::pin(store.truncate(killed, object, 10)));
    gives_up(
        "punch",
        Box::pin(store.allocate(killed, object, 1, 9000, Allocation::Punch)),
    );
    let zero = store.allocate(
        killed,
        object,
        0,
        3 * MIB,
        Allocation::Zero { keep_size: false },
    );
    gives_up("zero", Box::pin(zero));
    let writing = rig.runtime.block_on(object.resident.lock_writing());
    let aligned = store.write(killed, object, Payload::new(0, &[3; 4096]));
    gives_up("write", Box::pin(aligned));
    let preallocate = store.allocate(
        killed,
        object,
        0,
        2 * MIB,
        Allocation::Reserve { keep_size: false },
    );
    gives_up("preallocate", Box::pin(preallocate));
    drop(writing);
    let id = object.id();
    assert!(rig.remounted().content(id) == content);
}

#[test]
fn a_killed_caller_stops_waiting_for_the_space_of_a_large_item() {
    let rig = Rig::new(32 * MIB);
    let (deleted, killed) = (being_written_slowly(&rig), killed(Pass::default()));
    let mut transaction = rig.run(rig.store.begin(&killed, Intent::Grow));
    for name in 0..16 {
        transaction.put(ObjectId::ROOT, Table::Xattrs, &[name], &[0; 4000]);
    }
    rig.preallocate(&rig.create(), 0, rig.available_bytes());
    rig.unlink(&deleted);
    drop(deleted);
    assert_gives_up(&rig, "commit", Box::pin(transaction.commit()));
}

#[test]
fn a_killed_caller_stops_waiting_for_a_checkpoint_that_is_behind_and_changes_nothing() {
    let rig = Rig::new(64 * MIB);
    let (store, killed) = (&rig.store, &killed(Pass::default()));
    let [object, dirty] = [(); 2].map(|()| rig.create());
    rig.write(&object, 0, &[1; 40_000]);
    rig.sync(&object);
    rig.write(&dirty, 0, b"dirty");
    let no_checkpoint = rig.runtime.block_on(store.core.journal.checkpoints.lock());
    let put = async |pass, name: u32| {
        let mut transaction = store.begin(pass, Intent::Keep).await?;
        transaction.put(object.id(), Table::Xattrs, &name.to_be_bytes(), &[0; 4000]);
        transaction.commit().await
    };
    let mut names = 0;
    while store
        .core
        .journal
        .can_take(&store.core.journal.log.tail(), killed.class, 0)
    {
        rig.run(put(&rig.pass, names));
        names += 1;
    }
    let granted_bytes = store.granted_bytes();
    let gives_up = |name: &str, call: Call| assert_gives_up(&rig, name, call);
    gives_up("put", Box::pin(put(killed, names)));
    gives_up("sync", Box::pin(store.sync(killed, &dirty)));
    gives_up("truncate", Box::pin(store.truncate(killed, &object, 0)));
    gives_up("truncate", Box::pin(store.truncate(killed, &object, 10)));
    gives_up(
        "punch",
        Box::pin(store.allocate(killed, &object, 1, 9000, Allocation::Punch)),
    );
    let zero = store.allocate(
        killed,
        &object,
        0,
        MIB,
        Allocation::Zero { keep_size: false },
    );
    gives_up("zero", Box::pin(zero));
    let preallocate = store.allocate(
        killed,
        &object,
        0,
        MIB,
        Allocation::Reserve { keep_size: false },
    );
    gives_up("preallocate", Box::pin(preallocate));
    assert_eq!(store.granted_bytes(), granted_bytes);
    drop(no_checkpoint);
    let free_blocks = rig.free_blocks();
    let rig = rig.remounted();
    assert_eq!(rig.free_blocks(), free_blocks);
    assert!(rig.content(object.id()) == vec![1; 40_000]);
}

#[test]
fn an_unmount_that_is_tried_beside_reloads_never_takes_their_classes_from_the_devices() {
    let rig = Rig::new(64 * MIB);
    rig.load(SLOW_CLASS);
    let reload_and_read = |index| {
        rig.load(&format!("{SLOW_CLASS}\n[class.new{index}]"));
        let tag = Tag::new(rig.pass_of(&format!("new{index}")).class, Urgency::Awaited);
        (0..20).for_each(|_| drop(rig.store.core.env.pool.read(tag, &Address(0).span(1))));
    };
    std::thread::scope(|scope| {
        let reloads = scope.spawn(|| (0..300).for_each(reload_and_read));
        while !reloads.is_finished() {
            rig.run(rig.store.sync_for_unmount());
        }
    });
    rig.sleep(60 * SECOND);
    assert!(rig.devices[0].counts().reads >= 300);
}

#[test]
fn a_delete_that_cannot_be_resumed_does_not_keep_the_others_from_it() {
    let rig = Rig::new(64 * MIB);
    let objects = [(); 2].map(|()| rig.create());
    objects.iter().for_each(|object| rig.unlink(object));
    let mut transaction = rig.store.services.transactions.draft(rig.pass.class);
    transaction
        .record
        .put(&key::record(objects[0].id()), b"short");
    rig.run(transaction.commit());
    rig.run(rig.store.sync_all(&rig.pass));
    let rig = rig.after_power_cut(0);
    rig.run(rig.store.wait_for_reaper());
    assert_eq!(rig.store.usage().objects, 2);
}

#[test]
fn an_overwrite_of_a_full_volume_does_not_wait_for_a_slow_class_to_be_written() {
    let rig = Rig::new(32 * MIB);
    let (slowly_written, object) = (being_written_slowly(&rig), rig.create());
    rig.preallocate(&object, 0, rig.available_bytes());
    let free_blocks = rig.store.core.space.blocks().free;
    let mut blocks = 0;
    while blocks < 2 * free_blocks {
        rig.write(&object, 0, &[0; 256 << 10]);
        rig.sync(&object);
        blocks += 64;
    }
    assert_eq!(slowly_written.resident.state.lock().dirty.blocks(), 1);
}
