//! Only a signal that kills ends a wait, and nothing keeps a dying process from going.
//!
//! The limit is so tight that a process that waited for it would outlast the tests' patience.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;

use nix::sys::signal::{SigHandler, Signal, kill, signal};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{Pid, pause};

use crate::harness::*;

const TIGHT: &str = "class.slow.limit = '1kB/s'\nrule = [{ class = 'slow', process = 'slow' }]";

/// Returns once the held calls have had time to look at their callers several times.
fn let_the_daemon_look(mount: &Mount) {
    let waited = || {
        mount.stats()["classes"]["slow"]["throttled_seconds"]
            .as_f64()
            .unwrap()
    };
    let enough = waited() + 0.5;
    wait_until("the calls have waited or ended", || {
        waited() > enough || mount.counter("slow", "queued") == 0
    });
}

fn write_in_one_call(path: &Path) {
    let written = File::create(path).unwrap().write(&pattern(MIB));
    assert_eq!(written.unwrap(), MIB);
}

#[track_caller]
fn dies_of(tenant: Tenant, signal: Signal) {
    tenant.signal(signal);
    let death = tenant.wait();
    assert!(
        matches!(death, WaitStatus::Signaled(_, its, _) if its == signal),
        "{death:?}"
    );
}

#[test]
fn a_signal_that_is_caught_ends_no_wait() {
    extern "C" fn catch(_: libc::c_int) {}
    let volume = Volume::with_classes(TIGHT);
    let mount = volume.mount();
    let caught = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGQUIT];
    let writer = Tenant::start("slow", || {
        for each in caught {
            // SAFETY: the handler does nothing.
            unsafe { signal(each, SigHandler::Handler(catch)) }.unwrap();
        }
        write_in_one_call(&mount.path("file"));
    });
    mount.wait_for_held_calls("slow", 1);
    caught.into_iter().for_each(|each| writer.signal(each));
    let_the_daemon_look(&mount);
    mount.reload("");
    writer.succeeds();
}

#[test]
fn a_signal_that_a_debugger_discards_ends_no_wait() {
    let volume = Volume::with_classes(TIGHT);
    let mount = volume.mount();
    // SAFETY: neither request touches memory.
    let trace =
        |request, pid: i32| assert_eq!(unsafe { libc::ptrace(request, pid, 0usize, 0usize) }, 0);
    let writer = Tenant::start("slow", || {
        trace(libc::PTRACE_TRACEME, 0);
        write_in_one_call(&mount.path("file"));
    });
    mount.wait_for_held_calls("slow", 1);
    writer.signal(Signal::SIGTERM);
    let_the_daemon_look(&mount);
    mount.reload("");
    let stop = WaitStatus::Stopped(writer.pid(), Signal::SIGTERM);
    assert_eq!(waitpid(writer.pid(), None), Ok(stop));
    trace(libc::PTRACE_DETACH, writer.pid().as_raw());
    writer.succeeds();
}

/// A file of holes, which cost nothing to read through a mapping, so that only write-back waits.
fn open_sparse(path: &Path) -> File {
    let mut options = File::options();
    options.read(true).write(true).create(true);
    let file = options.open(path).unwrap();
    // Setting the size would wait for the pages that others have changed.
    if file.metadata().unwrap().len() == 0 {
        file.set_len(MIB as u64).unwrap();
    }
    file
}

fn change_all_pages(file: &File) -> Mapping {
    let mapping = Mapping::of(file);
    mapping.0.copy_from_slice(&pattern(MIB));
    mapping
}

fn unmap(mapping: &mut Mapping) {
    // SAFETY: the tenant dies in this call, and would not use the mapping after it.
    unsafe { libc::munmap(mapping.0.as_mut_ptr().cast(), mapping.0.len()) };
}

fn assert_kept(volume: &Volume, mount: Mount) {
    mount.unmount();
    assert!(fs::read(volume.mount().path("file")).unwrap() == pattern(MIB));
}

#[test]
fn an_exit_does_not_wait_for_mapped_pages_and_the_next_process_pays_for_them() {
    let volume = Volume::with_classes(TIGHT);
    let mount = volume.mount();
    let path = mount.path("file");
    let change_and_exit = || {
        let file = std::mem::ManuallyDrop::new(open_sparse(&path));
        change_all_pages(&file);
    };
    Tenant::run("slow", change_and_exit);
    wait_until("the pages are taken", || {
        mount.counter("slow", "write_bytes") == MIB as u64
    });
    let next = Tenant::start("slow", change_and_exit);
    mount.wait_for_held_calls("slow", 1);
    dies_of(next, Signal::SIGKILL);
    assert_eq!(mount.counter("slow", "write_bytes"), MIB as u64);
    assert_kept(&volume, mount);
}

/// Sends `signal` to a process that has changed mapped pages and waits for them in `wait`.
fn a_mapper_dies_in(signal: Signal, wait: impl FnOnce(File, Mapping)) {
    let volume = Volume::with_classes(TIGHT);
    let mount = volume.mount();
    let mapper = Tenant::start("slow", || {
        nix::sys::prctl::set_dumpable(false).unwrap();
        let file = open_sparse(&mount.path("file"));
        let mapping = change_all_pages(&file);
        File::create(volume.beside("changed")).unwrap();
        wait(file, mapping);
        pause();
    });
    wait_until("the pages are changed", || {
        volume.beside("changed").exists()
    });
    mount.wait_for_held_calls("slow", 1);
    dies_of(mapper, signal);
    assert_kept(&volume, mount);
}

#[test]
fn a_mapper_dies_in_munmap_and_in_exec() {
    a_mapper_dies_in(Signal::SIGKILL, |_file, mut mapping| unmap(&mut mapping));
    a_mapper_dies_in(Signal::SIGTERM, |_file, _| {
        panic!("{}", std::process::Command::new("sleep").arg("1000").exec())
    });
}

#[test]
fn a_mapper_dies_in_close_of_a_signal_that_dumps_core() {
    a_mapper_dies_in(Signal::SIGABRT, |file, _| drop(file));
}

#[test]
fn a_mapper_dies_while_a_thread_that_made_no_request_waits() {
    for signal in [Signal::SIGKILL, Signal::SIGABRT] {
        a_mapper_dies_in(signal, |file, mut mapping| {
            std::thread::spawn(move || (unmap(&mut mapping), file));
        });
    }
}

#[test]
fn a_process_that_waits_for_pages_charged_to_another_dies() {
    for inherits in [true, false] {
        let volume = Volume::with_classes(TIGHT);
        let mount = volume.mount();
        let (path, note) = (mount.path("file"), volume.beside("waiter"));
        let mut parent = Tenant::start("slow", || {
            let mut inherited = inherits.then(|| open_sparse(&path));
            // With the pages in the cache, a child that inherits them makes no request at all.
            let mut mapping = inherited.as_ref().map(change_all_pages);
            // SAFETY: this process has one thread.
            match unsafe { nix::unistd::fork() }.unwrap() {
                nix::unistd::ForkResult::Parent { child } => drop(waitpid(child, None)),
                nix::unistd::ForkResult::Child => {
                    let file = inherited.get_or_insert_with(|| open_sparse(&path));
                    let mapping = mapping.get_or_insert_with(|| Mapping::of(file));
                    // The kernel writes back through the handle that was mapped last.
                    let _last = (!inherits).then(|| start_bystander(&path, &volume));
                    mapping.0.copy_from_slice(&pattern(MIB));
                    std::os::unix::fs::symlink(std::process::id().to_string(), &note).unwrap();
                    unmap(mapping);
                }
            }
            File::create(volume.beside("reaped")).unwrap();
            pause();
        });
        wait_until("the child is ready", || note.is_symlink());
        mount.wait_for_held_calls("slow", 1);
        let child = fs::read_link(&note)
            .unwrap()
            .to_str()
            .unwrap()
            .parse()
            .unwrap();
        kill(Pid::from_raw(child), Signal::SIGKILL).unwrap();
        wait_until("the child has died", || volume.beside("reaped").exists());
        assert!(parent.is_running());
        dies_of(parent, Signal::SIGKILL);
        assert_kept(&volume, mount);
    }
}

#[test]
fn a_process_of_another_class_dies_while_it_syncs_a_throttled_mapping() {
    let volume = Volume::with_classes(TIGHT);
    let mount = volume.mount();
    let path = mount.path("file");
    let _mapper = Tenant::start("slow", || {
        let file = open_sparse(&path);
        change_all_pages(&file);
        File::create(volume.beside("changed")).unwrap();
        pause();
    });
    wait_until("the pages are changed", || {
        volume.beside("changed").exists()
    });
    let syncer = Tenant::start("other", || File::open(&path).unwrap().sync_all().unwrap());
    mount.wait_for_held_calls("slow", 1);
    dies_of(syncer, Signal::SIGKILL);
}

/// Maps the file through a handle of its own, and lives until its parent has been reaped.
fn start_bystander(path: &Path, volume: &Volume) -> Tenant {
    let bystander = Tenant::start("slow", || {
        let file = open_sparse(path);
        Mapping::of(&file);
        File::create(volume.beside("mapped")).unwrap();
        wait_until("the parent has died", || volume.beside("reaped").exists());
    });
    wait_until("the file is mapped", || volume.beside("mapped").exists());
    bystander
}

/// Starts one asynchronous call for each block, for which an exit has to wait. It goes backwards,
/// so that nothing is read ahead.
fn submit_and_forget(file: &File, writes: bool) {
    const BLOCK: usize = 4096;
    let memory = Box::leak(Box::new(aligned(MIB)));
    memory.copy_from_slice(&pattern(MIB));
    let aio = Aio::with_room_for(MIB / BLOCK);
    for (index, block) in memory.chunks_mut(BLOCK).enumerate().rev() {
        // SAFETY: the memory is never freed.
        unsafe { aio.submit(file, block, (index * BLOCK) as u64, writes) }.unwrap();
    }
}

#[test]
fn an_exit_does_not_wait_for_asynchronous_calls_and_its_writes_are_kept() {
    let volume = Volume::with_classes(TIGHT);
    let mount = volume.mount();
    let path = mount.path("file");
    fs::write(&path, vec![1; MIB]).unwrap();
    for writes in [false, true] {
        Tenant::run("slow", || {
            let mut options = File::options();
            options
                .read(!writes)
                .write(writes)
                .custom_flags(libc::O_DIRECT);
            submit_and_forget(&options.open(&path).unwrap(), writes);
        });
    }
    assert_kept(&volume, mount);
}

/// `htb` lets about one request a second pass, so what is still queued when the process has died
/// shows that it did not wait.
#[test]
fn a_process_that_waits_for_the_device_dies_before_its_requests_are_served() {
    type Wait = fn(&Mount);
    let waits: [(&str, Wait); 6] = [
        ("read", |mount| {
            let mut options = File::options();
            let file = options
                .read(true)
                .custom_flags(libc::O_DIRECT)
                .open(mount.path("stored"));
            file.unwrap().read_exact(&mut vec![0; 32 * MIB]).unwrap();
        }),
        ("rename", |mount| {
            fs::rename(mount.path("dirty"), mount.path("stored")).unwrap()
        }),
        ("truncate", |mount| {
            let file = File::options().write(true).open(mount.path("dirty"));
            file.unwrap().set_len(1).unwrap();
        }),
        ("fsync", |mount| {
            File::open(mount.path("dirty")).unwrap().sync_all().unwrap()
        }),
        ("watermark", |mount| {
            fs::write(mount.path("more"), vec![1; 64 * MIB]).unwrap()
        }),
        ("sync", |mount| {
            panic!(
                "{}",
                std::process::Command::new(QOSFS)
                    .arg("sync")
                    .arg(mount.dir())
                    .exec()
            )
        }),
    ];
    for (name, wait) in waits {
        let volume = Volume::new();
        let mount = volume.mount();
        fs::write(mount.path("stored"), vec![1; 32 * MIB]).unwrap();
        qosfs("sync").arg(mount.dir()).succeeds();
        mount.reload("scheduler = { policy = 'htb', capacity = '10kB/s' }\ncache.size = '96MiB'");
        fs::write(mount.path("dirty"), vec![2; 40 * MIB]).unwrap();
        let mut waiter = Tenant::start(name, || {
            File::create(volume.beside("started")).unwrap();
            wait(&mount);
        });
        wait_until("the call is made", || volume.beside("started").exists());
        let served = || mount.stats()["classes"]["default"]["device_seconds"].as_f64();
        for _ in 0..2 {
            let before = served();
            wait_until("a request is served", || served() > before);
        }
        assert!(waiter.is_running(), "{name} did not wait");
        let before = mount.stats()["devices"][0].clone();
        dies_of(waiter, Signal::SIGKILL);
        let after = &mount.stats()["devices"][0];
        let moved = ["read_bytes", "write_bytes"]
            .map(|field| after[field].as_u64().unwrap() - before[field].as_u64().unwrap());
        assert!(
            moved.iter().sum::<u64>() < 10 * MIB as u64,
            "{name} waited for {moved:?}"
        );
    }
}

#[test]
fn reads_that_exiting_processes_leave_behind_do_not_pile_up_at_the_device() {
    let volume = Volume::new();
    let mount = volume.mount();
    let path = mount.path("file");
    fs::write(&path, pattern(MIB)).unwrap();
    qosfs("sync").arg(mount.dir()).succeeds();
    mount.reload("scheduler = { policy = 'htb', capacity = '1kB/s' }");
    let read_and_exit = || {
        let mut options = File::options();
        options.read(true).custom_flags(libc::O_DIRECT);
        submit_and_forget(&options.open(&path).unwrap(), false);
    };
    for _ in 0..6 {
        let readers = [(); 16].map(|()| Tenant::start("reader", read_and_exit));
        readers.into_iter().for_each(Tenant::succeeds);
    }
    let left = mount.counter("default", "queued");
    assert!((1..9000).contains(&left), "{left} requests are queued");
}
