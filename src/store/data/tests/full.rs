//! What was written or preallocated can be overwritten, and what is shown as free can be had.

use super::*;
use crate::store::layout::key::Table;
use crate::store::{Attributes, Intent, ObjectId};

fn write_zeros(rig: &Rig, object: &Object, len: u64) {
    for offset in (0..len).step_by(MIB as usize) {
        rig.write(object, offset, &vec![0; MIB.min(len - offset) as usize]);
    }
}

/// Takes every block that is left, whatever is shown as free.
fn fill_by_preallocating(rig: &Rig, object: &Object) {
    for len in [16 * MIB, MIB, BLOCK] {
        let more = || {
            (rig.store).allocate(
                &rig.pass,
                object,
                object.status().size,
                len,
                Allocation::Reserve { keep_size: false },
            )
        };
        while fits(rig.runtime.block_on(more())) {}
    }
}

fn fill_with_small_files(rig: &Rig) {
    let add = async || {
        let mut transaction = rig.store.begin(&rig.pass, Intent::Grow).await?;
        let object = transaction.create(Attributes {
            links: 1,
            ..Attributes::default()
        });
        let name = object.id().0.to_be_bytes();
        transaction.put(ObjectId::ROOT, Table::Names, &name, &[0; 200]);
        transaction.commit().await?;
        (rig.store)
            .write(&rig.pass, &object, Payload::new(0, &[0; 5000]))
            .await
    };
    while fits(rig.runtime.block_on(add())) {}
}

fn shuffled(count: u64, seed: u64) -> Vec<u64> {
    let mut order: Vec<_> = (0..count).collect();
    fastrand::Rng::with_seed(seed).shuffle(&mut order);
    order
}

/// Leaves an extent for each block, which is the most that a file's data can add to the tree.
fn scatter(rig: &Rig, object: &Object, len: u64, byte: u8) {
    let blocks = shuffled(len / BLOCK, byte.into());
    for (done, block) in blocks.into_iter().enumerate() {
        let written = rig.try_write(object, block * BLOCK, &[byte; BLOCK as usize]);
        assert!(fits(written), "after {done} of {} blocks", len / BLOCK);
    }
}

#[test]
fn each_block_of_450_mib_on_a_full_volume_of_512_can_be_written_in_random_order() {
    let rig = Rig::new(512 * MIB);
    let (object, ballast) = (rig.create(), rig.create());
    write_zeros(&rig, &object, 225 * MIB);
    rig.sync(&object);
    rig.preallocate(&object, 0, 450 * MIB);
    while fits(rig.try_write(&ballast, ballast.status().size, &[0; 65_536])) {}
    let before = rig.devices[0].counts();
    scatter(&rig, &object, 450 * MIB, 0);
    let after = rig.devices[0].counts();
    assert!(after.flushes - before.flushes < 1000, "{after:?}");
    assert!(
        after.written_bytes - before.written_bytes < 3 * 450 * MIB,
        "{after:?}"
    );
}

#[test]
fn written_data_can_be_overwritten_pass_after_pass_beside_small_files_and_across_mounts() {
    for format in Format::ALL {
        let mut rig = Rig::of(format, 128 * MIB);
        let (id, len) = (rig.create().id(), 104 * MIB);
        write_zeros(&rig, &rig.object(id), len);
        for pass in 1..=2 {
            fill_with_small_files(&rig);
            rig = rig.remounted();
            scatter(&rig, &rig.object(id), len, pass);
        }
        assert!(rig.remounted().content(id) == vec![2; len as usize]);
    }
}

#[test]
fn many_writers_of_any_size_overwrite_a_full_pool_together() {
    let rig = Rig::pool(
        1,
        &[
            (24 * MIB, Tier::Fast),
            (32 * MIB, Tier::Slow),
            (48 * MIB, Tier::Slow),
        ],
    );
    let objects = [(); 4].map(|()| rig.create());
    let len = rig.available_bytes() / 4 / BLOCK * BLOCK - MIB / 4;
    objects[..2]
        .iter()
        .for_each(|object| write_zeros(&rig, object, len));
    objects[2..]
        .iter()
        .for_each(|object| rig.preallocate(object, 0, len));
    fill_by_preallocating(&rig, &rig.create());
    let writer = |seed: u64| {
        let (store, object) = (rig.store.clone(), objects[seed as usize % 4].clone());
        rig.runtime.spawn(async move {
            let (pass, mut rng) = (Pass::default(), fastrand::Rng::with_seed(seed));
            let longest = [100, 20_000, MIB][seed as usize % 3];
            for _ in 0..40 {
                let data = vec![0; rng.u64(1..=longest) as usize];
                let payload = Payload::new(rng.u64(..len - longest), &data);
                store.write(&pass, &object, payload).await?;
                if rng.u8(..8) == 0 {
                    store.sync(&pass, &object).await?;
                }
            }
            Ok(())
        })
    };
    let writers: Vec<_> = (0..48).map(writer).collect();
    writers.into_iter().for_each(|writer| rig.run(writer));
}

#[test]
fn what_is_shown_as_free_can_be_preallocated_or_written_in_a_new_file() {
    type Take = fn(&Rig, &Object, u64);
    let ways: [Take; 3] = [
        |rig, object, len| rig.preallocate(object, 0, len),
        write_zeros,
        |rig, object, len| scatter(rig, object, len, 0),
    ];
    for (format, take) in Format::ALL
        .into_iter()
        .flat_map(|format| ways.map(|way| (format, way)))
    {
        let rig = Rig::of(format, 32 * MIB);
        // Dirty data, and space that comes back only with a checkpoint.
        let earlier = rig.create();
        write_zeros(&rig, &earlier, 3 * MIB);
        rig.sync(&earlier);
        write_zeros(&rig, &earlier, 5 * MIB);
        let len = rig.available_bytes();
        take(&rig, &rig.create(), len);
        assert_eq!(rig.available_bytes(), 0);
    }
}

#[test]
fn all_of_a_large_volume_can_be_preallocated() {
    let rig = Rig::new(4 << 40);
    let len = rig.available_bytes();
    assert!(len > (4 << 40) / 100 * 93, "{len}");
    rig.preallocate(&rig.create(), 0, len);
}

#[test]
fn overwrites_do_not_change_what_is_free() {
    let rig = Rig::new(64 * MIB);
    let object = rig.create();
    rig.preallocate(&object, 0, 16 * MIB);
    let rig = rig.remounted();
    let before = rig.available_bytes();
    scatter(&rig, &rig.object(object.id()), 16 * MIB, 0);
    assert!(before - rig.available_bytes() <= BLOCK);
    assert_eq!(rig.remounted().available_bytes(), before);
}

#[test]
fn a_write_over_the_end_of_a_file_needs_room_only_for_what_it_adds() {
    let rig = Rig::new(32 * MIB);
    let (object, ballast) = (rig.create(), rig.create());
    write_zeros(&rig, &object, MIB);
    fill_by_preallocating(&rig, &ballast);
    rig.run((rig.store).allocate(&rig.pass, &ballast, 0, 16 * BLOCK, Allocation::Punch));
    rig.write(&object, 8 * BLOCK, &vec![1; MIB as usize]);
}

#[test]
fn refusing_page_after_page_writes_nothing_and_keeps_the_volume_writable() {
    let rig = Rig::new(32 * MIB);
    let (sparse, busy) = (rig.create(), rig.create());
    write_zeros(&rig, &busy, MIB);
    fill_by_preallocating(&rig, &rig.create());
    rig.run(rig.store.sync_all(&rig.pass));
    let before = rig.devices[0].counts();
    for block in 0..100 {
        rig.write(&busy, block * BLOCK, &[1; 4096]);
        assert!(!fits(rig.try_write(&sparse, block * BLOCK, &[1; 4096])));
    }
    assert_eq!(rig.devices[0].counts().writes, before.writes);
    assert_eq!(rig.store.failure(), None);
}

#[test]
fn the_devices_show_as_full_as_the_volume() {
    let rig = Rig::pool(0, &[(256 * MIB, Tier::Slow), (512 * MIB, Tier::Slow)]);
    let (object, whole) = (rig.create(), rig.available_bytes());
    for percent in [50, 100] {
        let len = whole * percent / 100 - MIB;
        rig.preallocate(&object, 0, len);
        for device in rig.store.devices() {
            let shown = device.used_bytes * 100 / device.size_bytes;
            assert!(shown.abs_diff(percent) <= 2, "{shown} for {percent}");
        }
    }
}

#[test]
fn zeroing_a_range_of_a_full_volume_keeps_its_space_and_refuses_only_holes() {
    let rig = Rig::new(32 * MIB);
    let (store, pass, object) = (&rig.store, &rig.pass, rig.create());
    rig.write(&object, 0, &vec![1; MIB as usize]);
    fill_by_preallocating(&rig, &rig.create());
    let zero = |offset, len| {
        rig.runtime.block_on(store.allocate(
            pass,
            &object,
            offset,
            len,
            Allocation::Zero { keep_size: true },
        ))
    };
    assert!(!fits(zero(0, 2 * MIB)));
    assert!(rig.content(object.id()) == vec![1; MIB as usize]);
    assert!(fits(zero(1, MIB - 2)));
    let content = rig.content(object.id());
    assert_eq!(content.iter().filter(|byte| **byte == 1).count(), 2);
    assert_eq!(rig.available_bytes(), 0);
    scatter(&rig, &object, MIB, 3);
}

#[test]
fn a_volume_that_was_filled_beyond_its_capacity_works_as_it_did() {
    let rig = Rig::of(Format::One, 128 * MIB);
    let [large, small] = [(); 2].map(|()| rig.create());
    write_zeros(&rig, &small, 4 * MIB);
    write_zeros(&rig, &large, 100 * MIB);
    // As far as a version that held nothing back for extents went.
    rig.store
        .services
        .budget
        .ceiling
        .granted
        .give_back(8 * MIB / BLOCK);
    write_zeros(&rig, &large, 114 * MIB);
    let (rig, ids) = (rig.remounted(), [large.id(), small.id()]);
    let [large, small] = ids.map(|id| rig.object(id));
    let begins = |intent| fits(rig.runtime.block_on(rig.store.begin(&rig.pass, intent)));
    assert_eq!(rig.available_bytes(), 0);
    write_zeros(&rig, &large, 114 * MIB);
    assert!(begins(Intent::Stretch));
    assert!(!fits(rig.try_write(
        &small,
        4 * MIB,
        &vec![0; MIB as usize]
    )));
    rig.unlink(&small);
    drop(small);
    write_zeros(&rig, &rig.create(), 4 * MIB - 16 * BLOCK);
}

#[test]
fn a_large_device_can_leave_its_little_data_to_a_small_one() {
    let rig = Rig::pool(0, &[(2048 * MIB, Tier::Slow), (64 * MIB, Tier::Slow)]);
    write_zeros(&rig, &rig.create(), 16 * MIB);
    rig.run(rig.store.remove_device("disk0", |_, _| true));
}

#[test]
fn items_that_take_the_place_of_extents_in_format_1_are_paid_for() {
    let fill_with_lone_blocks = |rig: &Rig| {
        let (len, object) = (rig.available_bytes(), rig.create());
        for block in 0..len / BLOCK {
            rig.write(&object, 2 * block * BLOCK, &[0; BLOCK as usize]);
        }
        object
    };
    let rig = Rig::of(Format::One, 256 * MIB);
    let object = fill_with_lone_blocks(&rig);
    // This mount has to take the extents for other items.
    let rig = rig.remounted();
    rig.unlink(&rig.object(object.id()));
    rig.free_blocks();
    let before = rig.available_bytes();
    for name in 0..1000_u32 {
        let mut transaction = rig.run(rig.store.begin(&rig.pass, Intent::Grow));
        transaction.put(
            ObjectId::ROOT,
            Table::Names,
            &name.to_be_bytes(),
            &[0; 2000],
        );
        rig.run(transaction.commit());
    }
    let after = rig.available_bytes();
    fill_with_lone_blocks(&rig);
    assert!(before - after > 8 * MIB, "{after} of {before}");
}

#[test]
fn a_device_leaves_an_overfilled_pool_only_if_the_others_can_keep_every_promise() {
    let rig = Rig::pool_of(Format::One, 0, &[(64 * MIB, Tier::Slow); 2]);
    let ([kept, ballast], len) = ([(); 2].map(|()| rig.create()), 58 * MIB);
    rig.preallocate(&kept, 0, len);
    // As far as a version that held nothing back for extents went.
    rig.store
        .services
        .budget
        .ceiling
        .granted
        .give_back(12 * MIB / BLOCK);
    fill_by_preallocating(&rig, &ballast);
    let rig = rig.remounted();
    rig.unlink(&rig.object(ballast.id()));
    let remove = || (rig.runtime).block_on(rig.store.remove_device("disk1", |_, _| true));
    let refusal = remove().unwrap_err().to_string();
    let missing_mib = refusal.strip_prefix("the other devices lack ").unwrap();
    let missing_mib: u64 = missing_mib.split(' ').next().unwrap().parse().unwrap();
    let (kept, len) = (rig.object(kept.id()), len - missing_mib * MIB);
    rig.run(rig.store.truncate(&rig.pass, &kept, len));
    remove().unwrap();
    scatter(&rig, &kept, len, 0);
}
