//! What the machine around the daemon does to it: logins, shutdowns, a full host and timeouts.

use super::*;

/// The script is in a login's cgroup, below a cgroup of the test's own, which is `$top`.
const IN_LOGIN: &str = r#"
    mkdir /run/cgroup; mount -t cgroup2 none /run/cgroup
    home=/run/cgroup$(sed -n 's/^0:://p' /proc/self/cgroup)
    top=$(mktemp -d /run/cgroup/qosfs-test-XXXXXX)
    login=$top/user.slice/user-1000.slice/session-7.scope
    mkdir -p "$login"; echo $$ >"$login/cgroup.procs"
    clean_up() {
        echo $$ >"$home/cgroup.procs"
        no_daemon || crash
        eventually find "$top" -depth -type d -delete 2>/dev/null
    }
    trap clean_up EXIT
    place() { echo "/run/cgroup$(sed -n 's/^0:://p' "/proc/$(daemons)/cgroup")"; }
"#;

#[test]
#[ignore = "needs root"]
fn the_daemon_leaves_the_cgroup_of_the_login_that_mounts() {
    let script = r#"
        fstab "$image" defaults
        mount -a -T fstab
        is "$(place)" "$top/qosfs"
        umount "$dir"; eventually no_daemon

        mkdir "$top/data.service"; echo $$ >"$top/data.service/cgroup.procs"
        mount -a -T fstab
        is "$(place)" "$top/data.service"
    "#;
    machine(&Volume::new(), &format!("{IN_LOGIN}{script}")).succeeds();
}

#[test]
#[ignore = "needs root"]
fn under_systemd_the_daemon_asks_for_a_scope_that_outlasts_the_services() {
    let script = r#"
        be_systemd; mkdir "$top/given.scope"
        cat >/usr/local/bin/busctl <<END
#!/bin/sh
echo "\$*" >/run/asked; echo \$PPID >"$top/given.scope/cgroup.procs"
END
        chmod +x /usr/local/bin/busctl
        qosfs mount "$image" "$dir"
        is "$(place)" "$top/given.scope"
        has "$(cat /run/asked)" "PIDs au 1 $(daemons) "
        has "$(cat /run/asked)" "DefaultDependencies b false"
        umount "$dir"; eventually no_daemon

        ln -sf /bin/false /usr/local/bin/busctl
        qosfs mount "$image" "$dir"
        is "$(place)" "$top/qosfs"
    "#;
    machine(&Volume::new(), &format!("{IN_LOGIN}{script}")).succeeds();
}

/// The script is process 1, as systemd is.
#[test]
#[ignore = "needs root"]
fn at_shutdown_the_mount_stays_for_as_long_as_it_is_used() {
    let script = r#"
        be_systemd
        qosfs mount --foreground "$image" "$dir" 2>log & daemon=$!
        eventually test -e "$dir/.qosfs"
        exec 5>"$dir/open"
        kill -TERM $daemon
        has_noticed() { no_daemon || grep -q "until it is unused" log; }
        eventually has_noticed
        echo last >&5; echo words >"$dir/new"
        exec 5>&-
        wait $daemon
        is "$(mounts)" 0
        qosfs mount "$image" "$dir"
        is "$(cat "$dir/open" "$dir/new" | xargs)" "last words"
    "#;
    machine(&Volume::new(), script).succeeds();
}

/// Root need not have CAP_SYS_RESOURCE, so this looks at what the daemon asks for.
#[test]
#[ignore = "needs root and the package strace"]
fn the_daemon_asks_to_be_spared_under_memory_pressure_before_it_has_threads() {
    let script = r#"
        strace -fyo trace -e trace=prctl,write,clone,clone3 qosfs mount --foreground "$image" "$dir" &
        eventually test -e "$dir/.qosfs"
        umount "$dir"; wait
        has "$(sed '/clone/q' trace)" "PR_SET_IO_FLUSHER, "
        has "$(sed '/clone/q' trace)" 'oom_score_adj>, "-1000"'
    "#;
    machine(&Volume::new(), script).succeeds();
}

#[test]
#[ignore = "needs root"]
fn an_image_that_outgrows_its_host_is_warned_of_and_recovers() {
    let script = r#"
        mkdir host; mount -t tmpfs -o size=96M none host
        is "$(qosfs mkfs --size 64M host/a.img 2>&1 >/dev/null)" ""
        rm host/a.img
        has "$(qosfs mkfs --size 64M host/a.img host/b.img 2>&1)" "has only"
        rm host/*
        has "$(qosfs mount --create 2T host/a.img "$dir" 2>&1)" "has only"
        has "$(qosfs device add --size 1T "$dir" host/b.img 2>&1)" "has only"
        qosfs device remove "$dir" host/b.img; rm host/b.img

        head -c 4M /dev/urandom | tee data >"$dir/kept"; sync "$dir/kept"
        head -c 8M /dev/zero >host/ballast
        dd if=/dev/zero of="$dir/big" bs=1M count=128 conv=fsync 2>/dev/null && fail "it fits"
        has "$(qosfs stats "$dir")" "thin device is full"
        refused "thin device is full" qosfs umount "$dir"

        qosfs mount -o ro host/a.img "$dir"; cmp data "$dir/kept"; umount "$dir"
        rm host/ballast
        qosfs mount -o discard host/a.img "$dir"
        rm -f "$dir/big"; cmp data "$dir/kept"
        umount "$dir"
        qosfs fsck host/a.img
    "#;
    machine(&Volume::without_image(), script).succeeds();
}

/// The daemon is shown a setting that the machine does not have. Each write would take 4096 s.
#[test]
#[ignore = "needs root"]
fn no_limit_holds_a_request_until_the_kernel_would_abort_the_mount() {
    let volume = Volume::with_classes("class.default = { limit_write = '1B/s' }");
    let script = r#"
        mount -t tmpfs none /proc/sys/fs
        mkdir /proc/sys/fs/fuse
        echo 0 >/proc/sys/fs/fuse/default_request_timeout
        echo 15 >/proc/sys/fs/fuse/max_request_timeout
        has "$(qosfs mount --config classes.toml "$image" "$dir" 2>&1)" "request_timeout"
        dd if=/dev/zero of="$dir/file" bs=4K count=2 2>/dev/null
    "#;
    machine(&volume, script).succeeds();
}
