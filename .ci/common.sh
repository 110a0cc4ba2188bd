# shellcheck shell=bash
# Shared by the steps. Set QOSFS to test a binary that is already built. With OVER set to ext4, xfs,
# btrfs or tmpfs, the steps pjdfstest, fsx and applications run over that file system, mounted in place.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit
project=$PWD
PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin:/usr/sbin:/sbin

fail() {
    echo "$0: $*" >&2
    exit 1
}

install_packages() {
    local package missing=()
    for package; do
        [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    apt-get update -q
    DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends "${missing[@]}"
}

# Sets $scratch and the empty directory $mnt. They go at exit, with the devices.
make_scratch() {
    scratch=$(mktemp -d) devices=()
    mnt=$scratch/mnt
    trap remove_devices EXIT
    chmod 755 "$scratch"
    mkdir "$mnt"
}

# Sets $device to a new loop device of the size given.
add_device() {
    local image=$scratch/${#devices[@]}.img
    truncate -s "$1" "$image"
    device=$(losetup --find --show "$image")
    devices+=("$device")
}

remove_devices() {
    cd "$project" || exit
    while findmnt --mountpoint "$mnt" >/dev/null; do
        umount --internal-only --force --lazy "$mnt"
    done
    ((${#devices[@]} == 0)) || losetup --detach "${devices[@]}"
    rm -rf --one-file-system "$scratch"
}

find_or_build_qosfs() {
    if [[ -z ${QOSFS-} ]]; then
        cargo build --locked --release
        QOSFS=${CARGO_TARGET_DIR:-$project/target}/release/qosfs
    fi
}

# Makes a new volume of the size given on a loop $device.
make_volume() {
    find_or_build_qosfs
    make_scratch
    add_device "$1"
    qosfs mkfs "$device"
}

# Mounts a new file system of the kind $OVER and the size given on $mnt.
mount_new_below() {
    find_or_build_qosfs
    make_scratch
    if [[ $OVER == tmpfs ]]; then
        mount -t tmpfs -o "size=$1,mode=755" tmpfs "$mnt"
    else
        add_device "$1"
        "mkfs.$OVER" -q "$device"
        mount "$device" "$mnt"
    fi
}

# Mounts the device given with the classes in $scratch/classes.toml, and sets $daemon to the pid.
start_daemon() {
    "$QOSFS" mount --foreground --config "$scratch/classes.toml" "$1" "$mnt" 2>"$scratch/log" &
    daemon=$!
    until [[ -e $mnt/.qosfs/stats ]]; do
        kill -0 "$daemon" || fail "the volume does not mount: $(<"$scratch/log")"
        sleep 0.05
    done
}

# Puts a qosfs mount of the size given on $mnt: a new volume, or one over a new file system.
mount_new() {
    if [[ -n ${OVER-} ]]; then mount_new_below "$1"; else make_volume "$1"; fi
    mount_again
}

mount_again() {
    if [[ -n ${OVER-} ]]; then qosfs mount --over "$mnt" "$mnt"; else qosfs mount "$device" "$mnt"; fi
}

unmount_and_check() {
    cd "$project" || exit
    qosfs umount "$mnt"
    [[ -n ${OVER-} ]] || qosfs fsck "$device"
}

qosfs() {
    timeout 300 "$QOSFS" "$@"
}
