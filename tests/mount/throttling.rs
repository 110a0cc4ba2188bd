//! A throttled class holds up nobody else, and can always be got rid of.
//!
//! The limit is so tight that held calls would outlast the tests' patience, so these tests
//! show that something does not wait for them without measuring any time.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;

use nix::sys::signal::Signal;
use nix::sys::wait::WaitStatus;

use crate::harness::*;

const FILE_BYTES: usize = 256 << 10;

fn classes(limit: &str) -> String {
    format!(
        r#"
        class.slow = {{ limit = "{limit}" }}
        rule = [{{ class = "slow", process = "slow" }}]
        "#
    )
}

fn tight_volume() -> Volume {
    Volume::with_classes(&classes("1KB/s"))
}

fn held_writer(mount: &Mount) -> Tenant {
    let writer = Tenant::start("slow", || {
        let mut file = File::create(mount.path("held")).unwrap();
        file.write_all(&pattern(4 * MIB)).unwrap();
    });
    mount.wait_for_held_calls("slow", 1);
    writer
}

fn cold_file(mount: &Mount, name: &str, len: usize) -> std::path::PathBuf {
    let path = mount.path(name);
    fs::write(&path, pattern(len)).unwrap();
    drop_page_cache(&path);
    path
}

#[test]
fn more_held_readers_than_threads_or_default_slots_stall_no_other_class() {
    let volume = tight_volume();
    let mount = volume.mount();
    let mut readers: Vec<_> = (0..48)
        .map(|index| cold_file(&mount, &index.to_string(), FILE_BYTES))
        .map(|path| Tenant::start("slow", || drop(fs::read(path).unwrap())))
        .collect();
    mount.wait_for_held_calls("slow", 40);
    let other = cold_file(&mount, "other", MIB);
    Tenant::run("other", || {
        assert!(fs::read(other).unwrap() == pattern(MIB))
    });
    let still_held = readers.iter_mut().map(Tenant::is_running);
    assert!(still_held.filter(|&held| held).count() >= 40);
}

#[test]
fn deep_asynchronous_reads_of_a_held_class_stall_no_other_class() {
    let volume = tight_volume();
    let mount = volume.mount();
    let (held, other) = (
        cold_file(&mount, "held", 2 * MIB),
        cold_file(&mount, "other", MIB),
    );
    let read_directly = |path, len| {
        let file = File::options()
            .read(true)
            .custom_flags(libc::O_DIRECT)
            .open(path);
        transfer_at_once(&file.unwrap(), &mut vec![0; len], false);
    };
    let mut reader = Tenant::start("slow", || read_directly(&held, 2 * MIB));
    mount.wait_for_held_calls("slow", 400);
    Tenant::run("other", || read_directly(&other, MIB));
    assert!(reader.is_running());
}

/// Its data is accepted at once, and would take half an hour to reach the device.
fn slow_device_with_dirty_file(work: impl FnOnce(&Mount)) {
    let volume = Volume::with_classes("scheduler = { policy = 'htb', capacity = '10kB/s' }");
    let mount = volume.mount();
    fs::create_dir(mount.path("done")).unwrap();
    fs::write(mount.path("file"), pattern(20 * MIB)).unwrap();
    work(&mount);
    mount.unmount();
}

#[test]
fn a_process_in_fsync_dies_of_sigkill_and_the_unmount_drains_its_data() {
    slow_device_with_dirty_file(|mount| {
        let syncer = Tenant::start("syncer", || {
            File::open(mount.path("file")).unwrap().sync_all().unwrap()
        });
        // Its third batch is short, so it starts this soon only for the sync.
        mount.wait_for_held_calls("default", 18);
        syncer.signal(Signal::SIGKILL);
        let death = WaitStatus::Signaled(syncer.pid(), Signal::SIGKILL, false);
        assert_eq!(syncer.wait(), death);
    });
}

#[test]
fn a_move_to_a_free_name_in_another_directory_does_not_wait_for_the_data() {
    slow_device_with_dirty_file(|mount| {
        Tenant::run("mover", || {
            fs::rename(mount.path("file"), mount.path("done/file")).unwrap()
        });
    });
}

#[test]
fn a_held_class_keeps_no_directory_or_stats_file_waiting() {
    let volume = tight_volume();
    let mount = volume.mount();
    let mut writer = held_writer(&mount);
    for name in ["slow", "other"] {
        Tenant::run(name, || {
            File::create(mount.path("new")).unwrap();
            File::open(mount.dir()).unwrap().sync_all().unwrap();
            fs::remove_file(mount.path("new")).unwrap();
            fs::read(mount.path(".qosfs/stats")).unwrap();
        });
    }
    assert!(writer.is_running());
}

#[test]
fn a_held_writer_dies_of_a_signal() {
    let volume = tight_volume();
    let mount = volume.mount();
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        let writer = held_writer(&mount);
        writer.signal(signal);
        let death = WaitStatus::Signaled(writer.pid(), signal, false);
        assert_eq!(writer.wait(), death);
    }
}

#[test]
fn a_held_reader_dies_of_a_signal_and_leaves_the_file_readable() {
    let volume = tight_volume();
    let mount = volume.mount();
    for flags in [0, libc::O_DIRECT] {
        let path = cold_file(&mount, "file", 4 * MIB);
        let reader = Tenant::start("slow", || {
            let file = File::options().read(true).custom_flags(flags).open(&path);
            file.unwrap().read_exact(&mut vec![0; 4 * MIB]).unwrap();
        });
        mount.wait_for_held_calls("slow", 1);
        reader.signal(Signal::SIGKILL);
        let death = WaitStatus::Signaled(reader.pid(), Signal::SIGKILL, false);
        assert_eq!(reader.wait(), death);
        Tenant::run("other", || {
            assert!(fs::read(&path).unwrap() == pattern(4 * MIB))
        });
    }
}

#[test]
fn a_throttled_read_is_never_short() {
    let volume = Volume::with_classes(&classes("2MB/s"));
    let mount = volume.mount();
    let path = cold_file(&mount, "file", 2 * MIB);
    Tenant::run("slow", || {
        let mut bytes = vec![0; 2 * MIB];
        assert_eq!(File::open(path).unwrap().read(&mut bytes).unwrap(), 2 * MIB);
        assert!(bytes == pattern(2 * MIB));
    });
    assert!(mount.stats()["classes"]["slow"]["throttled_seconds"].as_f64() > Some(0.0));
}

/// Each is a request of its own. They are so few that the kernel makes no store wait for write-back.
const MAPPED_PAGES: usize = 8;

fn store_into_every_other_page(bytes: &mut [u8]) {
    for pair in bytes.chunks_mut(2 * 4096) {
        pair[..4096].copy_from_slice(&pattern(4096));
    }
}

fn assert_the_pages_are_kept(volume: &Volume) {
    let mut expected = vec![0; MAPPED_PAGES * 2 * 4096];
    store_into_every_other_page(&mut expected);
    assert!(fs::read(volume.mount().path("mapped")).unwrap() == expected);
}

/// A process that has changed the pages of a mapping, and waits for their write-back.
fn held_mapper(mount: &Mount) -> Tenant {
    let mapper = Tenant::start("slow", || {
        let file = File::create_new(mount.path("mapped")).unwrap();
        // Reading a hole passes the limit by, so no page fault is held, whatever is cached.
        file.set_len((MAPPED_PAGES * 2 * 4096) as u64).unwrap();
        store_into_every_other_page(Mapping::of(&file).0);
        File::create(mount.path("stored")).unwrap();
        file.sync_all().unwrap();
    });
    wait_until("the pages are changed", || mount.path("stored").exists());
    mount.wait_for_held_calls("slow", 1);
    mapper
}

#[test]
fn ending_the_mount_lifts_the_limits_for_the_pages_that_wait() {
    let volume = Volume::with_classes(&classes("1B/s"));
    let mount = volume.mount();
    let _mapper = held_mapper(&mount);
    mount.signal(Signal::SIGTERM);
    assert!(mount.wait_for_exit().success());
    assert_the_pages_are_kept(&volume);
}

#[test]
fn a_held_mapper_dies_of_sigkill_and_its_pages_are_kept() {
    let volume = Volume::with_classes(&classes("1B/s"));
    let mount = volume.mount();
    let mapper = held_mapper(&mount);
    mapper.signal(Signal::SIGKILL);
    mapper.wait();
    mount.unmount();
    assert_the_pages_are_kept(&volume);
}

#[test]
fn a_reload_frees_a_held_writer_and_loses_none_of_its_data() {
    let volume = tight_volume();
    let mount = volume.mount();
    let writer = held_writer(&mount);
    mount.reload(&classes("1GB/s"));
    writer.succeeds();
    drop_page_cache(&mount.path("held"));
    assert!(fs::read(mount.path("held")).unwrap() == pattern(4 * MIB));
}

#[test]
fn sighup_changes_the_class_of_a_file_that_is_open() {
    let volume = Volume::new();
    let mount = volume.mount();
    let mut file = File::create(mount.path("file")).unwrap();
    file.write_all(b"1").unwrap();
    let classes = "class.new = {}\nrule = [{ class = 'new', path = '/file' }]";
    fs::write(&volume.class_file, classes).unwrap();
    mount.signal(Signal::SIGHUP);
    wait_until("the file is read", || mount.log().contains("reloaded"));
    file.write_all(b"22").unwrap();
    assert_eq!(mount.counter("new", "write_bytes"), 2);
}

#[test]
fn a_bad_class_file_is_reported_and_changes_nothing() {
    let volume = Volume::with_classes("[class.old]\nweight = 7");
    let mount = volume.mount();
    fs::write(&volume.class_file, "[class.old]\nwieght = 8").unwrap();
    let mut reload = qosfs("reload");
    reload.arg(mount.dir()).fails_saying(&["wieght", "weight"]);
    assert_eq!(mount.counter("old", "weight"), 7);
}
