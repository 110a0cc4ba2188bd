//! Most of these are shell scripts, run as on a small machine of their own.

mod blkdev;
mod dead;
mod environment;
mod fstab;
mod over;
mod remount;

use std::process::Command;

use crate::harness::*;

const NOBODY: u32 = 65534;

/// The copies of other tests' mounts have to go, or they would keep those daemons from ending.
const PRELUDE: &str = r#"
    umount -ailt fuse.qosfs,fuseblk.qosfs || true
    mount -t tmpfs none /run
    mount -t tmpfs none /usr/local/bin
    mount -t tmpfs none /sbin
    "$0" install --stage /run/stage >/dev/null
    cp /run/stage/usr/sbin/* /sbin
    ln -s /run/stage/usr/bin/qosfs /usr/local/bin
    PATH=/usr/local/bin:/usr/bin:/bin image=$1 dir=$2
    cd "$(dirname "$dir")"

    fail() { echo "$*" >&2; exit 1; }
    is() { [ "$1" = "$2" ] || fail "expected '$2', got '$1'"; }
    has() { case $1 in *"$2"*) ;; *) fail "no '$2' in '$1'" ;; esac; }
    refused() { phrase=$1; shift; said=$("$@" 2>&1) && fail "$* succeeded"; has "$said" "$phrase"; }
    shown() { findmnt -nro "$1" --mountpoint "$dir"; }
    mounts() { grep -c " $dir " /proc/self/mountinfo || true; }
    fstab() { echo "$1 $dir qosfs $2 0 0" >fstab; }
    eventually() { until "$@"; do sleep 0.05; done; }
    daemons() { pgrep -x -r D,R,S,T qosfs; }
    no_daemon() { ! daemons >/dev/null; }
    crash() { kill -KILL $(daemons); eventually no_daemon; }
    as_user() { setpriv --reuid=65534 --regid=65534 --clear-groups "$@"; }
    be_systemd() { mkdir -p /run/systemd/system; printf systemd >/proc/1/comm; }
    open_fuse_to_all() {
        mknod -m 666 /run/fuse c 10 229
        mount --bind /run/fuse /dev/fuse
    }
"#;

/// Runs `script` as process 1, with mounts of its own and the helpers installed. `$image` and
/// `$dir` are the volume's. Whatever it leaves running ends with it.
fn machine(volume: &Volume, script: &str) -> Command {
    let mut shell = command("unshare");
    shell.args(["--pid", "--kill-child", "--mount-proc", "sh", "-ec"]);
    shell.arg(format!("{PRELUDE}{script}")).arg(QOSFS);
    shell.args([&volume.image, &volume.dir]);
    shell
}

/// Runs `script` with two block devices, `$image` and `$3`.
fn with_two_devices(script: &str) {
    let images = [Volume::new(), Volume::new()];
    let [first, second] = images.each_ref().map(|it| LoopDevice::over(it, &[]));
    machine(&first.volume(), script).arg(&second.0).succeeds();
}

fn give_to_nobody(volume: &Volume) {
    for directory in [&volume.beside("."), &volume.dir] {
        std::os::unix::fs::chown(directory, Some(NOBODY), Some(NOBODY)).unwrap();
    }
}
