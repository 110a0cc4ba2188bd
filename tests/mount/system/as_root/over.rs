//! A mount over a directory, from fstab and without root.

use super::*;

#[test]
#[ignore = "needs root"]
fn fstab_mounts_over_a_directory_once_and_remounts_it() {
    let script = r#"
        echo data >"$image/file"; echo data >"$dir/file"
        for source in "$image" "$dir"; do
            fstab "$source" over,recheck=2s,nofail
            mount -a -T fstab; mount -a -T fstab
            is "$(findmnt -nro SOURCE,FSTYPE --mountpoint "$dir")" "$source fuse.qosfs"
            is "$(cat "$dir/file")" data
            mount -T fstab -o remount,ro "$dir"
            refused "Read-only" touch "$dir/new"
            mount -T fstab -o remount,rw "$dir"
            refused "cannot change" qosfs mount -o remount,recheck=5s "$dir"
            touch "$dir/new"
            crash
            qosfs mount --over "$source" "$dir"
            umount "$dir"
            eventually no_daemon
            is "$(ls "$source" | xargs)" "file new"
        done
    "#;
    machine(&Volume::over_new_directory(""), script).succeeds();
}

#[test]
#[ignore = "needs root"]
fn a_remount_keeps_the_restrictions_of_the_directory() {
    let script = r#"
        mount -t tmpfs -o nosuid none "$image"
        fstab "$image" over
        mount -a -T fstab
        mount -T fstab -o remount,ro "$dir"
        has "$(shown VFS-OPTIONS)" ro,nosuid
        umount "$dir"
    "#;
    machine(&Volume::over_new_directory(""), script).succeeds();
}

#[test]
#[ignore = "needs root"]
fn a_user_mounts_over_a_directory_of_their_own() {
    let volume = Volume::over_new_directory("");
    give_to_nobody(&volume);
    let script = r#"
        open_fuse_to_all
        as_user sh -ec 'echo old >"$0/file"' "$dir"
        refused "only root" as_user qosfs mount -o allow_other --over "$dir" "$dir"
        as_user qosfs mount --over "$dir" "$dir"
        as_user sh -ec 'cd "$0"; echo new >>file; mkdir dir; flock file mv file dir; sync dir/file' "$dir"
        has "$(as_user qosfs stats --json "$dir")" '"write_bytes": 4'
        as_user qosfs umount "$dir"
        is "$(xargs <"$dir/dir/file")" "old new"
    "#;
    machine(&volume, script).succeeds();
}
