//! A mistake gets its cause and its remedy, and nothing is written.

use std::fs;

use crate::harness::*;

fn checksum(volume: &Volume) -> String {
    command("cksum").arg(&volume.image).succeeds()
}

#[test]
fn a_device_without_a_volume_is_not_mounted_even_with_create() {
    let volume = Volume::without_image();
    fs::write(&volume.image, pattern(8 * MIB)).unwrap();
    let mut mount = volume.mount_command();
    mount.fails_saying(&["disk.img", "mkfs"]);
    mount.arg("--create=256M").fails_saying(&["mkfs"]);
    assert!(fs::read(&volume.image).unwrap() == pattern(8 * MIB));
}

#[test]
fn a_missing_device_or_directory_is_named() {
    let volume = Volume::without_image();
    let mut mount = volume.mount_command();
    mount.fails_saying(&["disk.img", "--create"]);
    let mut mkfs = qosfs("mkfs");
    mkfs.arg(&volume.image)
        .fails_saying(&["disk.img", "--size"]);
    mkfs.arg("--size=256M").succeeds();
    fs::remove_dir(&volume.dir).unwrap();
    mount.fails_saying(&["mnt", "mkdir"]);
}

#[test]
fn a_mounted_device_is_neither_mounted_again_nor_formatted() {
    let (volume, other) = (Volume::new(), Volume::without_image());
    let mount = volume.mount();
    fs::write(mount.path("file"), "kept").unwrap();
    volume.mount_command().fails_saying(&["already mounted"]);
    let mut second = qosfs("mount");
    second.arg(&volume.image).arg(&other.dir);
    second.fails_saying(&["disk.img", "in use"]);
    let mut mkfs = qosfs("mkfs");
    mkfs.arg("--force").arg(&volume.image);
    mkfs.fails_saying(&["disk.img", "in use"]);
    mount.unmount();
    assert_eq!(fs::read(volume.mount().path("file")).unwrap(), b"kept");
}

#[test]
fn mkfs_replaces_a_volume_only_if_forced() {
    let volume = Volume::new();
    let mount = volume.mount();
    fs::write(mount.path("file"), "old").unwrap();
    mount.unmount();
    let before = checksum(&volume);
    let mut mkfs = qosfs("mkfs");
    mkfs.arg(&volume.image).fails_saying(&["qosfs", "--force"]);
    assert_eq!(checksum(&volume), before);
    mkfs.arg("--force").succeeds();
    assert!(!volume.mount().path("file").exists());
}

#[test]
fn a_mkfs_that_fails_leaves_no_image() {
    let volume = Volume::without_image();
    let mut mkfs = qosfs("mkfs");
    mkfs.arg("--size=64K").arg(&volume.image);
    mkfs.fails_saying(&["16 MiB"]);
    assert!(!volume.image.exists());
}

#[test]
fn a_bad_class_file_or_option_stops_mount_before_it_creates_anything() {
    let volume = Volume::without_image();
    fs::remove_dir(&volume.dir).unwrap();
    fs::write(&volume.class_file, "[class.a]\nwieght = 1").unwrap();
    let mut mount = volume.mount_command();
    mount.args(["--create=256M", "--config"]);
    mount.arg(&volume.class_file);
    mount.fails_saying(&["classes.toml", "wieght", "weight"]);
    let mut mount = volume.mount_command();
    mount.args(["--create=256M", "-o", "discrad"]);
    mount.fails_saying(&["discrad", "discard"]);
    assert!(!volume.image.exists() && !volume.dir.exists());
}

#[test]
fn a_directory_that_is_no_mount_is_named() {
    let volume = Volume::without_image();
    for name in ["umount", "sync", "reload"] {
        let phrases = ["no qosfs volume is mounted", "mnt"];
        qosfs(name).arg(&volume.dir).fails_saying(&phrases);
    }
}

#[test]
fn reload_without_a_class_file_says_how_to_give_one() {
    let volume = Volume::new();
    volume.mount_command().succeeds();
    qosfs("reload").arg(&volume.dir).fails_saying(&["--config"]);
    volume.unmount();
}

#[test]
fn a_read_only_mount_takes_commands_and_writes_nothing() {
    let volume = Volume::new();
    let mount = volume.mount();
    fs::write(mount.path("file"), "kept").unwrap();
    mount.unmount();
    let before = checksum(&volume);
    let mount = volume.mount_with(|daemon| _ = daemon.arg("-oro"));
    assert_eq!(fs::read(mount.path("file")).unwrap(), b"kept");
    let refusal = fs::write(mount.path("file"), "new").unwrap_err();
    assert_eq!(refusal.raw_os_error(), Some(libc::EROFS));
    qosfs("reload").arg(mount.dir()).succeeds();
    mount.unmount();
    assert_eq!(checksum(&volume), before);
}

#[test]
fn a_document_or_a_device_given_twice_is_not_formatted() {
    let volume = Volume::without_image();
    let text = vec![b'x'; 20 * MIB];
    std::fs::write(&volume.image, &text).unwrap();
    qosfs("mkfs")
        .arg(&volume.image)
        .fails_saying(&["holds data", "--force"]);
    qosfs("mkfs")
        .arg("--force")
        .args([&volume.image; 2])
        .fails_saying(&["given twice"]);
    assert!(std::fs::read(&volume.image).unwrap() == text);
}

#[test]
fn a_directory_inside_a_mount_stands_for_the_mount() {
    let volume = Volume::new();
    let mount = volume.mount();
    std::fs::create_dir(mount.path("below")).unwrap();
    assert!(
        qosfs("stats")
            .arg(mount.path("below"))
            .succeeds()
            .contains("policy fair")
    );
}
