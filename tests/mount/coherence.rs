//! What one way of access has done, every other sees.

use std::fs::{self, File, FileTimes};
use std::io::Write;
use std::os::fd::{AsRawFd, IntoRawFd};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use memmap2::MmapMut;
use nix::errno::Errno;
use nix::sys::signal::Signal;
use nix::sys::wait::WaitStatus;
use nix::unistd::{Whence, lseek};

use crate::harness::*;

fn open_with(path: &Path, flags: i32) -> File {
    let mut options = File::options();
    options.read(true).write(true).create(true).truncate(false);
    options.custom_flags(flags).open(path).unwrap()
}

fn map(file: &File) -> MmapMut {
    // SAFETY: no test shortens a file that it has mapped.
    unsafe { MmapMut::map_mut(file) }.unwrap()
}

/// So few pages that the kernel neither hurries their write-back nor makes their writer wait.
const CHANGED_BYTES: usize = 32 << 10;
const HELD_MAPPER: &str =
    "class.slow.limit = '1B/s'\nrule = [{ class = 'slow', process = 'mapper' }]";

/// A hole of 16 MiB, and a mapping that has changed some bytes in its middle. It is for tenants,
/// since a process that forks has its mappings written back.
fn changed_through_a_mapping(file: &File) -> MmapMut {
    file.set_len(16 * MIB as u64).unwrap();
    // The kernel may keep this answer.
    assert_eq!(file.metadata().unwrap().blocks(), 0);
    let mut mapping = map(file);
    mapping[8 * MIB..][..CHANGED_BYTES].copy_from_slice(&pattern(CHANGED_BYTES));
    mapping
}

fn what_was_changed() -> Vec<u8> {
    let after = vec![0; 8 * MIB - CHANGED_BYTES];
    [vec![0; 8 * MIB], pattern(CHANGED_BYTES), after].concat()
}

/// Runs `work` while a tenant has such changes in `name` that the daemon has not seen.
fn beside_a_mapper(mount: &Mount, name: &str, work: impl FnOnce()) {
    let (path, ready) = (mount.path(name), mount.path("ready"));
    let written = || mount.counter("default", "write_bytes");
    // The kernel is free to write pages back at any time, and then this has to start again.
    let mut mapper = None;
    wait_until("the changes are in the kernel alone", || {
        let (before, _) = (written(), fs::remove_file(&path));
        mapper = Some(Tenant::start("mapper", || {
            let file = open_with(&path, 0);
            let _mapping = changed_through_a_mapping(&file);
            File::create(&ready).unwrap();
            nix::unistd::pause();
        }));
        wait_until("the mapping is changed", || fs::remove_file(&ready).is_ok());
        written() == before
    });
    work();
    drop(mapper);
}

#[test]
fn copies_of_a_mapped_file_have_what_was_stored() {
    for script in [
        "cp file ../copy",
        "cp --sparse=always file ../copy",
        "tar --sparse -cf - file | tar -xOf - >../copy",
    ] {
        let volume = Volume::new();
        let mount = volume.mount();
        beside_a_mapper(&mount, "file", || {
            let mut shell = command("sh");
            shell.args(["-c", script]).current_dir(mount.dir());
            shell.succeeds();
        });
        let copy = fs::read(volume.beside("copy")).unwrap();
        assert!(copy == what_was_changed(), "{script}");
    }
}

#[test]
fn seeking_finds_exactly_what_a_mapping_has_changed_even_without_a_name() {
    let volume = Volume::new();
    let mount = volume.mount();
    let mib = |count: usize| (count * MIB) as i64;
    Tenant::run("mapper", || {
        let file = open_with(&mount.path("file"), 0);
        fs::remove_file(mount.path("file")).unwrap();
        let mut mapping = changed_through_a_mapping(&file);
        assert_eq!(
            lseek(&file, mib(8), Whence::SeekHole),
            Ok(mib(8) + CHANGED_BYTES as i64)
        );
        mapping[3 * MIB] = 1;
        assert_eq!(lseek(&file, 0, Whence::SeekData), Ok(mib(3)));
        assert_eq!(mapping[12 * MIB], 0);
        assert_eq!(lseek(&file, mib(9), Whence::SeekData), Err(Errno::ENXIO));
    });
}

#[test]
fn a_time_that_is_set_after_a_store_stays() {
    let volume = Volume::new();
    let mount = volume.mount();
    let (path, time) = (mount.path("file"), UNIX_EPOCH + Duration::from_secs(7));
    Tenant::run("mapper", || {
        let file = open_with(&path, 0);
        let mapping = changed_through_a_mapping(&file);
        file.set_times(FileTimes::new().set_modified(time)).unwrap();
        mapping.flush().unwrap();
    });
    mount.unmount();
    let _mount = volume.mount();
    assert_eq!(path.metadata().unwrap().modified().unwrap(), time);
}

#[test]
fn what_a_mapping_has_changed_survives_a_crash_after_a_sync_or_a_durable_rename() {
    let sync = |mount: &Mount| drop(qosfs("sync").arg(mount.dir()).succeeds());
    let publish = |mount: &Mount| {
        fs::rename(mount.path("draft"), mount.path("file")).unwrap();
        File::open(mount.dir()).unwrap().sync_all().unwrap();
    };
    for (name, save) in [("file", &sync as &dyn Fn(&Mount)), ("draft", &publish)] {
        let volume = Volume::new();
        let mount = volume.mount();
        beside_a_mapper(&mount, name, || {
            save(&mount);
            mount.signal(Signal::SIGKILL);
        });
        mount.crash();
        let content = fs::read(volume.mount().path("file")).unwrap();
        assert!(content == what_was_changed(), "{name}");
    }
}

#[test]
fn a_daemon_that_is_killed_while_it_waits_for_a_mappings_pages_ends() {
    let volume = Volume::with_classes(HELD_MAPPER);
    let mount = volume.mount();
    beside_a_mapper(&mount, "file", || {
        let seeker = Tenant::start("seeker", || {
            drop(File::open(mount.path("file")).map(|file| lseek(file, 0, Whence::SeekData)));
        });
        let threads = format!("/proc/{}/task", mount.pid());
        wait_until("a thread waits in the kernel for a held page", || {
            let state =
                |thread: fs::DirEntry| fs::read_to_string(thread.path().join("status")).ok();
            let mut states = fs::read_dir(&threads).unwrap().flatten().filter_map(state);
            mount.counter("slow", "queued") > 0 && states.any(|it| it.contains("D (disk sleep)"))
        });
        mount.signal(Signal::SIGKILL);
        seeker.succeeds();
        wait_until("only the zombie is left", || {
            fs::read_dir(&threads).unwrap().count() == 1
        });
    });
}

#[test]
fn a_throttled_mapping_holds_up_no_stat_no_other_file_and_no_killed_seeker() {
    let volume = Volume::with_classes(HELD_MAPPER);
    let mount = volume.mount();
    beside_a_mapper(&mount, "file", || {
        let path = mount.path("file");
        Tenant::run("lister", || assert!(path.metadata().unwrap().blocks() > 0));
        mount.wait_for_held_calls("slow", 1);
        Tenant::run("renamer", || {
            for name in (0..32).map(|number| mount.path(&number.to_string())) {
                let file = open_with(&name, 0);
                file.set_len(1).unwrap();
                fs::rename(&name, mount.path("renamed")).unwrap();
            }
        });
        let seeker = Tenant::start("seeker", || {
            let (file, offset) = (
                File::open(&path).unwrap(),
                (8 * MIB + CHANGED_BYTES - 1) as i64,
            );
            lseek(file, offset, Whence::SeekData).unwrap();
        });
        let call = format!("/proc/{}/syscall", seeker.pid());
        wait_until("the seeker waits", || {
            let call = fs::read_to_string(&call).unwrap();
            call.starts_with(&format!("{} ", libc::SYS_lseek))
        });
        seeker.signal(Signal::SIGKILL);
        let death = WaitStatus::Signaled(seeker.pid(), Signal::SIGKILL, false);
        assert_eq!(seeker.wait(), death);
    });
}

fn fill(mount: &Mount) {
    let mut filler = File::create(mount.path("filler")).unwrap();
    for piece in [MIB, 4096] {
        let refusal = (0..).find_map(|_| filler.write_all(&vec![1; piece]).err());
        assert_eq!(refusal.unwrap().raw_os_error(), Some(libc::ENOSPC));
    }
}

#[test]
fn close_reports_the_pages_for_which_the_volume_had_no_room_left() {
    let volume = Volume::new();
    let mount = volume.mount();
    Tenant::run("mapper", || {
        let file = open_with(&mount.path("file"), 0);
        file.set_len(CHANGED_BYTES as u64).unwrap();
        let mut mapping = map(&file);
        // The pages come in while there is room, and stay.
        mapping.lock().unwrap();
        fill(&mount);
        mapping.fill(7);
        drop(mapping);
        assert_eq!(nix::unistd::close(file.into_raw_fd()), Err(Errno::ENOSPC));
    });
    wait_until("the log names the file", || mount.log().contains("/file"));
}

#[test]
fn a_sync_reports_the_pages_that_it_could_not_keep() {
    let volume = Volume::new();
    let mount = volume.mount();
    beside_a_mapper(&mount, "file", || {
        fill(&mount);
        let mut sync = qosfs("sync");
        sync.arg(mount.dir()).fails_saying(&["mapping"]);
    });
}

#[test]
fn on_a_full_volume_a_store_into_a_hole_is_a_bus_error_and_all_else_works() {
    let volume = Volume::new();
    let mount = volume.mount();
    let path = mount.path("file");
    fs::write(&path, pattern(MIB)).unwrap();
    open_with(&path, 0).set_len(16 * MIB as u64).unwrap();
    drop_page_cache(&path);
    fill(&mount);
    Tenant::run("mapper", || {
        let file = open_with(&path, 0);
        file.read_exact_at(&mut [0], 4 * MIB as u64).unwrap();
        // SAFETY: nobody shortens the file.
        let read_only = unsafe { memmap2::Mmap::map(&file) }.unwrap();
        assert_eq!(read_only[8 * MIB], 0);
        let mut mapping = map(&file);
        mapping[..MIB].fill(7);
        mapping.flush().unwrap();
    });
    let mapper = Tenant::start("mapper", || map(&open_with(&path, 0))[15 * MIB] = 1);
    let death = mapper.wait();
    assert!(
        matches!(death, WaitStatus::Signaled(_, Signal::SIGBUS, _)),
        "{death:?}"
    );
}

/// Lets one write pass, and holds the next until the class file is reloaded.
const HELD_WRITER: &str =
    "class.slow.limit_write = '1KB/s'\nrule = [{ class = 'slow', process = 'writer' }]";

/// Calls `meanwhile` when the kernel has sent an asynchronous write of sevens at 1 MiB in
/// `file`, and before the store has it. Returns when the write is complete.
fn during_a_direct_write(mount: &Mount, meanwhile: impl FnOnce()) {
    let writer = Tenant::start("writer", || {
        let (file, aio) = (open_with(&mount.path("file"), libc::O_DIRECT), Aio::new());
        let mut bytes = aligned(MIB / 2);
        bytes.fill(7);
        for offset in [0, MIB] {
            let written = aio.transfer(&file, &mut bytes, offset as u64, true, || {});
            assert_eq!(written.unwrap(), bytes.len());
        }
    });
    mount.wait_for_held_calls("slow", 1);
    meanwhile();
    mount.reload("");
    writer.succeeds();
}

#[test]
fn pages_read_during_an_asynchronous_direct_write_do_not_outlast_it() {
    let volume = Volume::with_classes(HELD_WRITER);
    let mount = volume.mount_with(|daemon| _ = daemon.env("QOSFS_LOG", "qosfs=debug"));
    fs::write(mount.path("file"), vec![1; 2 * MIB]).unwrap();
    let byte = || fs::read(mount.path("file")).unwrap()[MIB];
    during_a_direct_write(&mount, || assert_eq!(byte(), 1));
    assert_eq!(byte(), 7);
    // The latest kernels drop the pages by themselves, and would hide that the daemon does not.
    let dropping = format!("dropping {} cached bytes at {MIB}", MIB / 2);
    wait_until("the daemon drops them", || mount.log().contains(&dropping));
}

#[test]
fn attributes_read_during_an_asynchronous_direct_write_do_not_outlast_it() {
    let volume = Volume::with_classes(HELD_WRITER);
    let mount = volume.mount();
    let file = open_with(&mount.path("file"), libc::O_DIRECT);
    file.write_all_at(&aligned(4096), 2 * MIB as u64).unwrap();
    let bytes = || file.metadata().unwrap().blocks() as usize * 512;
    during_a_direct_write(&mount, || assert!(bytes() < MIB));
    assert_eq!(bytes(), MIB + 4096);
}

#[test]
fn sendfile_gives_each_open_of_a_pseudo_file_its_own_text() {
    let volume = Volume::new();
    let mount = volume.mount();
    let path = mount.path(".qosfs/stats.json");
    let early = File::open(&path).unwrap();
    fs::write(mount.path("file"), [1; 12345]).unwrap();
    let late = File::open(&path).unwrap();
    for (source, written) in [(late, 12345), (early, 0)] {
        let copy = File::create(volume.beside("copy")).unwrap();
        let (to, from, at_offset) = (copy.as_raw_fd(), source.as_raw_fd(), std::ptr::null_mut());
        // SAFETY: the call takes two descriptors and touches no memory of ours.
        while Errno::result(unsafe { libc::sendfile(to, from, at_offset, 100) }).unwrap() > 0 {}
        let text = fs::read(volume.beside("copy")).unwrap();
        let stats: serde_json::Value = serde_json::from_slice(&text).unwrap();
        assert_eq!(stats["classes"]["default"]["write_bytes"], written);
        let (opened, named) = (source.metadata().unwrap(), path.metadata().unwrap());
        assert_eq!(
            (opened.len(), opened.ino()),
            (text.len() as u64, named.ino())
        );
    }
}
