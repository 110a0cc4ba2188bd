//! `-o remount`, by `qosfs mount`, through the helper, and by the bare system call.

use super::*;

const WAYS: [&str; 3] = ["qosfs mount", "mount", "mount -i"];

#[test]
#[ignore = "needs root"]
fn a_read_only_remount_is_durable_writes_nothing_and_can_be_undone() {
    for way in WAYS {
        let script = r#"
            qosfs mount -o strictatime "$image" "$dir" 2>/dev/null
            head -c 4M /dev/urandom | tee data >"$dir/file"
            exec 5>>"$dir/file"
            $3 -o remount,ro "$dir" 2>/dev/null && fail "a file is open for writing"
            exec 5>&-
            for _ in 1 2 3; do
                $3 -o remount,ro "$dir"
                refused "Read-only" touch "$dir/new"
                $3 -o remount,rw "$dir"
                echo more | tee -a data >>"$dir/file"
            done
            $3 -o remount,ro "$dir"
            # The bare call does not wait for the daemon. A writable volume is not refused this.
            is_read_only() { qosfs grow "$dir" 2>&1 | grep -q "read-only"; }
            [ "$3" != "mount -i" ] || eventually is_read_only
            cp "$image" copy.img
            cmp data "$dir/file"; ls "$dir" >/dev/null
            umount "$dir"
            cmp "$image" copy.img
            qosfs mount -o ro copy.img "$dir"
            cmp data "$dir/file"
            $3 -o remount,rw "$dir"
            rm "$dir/file"
            umount "$dir"
            qosfs fsck copy.img
        "#;
        let volume = Volume::without_image();
        qosfs("mkfs")
            .arg("--size=32M")
            .arg(&volume.image)
            .succeeds();
        machine(&volume, script).arg(way).succeeds();
    }
}

#[test]
#[ignore = "needs root"]
fn a_remount_changes_flags_and_refuses_what_it_cannot_change() {
    let script = r#"
        fstab "$image" "config=$PWD/classes.toml,noexec,discard"
        mount -a -T fstab
        qosfs mount -o remount,nosuid,noatime "$dir"
        is "$(shown VFS-OPTIONS)" rw,nosuid,noexec,noatime
        mount -T fstab -o remount,exec,sync "$dir"
        is "$(shown VFS-OPTIONS)" rw,noatime
        for option in blkdev dirsync nodiscard config=/other.toml; do
            refused "cannot change" qosfs mount -o "remount,ro,$option" "$image" "$dir"
        done
        refused "not a device of" qosfs mount -o remount,device=/other.img "$dir"
        refused "no qosfs volume" qosfs mount -o remount,ro .
        exec 5>"$dir/file"
        refused "open for writing" qosfs mount -o remount,ro "$dir"
        has "$(shown FS-OPTIONS)" rw,sync,
        mkdir "$dir/synced"
        crash
        mount -T fstab "$dir"
        [ -d "$dir/synced" ]
    "#;
    machine(&Volume::new(), script).succeeds();
}

#[test]
#[ignore = "needs root"]
fn a_write_protected_volume_stays_read_only() {
    let image = Volume::new();
    let device = LoopDevice::over(&image, &["--read-only"]);
    let script = r#"
        qosfs mount -o ro "$image" "$dir"
        refused "stays read-only" mount -o remount,rw "$dir"
        has "$(shown FS-OPTIONS)" ro,
        umount "$dir"
    "#;
    machine(&device.volume(), script).succeeds();
}

/// An access time in the future is one that `relatime` leaves alone.
#[test]
#[ignore = "needs root"]
fn access_times_follow_the_options() {
    let script = r#"
        qosfs mount -o strictatime "$image" "$dir"
        head -c 64K /dev/urandom >"$dir/file"; mkdir "$dir/directory"
        moved() {
            touch -a -d "$1" "$dir/file" "$dir/directory"
            old=$(stat -c %x "$dir/file")
            cat "$dir/file" >/dev/null; ls "$dir/directory"
            for name in file directory; do
                [ "$(stat -c %x "$dir/$name")" = "$old" ] || echo $name
            done | xargs
        }
        for _ in 1 2; do is "$(moved 2100-01-01)" "file directory"; done
        qosfs mount -o remount,nodiratime "$dir"
        is "$(moved 2100-01-01)" file
        qosfs mount -o remount,relatime,diratime "$dir"
        is "$(moved 2100-01-01)" ""
        has "$(moved 2000-01-01)" directory
        mount -o remount,noatime "$dir"
        is "$(moved 2000-01-01)" ""
    "#;
    machine(&Volume::new(), script).succeeds();
}
