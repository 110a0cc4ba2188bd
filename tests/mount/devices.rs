//! What the binary does with the devices that it is given.

use std::fs;

use crate::harness::{MIB, Run, Volume, pattern, qosfs};

#[test]
fn profiling_reports_a_capacity_and_harms_no_file() {
    let volume = Volume::new();
    let profile = |arguments: &[&str]| {
        let mut profile = qosfs("profile");
        profile.args(arguments).arg(&volume.image);
        profile
    };
    let mount = volume.mount();
    fs::write(mount.path("file"), pattern(8 * MIB)).unwrap();
    profile(&[]).fails_saying(&["is in use"]);
    mount.unmount();
    profile(&["--request-size", "5000B"]).fails_saying(&["multiple of 4KiB"]);
    profile(&["--duration", "1h"]).fails_saying(&["from 1s to 20s"]);
    assert!(
        profile(&["--duration", "1s", "--depth", "2"])
            .succeeds()
            .contains("B/s")
    );
    let mount = volume.mount();
    assert!(fs::read(mount.path("file")).unwrap() == pattern(8 * MIB));
    mount.unmount();
}

mod as_root {
    use std::os::unix::fs::MetadataExt;

    use super::*;
    use crate::harness::{LoopDevice, QOSFS, command, wait_until};

    #[test]
    #[ignore = "needs root"]
    fn an_image_and_its_loop_device_are_never_used_at_once() {
        let image = Volume::new();
        let mount = image.mount();
        let device = LoopDevice::over(&image, &[]);
        qosfs("mkfs")
            .args(["--force", &device.0])
            .fails_saying(&["is in use"]);
        mount.unmount();

        let through_loop = device.volume();
        let mount = through_loop.mount();
        qosfs("mkfs")
            .arg("--force")
            .arg(&image.image)
            .fails_saying(&["is in use"]);
        qosfs("mkfs")
            .args(["--force", &device.0])
            .fails_saying(&["is in use"]);
        mount.unmount();
    }

    #[test]
    #[ignore = "needs root"]
    fn a_write_protected_device_mounts_only_read_only() {
        let image = Volume::new();
        let device = LoopDevice::over(&image, &["--read-only"]);
        let volume = device.volume();
        volume.mount_command().fails_saying(&["-o ro"]);
        volume
            .mount_with(|daemon| _ = daemon.args(["-o", "ro"]))
            .unmount();
    }

    #[test]
    #[ignore = "needs root"]
    fn a_block_device_with_large_sectors_is_told_of_freed_space() {
        let image = Volume::new();
        let used_bytes = || fs::metadata(&image.image).unwrap().blocks() as usize * 512;
        let device = LoopDevice::over(&image, &["--sector-size", "4096"]);
        let volume = device.volume();
        let mount = volume.mount();
        fs::write(mount.path("file"), pattern(64 * MIB)).unwrap();
        mount.unmount();
        assert!(used_bytes() > 64 * MIB);
        let mount = volume.mount_with(|daemon| _ = daemon.args(["-o", "discard"]));
        fs::remove_file(mount.path("file")).unwrap();

        wait_until("the image has shrunk", || {
            qosfs("sync").arg(mount.dir()).succeeds();
            used_bytes() < 32 * MIB
        });
        mount.unmount();
    }

    #[test]
    #[ignore = "needs root"]
    fn without_librbd_the_package_is_named() {
        let hide_and_format = r#"
            for library in $(ldconfig -p | sed -n 's/.*librbd\.so\.1 .*=> //p'); do
                mount --bind /dev/null "$library"
            done
            CEPH_CONF=/nonexistent "$0" mkfs rbd:pool/image"#;
        let mut shell = command("unshare");
        shell.args(["--mount", "sh", "-ec", hide_and_format, QOSFS]);
        shell.fails_saying(&["install the package librbd1"]);
    }
}
