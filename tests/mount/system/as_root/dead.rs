//! Mounting where a daemon has died.

use super::*;

#[test]
#[ignore = "needs root"]
fn mounting_clears_dead_mounts_that_are_stacked_and_in_use() {
    let script = r#"
        qosfs mount "$image" "$dir"
        echo kept >"$dir/file"; sync "$dir/file"
        exec 5<"$dir/file"
        mount --bind "$dir" "$dir"
        crash
        is "$(mounts)" 2
        fstab "$image" defaults
        mount -T fstab "$dir"
        is "$(mounts) $(cat "$dir/file")" "1 kept"
        crash
        qosfs mount --create 64M "$image" mnt/
        is "$(mounts) $(cat "$dir/file")" "1 kept"
    "#;
    machine(&Volume::new(), script).succeeds();
}

#[test]
#[ignore = "needs root"]
fn a_user_clears_a_dead_mount_of_their_own() {
    let volume = Volume::without_image();
    give_to_nobody(&volume);
    let script = r#"
        open_fuse_to_all
        as_user qosfs mount --create 64M "$image" "$dir"
        refused "already mounted" qosfs mount "$image" "$dir"
        crash
        as_user qosfs mount "$image" "$dir"
        as_user touch "$dir/file"
        is "$(mounts)" 1
    "#;
    machine(&volume, script).succeeds();
}

#[test]
#[ignore = "needs root"]
fn a_live_or_foreign_mount_is_never_cleared() {
    let script = r#"
        qosfs mount --create 64M other.img "$dir"
        mount --bind "$dir" "$dir"
        refused "already mounted" qosfs mount "$image" "$dir"
        is "$(mounts)" 2
        mkdir "$dir/below"
        crash
        refused "dead mount" qosfs mount "$image" "$dir/below"
        is "$(mounts)" 2
        exec 5<>/dev/fuse
        mount -c -i -t fuse.other -o fd=5,rootmode=40000,user_id=0,group_id=0 other "$dir"
        exec 5>&-
        refused "dead mount" qosfs mount "$image" "$dir"
        is "$(mounts)" 3
    "#;
    machine(&Volume::new(), script).succeeds();
}

#[test]
#[ignore = "needs root"]
fn the_dead_mount_of_a_block_device_is_cleared_once_its_users_are_gone() {
    let image = Volume::new();
    let device = LoopDevice::over(&image, &[]);
    let script = r#"
        qosfs mount -o blkdev "$image" "$dir"
        echo kept >"$dir/file"; sync "$dir/file"
        exec 5<"$dir/file"
        sleep infinity & user=$!
        exec 5<&-
        crash
        refused "(pid $user)" qosfs mount -o blkdev "$image" "$dir"
        kill $user; wait $user || true
        qosfs mount -o blkdev "$image" "$dir"
        is "$(mounts) $(cat "$dir/file")" "1 kept"
        umount "$dir"
    "#;
    machine(&device.volume(), script).succeeds();
}
