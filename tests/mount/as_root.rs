//! What takes several users, namespaces or block devices.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;

use crate::harness::*;

const NOBODY: u32 = 65534;

fn as_nobody(work: impl FnOnce()) {
    Tenant::run_as(NOBODY, &[], work);
}

/// Runs a shell `script` in a mount namespace of its own, with the binary, image and directory
/// as `$0`, `$1` and `$2`.
fn in_private_mounts(volume: &Volume, script: &str) -> std::process::Command {
    let mut shell = command("unshare");
    // The namespace's copies of other tests' mounts would keep their daemons from ending.
    let script = format!("umount -ailt fuse.qosfs || true\n{script}");
    shell.args(["--mount", "sh", "-ec", &script]);
    shell.arg(volume.binary_for_all()).arg(&volume.image);
    shell.arg(&volume.dir);
    shell
}

#[test]
#[ignore = "needs root"]
fn roots_mount_serves_all_users_under_ordinary_permissions() {
    let classes = format!("class.guests = {{}}\nrule = [{{ class = 'guests', uid = {NOBODY} }}]");
    let volume = Volume::with_classes(&classes);
    let mount = volume.mount();
    for (name, mode) in [("open", 0o666), ("secret", 0o600)] {
        let file = File::create(mount.path(name)).unwrap();
        file.set_permissions(Permissions::from_mode(mode)).unwrap();
    }
    as_nobody(|| {
        fs::write(mount.path("open"), "guest").unwrap();
        assert!(File::open(mount.path("secret")).is_err());
        assert!(File::create(mount.path("new")).is_err());
    });
    assert_eq!(mount.counter("guests", "write_bytes"), 5);
}

#[test]
#[ignore = "needs root and the package acl"]
fn access_control_lists_are_enforced_and_inherited() {
    let volume = Volume::new();
    let mount = volume.mount();
    let mut setfacl = command("setfacl");
    setfacl.args(["-m", "default:user:nobody:r,default:other:-"]);
    setfacl.arg(mount.dir()).succeeds();
    fs::write(mount.path("file"), "shared").unwrap();
    as_nobody(|| assert_eq!(fs::read(mount.path("file")).unwrap(), b"shared"));
    fs::set_permissions(mount.path("file"), Permissions::from_mode(0o600)).unwrap();
    as_nobody(|| assert!(fs::read(mount.path("file")).is_err()));
}

#[test]
#[ignore = "needs root"]
fn other_users_may_sync_but_not_reload() {
    let volume = Volume::new();
    let mount = volume.mount();
    let binary = volume.binary_for_all();
    let ask = |name| {
        let mut ask = command_as(NOBODY, &binary);
        ask.arg(name).arg(mount.dir());
        ask
    };
    ask("sync").succeeds();
    ask("reload").fails_saying(&["only root"]);
}

#[test]
#[ignore = "needs root"]
fn a_caller_outside_the_daemons_pid_namespace_is_classed_by_its_uid() {
    let classes =
        format!("class.guests = {{}}\nrule = [{{ class = 'guests', uid = [0, {NOBODY}] }}]");
    let volume = Volume::with_classes(&classes);
    let mut daemon = command("unshare");
    daemon.args(["--pid", "--fork", "--kill-child", QOSFS, "mount"]);
    daemon.args(["--foreground", "--config"]);
    daemon.args([&volume.class_file, &volume.image, &volume.dir]);
    let mut daemon = daemon.spawn().unwrap();
    wait_until("the volume is mounted", || volume.is_mounted());
    fs::set_permissions(&volume.dir, Permissions::from_mode(0o777)).unwrap();
    as_nobody(|| fs::write(volume.dir.join("file"), "guest").unwrap());
    // Root's requests look like the kernel's write-back, but for a flag.
    fs::write(volume.dir.join("file"), "root").unwrap();
    let stats = fs::read(volume.dir.join(".qosfs/stats.json")).unwrap();
    let stats: serde_json::Value = serde_json::from_slice(&stats).unwrap();
    assert_eq!(stats["classes"]["guests"]["write_bytes"], 5 + 4);
    volume.unmount_plainly();
    daemon.wait().unwrap();
}

#[test]
#[ignore = "needs root"]
fn root_raises_the_kernels_read_ahead() {
    let volume = Volume::new();
    let mount = volume.mount();
    let mut findmnt = command("findmnt");
    let number = findmnt.arg("-nroMAJ:MIN").arg(mount.dir()).succeeds();
    let setting = format!("/sys/class/bdi/{}/read_ahead_kb", number.trim());
    assert_eq!(fs::read_to_string(setting).unwrap(), "1024\n");
}

#[test]
#[ignore = "needs root"]
fn a_missing_dev_fuse_is_explained_and_nothing_is_created() {
    let volume = Volume::without_image();
    let script = r#"mount -t tmpfs none /dev; "$0" mount --create 256M "$1" "$2""#;
    in_private_mounts(&volume, script).fails_saying(&["/dev/fuse", "modprobe fuse"]);
    assert!(!volume.image.exists());
}

#[test]
#[ignore = "needs root"]
fn root_mounts_and_unmounts_without_fusermount() {
    let volume = Volume::new();
    let script = r#"
        for helper in /usr/bin/fusermount*; do mount --bind /bin/false "$helper"; done
        "$0" mount "$1" "$2"; echo kept >"$2/file"; "$0" umount "$2"
    "#;
    in_private_mounts(&volume, script).succeeds();
    assert_eq!(fs::read(volume.mount().path("file")).unwrap(), b"kept\n");
}

#[test]
#[ignore = "needs root"]
fn plain_umount_goes_through_the_helper_however_the_mount_is_named() {
    let volume = Volume::new();
    let script = r#"
        cd "$(dirname "$2")"
        mount -t tmpfs none /sbin
        printf '#!/bin/sh\necho helped; exec %s umount "$1"\n' "$0" >/sbin/umount.fuse.qosfs
        chmod +x /sbin/umount.fuse.qosfs
        for name in "$2" "$2/" mnt "$1"; do "$0" mount "$1" "$2"; umount "$name"; done
        mkdir bound
        "$0" mount "$1" "$2"; mount --bind "$2" bound; umount "$2"; umount "$PWD/bound"
    "#;
    let calls = in_private_mounts(&volume, script).succeeds();
    assert_eq!(calls, "helped\n".repeat(6));
}

#[test]
#[ignore = "needs root"]
fn unmounting_a_bind_mount_syncs_and_does_not_wait_for_the_daemon_to_end() {
    let (volume, other) = (Volume::new(), Volume::without_image());
    let mount = volume.mount();
    let mut bind = command("mount");
    bind.arg("--bind")
        .args([&volume.dir, &other.dir])
        .succeeds();
    fs::write(other.dir.join("file"), "kept").unwrap();
    other.unmount();
    mount.crash();
    assert_eq!(fs::read(volume.mount().path("file")).unwrap(), b"kept");
}

/// For scripts: a /dev as distributions set it up, with nothing of this machine's in it.
const OWN_DEV: &str = "mount -t tmpfs none /dev
    mknod -m 666 /dev/null c 1 3
    mknod -m 666 /dev/fuse c 10 229";

#[test]
#[ignore = "needs root"]
fn a_user_mounts_an_image_through_fusermount() {
    let volume = Volume::without_image();
    for directory in [&volume.beside("."), &volume.dir] {
        std::os::unix::fs::chown(directory, Some(NOBODY), Some(NOBODY)).unwrap();
    }
    let script = format!(
        r#"{OWN_DEV}
        as_user="setpriv --reuid={NOBODY} --regid={NOBODY} --clear-groups"
        $as_user "$0" mount --create 64M "$1" "$2"
        $as_user touch "$2/file"
        findmnt -nro FSTYPE,OPTIONS "$2"
        $as_user "$0" umount "$2""#
    );
    let row = in_private_mounts(&volume, &script).succeeds();
    assert!(row.starts_with("fuse.qosfs rw,nosuid,nodev"), "{row}");
    assert!(volume.mount().path("file").exists());
}

#[test]
#[ignore = "needs root"]
fn a_users_benchmark_puts_a_neighbours_programs_in_their_class() {
    let volume = Volume::without_image();
    std::os::unix::fs::chown(volume.beside("."), Some(NOBODY), Some(NOBODY)).unwrap();
    // The neighbour fails on purpose, since its complaint is all that the benchmark shows of it.
    let script = format!(
        r#"{OWN_DEV}
        export TMPDIR="$(dirname "$2")" QOSFS="$0"
        setpriv --reuid={NOBODY} --regid={NOBODY} --clear-groups "$0" bench commit \
            --warm-up 0 --seconds 3 --beside-command '"$QOSFS" which . $$ >&2; false'"#
    );
    in_private_mounts(&volume, &script).fails_saying(&["sh failed", ": low\n"]);
}

#[test]
#[ignore = "needs root"]
fn the_daemon_logs_to_syslog() {
    let volume = Volume::new();
    let syslog = std::os::unix::net::UnixDatagram::bind(volume.beside("syslog")).unwrap();
    syslog.set_read_timeout(Some(PATIENCE)).unwrap();
    let script = format!(
        r#"{OWN_DEV}
        ln -s "$(dirname "$2")/syslog" /dev/log
        "$0" mount "$1" "$2"; "$0" umount "$2""#
    );
    in_private_mounts(&volume, &script).succeeds();
    for event in ["]: mounted", "]: unmounted"] {
        let mut message = [0; 1024];
        let len = syslog.recv(&mut message).unwrap();
        let message = String::from_utf8_lossy(&message[..len]);
        assert!(
            message.contains("qosfs[") && message.contains(event),
            "{message}"
        );
    }
}
