//! What the commands make of devices that are overwritten, half added or of an older format.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::harness::{MIB, QOSFS, Run, Volume, command, pattern, qosfs};

fn zero_first_mib(image: &Path) {
    let image = File::options().write(true).open(image).unwrap();
    image.write_all_at(&vec![0; MIB], 0).unwrap();
}

fn status(command: &mut Command) -> i32 {
    command.output().unwrap().status.code().unwrap()
}

fn volume_with_file() -> Volume {
    let volume = Volume::new();
    let mount = volume.mount();
    fs::write(mount.path("file"), pattern(MIB)).unwrap();
    mount.unmount();
    volume
}

/// The pool of the released format. Its second device has the log, and is the volume's image.
fn pool_of_format_1() -> (Volume, [PathBuf; 3]) {
    let volume = Volume::without_image();
    let images = [
        volume.beside("0.img"),
        volume.image.clone(),
        volume.beside("2.img"),
    ];
    for (index, image) in images.iter().enumerate() {
        let packed = format!(
            "{}/tests/fixtures/format-1/disk{index}.img.gz",
            env!("CARGO_MANIFEST_DIR")
        );
        let mut unpacked = flate2::read::GzDecoder::new(File::open(packed).unwrap());
        std::io::copy(&mut unpacked, &mut File::create(image).unwrap()).unwrap();
    }
    (volume, images)
}

#[test]
fn a_volume_whose_first_mib_is_zeroed_is_not_formatted_and_is_repaired() {
    let volume = volume_with_file();
    let identify = || qosfs("identify").arg(&volume.image).succeeds();
    let identity = identify();
    zero_first_mib(&volume.image);
    let advice = ["`qosfs fsck --repair`"];
    volume.mount_command().fails_saying(&advice);
    (volume.mount_command().arg("--create=256M")).fails_saying(&advice);
    qosfs("mkfs").arg(&volume.image).fails_saying(&advice);
    let other = Volume::new();
    let mount = other.mount();
    let mut add = qosfs("device");
    add.arg("add").args([mount.dir(), &volume.image]);
    add.fails_saying(&advice);
    assert_eq!(identify(), identity);

    assert_eq!(status(qosfs("fsck").arg("--repair").arg(&volume.image)), 1);
    volume.check();
    assert!(fs::read(volume.mount().path("file")).unwrap() == pattern(MIB));
}

#[test]
fn a_repair_warns_of_a_loss_apart_from_its_report() {
    let volume = volume_with_file();
    let image = File::options().write(true).open(&volume.image).unwrap();
    image.write_all_at(&vec![0; 65 * MIB], 0).unwrap();
    let repaired = qosfs("fsck").arg("--repair").arg(&volume.image).output();
    let warnings = String::from_utf8(repaired.unwrap().stderr).unwrap();
    assert!(warnings.contains("repairing with loss"), "{warnings}");
}

#[test]
fn a_volume_without_its_start_and_with_a_signature_at_its_end_is_recovered_as_advised() {
    let volume = volume_with_file();
    zero_first_mib(&volume.image);
    let image = File::options().write(true).open(&volume.image).unwrap();
    let place = image.metadata().unwrap().len() - 3087 * 512;
    image.write_all_at(b"Promise Technology", place).unwrap();
    let mut mkfs = qosfs("mkfs");
    (mkfs.arg(&volume.image)).fails_saying(&["RAID", "qosfs volume", "`qosfs fsck`"]);
    let advice = ["RAID", "`truncate -s +4M`", "`wipefs --all`"];
    qosfs("fsck").arg(&volume.image).fails_saying(&advice);

    (command("truncate").args(["-s", "+4M"]).arg(&volume.image)).succeeds();
    (command("/sbin/wipefs").arg("--all").arg(&volume.image)).succeeds();
    assert_eq!(status(qosfs("fsck").arg("--repair").arg(&volume.image)), 1);
    assert!(fs::read(volume.mount().path("file")).unwrap() == pattern(MIB));
}

#[test]
fn a_volume_of_format_1_whose_first_mib_is_zeroed_is_not_given_up_to_mkfs() {
    let (volume, _) = pool_of_format_1();
    zero_first_mib(&volume.image);
    let complaint = volume.mount_command().outcome().unwrap_err();
    assert!(
        complaint.contains("overwritten") && !complaint.contains("mkfs"),
        "{complaint}"
    );
    let mut mkfs = qosfs("mkfs");
    mkfs.arg(&volume.image);
    mkfs.fails_saying(&["what is left of a qosfs volume", "--force"]);
    mkfs.arg("--force").succeeds();
}

#[test]
fn mkfs_erases_the_far_copy_of_an_earlier_and_smaller_volume() {
    let volume = volume_with_file();
    let image = File::options().write(true).open(&volume.image).unwrap();
    image.set_len(1000 * MIB as u64 + 512).unwrap();
    let identity = qosfs("mkfs").arg("--force").arg(&volume.image).succeeds();
    // The log would tell the two apart.
    image.write_all_at(&vec![0; 4 * MIB], 0).unwrap();
    assert_eq!(qosfs("identify").arg(&volume.image).succeeds(), identity);
}

#[test]
fn a_device_that_an_add_or_a_remove_left_blank_gets_a_warning() {
    let volume = volume_with_file();
    let blank = volume.beside("blank.img");
    File::create(&blank).unwrap().set_len(64 << 20).unwrap();
    let warning = "blank.img is not part of the volume";
    let checked = qosfs("fsck")
        .args([&blank, &volume.image])
        .output()
        .unwrap();
    assert!(checked.status.success());
    assert!(String::from_utf8_lossy(&checked.stderr).contains(warning));

    let mount = volume.mount_with(|daemon| _ = daemon.arg(&blank));
    assert!(mount.log().contains(warning));
    for action in ["add", "remove", "add"] {
        let mut device = qosfs("device");
        device.arg(action).args([mount.dir(), &blank]).succeeds();
    }
    assert!(fs::read(mount.path("file")).unwrap() == pattern(MIB));
}

#[test]
fn a_pool_keeps_format_1_until_it_is_upgraded() {
    let (volume, images) = pool_of_format_1();
    let mount = || volume.mount_with(|daemon| _ = daemon.args([&images[0], &images[2]]));
    let format = || qosfs("identify").arg("--format").arg(&images[0]).succeeds();
    let mut upgrade = qosfs("upgrade");
    upgrade.args(&images);

    let old = mount();
    assert_eq!(old.stats()["format"], 1);
    upgrade.fails_saying(&["in use"]);
    old.unmount();
    qosfs("upgrade")
        .args(&images[..2])
        .fails_saying(&["is missing"]);
    assert_eq!(format(), "1\n");

    assert!(upgrade.succeeds().contains("from format 1 to format 2"));
    assert!(upgrade.succeeds().contains("format 2 already"));
    assert_eq!(format(), "2\n");
    qosfs("fsck").args(&images).succeeds();
    assert_eq!(mount().stats()["format"], 2);
}

#[test]
fn the_helper_of_fsck_checks_at_boot_only_if_it_is_forced() {
    let volume = volume_with_file();
    zero_first_mib(&volume.image);
    let helper = |flags: &[&str]| {
        let mut helper = command(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/mount-helper/fsck.qosfs"
        ));
        let binaries = Path::new(QOSFS).parent().unwrap().display();
        helper.env("PATH", format!("{binaries}:/usr/bin:/bin"));
        status(helper.args(flags).arg(&volume.image))
    };
    // For `fsck.repair=preen`, `yes` and `no`.
    assert_eq!(
        ["-a", "-y", "-n"].map(|flag| helper(&[flag, "-C7"])),
        [0; 3]
    );
    assert_eq!([helper(&[]), helper(&["-n", "-f"])], [4, 4]);
    assert_eq!([helper(&["-y", "-f"]), helper(&[])], [1, 0]);
}
