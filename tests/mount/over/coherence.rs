//! What is changed below shows through the mount.

use super::*;

fn start_of(file: &File) -> [u8; 3] {
    let mut bytes = [0; 3];
    file.read_exact_at(&mut bytes, 0).unwrap();
    bytes
}

/// Changes the bytes and nothing else that the kernel looks at, as `rsync --inplace --times` does.
fn overwrite_quietly(path: &Path, bytes: &[u8]) {
    let (file, before) = (open_for_both(path), path.metadata().unwrap());
    let changed = |it: fs::Metadata| (it.ctime(), it.ctime_nsec());
    wait_until("the clock has ticked", || {
        file.write_all_at(bytes, 0).unwrap();
        file.set_modified(before.modified().unwrap()).unwrap();
        changed(file.metadata().unwrap()) != changed(before.clone())
    });
}

#[test]
fn names_attributes_and_the_pages_of_open_and_mapped_files_follow() {
    let volume = Volume::over_new_directory("");
    let mount = volume.mount_with(|daemon| _ = daemon.args(["-o", "recheck=100ms"]));
    for name in ["open", "mapped", "going"] {
        fs::write(mount.below(name), "old").unwrap();
    }
    let open = File::open(mount.path("open")).unwrap();
    // SAFETY: the file keeps its length.
    let mapping =
        unsafe { memmap2::Mmap::map(&File::open(mount.path("mapped")).unwrap()) }.unwrap();
    // SAFETY: the mapping has that byte.
    let first_mapped = || unsafe { mapping.as_ptr().read_volatile() };
    assert_eq!((&start_of(&open), first_mapped()), (b"old", b'o'));
    assert!(mount.path("going").exists() && !mount.path("coming").exists());

    overwrite_quietly(&mount.below("open"), b"new");
    overwrite_quietly(&mount.below("mapped"), b"new");
    fs::rename(mount.below("going"), mount.below("coming")).unwrap();
    wait_until("the open file is new", || &start_of(&open) == b"new");
    wait_until("the mapping is new", || first_mapped() == b'n');
    wait_until("the name has moved", || {
        !mount.path("going").exists() && mount.path("coming").exists()
    });
}

#[test]
fn with_no_time_to_recheck_every_change_shows_at_once() {
    let volume = Volume::over_new_directory("");
    let mount = volume.mount_with(|daemon| _ = daemon.args(["-o", "recheck=0"]));
    assert!(!mount.path("file").exists());
    fs::write(mount.below("file"), "old").unwrap();
    let file = File::open(mount.path("file")).unwrap();
    assert_eq!(&start_of(&file), b"old");
    fs::write(mount.below("file"), "newer").unwrap();
    assert_eq!(
        (&start_of(&file), file.metadata().unwrap().len()),
        (b"new", 5)
    );
}

#[test]
fn an_open_and_a_lock_do_not_wait_for_that_time() {
    let volume = Volume::over_new_directory("");
    let mount = mount_trusting(&volume);
    fs::write(mount.below("file"), "one").unwrap();
    let file = File::open(mount.path("file")).unwrap();
    assert_eq!(&start_of(&file), b"one");
    overwrite_quietly(&mount.below("file"), b"two");
    file.lock_shared().unwrap();
    assert_eq!(&start_of(&file), b"two");
    fs::write(mount.below("file"), "three").unwrap();
    assert_eq!(fs::read(mount.path("file")).unwrap(), b"three");
}

#[test]
fn a_change_through_the_mount_neither_costs_the_cache_nor_hides_one_from_below() {
    let volume = Volume::over_new_directory("");
    let mount = mount_trusting(&volume);
    fs::write(mount.path("file"), pattern(MIB)).unwrap();
    fs::read(mount.path("file")).unwrap();
    let file = open_for_both(mount.path("file"));
    file.write_all_at(b"own", 8192).unwrap();
    set_mode(mount.path("file"), 0o600);
    fs::read(mount.path("file")).unwrap();
    assert_eq!(mount.counter("default", "read_bytes"), MIB as u64);

    overwrite_quietly(&mount.below("file"), b"new");
    file.write_all_at(b"own", 8192).unwrap();
    assert_eq!(&start_of(&File::open(mount.path("file")).unwrap()), b"new");
}

#[test]
fn what_the_kernel_remembers_wrongly_does_not_fail_a_call() {
    let volume = Volume::over_new_directory("");
    let mount = mount_trusting(&volume);
    assert!(!mount.path("file").exists());
    fs::write(mount.below("file"), "made below").unwrap();
    let mut options = File::options();
    let file = options
        .read(true)
        .append(true)
        .create(true)
        .open(mount.path("file"));
    assert_eq!(&start_of(&file.unwrap()), b"mad");

    fs::write(mount.below("old"), "old").unwrap();
    mount.path("old").metadata().unwrap();
    fs::remove_file(mount.below("old")).unwrap();
    fs::write(mount.below("old"), "its successor").unwrap();
    assert_eq!(fs::read(mount.path("old")).unwrap(), b"its successor");
}

#[test]
#[ignore = "needs root"]
fn as_root_a_new_file_is_not_taken_for_the_one_whose_number_it_has() {
    // Inodes of this size have no time of birth, and times in whole seconds.
    let below = KernelFs::with_options("ext4", &["-I", "128"], "rw");
    let volume = Volume::over(below.dir(), "");
    let mount = mount_trusting(&volume);
    fs::write(mount.below("first"), "one").unwrap();
    let number = mount.path("first").metadata().unwrap().ino();
    let idle = descriptors_of(&mount);
    assert_eq!(fs::read(mount.path("first")).unwrap(), b"one");
    wait_until("the file is closed", || descriptors_of(&mount) <= idle);
    fs::remove_file(mount.below("first")).unwrap();
    fs::write(mount.below("second"), "two").unwrap();
    assert_eq!(mount.below("second").metadata().unwrap().ino(), number);
    assert_eq!(fs::read(mount.path("second")).unwrap(), b"two");
    assert_eq!(errno_of(fs::read(mount.path("first"))), libc::ENOENT);
}
