//! Pages that end in their own CRC-32C all have the same CRC-32C, so it cannot tell them apart.

use super::*;

fn pages(version: u8, bytes: u64) -> Vec<u8> {
    let body = [version; BLOCK as usize - 4];
    let page = [&body[..], &crc_fast::crc32_iscsi(&body).to_le_bytes()].concat();
    page.repeat((bytes / BLOCK) as usize)
}

/// A volume whose tree has its places already, so that they do not come between those of data.
fn checkpointed(format: Format) -> Rig {
    let rig = Rig::of(format, 128 * MIB);
    rig.create();
    rig.run(rig.store.checkpoint());
    rig
}

fn store(rig: &Rig, object: &Object, version: u8, bytes: u64) {
    rig.write(object, 0, &pages(version, bytes));
    rig.sync(object);
    rig.run(rig.store.checkpoint());
}

/// Writes new versions until `block` is back in its place. Gives the last version.
fn rewrite_in_place(rig: &Rig, object: &Object, block: u64) -> u8 {
    let (place, size) = (place_of(rig, object, block), object.status().size);
    let is_back = |version: &u8| {
        store(rig, object, *version, size);
        place_of(rig, object, block) == place
    };
    (2..100).find(is_back).expect("the place is used again")
}

#[test]
fn the_pages_of_these_tests_have_one_checksum() {
    let [first, second] = [1, 2].map(|version| crc_fast::crc32_iscsi(&pages(version, BLOCK)));
    assert_eq!(first, second);
}

#[test]
fn read_ahead_does_not_outlive_a_rewrite() {
    for format in Format::ALL {
        let rig = checkpointed(format);
        let (object, ahead) = (rig.create(), ReadAhead::default());
        store(&rig, &object, 1, 8 * MIB);
        let read =
            |offset| rig.run((rig.store).read(&rig.pass, &object, Some(&ahead), offset, 1 << 20));
        (0..2).for_each(|index| drop(read(index * MIB)));
        rig.sleep(SECOND);
        assert!(rig.devices[0].counts().read_bytes > 4 * MIB);
        let version = rewrite_in_place(&rig, &object, 2 * MIB / BLOCK);
        assert!(read(2 * MIB) == pages(version, MIB), "{format:?}");
    }
}

#[test]
fn read_ahead_does_not_take_the_device_for_a_block_that_is_in_the_log() {
    let rig = checkpointed(Format::One);
    let (object, ahead) = (rig.create(), ReadAhead::default());
    store(&rig, &object, 1, 8 * MIB);
    rig.write(&object, 2 * MIB, &pages(2, BLOCK));
    rig.sync(&object);
    let offset = place_of(&rig, &object, 2 * MIB / BLOCK).start.byte_offset();
    rig.devices[0].alter(|media| media.write(offset, &pages(9, BLOCK)));
    let read =
        |offset, len| rig.run((rig.store).read(&rig.pass, &object, Some(&ahead), offset, len));
    (0..2).for_each(|index| drop(read(index * MIB, 1 << 20)));
    rig.sleep(SECOND);
    rig.run(rig.store.checkpoint());
    assert!(read(2 * MIB, BLOCK as usize) == pages(2, BLOCK));
}

#[test]
fn a_reader_whose_blocks_go_to_another_file_while_it_waits_sees_nothing_of_that() {
    let rig = checkpointed(Format::One);
    rig.load(SLOW_CLASS);
    let (object, slow) = (rig.create(), rig.pass_of("slow"));
    store(&rig, &object, 1, MIB);
    let place = place_of(&rig, &object, 0);
    rig.clog(&slow);
    let (reader, file) = (rig.store.clone(), object.clone());
    let read = (rig.runtime).spawn(async move { reader.read(&slow, &file, None, 0, 4096).await });
    rig.sleep(MILLISECOND);
    store(&rig, &object, 2, MIB);
    let gets_the_place = |other: Object| {
        store(&rig, &other, 9, MIB);
        place_of(&rig, &other, 0) == place
    };
    assert!((0..100).map(|_| rig.create()).any(gets_the_place));
    assert!(!read.is_finished());
    assert_eq!(rig.run(read)[0], 2);
}

#[test]
fn moving_data_does_not_bring_back_what_was_overwritten_meanwhile() {
    let rig = checkpointed(Format::One);
    let object = rig.create();
    store(&rig, &object, 1, MIB);
    let (mover, file) = (rig.store.clone(), object.clone());
    let mut moving = Box::pin(async move { mover.rewrite(&Pass::default(), &file, 0, MIB).await });
    // The move starts its read, and does not run again until the file has changed.
    let read_bytes = rig.devices[0].counts().read_bytes;
    let first_step = futures_lite::future::poll_once(&mut moving);
    assert!(rig.runtime.block_on(first_step).is_none());
    rig.sleep(SECOND);
    assert_eq!(rig.devices[0].counts().read_bytes - read_bytes, MIB);
    let version = rewrite_in_place(&rig, &object, 0);
    rig.run(moving);
    assert!(rig.content(object.id()) == pages(version, MIB));
}

#[test]
fn a_write_that_the_device_lost_is_noticed_on_format_2() {
    let rig = checkpointed(Format::Two);
    let object = rig.create();
    store(&rig, &object, 1, MIB);
    rewrite_in_place(&rig, &object, 0);
    let offset = place_of(&rig, &object, 0).start.byte_offset();
    rig.devices[0].alter(|media| media.write(offset, &pages(1, BLOCK)));
    let read = rig.store.read(&rig.pass, &object, None, 0, 4096);
    let read = rig.runtime.block_on(read).map(drop);
    assert!(matches!(read, Err(Error::DamagedData { offset: 0, .. })));
}
