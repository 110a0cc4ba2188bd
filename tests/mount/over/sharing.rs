//! Classes are charged, bounded and kept apart. How the device's time is divided is for the tests of
//! leases, in virtual time, and for the benchmarks.

use std::io::Write;
use std::os::fd::AsRawFd;

use nix::sys::signal::Signal;

use super::*;

const TWO_CLASSES: &str = "class.tenant = {}\nrule = [{ class = 'tenant', process = 'tenant' }]";

fn device_counter(mount: &Mount, field: &str) -> f64 {
    mount.stats()["devices"][0][field].as_f64().unwrap()
}

#[test]
fn a_limit_holds_its_class_alone_and_a_rule_on_paths_applies() {
    let classes = "class.slow = { limit = '1B/s', burst = '4KiB' }
        rule = [{ class = 'slow', path = '/slow/**' }]";
    let volume = Volume::over_new_directory(classes);
    let mount = volume.mount();
    fs::create_dir(mount.below("slow")).unwrap();
    let writer = Tenant::start("writer", || {
        fs::write(mount.path("slow/file"), pattern(4 * MIB)).unwrap()
    });
    wait_until("it writes", || {
        mount.counter("slow", "queued") > 0 && mount.below("slow/file").exists()
    });
    fs::write(mount.path("quick"), pattern(4 * MIB)).unwrap();
    assert!(mount.below("slow/file").metadata().unwrap().len() <= MIB as u64);
    let mut why = qosfs("why");
    why.arg(mount.dir()).args(["--class", "slow"]);
    wait_until("the limit is named", || why.succeeds().contains("limit"));
    mount.reload("");
    writer.succeeds();
}

#[test]
fn changes_of_metadata_are_charged_to_their_class() {
    let volume = Volume::over_new_directory(TWO_CLASSES);
    let mount = volume.mount();
    let seconds = || {
        mount.stats()["classes"]["tenant"]["device_seconds"]
            .as_f64()
            .unwrap()
    };
    assert_eq!(seconds(), 0.0);
    Tenant::run("tenant", || {
        (0..100).for_each(|it| fs::create_dir(mount.path(&it.to_string())).unwrap())
    });
    assert!(seconds() > 0.0);
}

/// By `cachestat`.
fn dirty_bytes(file: &File) -> u64 {
    const CACHESTAT: libc::c_long = 451;
    let (everything, mut pages) = ([0u64; 2], [0u64; 5]);
    // SAFETY: both arrays have the size of the kernel's structures.
    let failure = unsafe { libc::syscall(CACHESTAT, file.as_raw_fd(), &everything, &mut pages, 0) };
    assert_eq!(failure, 0, "this test needs Linux 6.5");
    pages[1] * 4096
}

#[test]
#[ignore = "needs root"]
fn as_root_dirty_pages_below_stay_within_the_cache_and_go_out_as_the_writers_requests() {
    let below = KernelFs::new("ext4");
    let volume = Volume::over(below.dir(), &format!("cache.size = '16MiB'\n{TWO_CLASSES}"));
    let mount = volume.mount();
    Tenant::run("tenant", || {
        let mut file = File::create(mount.path("file")).unwrap();
        let (same_below, data) = (File::open(mount.below("file")).unwrap(), pattern(MIB));
        for _ in 0..128 {
            file.write_all(&data).unwrap();
            assert!(dirty_bytes(&same_below) <= 20 * MIB as u64);
        }
        (0..2000).for_each(|it| fs::write(mount.path(&it.to_string()), [1; 4096]).unwrap());
        assert!(descriptors_of(&mount) < 700);
    });
    wait_until("all is written out", || {
        mount.counter("tenant", "dirty_bytes") == 0
    });
    for name in ["file", "0", "1999"] {
        assert_eq!(dirty_bytes(&File::open(mount.below(name)).unwrap()), 0);
    }
    assert!(device_counter(&mount, "write_bytes") >= (128 * MIB + 2000 * 4096) as f64);
}

#[test]
#[ignore = "needs root"]
fn as_root_only_the_daemon_reads_ahead_and_what_it_has_read_is_not_cached_twice() {
    let below = KernelFs::new("ext4");
    let (volume, data) = (Volume::over(below.dir(), ""), pattern(64 * MIB));
    let mount = volume.mount();
    fs::write(mount.below("file"), &data).unwrap();
    File::open(mount.below("file")).unwrap().sync_all().unwrap();
    drop_page_cache(&mount.below("file"));
    let loop_device = mount.below("file").metadata().unwrap().dev();
    let read_from_device = || {
        let (major, minor) = (libc::major(loop_device), libc::minor(loop_device));
        let counts = fs::read_to_string(format!("/sys/dev/block/{major}:{minor}/stat")).unwrap();
        counts
            .split_whitespace()
            .nth(2)
            .unwrap()
            .parse::<f64>()
            .unwrap()
            * 512.0
    };
    let before = read_from_device();
    let file = File::open(mount.path("file")).unwrap();
    file.read_exact_at(&mut vec![0; 16 * MIB], 0).unwrap();
    wait_until("the daemon is ahead of the kernel", || {
        device_counter(&mount, "read_bytes") > mount.counter("default", "read_bytes") as f64
    });
    wait_until("the scheduler has seen every byte", || {
        read_from_device() - before <= device_counter(&mount, "read_bytes")
    });
    drop_page_cache(&mount.path("file"));
    file.read_exact_at(&mut vec![0; MIB], 15 * MIB as u64)
        .unwrap();
    wait_until("it has seen those that are read again too", || {
        read_from_device() - before <= device_counter(&mount, "read_bytes")
    });
    assert!(fs::read(mount.path("file")).unwrap() == data);
    wait_until("little is left below", || {
        cached_bytes(&mount.below("file")) <= 4 * MIB
    });
}

#[test]
fn a_server_that_stalls_takes_a_bounded_number_of_threads_and_leaves_the_stats_readable() {
    const CALLERS: usize = 100;
    let remote = Volume::new();
    let server = remote.mount();
    let volume = Volume::over(server.dir(), TWO_CLASSES);
    // So each call on the way to the stats reaches the daemon.
    let mount = volume.mount_with(|daemon| _ = daemon.args(["-o", "recheck=0"]));
    let threads = || names_in(format!("/proc/{}/task", mount.pid())).len();
    let idle_threads = threads();

    server.signal(Signal::SIGSTOP);
    let look = |index| {
        assert!(
            !mount
                .path(&format!("missing-{index}"))
                .try_exists()
                .unwrap()
        )
    };
    let mut callers: Vec<_> = (0..CALLERS)
        .map(|it| Tenant::start("tenant", || look(it)))
        .collect();
    wait_until("the stall shows", || {
        device_counter(&mount, "stalled_seconds") > 0.0
    });
    assert!(
        (idle_threads + 25..idle_threads + 45).contains(&threads()),
        "{}",
        threads()
    );
    let health = qosfs("health").arg(mount.dir()).output().unwrap();
    assert!(String::from_utf8_lossy(&health.stdout).contains("stalled: no answer from"));
    let killed = callers.pop().unwrap();
    killed.signal(Signal::SIGKILL);
    killed.wait();

    server.signal(Signal::SIGCONT);
    callers.into_iter().for_each(Tenant::succeeds);
    mount.unmount();
}
