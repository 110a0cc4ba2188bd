//! What mount(8) and umount(8) ask of the helpers.

use super::*;

#[test]
#[ignore = "needs root"]
fn mount_all_knows_a_pool_that_has_lost_its_first_device() {
    let script = r#"
        uuid=$(qosfs mkfs --force "$image" "$3" | sed -n 's/^UUID=//p')
        fstab "uuid=$uuid" "device=$3"
        mount -a -T fstab
        qosfs device remove "$dir" "$(shown SOURCE)"
        fstab "uuid=$uuid" defaults
        mount -a -T fstab
        is "$(mounts)" 1
        crash
        mount -a -T fstab
        is "$(mounts)" 1
        umount "$dir"
    "#;
    with_two_devices(script);
}

/// Another node stands in for /dev/mapper, and a file for what sysfs says of a mapped device.
#[test]
#[ignore = "needs root"]
fn mount_all_knows_a_device_by_any_of_its_names() {
    let script = r#"
        qosfs mkfs --force "$image" "$3"
        cp -a "$image" /run/alias
        for pair in "$image /run/alias" "/run/alias $3"; do
            for name in $pair; do fstab "$name" defaults; mount -a -T fstab; done
            is "$(mounts)" 1
            refused "already mounted" mount -t qosfs "$(shown SOURCE)" "$dir"
            qosfs mkfs --force --size 64M other.img
            refused "already mounted" mount -t qosfs other.img "$dir"
            umount "$dir"
        done

        mkdir -p /run/dev/mapper
        cp -a /dev/null /dev/fuse "$image" "$3" /run/dev
        ln -s "$image" /run/dev/mapper/vg-data
        mount --bind /run/dev /dev
        mount -t tmpfs none /sys/dev/block
        entry=/sys/dev/block/$(stat -c %Hr:%Lr "$image")
        mkdir -p "$entry/dm"; echo vg-data >"$entry/dm/name"
        qosfs mount /dev/mapper/vg-data "$3" "$dir"
        has "$(grep " $dir " /proc/self/mountinfo)" "fuse.qosfs /dev/mapper/vg-data "
        umount "$dir"
    "#;
    with_two_devices(script);
}

#[test]
#[ignore = "needs root"]
fn the_options_of_every_file_system_have_their_effect() {
    let script = r#"
        fstab "$image" nosymfollow,iversion,nousers,noowner,uhelper=none,nomand,lazytime,nodiratime
        mount -a -T fstab
        has "$(shown VFS-OPTIONS)" nodiratime,relatime,nosymfollow
        echo text >"$dir/file"; ln -s file "$dir/link"
        refused "Too many levels" cat "$dir/link"
        umount "$dir"
        refused "mandatory locks" mount -t qosfs -o mand "$image" "$dir"

        mount -t tmpfs none /sys/fs
        said=$(qosfs mount -o 'context="a:b:c:s0:c1,c2",ro' "$image" "$dir" 2>&1)
        has "$said" 'c1,c2" has no effect, since SELinux is off'
        has "$(shown VFS-OPTIONS)" ro,
    "#;
    machine(&Volume::new(), script).succeeds();
}

#[test]
#[ignore = "needs root"]
fn umount_can_fall_back_to_read_only() {
    let script = r#"
        mount -t qosfs "$image" "$dir"
        echo kept >"$dir/file"
        exec 5<"$dir/file"
        umount -r "$dir"
        has "$(shown FS-OPTIONS)" ro,
    "#;
    machine(&Volume::new(), script).succeeds();
}

/// The container has a /proc of its own, and no qosfs.
#[test]
#[ignore = "needs root"]
fn a_volume_is_mounted_in_a_containers_namespace() {
    let script = r#"
        unshare --pid --kill-child --mount-proc sh -ec '
            mount -t tmpfs none /usr/local/bin; touch started; exec sleep infinity' &
        box=$!
        eventually test -e started
        inside=/proc/$box/root$dir
        mount -N $box -t qosfs "$image" "$dir"
        is "$(mounts)" 0
        head -c 16M /dev/urandom | tee data >"$inside/file"
        mount -N $box -t qosfs -o remount,noexec "$image" "$dir"
        has "$(grep " $dir " /proc/$box/mountinfo)" noexec
        qosfs umount -N /proc/$box/ns/mnt "$dir"
        cp "$image" copy.img
        mount -N $box -t qosfs "$image" "$dir"
        umount -N $box "$dir"
        eventually no_daemon
        qosfs mount copy.img "$dir"
        cmp data "$dir/file"
    "#;
    machine(&Volume::new(), script).succeeds();
}
