//! Every later version has to open the volumes in `tests/fixtures`.

use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use flate2::{Compression, read::GzDecoder, write::GzEncoder};

use super::*;
use crate::backend::InodeId;
use crate::device::BLOCK_BYTES;
use crate::stats::UNOWNED;
use crate::testing::durability::inspect::{assert_clean, assert_no_leak, fsck, overwrite_start};
use crate::testing::durability::showcase::showcase;
use crate::testing::durability::survey::{Found, describe, walk_below};

const DEVICES: usize = 3;

fn in_fixture(format: Format, name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join(format!("tests/fixtures/format-{}", format.number()))
        .join(name)
}

fn image_path(format: Format, index: usize) -> PathBuf {
    in_fixture(format, &format!("disk{index}.img.gz"))
}

pub fn fixture(format: Format) -> Vec<Media> {
    let load = |index| {
        let mut image = Vec::new();
        GzDecoder::new(File::open(image_path(format, index)).unwrap())
            .read_to_end(&mut image)
            .unwrap();
        let mut media = Media::new(image.len() as u64);
        let blocks = (0..).step_by(BLOCK_BYTES).zip(image.chunks(BLOCK_BYTES));
        blocks.for_each(|(offset, block)| media.write(offset, block));
        media
    };
    (0..DEVICES).map(load).collect()
}

/// Every file of the present and of each snapshot, and what the classes that have files take.
fn listing(mount: &Mount) -> String {
    let line = |found: Found| {
        let described = mount.run(describe(&mount.fs, &found.inode));
        format!("{}: {}\n", found.path, described.unwrap())
    };
    let tops = [
        ("", InodeId::ROOT),
        ("/.qosfs/snapshots", InodeId::SNAPSHOTS),
    ];
    let found = tops.map(|(path, top)| mount.run(walk_below(&mount.fs, path, top)));
    let mut text: String = found.into_iter().flatten().map(line).collect();
    mount.run(mount.store().wait_for_reaper()).unwrap();
    let mut usage = mount.store().readout().usage;
    usage.retain(|class, usage| usage.files > 0 && class != UNOWNED);
    for (class, usage) in usage {
        text += &format!(
            "class {class}: {} bytes, {} files\n",
            usage.used_bytes, usage.files
        );
    }
    text
}

/// `machine` has the fixture of the format `made`, and is to have the format `now`.
fn assert_whole(machine: &Machine, made: Format, now: Format) {
    let expected = std::fs::read_to_string(in_fixture(made, "listing.txt")).unwrap();
    assert_clean(machine.as_devices());
    // First from the log, and then from the checkpoint that this version has made of it.
    for _ in 0..2 {
        let mount = machine.mount().unwrap();
        assert_eq!(
            (listing(&mount), mount.store().format_version()),
            (expected.clone(), now)
        );
        mount.close().unwrap();
    }
    assert_no_leak(machine, machine.mount().unwrap());
}

#[test]
fn a_volume_of_format_1_opens_with_all_that_it_held() {
    let machine = Machine::holding(fixture(Format::One));
    assert_whole(&machine, Format::One, Format::One);
}

#[test]
fn a_volume_of_format_1_is_upgraded_with_all_that_it_held() {
    let machine = Machine::holding(fixture(Format::One));
    machine.upgrade().unwrap();
    assert_whole(&machine, Format::One, Format::NEWEST);
}

#[test]
fn a_volume_of_format_1_takes_a_snapshot_once_it_is_upgraded() {
    let machine = Machine::holding(fixture(Format::One));
    let mount = machine.mount().unwrap();
    let refusal = mount.run(mount.fs.take_snapshot("then")).unwrap_err();
    assert!(refusal.to_string().contains("run `qosfs upgrade`"));
    mount.close().unwrap();
    machine.upgrade().unwrap();

    let mount = machine.mount().unwrap();
    mount.run(mount.fs.take_snapshot("then")).unwrap();
    for found in mount
        .run(walk_below(&mount.fs, "", InodeId::ROOT))
        .into_iter()
        .rev()
    {
        mount.run(found.remove(&mount.fs)).unwrap();
    }
    mount.close().unwrap();
    machine.roll_back("then").unwrap();
    let mount = machine.mount().unwrap();
    mount.run(mount.fs.delete_snapshot("then")).unwrap();
    mount.close().unwrap();
    assert_whole(&machine, Format::One, Format::NEWEST);
}

#[test]
fn a_volume_of_format_2_opens_with_all_that_it_held_and_has_its_far_copies() {
    let machine = Machine::holding(fixture(Format::Two));
    assert_whole(&machine, Format::Two, Format::Two);
    let machine = overwrite_start(fixture(Format::Two), MIB);
    assert_eq!(fsck(machine.as_devices(), true).unwrap().remaining, []);
    assert_whole(&machine, Format::Two, Format::Two);
}

#[test]
#[ignore = "writes the newest format's fixture, which must not change once that is released"]
fn write_the_fixture() {
    let media = showcase();
    std::fs::create_dir_all(in_fixture(Format::NEWEST, "")).unwrap();
    for (index, media) in media.iter().enumerate() {
        let mut image = vec![0; media.size_bytes() as usize];
        media.read(0, &mut image);
        let mut file = GzEncoder::new(
            File::create(image_path(Format::NEWEST, index)).unwrap(),
            Compression::best(),
        );
        file.write_all(&image).unwrap();
        file.finish().unwrap();
    }
    let listing = listing(&Machine::holding(media).mount().unwrap());
    std::fs::write(in_fixture(Format::NEWEST, "listing.txt"), listing).unwrap();
}
