//! `-o blkdev`, with which the kernel passes `syncfs` on.

use super::*;

#[test]
#[ignore = "needs root and Linux 6.18"]
fn syncfs_and_a_bare_read_only_remount_are_durable_on_a_block_device() {
    let image = Volume::new();
    let device = LoopDevice::over(&image, &["--sector-size=4096"]);
    let script = r#"
        head -c 4M /dev/urandom >data
        for sync in "sync -f $dir/file" "mount -i -o remount,ro $dir"; do
            qosfs mount -o blkdev "$image" "$dir"
            is "$(shown SOURCE,FSTYPE)" "$image fuseblk.qosfs"
            is "$(cat "/sys/class/bdi/$(shown MAJ:MIN)-fuseblk/read_ahead_kb")" 1024
            cp data "$dir/file"
            $sync
            crash
            qosfs mount "$image" "$dir"
            cmp data "$dir/file"
            rm "$dir/file"
            umount "$dir"
        done
    "#;
    machine(&device.volume(), script).succeeds();
}

#[test]
#[ignore = "needs root"]
fn a_pool_on_block_devices_is_served_and_held_like_any_other() {
    let script = r#"
        second=$3
        qosfs mkfs --force "$image" "$second"
        head -c 16M /dev/urandom >data
        fstab "$image" blkdev
        mount -a -T fstab; mount -a -T fstab
        is "$(mounts) $(shown FSTYPE)" "1 fuseblk.qosfs"
        qosfs stats "$dir"; qosfs sync "$dir"; qosfs scrub "$dir"
        mkdir other
        for device in "$image" "$second"; do
            refused "in use" qosfs mkfs --force "$device"
            refused "in use" qosfs mount -o blkdev "$device" other
        done
        mount -o remount,ro "$dir"; mount -o remount,rw "$dir"
        cp data "$dir/file"
        umount "$dir"
        cp "$image" first.img; cp "$second" second.img
        qosfs mount first.img second.img other
        cmp data other/file
        umount other

        mount -t fuseblk.qosfs "$second" "$dir"
        is "$(shown FSTYPE)" fuseblk.qosfs
        echo late >"$dir/file"
        umount -i "$dir"
        qosfs mount -o blkdev "$image" "$second" "$dir"
        is "$(cat "$dir/file")" late
        kill -TERM $(daemons); eventually no_daemon
        is "$(mounts)" 0
    "#;
    with_two_devices(script);
}

#[test]
#[ignore = "needs root"]
fn without_the_helper_umount_still_waits_until_a_block_device_has_the_data() {
    let outer = Volume::new();
    let host = Host::on(&outer);
    let image = host.guest();
    let device = LoopDevice::over(&image, &["--direct-io=on"]);
    let volume = device.volume();
    let mount = volume.mount_with(|daemon| _ = daemon.arg("-oblkdev"));
    host.stop_writes();
    std::fs::write(mount.path("file"), pattern(MIB)).unwrap();
    let mut umount = command("umount");
    let mut running = umount.arg("-i").arg(mount.dir()).spawn().unwrap();
    wait_until("the flush is stuck", || host.holds_a_write());
    let has_waited = volume.is_mounted() && running.try_wait().unwrap().is_none();
    host.resume_writes();
    assert!(has_waited);
    // Another test's process may have kept the mount busy.
    if !running.wait().unwrap().success() {
        volume.unmount_plainly();
    }
    mount.crash();
    assert!(std::fs::read(volume.mount().path("file")).unwrap() == pattern(MIB));
}

#[test]
#[ignore = "needs root"]
fn blkdev_is_refused_for_an_image_and_for_a_user() {
    let script = r#"
        open_fuse_to_all
        refused "needs a block device" qosfs mount -o blkdev --create 64M "$image" "$dir"
        refused "only root" as_user qosfs mount -o blkdev --create 64M "$image" "$dir"
        [ ! -e "$image" ]
    "#;
    machine(&Volume::without_image(), script).succeeds();
}
