//! Jobs that move or check the blocks that snapshots have.

use super::*;

#[test]
fn defragmenting_and_removing_a_device_move_shared_blocks_and_multiply_none() {
    let machine = Machine::holding([Media::new(32 * MIB), Media::new(32 * MIB)]);
    machine.format([Tier::Slow, Tier::Slow]);
    let mount = machine.mount().unwrap();
    let (then, store) = (half_overwritten(&mount), mount.store());
    let (now, granted, allocated) = (
        tree(&mount).unwrap(),
        store.granted_bytes(),
        settled_bytes(&mount),
    );
    let done = mount.run(mount.fs.defragment(InodeId::ROOT, true, &|_| true));
    assert_eq!(done.unwrap().rewritten_files, 1);
    assert!(settled_bytes(&mount) <= allocated + (64 << 10) && store.granted_bytes() == granted);

    let mut machine = machine;
    let added = machine.plug_in(Media::new(32 * MIB));
    mount.run(store.add_device(added, Tier::Slow)).unwrap();
    for name in ["disk0", "disk1"] {
        mount.run(store.remove_device(name, |_, _| true)).unwrap();
    }
    assert!(settled_bytes(&mount) <= allocated + (64 << 10) && store.granted_bytes() == granted);
    machine.unplug_all_but_members_of(store);
    mount.close().unwrap();
    let mount = machine.mount().unwrap();
    assert!(tree(&mount).unwrap() == now && tree_of(&mount, "then") == then);
    assert_eq!(exclusive_bytes(&mount), [2 * MIB]);
    assert_no_leak(&machine, mount);
}

#[test]
fn data_that_only_snapshots_have_leaves_the_fast_tier_when_its_room_is_needed() {
    let machine = Machine::holding([Media::new(32 * MIB), Media::new(128 * MIB)]);
    machine.format([Tier::Fast, Tier::Slow]);
    let config = crate::config::Config::parse("class.default.tier = 'fast'").unwrap();
    let mount = Mount::new(0, machine.as_devices(), config.into(), Default::default()).unwrap();
    write_file(&mount, "/file", 0, 0).unwrap();
    for round in 0..5 {
        (0..8).for_each(|at| overwrite(&mount, "/file", at * MIB, MIB, round).unwrap());
        take(&mount, &round.to_string());
    }
    let fast_bytes = || mount.store().readout().classes["default"].fast_bytes;
    let granted = mount.store().granted_bytes();
    assert!(fast_bytes() < 4 * MIB, "the fast tier is not full");
    for _ in 0..4 {
        for offset in [0, 4 * MIB] {
            let (from, len) = (Target::Path("/file".into()), PAGE as usize);
            apply(&mount, Operation::Read { from, offset, len }).unwrap();
        }
        mount.run(mount.runtime.sleep(60 * SECOND));
    }
    assert_eq!(
        (fast_bytes(), mount.store().granted_bytes()),
        (8 * MIB, granted)
    );
    assert!(tree_of(&mount, "0")["/file"].contents[..MIB as usize] == noise(0, MIB as usize));
    assert_no_leak(&machine, mount);
}

#[test]
fn a_scrub_and_a_check_name_the_snapshot_that_has_damaged_data() {
    let (machine, mount) = new_volume(32 * MIB);
    let then = half_overwritten(&mount);
    settled_bytes(&mount);
    let (media, page) = (
        machine.media().remove(0),
        &then["/file"].contents[8192..][..4096],
    );
    let (offset, _) = media
        .blocks()
        .find(|(_, block)| block[..] == *page)
        .unwrap();
    machine.devices[0].alter(|media| media.flip_bit(offset, 0));
    let damage = "damaged data: 4096 bytes at offset 8192";
    let scrubbed = mount.run(mount.fs.scrub(&|_| true)).unwrap().remaining;
    assert_eq!(scrubbed.len(), 1);
    assert_eq!(
        scrubbed[0].text,
        format!("/.qosfs/snapshots/then/file: {damage}")
    );
    mount.close().unwrap();
    let checked = fsck(machine.as_devices(), true).unwrap().remaining;
    assert_eq!((checked.len(), checked[0].repair), (1, Repair::Impossible));
    assert_eq!(
        checked[0].text,
        format!("/file: in the snapshot `then`: {damage}")
    );
    assert_no_leak(&machine, machine.mount().unwrap());
}
