use super::*;
use crate::config::Config;
use crate::store::handle::MOST_HANDLES;

/// Appends until the volume is full, and gives how much it took. Zeros take the simulation no memory.
fn fill(rig: &Rig, object: &Object) -> u64 {
    let mut size = 0;
    for len in [1 << 20, 4096] {
        loop {
            match rig.try_write(object, size, &vec![0; len]) {
                Ok(()) => size += len as u64,
                Err(Error::NoSpace) => break,
                Err(error) => panic!("{error}"),
            }
        }
    }
    size
}

#[test]
fn a_full_volume_keeps_what_it_accepted_and_holds_85_percent() {
    let rig = Rig::new(512 * MIB);
    let (object, promised) = (rig.create(), rig.store.usage().available_bytes);
    let size = fill(&rig, &object);
    assert!(size >= 512 * MIB * 85 / 100, "{size}");
    assert!(size.abs_diff(promised) < 5 * MIB, "{size} of {promised}");
    let rig = rig.remounted();
    assert_eq!(rig.object(object.id()).status().size, size);
}

#[test]
fn a_full_volume_can_overwrite_and_delete() {
    let rig = Rig::new(32 * MIB);
    let object = rig.create();
    let size = fill(&rig, &object);
    for offset in (0..size - MIB).step_by(1 << 20) {
        rig.write(&object, offset + 1, &vec![1; 1 << 20]);
    }
    rig.run(rig.store.truncate(&rig.pass, &object, size - 1));
    rig.unlink(&object);
    drop(object);
    assert!(fill(&rig, &rig.create()).abs_diff(size) < MIB / 2);
}

#[test]
fn preallocated_blocks_can_be_written_after_others_fill_the_volume() {
    let rig = Rig::new(32 * MIB);
    let object = rig.create();
    rig.run(rig.store.allocate(
        &rig.pass,
        &object,
        0,
        12 * MIB,
        Allocation::Reserve { keep_size: false },
    ));
    let rig = rig.remounted();
    fill(&rig, &rig.create());
    let object = rig.object(object.id());
    (0..12).for_each(|index| rig.write(&object, index * MIB, &vec![5; 1 << 20]));
    assert!(rig.remounted().content(object.id()) == vec![5; 12 << 20]);
}

#[test]
fn an_open_unlinked_object_is_freed_after_a_crash() {
    let rig = Rig::new(64 * MIB);
    let free_at_first = rig.free_blocks();
    let object = rig.create();
    rig.write(&object, 0, &vec![1; 2 << 20]);
    rig.unlink(&object);
    rig.sync(&object);
    assert_eq!(rig.content(object.id()).len(), 2 << 20);
    let rig = rig.after_power_cut(0);
    assert_eq!(rig.free_blocks(), free_at_first);
    assert_eq!(rig.store.usage().objects, 1);
}

#[test]
fn a_fragmented_object_is_truncated_in_steps() {
    let rig = Rig::new(64 * MIB);
    let object = rig.create();
    (0..1000).for_each(|index| rig.write(&object, index * 8192, &[1; 4096]));
    rig.run(rig.store.truncate(&rig.pass, &object, 10));
    rig.run(rig.store.truncate(&rig.pass, &object, 8 * MIB));
    assert_eq!(object.status().blocks, 1);
    assert_eq!(
        rig.content(object.id())
            .iter()
            .filter(|byte| **byte != 0)
            .count(),
        10
    );
}

fn mounted_with(discard: bool) -> Rig {
    let runtime = Runtime::simulated(0);
    let devices = [simulated(0, Rig::new(64 * MIB).closed().remove(0))];
    let options = OpenOptions {
        discard,
        ..OpenOptions::default()
    };
    let store = Store::open(Governor::plain(&runtime), as_devices(&devices), options);
    Rig {
        store: runtime.block_on(store).unwrap(),
        runtime,
        devices: devices.into(),
        pass: Pass::default(),
    }
}

#[test]
fn freed_space_is_discarded_only_on_request() {
    let discarded = |discard| {
        let rig = mounted_with(discard);
        let object = rig.create();
        rig.write(&object, 0, &vec![1; 4 << 20]);
        rig.sync(&object);
        rig.run(rig.store.truncate(&rig.pass, &object, 0));
        rig.free_blocks();
        rig.devices[0].counts().discarded_bytes
    };
    assert_eq!((discarded(false), discarded(true)), (0, 4 * MIB));
}

#[test]
fn discards_are_charged_to_the_class_that_freed_the_blocks() {
    let time_charged = |discard| {
        let rig = mounted_with(discard);
        let governor = rig.store.governor();
        let classes = Config::parse("[class.puncher]").unwrap();
        governor.reconfigure(Arc::new(classes)).unwrap();
        let puncher = Pass::of(governor.config().class_named("puncher").unwrap());
        let object = rig.create();
        rig.write(&object, 0, &vec![0; 16 << 20]);
        rig.free_blocks();
        for offset in (0..16 * MIB).step_by(128 << 10) {
            rig.run((rig.store).allocate(&puncher, &object, offset, 64 << 10, Allocation::Punch));
        }
        // These changes make the default class the payer of nearly all else in the checkpoint.
        (0..3000).for_each(|_| drop(rig.create()));
        rig.free_blocks();
        rig.store.readout().classes["puncher"].totals.device_seconds
    };
    let (without, with) = (time_charged(false), time_charged(true));
    assert!(with > 3.0 * without, "{with} s against {without} s");
}

#[test]
fn held_objects_without_links_leave_memory_and_last_until_their_holds_end() {
    let rig = Rig::new(128 * MIB);
    let objects_before = rig.store.usage().objects;
    let hold = |_| {
        let object = rig.create();
        rig.unlink(&object);
        (object.id(), Arc::downgrade(&object.resident), object.hold())
    };
    let held: Vec<_> = (0..MOST_HANDLES + 100).map(hold).collect();
    let in_memory = held.iter().filter(|(_, it, _)| it.strong_count() > 0);
    assert_eq!(in_memory.count(), MOST_HANDLES);
    let last = held.last().unwrap().0;
    rig.write(&rig.object(last), 0, b"kept");
    rig.sync(&rig.object(last));
    let second_hold = rig.object(last).hold();
    let objects_after_a_while = || {
        rig.run(async {
            rig.store
                .core
                .env
                .runtime
                .sleep(crate::runtime::SECOND)
                .await;
            Ok(rig.store.usage().objects)
        })
    };
    drop(held);
    assert_eq!(objects_after_a_while(), objects_before + 1);
    assert_eq!(rig.content(last), b"kept"[..]);
    drop(second_hold);
    assert_eq!(objects_after_a_while(), objects_before);
}

#[test]
fn a_class_is_not_idle_until_its_deletes_are_done() {
    let rig = Rig::new(16 * MIB);
    let is_idle = || rig.store.governor().is_idle(rig.pass.class);
    let object = rig.create();
    rig.unlink(&object);
    assert!(is_idle());
    drop(object);
    assert!(!is_idle());
    rig.runtime.block_on(rig.runtime.sleep(SECOND));
    assert_eq!(rig.store.usage().objects, 1);
    assert!(is_idle());
}

#[test]
fn released_data_and_nodes_come_free_only_with_the_next_checkpoint() {
    let rig = Rig::new(16 * MIB);
    let empty = rig.free_blocks();
    let object = rig.create();
    rig.write(&object, 0, &[1; MIB as usize]);
    let filled = rig.free_blocks();
    rig.unlink(&object);
    drop(object);
    rig.run(rig.store.wait_for_reaper());
    let released = rig.store.core.journal.index.view().open.released.blocks();
    assert_eq!(released, MIB / layout::BLOCK);
    assert_eq!(rig.store.core.space.blocks().free, filled);
    // Each checkpoint has replaced nodes too, and none of their blocks is missing.
    assert_eq!(rig.free_blocks(), empty);
}
