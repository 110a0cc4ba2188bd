//! Volumes of several devices, and the commands that change them.

use std::fs;

use crate::harness::{Run, Volume, pattern, qosfs};

#[test]
fn a_mounted_volume_moves_to_a_new_device_and_grows() {
    let (volume, data) = (Volume::new(), pattern(9 << 20));
    let mount = volume.mount();
    fs::write(mount.path("file"), &data).unwrap();
    let added = volume.beside("added.img");
    let device = |action| {
        let mut command = qosfs("device");
        command.arg(action).arg(mount.dir());
        command
    };
    device("add")
        .arg(&added)
        .args(["--size", "64M", "--tier", "fast"])
        .succeeds();
    assert_eq!(mount.stats()["devices"][1]["tier"], "fast");
    device("remove").arg(&volume.image).succeeds();
    let refusal = device("remove").arg(&added).outcome().unwrap_err();
    assert!(refusal.contains("only device"), "{refusal}");

    fs::File::options()
        .write(true)
        .open(&added)
        .unwrap()
        .set_len(128 << 20)
        .unwrap();
    assert!(
        qosfs("grow")
            .arg(mount.dir())
            .succeeds()
            .contains("grew by")
    );
    assert_eq!(mount.stats()["devices"][0]["size_bytes"], 128 << 20);
    mount.unmount();

    fs::rename(&added, &volume.image).unwrap();
    volume.check();
    let mount = volume.mount();
    assert!(fs::read(mount.path("file")).unwrap() == data);
    mount.unmount();
}

#[test]
fn a_device_that_cannot_be_added_is_left_as_it_was() {
    let (volume, other) = (Volume::new(), Volume::new());
    let mount = volume.mount();
    let refusal = |device: &std::path::Path, options: &[&str]| {
        qosfs("device")
            .arg("add")
            .arg(mount.dir())
            .arg(device)
            .args(options)
            .outcome()
            .unwrap_err()
    };
    assert!(refusal(&other.image, &[]).contains("add --force"));
    other.check();
    assert!(refusal(&volume.image, &["--force"]).contains("already"));
    assert!(
        refusal(&mount.path("inside.img"), &["--size", "64M"]).contains("on the volume itself")
    );
    let tiny = volume.beside("tiny.img");
    assert!(refusal(&tiny, &["--size", "2M"]).contains("MiB or more"));
    assert!(!tiny.exists());
    mount.unmount();
}
