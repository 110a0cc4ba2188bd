use super::*;
use crate::backend::Error;
use crate::device::{BLOCK_BYTES, Faults};
use crate::store;
use crate::testing::durability::inspect::{apply, assert_clean, fsck, sync_file, tree, write_file};
use crate::testing::durability::machine::Outage;
use crate::testing::model::{Operation, Target, Tree};
use crate::testing::seeds::for_each_seed;

const BLOCK: u64 = BLOCK_BYTES as u64;

/// A closed volume whose tree has branches, and what it holds.
fn small_volume() -> (Media, Tree) {
    let (machine, mount) = new_volume(16 * MIB);
    for index in 0..40 {
        let len = if index < 3 { 10_000 } else { 0 };
        write_file(&mount, &format!("/{index:0200}"), len, index).unwrap();
    }
    let files = tree(&mount).unwrap();
    mount.close().unwrap();
    (machine.media().remove(0), files)
}

/// The blocks that give an error. All the others have to be right.
fn unreadable_blocks<'a>(mount: &Mount, files: &'a Tree) -> Vec<&'a [u8]> {
    let mut lost = Vec::new();
    for (path, node) in files.iter().skip(1) {
        let read = |offset, len| {
            apply(
                mount,
                Operation::Read {
                    from: Target::Path(path.clone()),
                    offset,
                    len,
                },
            )
        };
        assert_eq!(read(node.contents.len() as u64, 1).unwrap(), b"");
        for (offset, block) in (0..)
            .step_by(BLOCK_BYTES)
            .zip(node.contents.chunks(BLOCK_BYTES))
        {
            match read(offset, BLOCK_BYTES) {
                Err(Error::Storage(store::Error::DamagedData {
                    offset: at,
                    len: BLOCK,
                })) if at == offset => lost.push(block),
                found => assert!(found.unwrap() == block, "{path} has wrong data at {offset}"),
            }
        }
    }
    lost
}

#[test]
fn a_flipped_bit_or_a_bad_sector_costs_at_most_the_data_block_that_it_is_in() {
    let (media, files) = small_volume();
    for_each_seed(1, |seed| {
        let (mut rng, mut losses) = (fastrand::Rng::with_seed(seed), 0);
        for (offset, content) in media.blocks() {
            let machine = Machine::holding([media.clone()]);
            let (at, bit) = (offset + rng.u64(..BLOCK), rng.u8(..8));
            if rng.bool() {
                machine.devices[0].alter(|media| media.flip_bit(at, bit));
            } else {
                let unreadable = std::iter::once(at..at + 1).collect();
                machine.devices[0].set_faults(Faults {
                    unreadable,
                    ..Faults::default()
                });
            }
            let mount = machine.mount().unwrap();
            let lost = unreadable_blocks(&mount, &files);
            assert!(lost.is_empty() || mount.store().devices()[0].errors > 0);
            assert!(lost.len() <= 1 && lost.iter().all(|block| content.starts_with(block)));
            losses += lost.len();
        }
        assert_eq!(losses, 9, "each data block was hit once");
    });
}

#[test]
fn the_first_copies_of_the_superblock_and_the_nodes_are_healed_by_use() {
    let (mut media, files) = small_volume();
    let blocks: Vec<_> = media
        .blocks()
        .map(|(at, block)| (at, block.clone()))
        .collect();
    let has_later_twin = |(at, block): &&(u64, bytes::Bytes)| {
        blocks
            .iter()
            .any(|(later, twin)| later > at && twin == block)
    };
    let mut first_copies: Vec<_> = blocks.iter().filter(has_later_twin).collect();
    // The superblock has three copies.
    first_copies.retain(|(at, _)| *at != MIB - BLOCK);
    assert!(first_copies.len() > 5);
    first_copies
        .iter()
        .for_each(|(at, _)| media.flip_bit(at + 100, 0));
    let machine = Machine::holding([media]);
    let mount = machine.mount().unwrap();
    assert!(tree(&mount).unwrap() == files);
    mount.close().unwrap();
    assert_clean(machine.as_devices());
}

#[test]
fn a_failed_write_or_flush_is_reported_then_and_on_retry() {
    let none = Faults::default;
    let failures = [
        Faults {
            write_error_chance: 1.0,
            ..none()
        },
        Faults {
            flush_error_chance: 1.0,
            ..none()
        },
    ];
    // The small file rides in the log, and the large one is written in its place.
    for (faults, len) in failures
        .iter()
        .flat_map(|faults| [(faults, 5000), (faults, 1 << 20)])
    {
        let (machine, mount) = new_volume(16 * MIB);
        write_file(&mount, "/kept", 5000, 1).unwrap();
        sync_file(&mount, "/kept").unwrap();
        let kept = tree(&mount).unwrap().remove("/kept");
        write_file(&mount, "/doomed", len, 2).unwrap();
        machine.devices[0].set_faults(faults.clone());
        assert!(sync_file(&mount, "/doomed").is_err());
        machine.devices[0].set_faults(none());
        assert!(sync_file(&mount, "/doomed").is_err());
        let refusal = write_file(&mount, "/later", 1, 3).unwrap_err().to_string();
        assert!(
            refusal.starts_with("the volume is read-only: disk0: a write"),
            "{refusal}"
        );
        assert_eq!(tree(&mount).unwrap().remove("/kept"), kept);
        assert!(mount.close().is_err());
        let machine = machine.after(Outage::PowerCut, &mut fastrand::Rng::with_seed(0));
        assert_eq!(
            tree(&machine.mount().unwrap()).unwrap().remove("/kept"),
            kept
        );
    }
}

#[test]
fn damage_in_the_middle_of_the_log_is_not_taken_for_its_end() {
    let (machine, mount) = new_volume(16 * MIB);
    let before = machine.media().remove(0);
    for path in ["/first", "/second"] {
        write_file(&mount, path, 100, 1).unwrap();
        sync_file(&mount, path).unwrap();
    }
    let mut media = machine.media().remove(0);
    let is_new = |offset: &u64| before.blocks().all(|(old, _)| old != *offset);
    let first_batch = media
        .blocks()
        .map(|(offset, _)| offset)
        .find(is_new)
        .unwrap();
    media.flip_bit(first_batch + 100, 0);
    let refusal = Machine::holding([media]).mount().err().unwrap().to_string();
    assert!(refusal.contains("the log on disk0 is damaged"), "{refusal}");
}

#[test]
fn a_bad_sector_where_the_log_starts_is_repaired_without_loss() {
    let (media, files) = small_volume();
    let machine = Machine::holding([media]);
    // The log has not gone round yet, so its start is among its first blocks.
    let unreadable = std::iter::once(MIB..MIB + 16 * BLOCK).collect();
    machine.devices[0].set_faults(Faults {
        unreadable,
        ..Faults::default()
    });
    assert!(machine.mount().is_err());
    assert_eq!(fsck(machine.as_devices(), true).unwrap().remaining, []);
    assert!(tree(&machine.mount().unwrap()).unwrap() == files);
}
