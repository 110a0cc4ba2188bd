//! A device whose start is overwritten, and the far copy of its superblock.

use fastrand::Rng;

use super::*;
use crate::device::Faults;
use crate::store::Repair;
use crate::testing::durability::inspect::{
    assert_clean, fsck, overwrite_start, sync_all, tree, write_file,
};
use crate::testing::durability::machine::Outage;
use crate::testing::model::Tree;

/// Puts a file in the tree and one in the log. Gives what the volume then holds.
fn use_volume(mount: &Mount, seed: u64) -> Tree {
    write_file(mount, &format!("/stored {seed}"), 600_000, seed).unwrap();
    sync_all(mount);
    mount.run(mount.store().checkpoint()).unwrap();
    write_file(mount, &format!("/logged {seed}"), 5000, seed).unwrap();
    sync_all(mount);
    tree(mount).unwrap()
}

fn refusal(machine: &Machine) -> String {
    machine.mount().err().unwrap().to_string()
}

/// Gives the files, and the findings that came with a loss.
fn repair(machine: &Machine) -> (Tree, Vec<String>) {
    let report = fsck(machine.as_devices(), true).unwrap();
    assert_eq!(report.remaining, []);
    assert_clean(machine.as_devices());
    let losses = (report.repaired.into_iter()).filter(|finding| finding.repair != Repair::Whole);
    let losses = losses.map(|finding| finding.text).collect();
    (tree(&machine.mount().unwrap()).unwrap(), losses)
}

#[track_caller]
fn assert_recovers(media: Vec<Media>, files: &Tree) {
    let machine = overwrite_start(media, MIB);
    let before = machine.media();
    assert!(refusal(&machine).contains("`qosfs fsck --repair`"));
    assert!(machine.media() == before);
    let (found, losses) = repair(&machine);
    assert!(found == *files && losses.is_empty(), "{losses:?}");
}

#[track_caller]
fn assert_left_alone(machine: &Machine, phrase: &str) {
    let before = machine.media();
    let error = fsck(machine.as_devices(), true).unwrap_err().to_string();
    assert!(error.contains(phrase), "{error}");
    assert!(machine.media() == before);
}

#[test]
fn zeroing_the_first_mib_loses_nothing_that_was_synced_at_any_size() {
    for size_bytes in [16 * MIB, 20 * MIB - 512, 33 * MIB + 4097, 3 << 40] {
        let (machine, mount) = new_volume(size_bytes);
        let files = use_volume(&mount, 1);
        assert_recovers(machine.media(), &files);
    }
}

#[test]
fn the_far_copy_is_found_on_an_enlarged_device_before_and_after_it_is_grown() {
    let (machine, mount) = new_volume(17 * MIB);
    for size_mib in [19, 100, 5000] {
        machine.devices[0].alter(|media| media.grow(size_mib * MIB));
        let files = use_volume(&mount, size_mib);
        assert_recovers(machine.media(), &files);
        mount.run(mount.store().grow()).unwrap();
        let files = use_volume(&mount, size_mib + 1);
        assert_recovers(machine.media(), &files);
        let media = machine.media().remove(0);
        let copies = (media.blocks()).filter(|(_, block)| block.starts_with(b"qosfs\0"));
        assert_eq!(copies.count(), 3);
    }
}

#[test]
fn every_device_of_a_pool_has_a_far_copy_and_a_removed_one_has_none() {
    let (mut machine, mount) = new_volume(24 * MIB);
    use_volume(&mount, 1);
    for tier in [Tier::Fast, Tier::Slow] {
        let added = machine.plug_in(Media::new(18 * MIB));
        mount.run(mount.store().add_device(added, tier)).unwrap();
    }
    let files = use_volume(&mount, 2);
    assert_recovers(machine.media(), &files);

    let removal = mount.store().remove_device("disk1", |_, _| true);
    mount.run(removal).unwrap();
    let removed = Machine::holding([machine.devices[1].media()]);
    assert!(refusal(&removed).contains("holds no qosfs volume"));
    assert_recovers(machine.media(), &files);
}

#[test]
fn a_first_mib_that_cannot_be_read_is_checked_from_the_far_copy() {
    let (machine, mount) = new_volume(16 * MIB);
    mount.close().unwrap();
    machine.devices[0].set_faults(Faults {
        unreadable: std::iter::once(0..MIB).collect(),
        ..Faults::default()
    });
    assert_eq!(
        fsck(machine.as_devices(), false).unwrap().remaining.len(),
        2
    );
}

#[test]
fn an_overwritten_log_costs_only_the_changes_since_the_checkpoint_and_the_repair_says_so() {
    // Its log has 8 MiB.
    let (machine, mount) = new_volume(256 * MIB);
    write_file(&mount, "/stored", 0, 0).unwrap();
    mount.run(mount.store().checkpoint()).unwrap();
    let stored = tree(&mount).unwrap();
    for index in 0..630 {
        write_file(&mount, &format!("/{index}"), 0, 0).unwrap();
        sync_all(&mount);
    }
    // More than a replay looks past, and then all of the log and the first copies of the nodes.
    for (bytes, phrase) in [(3 * MIB + MIB / 4, "is damaged"), (64 * MIB, "are lost")] {
        let (found, losses) = repair(&overwrite_start(machine.media(), bytes));
        assert!(found == stored && losses[0].contains(phrase), "{losses:?}");
    }
    let files = tree(&mount).unwrap();
    mount.close().unwrap();
    assert!(repair(&overwrite_start(machine.media(), 64 * MIB)).0 == files);
}

#[test]
fn a_cut_at_any_write_of_repairing_an_overwritten_log_leaves_the_loss_to_the_next_repair() {
    let sync_new_files = |mount: &Mount, names: std::ops::Range<u32>| {
        for name in names {
            write_file(mount, &format!("/{name}"), 0, 0).unwrap();
            sync_all(mount);
        }
    };
    for devices in [1, 2] {
        let machine = Machine::holding(vec![Media::new(256 * MIB); devices]);
        machine.format(vec![Tier::Slow; devices]);
        let mount = machine.mount().unwrap();
        sync_new_files(&mount, 0..630);
        let (media, mut told_after_writing) = (machine.media(), false);
        for writes in 0.. {
            // A little more of the log than a replay looks past.
            let machine = overwrite_start(media.clone(), 3 * MIB + MIB / 8);
            machine.power().cut_after_writes(writes);
            let is_finished = fsck(machine.as_devices(), true).is_ok();
            let machine = machine.after(Outage::PowerCut, &mut Rng::with_seed(writes));
            let has_switched = (machine.media().iter())
                .any(|media| media.blocks().next().is_some_and(|(at, _)| at == 0));
            let is_told = !repair(&machine).1.is_empty();
            assert!(is_told || has_switched, "after {writes} writes");
            told_after_writing |= is_told && writes > 0;
            // A replay now looks at the place of the lost batches, which must count no more.
            let mount = machine.mount().unwrap();
            sync_new_files(&mount, 0..60);
            let crashed = Machine::holding(machine.media()).mount();
            assert_eq!(crashed.err().map(|error| error.to_string()), None);
            if is_finished {
                break;
            }
        }
        assert!(told_after_writing);
    }
}

#[test]
fn a_signature_that_a_file_has_left_at_the_end_is_got_round_as_the_refusal_says() {
    let (machine, mount) = new_volume(32 * MIB);
    let files = use_volume(&mount, 1);
    for bytes in [4096, MIB] {
        let machine = overwrite_start(machine.media(), bytes);
        let signed = |media: &mut Media| media.write(32 * MIB - 3087 * 512, b"Promise Technology");
        machine.devices[0].alter(signed);
        assert_left_alone(&machine, "truncate -s +4M");
        assert!(refusal(&machine).contains("truncate -s +4M"));
        machine.devices[0].alter(|media| media.grow(36 * MIB));
        assert!(repair(&machine) == (files.clone(), Vec::new()));
    }
}

#[test]
fn a_far_copy_that_has_outlived_its_volume_is_not_repaired_from() {
    let (machine, mount) = new_volume(32 * MIB);
    use_volume(&mount, 1);
    mount.close().unwrap();

    let gutted = overwrite_start(machine.media(), 32 * MIB - 4096);
    assert_left_alone(&gutted, "nothing to repair");

    let reused = overwrite_start(machine.media(), MIB);
    reused.devices[0].alter(|media| media.write(0, b"XFSB"));
    assert_left_alone(&reused, "now holds an XFS file system");

    let partitioned = Machine::holding(machine.media());
    partitioned.devices[0].alter(|media| media.write(510, &[0x55, 0xaa]));
    assert_left_alone(&partitioned, "now holds a partition table");

    // As a release does that knows nothing of far copies.
    let reformatted = overwrite_start(machine.media(), 4 * MIB);
    reformatted.format_as(Format::One, [Tier::Slow]);
    let reformatted = overwrite_start(reformatted.media(), MIB);
    assert_left_alone(&reformatted, "superblocks are overwritten");
}

#[test]
fn the_far_copy_of_an_earlier_and_larger_volume_is_passed_over() {
    let (earlier, mount) = new_volume(64 * MIB);
    mount.close().unwrap();
    let earlier = earlier.media().remove(0);
    let (machine, mount) = new_volume(16 * MIB);
    write_file(&mount, "/file", 0, 0).unwrap();
    let files = tree(&mount).unwrap();
    mount.run(mount.store().checkpoint()).unwrap();
    // A partition that was shrunk, formatted and then enlarged.
    machine.devices[0].alter(|media| {
        media.grow(128 * MIB);
        let uncovered = earlier.blocks().filter(|(at, _)| *at >= 16 * MIB);
        uncovered.for_each(|(at, block)| media.write(at, block));
    });
    // Without the log, which would tell the two apart.
    let recovered = || repair(&overwrite_start(machine.media(), 5 * MIB)).0;
    assert!(recovered() == files);
    mount.run(mount.store().grow()).unwrap();
    assert!(recovered() == files);
}

#[test]
fn a_damaged_far_copy_is_reported_and_healed() {
    let (machine, mount) = new_volume(16 * MIB);
    let files = use_volume(&mount, 1);
    let spoil = || machine.devices[0].alter(|media| media.flip_bit(16 * MIB - 4000, 0));
    spoil();
    let findings = fsck(machine.as_devices(), false).unwrap().remaining;
    assert_eq!(
        findings[0].text,
        "the far copy of the superblock on disk0 is damaged"
    );
    let scrubbed = mount.run(mount.fs.scrub(&|_| true)).unwrap();
    assert_eq!(scrubbed.repaired, findings);
    mount.close().unwrap();
    spoil();
    let _mount = machine.mount().unwrap();
    assert_recovers(machine.media(), &files);
}
