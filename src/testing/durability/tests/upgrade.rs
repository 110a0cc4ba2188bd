//! Upgrades of volumes that leave little room for one.

use fastrand::Rng;

use super::*;
use crate::testing::durability::inspect::{
    assert_clean, assert_no_leak, fill, fsck, overwrite_start, remove_file, sync_all, sync_file,
    tree, write_file,
};
use crate::testing::durability::machine::Outage;

fn volume_of_format_1(members: &[(u64, Tier)]) -> (Machine, Mount) {
    let machine = Machine::holding(members.iter().map(|(size, _)| Media::new(*size)));
    machine.format_as(Format::One, members.iter().map(|(_, tier)| *tier));
    let mount = machine.mount().unwrap();
    (machine, mount)
}

/// A pool whose slow device has no free block, as a crash leaves it.
fn full_pool() -> Machine {
    let (machine, mount) = volume_of_format_1(&[(16 * MIB, Tier::Slow), (16 * MIB, Tier::Fast)]);
    write_file(&mount, "/file", 100_000, 1).unwrap();
    fill(&mount, "/ballast", 0);
    remove_file(&mount, "/file");
    sync_all(&mount);
    let slow = &mount.store().devices()[0];
    assert_eq!(slow.used_bytes, slow.size_bytes);
    Machine::holding(machine.media())
}

#[test]
fn a_volume_stays_in_format_1_through_changes_of_its_pool_and_a_repair() {
    let (mut machine, mount) = volume_of_format_1(&[(16 * MIB, Tier::Slow)]);
    let added = machine.plug_in(Media::new(16 * MIB));
    let store = mount.store();
    mount.run(store.add_device(added, Tier::Fast)).unwrap();
    machine.devices[0].alter(|media| media.grow(64 * MIB));
    mount.run(store.grow()).unwrap();
    mount.close().unwrap();
    machine.devices[0].alter(|media| media.flip_bit(100, 0));
    assert_eq!(fsck(machine.as_devices(), true).unwrap().repaired.len(), 1);
    for media in machine.media() {
        let copies = (media.blocks()).filter(|(_, block)| block.starts_with(b"qosfs\0"));
        let versions: Vec<_> = copies.map(|(at, block)| (at, block[16])).collect();
        assert_eq!(versions, [(0, 1), (MIB - 4096, 1)]);
    }
}

#[test]
fn a_cut_at_any_write_of_upgrading_a_full_pool_loses_nothing() {
    let start = full_pool();
    let files = tree(&Mount::read_only(start.as_devices()).unwrap()).unwrap();
    for writes in 0.. {
        let machine = Machine::holding(start.media());
        machine.power().cut_after_writes(writes);
        let finished = machine.upgrade();
        let machine = machine.after(Outage::PowerCut, &mut Rng::with_seed(writes));
        assert_clean(machine.as_devices());
        assert!(tree(&Machine::holding(machine.media()).mount().unwrap()).unwrap() == files);

        machine.upgrade().unwrap();
        let machine = overwrite_start(machine.media(), MIB);
        assert_eq!(fsck(machine.as_devices(), true).unwrap().remaining, []);
        let mount = machine.mount().unwrap();
        assert!(mount.store().format_version() == Format::Two && tree(&mount).unwrap() == files);
        if let Ok(upgraded) = finished {
            assert_eq!(upgraded.crowded[0], ("disk0".to_owned(), 5 * MIB - 4096));
            assert!(writes > 10);
            return assert_no_leak(&machine, mount);
        }
    }
}

#[test]
fn a_second_upgrade_writes_only_to_move_a_far_copy_farther() {
    let machine = full_pool();
    assert_eq!(machine.upgrade().unwrap().from, Format::One);
    let before = machine.media();
    assert_eq!(machine.upgrade().unwrap().from, Format::Two);
    assert!(machine.media() == before);

    // The shortened log has to go round without touching the copy at its end.
    let mount = machine.mount().unwrap();
    remove_file(&mount, "/ballast");
    for index in 0..30 {
        write_file(&mount, &format!("/{index}"), 200_000, index).unwrap();
        sync_file(&mount, &format!("/{index}")).unwrap();
        remove_file(&mount, &format!("/{index}"));
    }
    assert_clean(machine.as_devices());
    mount.close().unwrap();

    assert_eq!(machine.upgrade().unwrap().crowded, []);
    let machine = overwrite_start(machine.media(), 6 * MIB);
    assert_eq!(fsck(machine.as_devices(), true).unwrap().remaining, []);
    assert_no_leak(&machine, machine.mount().unwrap());
}

#[test]
fn an_upgrade_reads_and_writes_no_more_for_more_files() {
    let io_of_upgrade = |files: u64| {
        let (machine, mount) = volume_of_format_1(&[(1 << 40, Tier::Slow)]);
        (0..files).for_each(|index| write_file(&mount, &format!("/{index:0200}"), 1, 0).unwrap());
        mount.close().unwrap();
        let machine = Machine::holding(machine.media());
        machine.upgrade().unwrap();
        let counts = machine.devices[0].counts();
        counts.reads + counts.writes
    };
    // Opening the larger one takes a few more levels of the tree, of its 100 nodes or so.
    let (few, many) = (io_of_upgrade(1), io_of_upgrade(2000));
    assert!(many < few + 10 && few < 150, "{few}, {many}");
}
