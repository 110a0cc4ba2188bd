//! `fsck`, `scrub` and `defrag` as a user runs them.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;

use crate::harness::{MIB, Run, Volume, drop_page_cache, pattern, qosfs, wait_until};

const BLOCK: usize = 4096;
const SECOND_SUPERBLOCK: u64 = 255 * BLOCK as u64;

/// The exit status and the standard output.
fn run(command: &mut Command) -> (i32, String) {
    let output = command.output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8(output.stdout).unwrap(),
    )
}

fn spoil(volume: &Volume, offset: u64) {
    let image = File::options().write(true).open(&volume.image).unwrap();
    image.write_all_at(b"spoilt", offset + 100).unwrap();
    image.sync_all().unwrap();
}

/// A small volume with the file `/dir/file`, and the place of that file's third block in the image.
fn volume_with_file() -> (Volume, u64) {
    let volume = Volume::without_image();
    qosfs("mkfs")
        .args(["--size", "32M"])
        .arg(&volume.image)
        .succeeds();
    let (mount, data) = (volume.mount(), pattern(MIB));
    fs::create_dir(mount.path("dir")).unwrap();
    fs::write(mount.path("dir/file"), &data).unwrap();
    mount.unmount();
    let image = fs::read(&volume.image).unwrap();
    let block = image
        .chunks(BLOCK)
        .position(|block| block == &data[2 * BLOCK..3 * BLOCK]);
    (volume, (block.unwrap() * BLOCK) as u64)
}

#[test]
fn fsck_has_the_exit_codes_of_its_kind_and_writes_only_when_asked() {
    let (volume, data_offset) = volume_with_file();
    let fsck = |flags: &[&str]| run(qosfs("fsck").args(flags).arg(&volume.image));
    let untouched_by = |flags: &[&str]| {
        let before = fs::read(&volume.image).unwrap();
        let outcome = fsck(flags);
        assert!(fs::read(&volume.image).unwrap() == before);
        outcome
    };
    assert_eq!(
        untouched_by(&["--repair"]),
        (0, "3 files, no problems\n".into())
    );

    spoil(&volume, SECOND_SUPERBLOCK);
    let (status, report) = untouched_by(&[]);
    assert!(
        status == 4 && report.starts_with("repairable: copy 2 of the superblock"),
        "{report}"
    );
    assert_eq!([fsck(&["--repair"]).0, fsck(&[]).0], [1, 0]);

    spoil(&volume, data_offset);
    let (status, report) = untouched_by(&["--repair"]);
    let named = "beyond repair: /dir/file: damaged data: 4096 bytes at offset 8192\n";
    assert!(status == 4 && report.starts_with(named), "{report}");

    assert_eq!(fsck(&["--no-such-flag"]).0, 16);
    assert_eq!(run(qosfs("fsck").arg(&volume.class_file)).0, 8);
    let _mount = volume.mount();
    qosfs("fsck")
        .arg(&volume.image)
        .fails_saying(&["is in use", "status: 8"]);
}

#[test]
fn reading_a_damaged_block_fails_alone_and_logs_the_path() {
    let (volume, data_offset) = volume_with_file();
    spoil(&volume, data_offset);
    let (mount, data) = (volume.mount(), pattern(MIB));
    let file = File::open(mount.path("dir/file")).unwrap();
    for (index, expected) in data.chunks(BLOCK).enumerate() {
        let mut block = [0; BLOCK];
        match file.read_exact_at(&mut block, (index * BLOCK) as u64) {
            Ok(()) => assert!(index != 2 && block == expected),
            Err(error) => assert_eq!((index, error.raw_os_error()), (2, Some(libc::EIO))),
        }
    }
    let named = "/dir/file: 4096 bytes at offset 8192 are damaged";
    wait_until("the log names the block", || mount.log().contains(named));
}

#[test]
fn a_scrub_heals_metadata_and_names_the_damaged_file() {
    let (volume, data_offset) = volume_with_file();
    let mount = volume.mount();
    let scrub = || run(qosfs("scrub").arg(mount.dir()));
    spoil(&volume, SECOND_SUPERBLOCK);
    let (status, report) = scrub();
    assert!(
        status == 0 && report.starts_with("repaired: copy 2 of the superblock"),
        "{report}"
    );
    assert_eq!(scrub(), (0, "3 files, no problems\n".into()));

    spoil(&volume, data_offset);
    let (status, report) = scrub();
    assert!(
        status == 1 && report.contains("/dir/file: damaged data"),
        "{report}"
    );
    wait_until("the log names the file", || {
        mount.log().contains("/dir/file")
    });
    fs::remove_file(mount.path("dir/file")).unwrap();
    mount.unmount();
    volume.check();
}

#[test]
fn defrag_rewrites_a_scattered_file_that_is_open() {
    let (volume, _) = volume_with_file();
    let (mount, mut expected) = (volume.mount(), pattern(MIB));
    let path = mount.path("dir/file");
    let file = File::options().write(true).open(&path).unwrap();
    for offset in (BLOCK..MIB - BLOCK).step_by(32 * BLOCK) {
        file.write_all_at(b"new", offset as u64).unwrap();
        expected[offset..][..3].copy_from_slice(b"new");
    }
    file.sync_all().unwrap();

    let defrag = |flags: &[&str]| {
        qosfs("defrag")
            .args(flags)
            .arg(mount.path("dir"))
            .succeeds()
    };
    assert_eq!(defrag(&[]), "1 of 1 file rewritten, from 16 seeks to 0\n");
    assert_eq!(defrag(&[]), "0 of 1 file rewritten\n");
    assert!(defrag(&["--all"]).starts_with("1 of 1 file rewritten"));
    drop_page_cache(&path);
    assert!(fs::read(&path).unwrap() == expected);
    qosfs("defrag")
        .arg(&volume.image)
        .fails_saying(&["not below the mount point of a qosfs volume"]);
    drop(file);
    mount.unmount();
    volume.check();
}
