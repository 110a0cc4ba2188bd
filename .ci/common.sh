# shellcheck shell=bash
# Shared by the steps. Set QOSFS to test a binary that is already built.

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

# Sets $scratch, a loop $device of the size given, and an empty directory $mnt. They go at exit.
make_device() {
    scratch=$(mktemp -d)
    trap remove_device EXIT
    chmod 755 "$scratch"
    mnt=$scratch/mnt
    mkdir "$mnt"
    truncate -s "$1" "$scratch/disk.img"
    device=$(losetup --find --show "$scratch/disk.img")
}

remove_device() {
    cd "$project" || exit
    if findmnt --mountpoint "$mnt" >/dev/null; then
        umount --internal-only --force --lazy "$mnt"
    fi
    [[ -z ${device-} ]] || losetup --detach "$device"
    rm -rf --one-file-system "$scratch"
}

# Like make_device, with a new volume mounted on $mnt.
mount_new_volume() {
    if [[ -z ${QOSFS-} ]]; then
        cargo build --locked --release
        QOSFS=${CARGO_TARGET_DIR:-$project/target}/release/qosfs
    fi
    make_device "$1"
    qosfs mkfs "$device"
    qosfs mount "$device" "$mnt"
}

unmount_and_check() {
    cd "$project" || exit
    qosfs umount "$mnt"
    qosfs fsck "$device"
}

qosfs() {
    timeout 300 "$QOSFS" "$@"
}
