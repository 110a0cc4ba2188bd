//! Nothing that a user does, and no number of reloads, takes the daemon past its bound on memory.

use std::fs::{self, File};
use std::io::{Read, Seek, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};

use crate::harness::*;

const SMALL_CACHE: &str = "cache.size = '8MiB'\n";
const BOUND_MIB: usize = 8 + 128;
const TIGHT: &str = "class.slow.limit = '1kB/s'\nrule = [{ class = 'slow', process = 'slow' }]";

/// `VmRSS` is the daemon's memory now, and `VmHWM` its peak.
fn memory_mib(mount: &Mount, field: &str) -> usize {
    let status = fs::read_to_string(format!("/proc/{}/status", mount.pid())).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace()
        .nth(1)
        .unwrap()
        .parse::<usize>()
        .unwrap()
        >> 10
}

#[track_caller]
fn assert_within_bound(mount: &Mount) {
    let peak = memory_mib(mount, "VmHWM");
    println!("a peak of {peak} MiB");
    assert!(peak <= BOUND_MIB, "{peak} MiB");
}

fn many_classes(stem: &str, count: usize) -> String {
    (0..count)
        .map(|number| format!("[class.{stem}-{number}]\n"))
        .collect()
}

#[test]
fn reloads_with_ever_new_names_take_no_more_memory_and_pass_no_counts_on() {
    let volume = Volume::new();
    let mount = volume.mount();
    let mut memory = Vec::new();
    for round in 0..30 {
        let rule = format!("rule = [{{ class = 'r{round}-0', process = 'short' }}]\n");
        let classes = many_classes(&format!("r{round}"), 1000);
        mount.reload(&format!("{SMALL_CACHE}{rule}{classes}"));
        Tenant::run("short", || {
            let mut file = File::create(mount.path("file")).unwrap();
            file.write_all(b"four")
                .and_then(|()| file.sync_all())
                .unwrap();
        });
        memory.push(memory_mib(&mount, "VmRSS"));
    }
    assert!(memory[29] <= memory[14] + 12, "{memory:?}");
    let stats = mount.stats();
    let classes = stats["classes"].as_object().unwrap().values();
    let written = classes.map(|class| class["write_bytes"].as_u64().unwrap());
    assert_eq!(written.sum::<u64>(), 4);
}

#[test]
fn many_opens_of_the_metrics_cost_their_user_the_oldest() {
    let classes = many_classes(&"c".repeat(240), 1000);
    let volume = Volume::with_classes(&format!("{SMALL_CACHE}{classes}"));
    let mount = volume.mount();
    let opens = [(); 32].map(|()| File::open(mount.path(".qosfs/metrics")).unwrap());
    assert_within_bound(&mount);
    let read = |mut file: &File| file.read_to_end(&mut Vec::new());
    assert!(read(&opens[31]).unwrap() * opens.len() > BOUND_MIB * MIB);
    assert_eq!(
        read(&opens[0]).unwrap_err().raw_os_error(),
        Some(libc::ESTALE)
    );
}

fn ask_for_sync(mount: &Mount) -> std::io::Result<File> {
    let (control, request) = (File::open(mount.path(".qosfs/control"))?, br#""sync""#);
    let number = nix::request_code_write!(b'q', 0x51, request.len());
    // SAFETY: the kernel reads as many bytes as the number announces.
    assert_eq!(
        unsafe { libc::ioctl(control.as_raw_fd(), number, request.as_ptr()) },
        0
    );
    Ok(control)
}

fn slow_device_with_dirty_files(volume: &Volume) -> Mount<'_> {
    let mount = volume.mount();
    let files: Vec<_> = (0..500)
        .map(|number| File::create(mount.path(&number.to_string())).unwrap())
        .collect();
    let slow_device = "scheduler = { policy = 'htb', capacity = '1kB/s' }";
    mount.reload(&format!("{SMALL_CACHE}{slow_device}"));
    for mut file in files {
        file.write_all(&[1; 4096]).unwrap();
    }
    mount
}

#[test]
fn syncs_whose_answers_nobody_waits_for_do_not_pile_up() {
    let volume = Volume::new();
    let mount = slow_device_with_dirty_files(&volume);
    for _ in 0..15_000 {
        // The kernel tells the daemon of a close a moment later.
        wait_until("the request is taken", || ask_for_sync(&mount).is_ok());
    }
    assert!(
        mount.counter("default", "dirty_bytes") > 0,
        "the syncs did not wait"
    );
    assert_within_bound(&mount);
}

#[test]
fn a_large_direct_write_waits_outside_memory_and_holds_up_no_other_class() {
    const LEN: usize = 160 * MIB;
    let volume = Volume::with_classes(&format!("{SMALL_CACHE}{TIGHT}"));
    // The daemon would wait for itself if it used that directory.
    let mount = volume.mount_with(|daemon| _ = daemon.env("TMPDIR", &volume.dir));
    let data = pattern(MIB + 1).repeat(LEN / MIB);
    let write_directly = |name, len| {
        let mut options = File::options();
        options
            .write(true)
            .create(true)
            .custom_flags(libc::O_DIRECT);
        let mut file = options.open(mount.path(name)).unwrap();
        file.set_len(len as u64).unwrap();
        assert_eq!(file.write(&data[..len]).unwrap(), len);
    };
    let writer = Tenant::start("slow", || write_directly("held", LEN));
    mount.wait_for_held_calls("slow", (LEN / MIB) as u64);
    Tenant::run("other", || write_directly("other", 8 * MIB));
    assert_within_bound(&mount);
    mount.reload(SMALL_CACHE);
    writer.succeeds();
    assert_within_bound(&mount);
    assert!(fs::read(mount.path("held")).unwrap() == data[..LEN]);
}

#[test]
fn as_many_asynchronous_calls_as_the_kernel_allows_fit_in_the_bound() {
    const CALLS: usize = 32_000;
    let volume = Volume::with_classes(&format!("{SMALL_CACHE}{TIGHT}"));
    let mount = volume.mount();
    let _callers = [false, true].map(|writes| {
        let path = mount.path(&writes.to_string());
        File::create(&path)
            .unwrap()
            .set_len(CALLS as u64 * 4096)
            .unwrap();
        Tenant::start("slow", || {
            let mut options = File::options();
            options
                .read(!writes)
                .write(writes)
                .custom_flags(libc::O_DIRECT);
            transfer_at_once(
                &options.open(path).unwrap(),
                &mut vec![0; CALLS * 4096],
                writes,
            );
        })
    });
    mount.wait_for_held_calls("slow", 2 * CALLS as u64 - 100);
    assert_within_bound(&mount);
}

mod as_root {
    use nix::fcntl::{PosixFadviseAdvice::POSIX_FADV_WILLNEED, posix_fadvise};

    use super::*;

    /// Only root's mount has all of the kernel's 65,535 slots.
    #[test]
    #[ignore = "needs root"]
    fn more_prefetches_than_the_kernel_has_slots_hold_up_no_other_class_and_spoil_no_page() {
        const PAGES: usize = 67_000;
        let volume = Volume::with_classes(&format!("{SMALL_CACHE}{TIGHT}"));
        let mount = volume.mount();
        let (large, small) = (mount.path("large"), mount.path("small"));
        let mut file = File::create(&large).unwrap();
        file.set_len((PAGES * 4096 - 4 * MIB) as u64).unwrap();
        file.seek(std::io::SeekFrom::End(0)).unwrap();
        file.write_all(&pattern(4 * MIB)).unwrap();
        fs::write(&small, pattern(MIB)).unwrap();
        [&large, &small]
            .into_iter()
            .for_each(|path| drop_page_cache(path));
        let prefetcher = Tenant::start("slow", || {
            let file = File::open(&large).unwrap();
            for page in 0..PAGES {
                posix_fadvise(&file, page as i64 * 4096, 4096, POSIX_FADV_WILLNEED).unwrap();
            }
            File::create(volume.beside("asked")).unwrap();
            let mut end = vec![0; 4 * MIB];
            file.read_exact_at(&mut end, (PAGES * 4096 - 4 * MIB) as u64)
                .unwrap();
            assert!(end == pattern(4 * MIB));
        });
        wait_until("all pages are asked for", || {
            volume.beside("asked").exists()
        });
        mount.wait_for_held_calls("slow", 65_000);
        Tenant::run("other", || {
            assert!(fs::read(&small).unwrap() == pattern(MIB))
        });
        assert_within_bound(&mount);
        mount.reload(SMALL_CACHE);
        prefetcher.succeeds();
    }

    #[test]
    #[ignore = "needs root"]
    fn ten_thousand_users_of_whom_200_are_held_in_large_writes_lose_nothing_and_fit() {
        const BUSY: u32 = 200;
        let classes = |keys| format!("{SMALL_CACHE}class.default.each = {{ by = 'user', {keys} }}");
        let volume = Volume::with_classes(&classes("limit = '1kB/s'"));
        let mount = volume.mount();
        let open = |uid| File::create(mount.path(&format!("file-{uid}"))).unwrap();
        let writer = |uid: u32| {
            Tenant::start("writer", || {
                let mut file = open(uid);
                nix::unistd::setuid(uid.into()).unwrap();
                file.write_all(&pattern(MIB)).unwrap();
            })
        };
        let writers: Vec<_> = (70_000..70_000 + BUSY).map(writer).collect();
        wait_until("every writer is held", || {
            let stats = mount.stats();
            let classes = stats["classes"].as_object().unwrap().values();
            classes.filter(|class| class["queued"] == 1).count() == BUSY as usize
        });
        Tenant::run("crowd", || {
            for uid in 80_000..90_000 {
                nix::unistd::setfsuid(uid.into());
                nix::sys::statfs::statfs(mount.dir()).unwrap();
            }
        });
        assert_eq!(mount.stats()["classes"]["default"]["each"]["full"], true);
        assert!(fs::read(mount.path(".qosfs/metrics")).unwrap().len() < 200_000);
        mount.reload(&classes(""));
        writers.into_iter().for_each(Tenant::succeeds);
        assert_within_bound(&mount);
        qosfs("sync").arg(mount.dir()).succeeds();
        let expected = pattern(MIB);
        for uid in 70_000..70_000 + BUSY {
            let path = mount.path(&format!("file-{uid}"));
            drop_page_cache(&path);
            assert!(fs::read(path).unwrap() == expected, "user {uid}");
        }
    }

    #[test]
    #[ignore = "needs root"]
    fn a_user_who_holds_all_its_requests_open_shuts_nobody_else_out() {
        let volume = Volume::new();
        let mount = slow_device_with_dirty_files(&volume);
        let mut greedy = Tenant::start("greedy", || {
            nix::unistd::setuid(70_000.into()).unwrap();
            let held: Vec<_> = (0..1000).map_while(|_| ask_for_sync(&mount).ok()).collect();
            assert!(held.len() < 1000);
            nix::sys::prctl::set_name(c"refused").unwrap();
            nix::unistd::pause();
        });
        wait_until("the user is refused", || {
            assert!(greedy.is_running(), "the user was never refused");
            fs::read(format!("/proc/{}/comm", greedy.pid())).unwrap() == b"refused\n"
        });
        let stats_as = |uid| {
            let mut stats = command_as(uid, volume.binary_for_all());
            stats.arg("stats").arg(mount.dir()).outcome()
        };
        assert!(stats_as(70_000).unwrap_err().contains("close some"));
        assert!(stats_as(70_001).is_ok() && stats_as(0).is_ok());
    }
}
