//! What the binary does with the devices that it is given.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::harness::{MIB, Run, Volume, command, pattern, qosfs};

/// A whole number of sectors, but not of blocks.
const ODD_SIZE: u64 = (64 << 20) + 1536;

/// An image that is blank but for `bytes` at `offset`.
fn image_with(offset: u64, bytes: &[u8]) -> Volume {
    let volume = Volume::without_image();
    let image = File::create(&volume.image).unwrap();
    image.set_len(ODD_SIZE).unwrap();
    image.write_all_at(bytes, offset).unwrap();
    volume
}

/// What util-linux finds on the device.
fn signatures_on(volume: &Volume) -> String {
    let mut wipefs = command("/sbin/wipefs");
    wipefs.args(["--no-act", "--noheadings", "--output", "TYPE"]);
    wipefs.arg(&volume.image).succeeds().trim().to_owned()
}

#[track_caller]
fn assert_formatted_only_by_force(volume: &Volume, kind: &str, words: &str) {
    assert_eq!(signatures_on(volume), kind);
    let mkfs = |options: &[&str]| {
        let mut mkfs = qosfs("mkfs");
        mkfs.args(options).arg(&volume.image);
        mkfs
    };
    mkfs(&[]).fails_saying(&[words, "--force"]);
    assert_eq!(signatures_on(volume), kind);
    mkfs(&["--force"]).succeeds();
    assert_eq!(signatures_on(volume), "");
}

#[test]
fn a_member_of_something_else_is_formatted_only_by_force() {
    let intel = b"Intel Raid ISM Cfg Sig. ";
    let promise = b"Promise Technology, Inc.";
    let cases: [(u64, &[u8], &str, &str); 9] = [
        (0, b"dmvdo001", "vdo", "VDO"),
        (0, b"verity\0\0\x01", "DM_verity_hash", "dm-verity"),
        (0, b"integrt\0\x01", "DM_integrity", "dm-integrity"),
        (1 << 20, b"\x0d\xd0\x01\xc0", "VMFS_volume_member", "VMFS"),
        (ODD_SIZE - 4036, b"\x83\x74\x02\x6b", "drbd", "DRBD"),
        (ODD_SIZE - 1024, intel, "isw_raid_member", "Intel RAID"),
        (ODD_SIZE - 512, b"$XIDE$", "lsi_mega_raid_member", "RAID"),
        (
            ODD_SIZE - 3087 * 512,
            promise,
            "promise_fasttrack_raid_member",
            "RAID",
        ),
        // Only libblkid knows this one.
        (8192, b"\xa5\x01\xfc\xf5", "vxfs", "vxfs"),
    ];
    for (offset, magic, kind, words) in cases {
        assert_formatted_only_by_force(&image_with(offset, magic), kind, words);
    }
}

#[test]
fn a_member_of_something_else_is_not_added_to_a_pool() {
    let (volume, member) = (Volume::new(), image_with(ODD_SIZE - 512, b"$XIDE$"));
    let mount = volume.mount();
    let mut add = qosfs("device");
    add.arg("add").arg(mount.dir()).arg(&member.image);
    add.fails_saying(&["RAID", "--force"]);
    assert_eq!(signatures_on(&member), "lsi_mega_raid_member");
    mount.unmount();
}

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

    use std::process::{Child, Stdio};

    use super::*;
    use crate::harness::{LoopDevice, QOSFS, wait_until};

    fn can_lock(kind: &str, device: &str) -> bool {
        let mut flock = command("flock");
        flock.args([kind, "--nonblock", device, "true"]);
        flock.outcome().is_ok()
    }

    /// Another program that has the device locked, until the result's input is closed.
    fn locking(kind: &str, device: &str) -> Child {
        let mut flock = command("flock");
        flock.args([kind, device, "cat"]).stdin(Stdio::piped());
        let holder = flock.spawn().unwrap();
        wait_until("it has the lock", || !can_lock("--exclusive", device));
        holder
    }

    /// Gives a device that was attached with `--partscan` a partition of 64 MiB.
    fn partition(disk: &LoopDevice, number: u32, first_sector: u64) -> Volume {
        let place = [number.into(), first_sector, 1 << 17].map(|it: u64| it.to_string());
        command("addpart").arg(&disk.0).args(place).succeeds();
        let mut volume = Volume::without_image();
        volume.image = format!("{}p{number}", disk.0).into();
        volume
    }

    #[test]
    #[ignore = "needs root"]
    fn udev_can_lock_a_mounted_device_and_its_lock_stops_nothing() {
        let image = Volume::new();
        let device = LoopDevice::over(&image, &[]);
        let volume = device.volume();
        let mount = volume.mount();
        assert!(can_lock("--shared", &device.0) && can_lock("--exclusive", &device.0));
        qosfs("fsck").arg(&device.0).fails_saying(&["is in use"]);
        mount.unmount();

        let mut udev = locking("--shared", &device.0);
        qosfs("mkfs").args(["--force", &device.0]).succeeds();
        volume.mount().unmount();
        assert!(!can_lock("--exclusive", &device.0));
        udev.wait().unwrap();
    }

    #[test]
    #[ignore = "needs root"]
    fn mkfs_respects_the_lock_on_the_whole_disk_unless_its_caller_has_it() {
        let image = Volume::new();
        let disk = LoopDevice::over(&image, &["--partscan"]);
        let part = partition(&disk, 1, 8192).image.clone();
        let devices = [part.to_str().unwrap(), &disk.0];
        let mut partitioner = locking("--exclusive", &disk.0);
        for device in devices {
            let mut mkfs = qosfs("mkfs");
            mkfs.args(["--force", device]).fails_saying(&["is in use"]);
        }
        partitioner.wait().unwrap();
        // As systemd-makefs and `udevadm lock` call it.
        for device in devices {
            let mut locked = command("flock");
            locked.args([&disk.0, QOSFS, "mkfs", "--force", device]);
            locked.succeeds();
        }
    }

    #[test]
    #[ignore = "needs root"]
    fn loop_devices_over_one_image_are_used_at_once_only_if_they_do_not_overlap() {
        let image = Volume::new();
        let mkfs = |volume: &Volume| qosfs("mkfs").arg("--force").arg(&volume.image).outcome();
        let assert_in_use = |volume| assert!(mkfs(volume).unwrap_err().contains("is in use"));
        let mount = image.mount();
        let disk = LoopDevice::over(&image, &["--partscan"]);
        let [first, second] =
            [1, 2].map(|number| partition(&disk, number, u64::from(number) << 17));
        assert_in_use(&first);
        mount.unmount();

        mkfs(&first).unwrap();
        let mount = first.mount();
        let twin = LoopDevice::over(&image, &["--offset", "127M", "--sizelimit", "64M"]);
        let overlapping = twin.volume();
        assert_in_use(&overlapping);
        assert_in_use(&image);
        mkfs(&second).unwrap();
        mount.unmount();
        first.check();
    }

    #[test]
    #[ignore = "needs root"]
    fn a_partition_that_is_not_aligned_gets_a_warning_and_still_works() {
        let image = Volume::new();
        let disk = LoopDevice::over(&image, &["--partscan"]);
        let said_by = |arguments: &[&str], volume: &Volume| {
            let mut qosfs = command(QOSFS);
            let output = qosfs.args(arguments).arg(&volume.image).output().unwrap();
            assert!(output.status.success(), "{output:?}");
            String::from_utf8(output.stderr).unwrap()
        };
        let (unaligned, aligned) = (partition(&disk, 1, 63), partition(&disk, 2, 1 << 18));
        assert_eq!(said_by(&["mkfs", "--force"], &aligned), "");
        assert!(said_by(&["mkfs", "--force"], &unaligned).contains("not aligned"));
        let mount = unaligned.mount();
        assert!(mount.log().contains("not aligned"));
        mount.unmount();

        let mount = aligned.mount();
        let add = ["device", "add", "--force", mount.dir().to_str().unwrap()];
        assert!(said_by(&add, &unaligned).contains("not aligned"));
        mount.unmount();
    }

    #[test]
    #[ignore = "needs root"]
    fn root_is_not_told_to_run_as_root() {
        let volume = Volume::new();
        std::os::unix::fs::chown(&volume.image, Some(70_000), None).unwrap();
        let mut confined = command("setpriv");
        confined.args(["--bounding-set=-all", "--inh-caps=-all", QOSFS, "fsck"]);
        let complaint = confined.arg(&volume.image).outcome().unwrap_err();
        assert!(complaint.contains("keeps root from it"), "{complaint}");
    }

    #[test]
    #[ignore = "needs root"]
    fn a_disk_of_odd_size_is_searched_to_its_last_sector() {
        let image = image_with(ODD_SIZE - 1024, b"Intel Raid ISM Cfg Sig. ");
        let disk = LoopDevice::over(&image, &[]);
        assert_formatted_only_by_force(&disk.volume(), "isw_raid_member", "Intel RAID");
    }

    /// The unit tests of that queue only say so where they cannot run. This one insists.
    #[test]
    #[ignore = "needs root"]
    fn a_mount_uses_io_uring() {
        let volume = Volume::new();
        let mount = volume.mount();
        let files = fs::read_dir(format!("/proc/{}/fd", mount.pid())).unwrap();
        let mut targets = files.filter_map(|file| fs::read_link(file.ok()?.path()).ok());
        let has_ring = targets.any(|target| target.as_os_str() == "anon_inode:[io_uring]");
        assert!(has_ring, "{}", mount.log());
        mount.unmount();
    }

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
