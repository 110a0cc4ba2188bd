//! Narrow ways to lose data, each set up step by step.

use super::*;
use crate::device::{Faults, Power};
use crate::runtime::SECOND;
use crate::store::layout::BLOCK;
use crate::store::layout::extent::Extent;
use crate::store::layout::key;
use crate::store::layout::superblock::{LOG_START_BLOCK, seal};

fn refusal(media: Media) -> String {
    Rig::open(0, vec![media]).err().unwrap().to_string()
}

#[test]
fn a_file_written_again_after_a_truncation_is_stored_from_its_start() {
    let rig = Rig::new(64 * MIB);
    let object = rig.create();
    rig.write(&object, 0, &vec![1; 8 << 20]);
    rig.runtime.block_on(rig.runtime.sleep(SECOND));
    rig.run(rig.store.truncate(&rig.pass, &object, 0));
    (0..10).for_each(|index| rig.write(&object, index * MIB, &vec![2; 1 << 20]));
    // Long enough for one whole batch and the log, and too short for the rest.
    rig.runtime.block_on(rig.runtime.sleep(2 * SECOND));
    let content = rig.after_power_cut(0).content(object.id());
    assert_eq!(content.len(), 8 << 20);
    assert!(content == vec![2; 8 << 20]);
}

#[test]
fn a_device_that_was_given_to_another_use_is_not_healed_from_the_second_superblock() {
    let mut media = Rig::new(16 * MIB).closed().remove(0);
    media.write(0, &[0; BLOCK as usize]);
    assert!(Rig::open(0, vec![media.clone()]).is_ok());
    media.write(512, b"EFI PART");
    assert!(refusal(media).contains("now holds a GPT partition table"));
}

#[test]
fn a_torn_batch_cannot_be_completed_by_the_next_mount() {
    let rig = Rig::new(16 * MIB);
    let object = rig.create();
    rig.write(&object, 0, &[7; 4096]);
    let before = rig.devices[0].media();
    rig.sync(&object);
    let mut media = rig.devices[0].media();
    let mut offsets = (LOG_START_BLOCK * BLOCK..).step_by(BLOCK as usize);
    let sector = |media: &Media, offset| {
        let mut bytes = [0; 512];
        media.read(offset, &mut bytes);
        bytes
    };
    let batch = offsets.find(|at| sector(&media, *at) != sector(&before, *at));
    let torn = batch.unwrap() + 1024;
    media.write(torn, &[0; 512]);

    let mut media = Rig::open(0, vec![media]).unwrap().devices[0].media();
    // All that is left of a later batch which carried the same data.
    media.write(torn, &[7; 512]);
    let rig = Rig::open(0, vec![media]).unwrap();
    assert_eq!(rig.store.usage().objects, 1);
}

#[test]
fn an_unknown_version_or_feature_is_refused_by_name() {
    for (field, phrase) in [
        (16, "has format version 6"),
        (20, "does not know (bits 0x4)"),
    ] {
        let mut media = Rig::new(16 * MIB).closed().remove(0);
        let mut block = [0; BLOCK as usize];
        media.read(0, &mut block);
        block[field] ^= 4;
        seal(&mut block);
        media.write(0, &block);
        assert!(refusal(media).contains(phrase));
    }
}

#[test]
fn overlapping_extents_are_damage() {
    let rig = Rig::new(16 * MIB);
    let object = rig.create();
    rig.write(&object, 0, &[1; 8192]);
    rig.sync(&object);
    let mut transaction = rig.store.services.transactions.draft(rig.pass.class);
    let extent = Extent::promising(0..1).encode();
    transaction
        .record
        .put(&key::extent(object.id(), 1), &extent);
    rig.run(transaction.commit());
    let read = rig.store.read(&rig.pass, &object, None, 0, 8192);
    let error = rig.runtime.block_on(read).unwrap_err();
    assert!(matches!(error, Error::DamagedMetadata(_)), "{error}");
}

#[test]
fn a_log_that_names_an_impossible_object_is_refused() {
    let rig = Rig::new(16 * MIB);
    let mut transaction = rig.store.services.transactions.draft(rig.pass.class);
    transaction.record.put(
        &key::item(ObjectId(u64::MAX), Table::Names as u8, b"name"),
        &[],
    );
    rig.run(transaction.commit());
    rig.run(rig.store.sync_all(&rig.pass));
    assert!(refusal(rig.devices[0].media()).contains("the log on"));
}

#[test]
fn changes_that_began_together_cannot_take_the_space_of_the_checkpoint() {
    let rig = Rig::new(16 * MIB);
    let begin = |_| rig.run(rig.store.begin(&rig.pass, Intent::Grow));
    let transactions: Vec<_> = (0..200).map(begin).collect();
    let mut refused = 0;
    for mut transaction in transactions {
        let id = transaction.create(linked()).id();
        (0..16).for_each(|piece| transaction.put(id, Table::Xattrs, &[piece], &[1; 4096]));
        match rig.runtime.block_on(transaction.commit()) {
            Err(Error::NoSpace) => refused += 1,
            other => other.unwrap(),
        }
    }
    assert!(refused > 0);
    assert_eq!(rig.remounted().store.usage().objects, 201 - refused);
}

#[test]
fn what_is_accepted_while_the_volume_closes_is_kept() {
    let rig = Rig::new(64 * MIB);
    let object = rig.create();
    rig.write(&object, 0, &[1; 4096]);
    let (store, appended) = (rig.store.clone(), object.clone());
    let writer = rig.runtime.spawn(async move {
        let (pass, mut size) = (Pass::default(), 4096);
        let block = |size| Payload::new(size, &[1; 4096]);
        while store.write(&pass, &appended, block(size)).await.is_ok() {
            size += 4096;
            store.core.env.runtime.sleep(10_000).await;
        }
        size
    });
    rig.run(rig.store.close());
    let accepted = rig.runtime.block_on(writer);
    let rig = rig.after_power_cut(0);
    assert_eq!(rig.object(object.id()).status().size, accepted);
}

#[test]
fn damage_at_the_start_of_a_long_write_of_the_log_is_noticed() {
    let rig = Rig::new(1024 * MIB);
    let first_batch = (LOG_START_BLOCK + rig.store.core.journal.log.tail().start) * BLOCK;
    let writer = rig.runtime.block_on(rig.store.core.journal.log.writer());
    for _ in 0..16 {
        let object = rig.create();
        rig.write(&object, 0, &vec![1; 256 << 10]);
        rig.run(rig.store.order_data(&rig.pass, &object));
    }
    drop(writer);
    for _ in 0..2 {
        rig.sync(&rig.create());
    }
    let mut media = rig.devices[0].media();
    media.flip_bit(first_batch + 100, 0);
    assert!(refusal(media).contains("the log on disk0 is damaged"));
}

#[test]
fn mounts_that_are_cut_short_never_leave_a_device_so_far_behind_that_it_is_stale() {
    for seed in 0..40 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut media = Rig::pool(seed, &[(16 * MIB, Tier::Slow); 2]).closed();
        for _ in 0..4 {
            let (runtime, power) = (Runtime::simulated(rng.u64(..)), Power::default());
            power.cut_after_writes(rng.u64(..3));
            let options = SimulatedOptions {
                power,
                ..SimulatedOptions::default()
            };
            let device = |media| SimulatedDevice::with(media, options.clone());
            let devices: Vec<_> = media.into_iter().map(device).collect();
            let mount = Store::open(
                Governor::plain(&runtime),
                as_devices(&devices),
                OpenOptions::default(),
            );
            assert!(runtime.block_on(mount).is_err());
            runtime.shut_down();
            media = devices
                .iter()
                .map(|device| device.surviving_media(rng.u64(..)))
                .collect();
        }
        if let Err(error) = Rig::open(seed, media) {
            panic!("seed {seed}: {error}");
        }
    }
}

#[test]
fn data_that_a_failed_device_never_got_stays_readable() {
    let rig = Rig::new(128 * MIB);
    let object = rig.create();
    rig.sync(&object);
    rig.write(&object, 0, b"only in memory");
    let id = object.id();
    drop(object);
    rig.devices[0].set_faults(Faults {
        write_error_chance: 1.0,
        ..Faults::default()
    });
    (rig.runtime).block_on(rig.runtime.sleep(5 * SECOND));
    assert!(rig.store.failure().is_some());
    assert_eq!(rig.content(id), b"only in memory"[..]);
}
